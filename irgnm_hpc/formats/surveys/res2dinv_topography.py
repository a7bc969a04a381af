"""Res2DInv's topography, whose x is either horizontal or measured along the ground."""

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .lines import Lines
from .recording import TAPE_NOTE, Recording

ALONG_SURFACE = 2

_WHAT = "topography points"


def place_on_ground(lines: Lines, recording: Recording, *, along_surface: bool, distances: str | None) -> None:
    """Give the electrodes their elevations and horizontal positions.

    `along_surface` is how the file says that their x is measured, and `distances` how the user does.
    """
    points = recording.positions.points
    along_surface = distances == "tape" if distances else along_surface
    if kind := _kind(lines):
        x, z = _listed(lines, points[:, 0], recording.notes)
        if np.isin(points[:, 0].round(3), x.round(3)).all():  # the list is of the electrodes, so their x is its x
            kind = {"tape": ALONG_SURFACE, "horizontal": 1, None: kind}[distances]
            along_surface = kind == ALONG_SURFACE
    elif along_surface and np.ptp(points[:, 2]):
        x, z, kind = points[:, 0].copy(), points[:, 2].copy(), ALONG_SURFACE
    else:
        return

    # The first electrode keeps its x.
    steps, rises, first = np.diff(x), np.abs(np.diff(z)), points[:1, 0].copy()
    if kind == ALONG_SURFACE:
        if (steep := rises >= steps).any():
            why = "the ground rises by more than the distance along it. If x is horizontal, set its type to 1."
            raise InputError(f"{lines.path}: after x = {x[np.argmax(steep)]:g}, {why}")
        tape, level = x, np.cumsum([0, *np.sqrt(steps**2 - rises**2)])
        level += first - _continued(first, tape, level)
    else:
        tape, level = np.cumsum([0, *np.hypot(steps, rises)]), x
        tape += first - _continued(first, level, tape)
    if along_surface and rises.any():
        points[:, 0] = _continued(points[:, 0], tape, level)
        recording.notes.append(TAPE_NOTE)
    if not np.ptp(points[:, 2]):
        points[:, 2] = np.interp(points[:, 0], level, z)
    sides = np.unique(points[:, 1])
    recording.positions.topography = np.vstack([np.column_stack([level, np.full(len(z), y), z]) for y in sides])


def _kind(lines: Lines) -> int:
    """0 without a list, 1 if its x is horizontal, or ALONG_SURFACE."""
    if not lines.says("topo"):
        flags = [line.scalar() for line in lines.filled[lines.position : lines.position + 2]]
        if not flags or flags[0] not in (1, 2) or flags[1:] == [0]:
            return 0
    return lines.whole("the type of topography, 0, 1 or 2,", range(3))


def _listed(lines: Lines, electrodes: Array, notes: list[str]) -> tuple[Array, Array]:
    """x, rising and from the electrodes' origin, and z."""
    rows = lines.block(lines.whole(f"the number of {_WHAT}", range(1, 10**9)), _WHAT)
    listed = lines.table(rows, 2, _WHAT)
    lines.refuse(rows, ~(np.abs(listed) < 1e9).all(axis=1), "a coordinate is missing. Fill it in.")
    lines.require_end(len(rows), _WHAT)
    x, z = listed[np.unique(listed[:, 0], return_index=True)[1]].T
    line = lines.peek()
    if line and (number := line.scalar()) and number in range(1, len(rows) + 1):
        # The point at the first electrode. Programs write 1 unasked, so that counts only where the origins must differ.
        anchor = listed[int(number) - 1, 0]
        covers = x[0] <= electrodes[0] and anchor <= electrodes[-1]
        counts = number > 1 or (not covers and np.ptp(x) >= 0.9 * np.ptp(electrodes))
        if abs(anchor - electrodes[0]) > 1e-3:
            place = f"the first electrode at point {int(number)} of the topography, where x is {anchor:g}"
            heeded = "The topography is shifted to match." if counts else "Both are taken to share one x instead."
            notes.append(f"The file puts {place}, but that electrode has x = {electrodes[0]:g}. {heeded}")
        if counts:
            x = x + electrodes[0] - anchor
    return x, z


def _continued(values: Array, known: Array, images: Array) -> Array:
    """Interpolate one measure of distance in another. Beyond the ends the ground is level, so they run alike."""
    return np.interp(values, known, images) + values - np.clip(values, known[0], known[-1])
