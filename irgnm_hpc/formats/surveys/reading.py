"""Read a resistivity survey: tell its format, turn its values into resistances, and screen them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ...words import counted
from ..text import MEGABYTE, quoted, read_text
from . import res2dinv, syscal, unified
from .electrode_table import read_positions
from .layout import Site, site_of
from .lines import Lines
from .reciprocals import merge_reciprocals
from .recording import Positions, Recording, is_placeholder
from .survey import REMOTE, Survey, half_space_factors

MAX_BYTES = 256 * MEGABYTE

_FORMATS = "the unified format of pyGIMLi and BERT, Res2DInv's, or a Syscal's text export from Prosys"


def read_survey(path: Path, electrodes: Path | None = None) -> Survey:
    """The survey in a file of any known format. `electrodes` is a table of positions that replace the file's."""
    path = Path(path)
    with np.errstate(all="ignore"):  # readings that are not finite are counted below
        recording = _recording(path)
        if recording.apparent:
            recording.values = recording.values / _factors_in_file(path, recording)
        if electrodes is None:
            site, abmn = _located(path, recording.positions, recording.abmn)
        else:
            site, abmn = _located(Path(electrodes), read_positions(Path(electrodes), recording), recording.abmn)
            recording.notes.append(f"The electrodes' positions are from {Path(electrodes).name}.")
        return _screened(path, recording, site, abmn)


def _recording(path: Path) -> Recording:
    lines = Lines(path, read_text(path, "survey file", MAX_BYTES))
    for reader in syscal, res2dinv, unified:
        if reader.recognises(lines):
            return reader.read(lines)
    if not lines.filled:
        raise InputError(f"{path} is empty, or holds only comments. It should be in {_FORMATS}.")
    if len(lines.filled) < 4:
        raise lines.error(lines.filled[-1], f"the file ends here, so it is cut off or is not in {_FORMATS}.")
    raise InputError(
        f"{path} is not in {_FORMATS}; it begins {quoted(lines.filled[0].text)}. Export it as one of them."
    )


def _factors_in_file(path: Path, recording: Recording) -> Array:
    """Apparent resistivities were computed with the positions in the file, not with the true ones."""
    positions = recording.positions
    if not positions.points[:, 1:].any():
        positions = Positions(positions.points, positions.axes)  # before they are laid on the topography
    site, abmn = _located(path, positions, recording.abmn)
    if site.layout == "outline":
        recording.notes.append("The file has no column k, so its factors are taken to be a half-space's.")
    return half_space_factors(site.points, abmn, site.depths)


def _located(source: Path, positions: Positions, abmn: Array) -> tuple[Site, Array]:
    """The site, and abmn in its numbers: electrodes at one place are one, and those far away are remote."""
    points = positions.points
    near = np.flatnonzero(~is_placeholder(points) & np.isfinite(points).all(axis=1))
    if len(near) > 4:
        distances = np.linalg.norm(points[near] - np.median(points[near], axis=0), axis=1)
        ranked = np.sort(distances)
        # At most two, and far beyond all others: the spacings of a sounding grow large too, but step by step.
        near = near[distances <= 50 * ranked[-3]] if ranked[-3] else near
    _, first, which = np.unique(points[near].round(6) + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise InputError(f"{source}: the electrodes are all at one place. Give their positions in a table.")
    numbers = np.full(len(points) + 1, REMOTE)
    numbers[near] = np.argsort(np.argsort(first))[which.ravel()]
    distinct = near[np.sort(first)]
    buried = None if positions.buried is None else positions.buried[distinct]
    site = site_of(replace(positions, points=points[distinct], buried=buried))
    if far := int(np.isin(np.flatnonzero(numbers[:-1] == REMOTE), abmn).sum()):
        site.notes.append(f"{counted(far, 'electrode')} far from the others {'is' if far == 1 else 'are'} remote.")
    return site, numbers[abmn]


def _screened(path: Path, recording: Recording, site: Site, abmn: Array) -> Survey:
    abmn, resistances, errors = abmn.copy(), recording.values.copy(), recording.errors
    if errors is not None and recording.absolute_errors:
        errors = errors / np.abs(resistances)
    for first in 0, 2:
        turned = abmn[:, first] == REMOTE
        abmn[turned, first : first + 2] = abmn[turned, first : first + 2][:, ::-1]
        resistances[turned] *= -1
    factors = (
        _disc_factors(site.points, abmn)
        if site.layout == "outline"
        else half_space_factors(site.points, abmn, site.depths)
    )
    ordered = np.sort(abmn, axis=1)
    faults = recording.faults | {
        "an electrode used twice": ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != REMOTE)).any(axis=1),
        "both electrodes of a pair remote": (abmn[:, [0, 2]] == REMOTE).any(axis=1),
        "a remote electrode on a closed outline": (ordered[:, 0] == REMOTE) & (site.layout == "outline"),
        "infinite geometric factor": np.isinf(factors),
        "no finite value": ~np.isfinite(resistances),
        "zero value": resistances == 0,
        "no positive error": np.zeros(len(abmn), dtype=bool)
        if errors is None
        else ~(np.isfinite(errors) & (errors > 0)),
    }
    kept, left_out = np.ones(len(abmn), dtype=bool), {}
    for reason, wrong in faults.items():
        if count := int(np.count_nonzero(wrong & kept)):
            left_out[reason] = count
            kept &= ~wrong
    abmn, resistances, errors = abmn[kept], resistances[kept], None if errors is None else errors[kept]
    notes = recording.notes + site.notes + _restore_signs(resistances, factors[kept])

    if len(abmn) and (merged := merge_reciprocals(abmn, resistances)):
        abmn, resistances, errors = (
            abmn[merged.rows],
            merged.resistances,
            None if errors is None else errors[merged.rows],
        )
        notes.append(merged.note)
        if merged.relative_errors is not None:
            if errors is not None:
                notes.append("Where the file's own error is larger, it is kept.")
            errors = np.maximum(merged.relative_errors, 0 if errors is None else errors)
        if merged.disagreeing:
            left_out["disagrees with its reciprocal"] = merged.disagreeing
    if not len(abmn):
        reasons = "; ".join(f"{reason}: {count}" for reason, count in left_out.items())
        raise InputError(f"{path}: none of its readings can be used ({reasons}). Check the file's columns.")

    used = site.order[np.isin(site.order, abmn)]
    numbers = np.full(len(site.points) + 1, REMOTE)
    numbers[used] = np.arange(len(used))
    return Survey(
        electrodes=site.points[used],
        layout=site.layout,
        buried=site.depths[used] > 0,
        surface=site.surface,
        abmn=numbers[abmn],
        resistances=resistances,
        relative_errors=errors,
        format=recording.format,
        notes=tuple(notes),
        left_out=left_out,
    )


def _disc_factors(points: Array, abmn: Array) -> Array:
    """The factors of a long cylinder with line electrodes, whose signs hold for any outline."""
    distances = np.linalg.norm(points[abmn[:, [0, 0, 1, 1]]] - points[abmn[:, [2, 3, 2, 3]]], axis=-1)
    voltages = np.log(distances) @ [-1, 1, 1, -1]
    return np.where(np.abs(voltages) < 1e-11, np.inf, np.pi / voltages)


def _restore_signs(resistances: Array, factors: Array) -> list[str]:
    """Some programs drop the sign of R or of k. That shows as a whole class of negative apparent resistivities."""
    turned = 0
    for rows in factors < 0, factors > 0:
        if rows.sum() >= 3 and np.mean(resistances[rows] * factors[rows] < 0) > 0.9:
            resistances[rows] *= -1
            turned += int(rows.sum())
    note = f"The signs of {turned:,} readings are reversed: the file's signs do not follow the electrodes' order."
    return [note] if turned else []
