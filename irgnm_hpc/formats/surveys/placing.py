"""From the positions as a file lists them to the electrodes of a site: remote, stray, unlevelled and double ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...errors import InputError
from ...geometry import Array
from .choices import SurveyChoices
from .coordinates import refuse_degrees
from .layout import STEEPEST_GROUND, Site, site_of, surface_heights, usual_spacing
from .recording import TAPE_NOTE, Positions, is_placeholder, named
from .remote import remote_electrodes
from .survey import REMOTE

_WIDEST_STEP = 4  # spacings, from one electrode to the next, where unused ones still belong to the survey
_LONGER_BY_TAPE = 1.005  # from which on it matters how x was measured


@dataclass
class Placed:
    site: Site
    abmn: Array  # in the site's electrodes
    numbers: Array  # the user's, for each of those
    shifts: Array  # see Remotes


def place(
    source: str, positions: Positions, abmn: Array, numbers: Array, choices: SurveyChoices, own_factors: Array | None
) -> Placed:
    chosen = None if choices.remote is None else np.isin(numbers, choices.remote)
    dropped = np.isin(numbers, choices.drop_electrodes)
    wanted = abmn[~np.append(dropped, False)[abmn].any(axis=1)]
    used = np.isin(np.arange(len(numbers)), wanted)
    remotes = remote_electrodes(positions, abmn, numbers, chosen, own_factors)
    notes, near = [*positions.notes, *remotes.notes], ~(remotes.electrodes | dropped)
    if not (near & used).any():
        raise InputError(f"{source}: no reading is left with an electrode that has a position.")
    refuse_degrees(positions.points[near & used], source)
    if (stray := _stray(positions.points, near, used)).any():
        notes.append(f"Left out, as in no reading and far from the others: {named(numbers[stray])}.")
    kept = np.flatnonzero(near & ~stray)
    buried = None if positions.buried is None else positions.buried[kept]
    topography = positions.topography[~is_placeholder(positions.topography)]
    positions = replace(positions, points=positions.points[kept], buried=buried, topography=topography)
    positions = _upright(positions, choices, notes)
    positions = _levelled(positions, numbers[kept], choices, source, notes)

    # Of electrodes at one place, the first that is in use stands for all.
    by_use = np.argsort(~used[kept], kind="stable")
    _, first, which = np.unique(positions.points[by_use].round(6) + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError(f"{source}: the electrodes are all at one place. Give their positions in a table.")
    distinct, renumbered = np.sort(by_use[first]), np.full(len(numbers) + 1, REMOTE)
    renumbered[kept[by_use]] = np.searchsorted(distinct, by_use[first][which.ravel()])
    if len(doubles := np.setdiff1d(kept[used[kept]], kept[distinct])):
        notes.append(f"At the place of an earlier electrode, and so taken for it: {named(numbers[doubles])}.")
    buried = None if positions.buried is None else positions.buried[distinct]
    site = site_of(replace(positions, points=positions.points[distinct], buried=buried), choices.layout, source)
    surveyed_on_map = positions.on_map or (positions.axes == "xyz" and np.ptp(positions.points[:, 1]))
    if not positions.horizontal and (choices.distances or not surveyed_on_map):
        _heed_tape(site, choices.distances, source)
    site.notes[:0] = notes
    return Placed(site, renumbered[abmn], numbers[kept[distinct]], remotes.shifts)


def _stray(points: Array, near: Array, used: Array) -> Array:
    """Unused electrodes mark the surface, unless no chain of short steps leads to them: then theirs is no position."""
    rows, stray = np.flatnonzero(near & np.isfinite(points[:, 2])), np.zeros(len(points), dtype=bool)
    in_use = np.unique(points[rows[used[rows]]], axis=0)
    if used[rows].all() or len(in_use) < 2:
        return stray
    reach, count = _WIDEST_STEP * usual_spacing(in_use), min(len(rows), 12)
    gaps, neighbours = KDTree(points[rows]).query(points[rows], count)
    starts, ranks = np.nonzero(gaps <= reach)
    steps = coo_array((np.ones(len(starts)), (starts, neighbours[starts, ranks])), shape=(len(rows), len(rows)))
    groups = connected_components(steps, directed=False)[1]
    stray[rows] = ~np.isin(groups, groups[used[rows]])
    return stray


def _upright(positions: Positions, choices: SurveyChoices, notes: list[str]) -> Positions:
    """Depths become elevations."""
    points, axis = positions.points.copy(), 1 if positions.axes == "xy" and not positions.on_map else 2
    are_depths = choices.vertical == "depth"
    if not choices.vertical and positions.buried is None and not len(positions.topography):
        are_depths = _holes_point_up(points[:, :2] if axis == 1 else points)
    if not are_depths:
        return positions
    points[:, 2], points[:, axis] = 0 - np.abs(points[:, axis]), 0 if axis == 1 else 0 - np.abs(points[:, axis])
    otherwise = "" if choices.vertical else " (otherwise: --vertical elevation)"
    notes.append(f"{'xyz'[axis]} is taken for the depth below a level surface{otherwise}.")
    axes = "xz" if axis == 1 else positions.axes
    return replace(positions, points=points, axes=axes, buried=points[:, 2] < 0, topography=points * [1, 1, 0])


def _holes_point_up(points: Array) -> bool:
    """Whether steep rows of electrodes rise from a level of 0, on which others lie between or beside them."""
    raised, level = points[points[:, -1] > 0], points[points[:, -1] == 0]
    if len(raised) < 3 or not len(level) or len(raised) + len(level) < len(points):
        return False
    steps = raised[KDTree(raised).query(raised, 2)[1][:, 1]] - raised
    steep = np.abs(steps[:, -1]) > STEEPEST_GROUND * np.linalg.norm(steps[:, :-1], axis=1)
    return bool(steep.all() and KDTree(raised[:, :-1]).query(level[:, :-1])[0].max() > usual_spacing(raised) / 2)


def _left_at_zero(points: Array) -> bool:
    """Whether elevations of 0 lie so far below the others that nobody levelled them. One low step is a terrace."""
    zeros, known = points[:, 2] == 0, points[np.isfinite(points[:, 2]) & (points[:, 2] != 0)]
    if not zeros.any() or not len(known) or known[:, 2].min() <= np.ptp(known[:, 2]):
        return False
    run = KDTree(points[zeros, :2]).query(known[:, :2])[0].min()
    recurs = np.count_nonzero(np.diff(zeros)) > 2 or not zeros[[0, -1]].any()
    return bool(known[:, 2].min() > STEEPEST_GROUND * (1 if recurs else 5) * run > 0)


def _levelled(positions: Positions, numbers: Array, choices: SurveyChoices, source: str, notes: list[str]) -> Positions:
    """Interpolate the elevations that are left open, or left at 0."""
    points = positions.points.copy()
    z = points[:, 2]
    zeros = not choices.vertical and positions.buried is None and _left_at_zero(points)
    unknown = np.isnan(z) | ((z == 0) & zeros)
    if not unknown.any():
        return positions
    if unknown.all():
        raise InputError(f"{source}: no electrode has an elevation. Fill some in, or remove the column.")
    plan = points[:, :2] - points[:, :2].mean(axis=0)
    _, spreads, directions = np.linalg.svd(plan, full_matrices=False)
    frame = np.column_stack([plan @ directions[0], z]) if spreads[-1] < 0.15 * spreads[0] else points
    z[unknown] = surface_heights(frame[~unknown], frame[unknown])
    otherwise = " (if 0 is meant: --vertical elevation)" * zeros
    notes.append(f"Elevations are interpolated from the levelled ones, for {named(numbers[unknown])}{otherwise}.")
    return replace(positions, points=points)


def _heed_tape(site: Site, distances: str | None, source: str) -> None:
    """Shorten a profile's x to horizontal distances, if it was measured along the ground."""
    if site.layout != "profile":
        if distances == "tape":
            raise InputError(f"{source}: distances along the tape need a profile, and this survey is none.")
        return
    tape, elevations = site.surface.T
    steps, rises = np.diff(tape), np.abs(np.diff(elevations))
    if distances == "tape" and rises.any():
        if (steep := rises >= steps).any():
            why = "the ground rises by more than the distance along it, so x cannot be the tape's."
            raise InputError(f"{source}: after x = {tape[np.argmax(steep)]:g}, {why}")
        lost = np.cumsum([0, *(steps - np.sqrt(steps**2 - rises**2))])
        lost -= np.interp(site.points[:, 0].min(), tape, lost)  # the first electrode keeps its x
        site.points[:, 0] -= np.interp(site.points[:, 0], tape, lost)
        site.surface[:, 0] -= lost
        site.notes.append(TAPE_NOTE)
    elif distances is None and np.hypot(steps, rises).sum() > _LONGER_BY_TAPE * steps.sum():
        gaps = np.diff(np.sort(site.points[:, 0]))
        if np.mean(np.isclose(gaps, np.median(gaps), rtol=1e-3)) > 0.8:  # as on a cable or a tape
            site.notes.append(
                "x is evenly spaced on a slope, and is taken as horizontal (otherwise: --distances tape)."
            )
