"""Read a resistivity survey: tell its format, turn its values into resistances, and screen them."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import MEGABYTE, decode, quoted, read_bytes, wide_encoding
from . import plain, res2dinv, syscal, unified, values
from .choices import SurveyChoices
from .electrode_table import read_positions
from .foreign import WAY_IN, foreign_format
from .lines import Lines
from .matching import electrode_numbers
from .placing import Placed, place
from .reciprocals import merge_reciprocals
from .recording import Positions, Recording, named, require_few_electrodes
from .survey import REMOTE, Survey, disc_factors, half_space_factors

MAX_BYTES = 256 * MEGABYTE
MAX_LINES = 500_000

_FORMATS = "the unified format of pyGIMLi and BERT, Res2DInv's, a Syscal's text export from Prosys, or a plain table"


def read_survey(path: Path, electrodes: Path | None = None, choices: SurveyChoices | None = None) -> Survey:
    """The survey in a file of any known format. `electrodes` is a table of positions that replace the file's."""
    path, choices = Path(path), choices or SurveyChoices()
    with np.errstate(all="ignore"):  # readings that are not finite are counted below
        recording = _recording(path, choices)
        require_few_electrodes(path, len(recording.positions.points))
        if electrodes is not None:
            positions, numbers = read_positions(Path(electrodes), recording, choices)
        elif recording.positions.axes:
            positions, numbers = recording.positions, electrode_numbers(recording, choices)
        else:
            raise InputError(f"{path} has no positions. Add --electrodes, with a table of electrode,x,z.")
        _leave_out_chosen(path, recording, numbers, choices)
        own_factors = None if electrodes else values.own_factors(recording)
        placed = place(str(electrodes or path), positions, recording.abmn, numbers, choices, own_factors)
        factors = np.full(len(recording.abmn), np.nan)
        if values.needs_factors(recording, choices):
            factors = _factors_in_file(path, recording, placed, numbers, choices, replaced=electrodes is not None)
        resistances, notes = values.resistances(recording, factors, choices)
        errors, about_errors = values.relative_errors(recording, resistances)
        recording.notes += notes + about_errors
        return _screened(path, recording, placed, resistances * placed.shifts, errors)


def _recording(path: Path, choices: SurveyChoices) -> Recording:
    content = read_bytes(path, "survey file", MAX_BYTES)
    if content.startswith(b"PK\3\4"):  # a workbook, or NumPy's arrays
        return plain.read(path, content, choices)
    if b"\0" in content[:4000].rstrip(b"\0") and not wide_encoding(content):
        raise InputError(f"{path} is not a text file. Is it an instrument's own, such as a Syscal's .bin? {WAY_IN}")
    text = decode(content, path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES:,} lines, which is the limit for a survey. Split it.")
    lines = Lines(path, text)
    try:
        if plain.recognises(lines) and not (syscal.recognises(lines) or foreign_format(lines)):
            return plain.read(path, content, choices)
        for reader in syscal, res2dinv, unified:
            if reader.recognises(lines):
                return reader.read(lines, choices)
        raise _unknown_format(lines)
    except InputError:
        if name := foreign_format(lines):
            raise InputError(f"{path} seems to be {name}, which is not read here. {WAY_IN}") from None
        raise


def _unknown_format(lines: Lines) -> InputError:
    if not lines.filled:
        return InputError(f"{lines.path} is empty, or holds only comments. It should be in {_FORMATS}.")
    if len(lines.filled) < 4:
        return lines.error(lines.filled[-1], f"the file ends here, so it is cut off or is not in {_FORMATS}.")
    return InputError(f"{lines.path} is not in {_FORMATS}; it begins {quoted(lines.filled[0].text)}. {WAY_IN}")


def _leave_out_chosen(path: Path, recording: Recording, numbers: Array, choices: SurveyChoices) -> None:
    if len(absent := np.setdiff1d([*choices.drop_electrodes, *(choices.remote or ())], numbers)):
        raise InputError(f"{path} has no {named(absent)}. Its numbers run from {numbers.min()} to {numbers.max()}.")
    rows = np.arange(1, len(recording.abmn) + 1)
    if len(absent := np.setdiff1d(choices.drop_readings, rows)):
        raise InputError(f"{path} has no reading {absent[0]} to drop. Its readings count from 1 to {len(rows)}.")
    dropped = np.append(np.isin(numbers, choices.drop_electrodes), False)[recording.abmn].any(axis=1)
    chosen: dict[str, Any] = {"dropped": np.isin(rows, choices.drop_readings), "with a dropped electrode": dropped}
    recording.faults = chosen | recording.faults


def _factors_in_file(
    path: Path, recording: Recording, placed: Placed, numbers: Array, choices: SurveyChoices, *, replaced: bool
) -> Array:
    """Apparent resistivities were computed with the positions in the file, not with the true ones."""
    positions, unaided = recording.positions, not recording.resistances and recording.factors is None
    if not positions.axes and unaided:
        recording.notes.append(
            "With no column k, the apparent resistivities are taken to be for the table's positions."
        )
    elif positions.axes:
        # As they were before they were laid on the topography.
        if choices.distances == "tape" and not (replaced or positions.horizontal or placed.site.depths.any()):
            positions = Positions(positions.points * [1, positions.axes == "xyz", 0], "xz")
        elif not positions.points[:, 1:].any():
            positions = Positions(positions.points, positions.axes)
        if positions is not recording.positions or replaced:
            plainly = SurveyChoices(remote=choices.remote, drop_electrodes=choices.drop_electrodes)
            own = numbers[: len(positions.points)], plainly, values.own_factors(recording)
            try:
                placed = place(str(path), positions, recording.abmn, *own)
            except InputError:
                if unaided:
                    raise
                return np.full(len(recording.abmn), np.nan)
    if placed.site.layout == "outline":
        if not unaided:
            return np.full(len(recording.abmn), np.nan)
        recording.notes.append("The file has no column k, so its factors are taken to be a half-space's.")
    return half_space_factors(placed.site.points, placed.abmn, placed.site.depths) * placed.shifts


def _screened(path: Path, recording: Recording, placed: Placed, resistances: Array, errors: Array | None) -> Survey:
    site, abmn = placed.site, placed.abmn.copy()
    for first in 0, 2:
        turned = abmn[:, first] == REMOTE
        abmn[turned, first : first + 2] = abmn[turned, first : first + 2][:, ::-1]
        resistances[turned] *= -1
    factors = (
        disc_factors(site.points, abmn)
        if site.layout == "outline"
        else half_space_factors(site.points, abmn, site.depths)
    )
    ordered = np.sort(abmn, axis=1)
    faults = recording.faults | {
        "an electrode used twice": ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != REMOTE)).any(axis=1),
        "both electrodes of a pair remote": (abmn[:, [0, 2]] == REMOTE).any(axis=1),
        "a remote electrode on a closed outline": (ordered[:, 0] == REMOTE) & (site.layout == "outline"),
        "infinite geometric factor": ~np.isfinite(factors),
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
    rows, resistances = np.flatnonzero(kept), resistances[kept]
    errors = None if errors is None else errors[kept]
    notes = recording.notes + site.notes + _restore_signs(resistances, factors[kept])

    if len(rows) and (merged := merge_reciprocals(abmn[rows], resistances)):
        rows, resistances = rows[merged.rows], merged.resistances
        errors = None if errors is None else errors[merged.rows]
        notes.append(merged.note)
        if merged.relative_errors is not None:
            if errors is not None:
                notes.append("Where the file's own error is larger, it is kept.")
            errors = np.maximum(merged.relative_errors, 0 if errors is None else errors)
        if merged.disagreeing:
            left_out["disagrees with its reciprocal"] = merged.disagreeing
    if not len(rows):
        reasons = "; ".join(f"{reason}: {count}" for reason, count in left_out.items())
        raise InputError(f"{path}: none of its readings can be used ({reasons}). Check the file's columns.")

    used = site.order[np.isin(site.order, abmn[rows])]
    if len(silent := np.setdiff1d(abmn[abmn != REMOTE], used)):
        notes.append(f"No usable reading is left for {named(placed.numbers[silent])}.")
    renumbered = np.full(len(site.points) + 1, REMOTE)
    renumbered[used] = np.arange(len(used))
    return Survey(
        electrodes=site.points[used],
        layout=site.layout,
        buried=site.depths[used] > 0,
        surface=site.surface,
        abmn=renumbered[abmn[rows]],
        resistances=resistances,
        relative_errors=errors,
        format=recording.format,
        notes=tuple(notes),
        left_out=left_out,
        numbers=placed.numbers[used],
        rows=rows + 1,
    )


def _restore_signs(resistances: Array, factors: Array) -> list[str]:
    """Some programs drop the sign of R or of k. That shows as a whole class of negative apparent resistivities."""
    turned = 0
    for rows in factors < 0, factors > 0:
        if rows.sum() >= 3 and np.mean(resistances[rows] * factors[rows] < 0) > 0.9:
            resistances[rows] *= -1
            turned += int(rows.sum())
    note = f"The signs of {turned:,} readings are reversed: the file's signs do not follow the electrodes' order."
    return [note] if turned else []
