"""Which row of a table of positions belongs to which electrode of a survey's file."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...geometry import Array
from .choices import SurveyChoices
from .recording import Positions, Recording, named
from .remote import remote_electrodes
from .survey import REMOTE, half_space_factors
from .values import own_factors

_FEW = 0.75  # rows for each electrode; with more, a table that does not fit has lost some
_CLEARLY_SMOOTHER = 0.7


@dataclass
class Listed:
    """A table's rows. Those of remote electrodes have NaN for x."""

    source: str
    positions: Positions
    labels: Array | None

    @property
    def numbers(self) -> Array:
        return np.arange(1, len(self.positions.points) + 1) if self.labels is None else self.labels


def electrode_numbers(recording: Recording, choices: SurveyChoices) -> Array:
    """The file's own, or else the places on the cable, which an evenly spaced line shows even where it skips some."""
    if recording.numbers is not None:
        return recording.numbers
    points = recording.positions.points
    steps = _steps_on_cable(points)
    first = 1 if choices.first_electrode is None else choices.first_electrode
    return first + (np.arange(len(points)) if steps is None or steps[-1] > 2 * len(points) else steps)


def matched(table: Listed, recording: Recording, choices: SurveyChoices) -> tuple[Positions, Array]:
    """The position and number of each of the recording's electrodes, and then of those that only the table has."""
    own, listed, notes = electrode_numbers(recording, choices), table.positions, list(table.positions.notes)
    far = np.zeros(len(own), dtype=bool)
    if recording.positions.axes:
        far = remote_electrodes(recording.positions, recording.abmn, own, None, own_factors(recording)).electrodes
    labels, numbers = table.numbers, _numbers_in_table(table, recording, far, choices, notes)
    needed = np.isin(np.arange(len(own)), recording.abmn) & ~far
    if table.labels is None and (numbers is None or not np.isin(numbers[needed], labels).all()):
        return _on_levelled_line(table, recording, far), own
    if numbers is None:
        raise _mismatch(table, far)
    row_of = dict(zip(labels.tolist(), range(len(labels)), strict=True))
    rows = np.array([row_of.get(number, -1) for number in numbers.tolist()])
    order = np.concatenate([rows, np.setdiff1d(np.arange(len(labels)), rows)])
    points = np.vstack([listed.points, np.full(3, np.nan)])[order]
    buried = None if listed.buried is None else np.append(listed.buried, False)[order]
    positions = replace(listed, points=points, buried=buried, notes=notes)
    if "x" not in listed.axes:  # only the elevations are new
        points[:, :2] = np.nan
        points[: len(own), :2] = np.where(far[:, None], np.nan, recording.positions.points[:, :2])
        positions.axes = recording.positions.axes.removesuffix("z") + "z"
    elif (missing := needed & (rows < 0)).any():
        _fill_in(table, recording, points[: len(own)], numbers, missing)
        notes.append(f"Positions are interpolated between those in the table, for {named(numbers[missing])}.")
    if recording.numbers is not None:  # the table may count from another number
        numbers, labels = own, labels + np.min((own - numbers)[numbers >= 0], initial=10**9)
    numbers = np.concatenate([numbers, labels[order[len(own) :]]])
    numbers[numbers < 0] = numbers.max() + 1 + np.arange(np.count_nonzero(numbers < 0))
    return positions, numbers


def _mismatch(table: Listed, far: Array) -> InputError:
    cure = "Give one row for each, in their order or with their numbers in a column named electrode."
    counts = f"lists {len(table.numbers)} electrodes, but the survey has {np.count_nonzero(~far)}"
    return InputError(f"{table.source} {counts}. {cure}")


def _numbers_in_table(
    table: Listed, recording: Recording, far: Array, choices: SurveyChoices, notes: list[str]
) -> Array | None:
    """The table's number for each of the recording's electrodes, or -1; None if that cannot be told."""
    labels, own = np.sort(table.numbers), recording.numbers
    on_site = np.sort(table.numbers[~np.isnan(table.positions.points[:, 0])])
    numbers = np.full(len(far), -1)
    if own is not None and table.labels is not None and np.isin(own[~far], labels).all():
        return own
    if own is not None or choices.first_electrode is None:
        for chosen, rows in (np.ones(len(far), dtype=bool), labels), (~far, on_site):
            if chosen.sum() == len(rows):
                numbers[chosen] = rows
                return numbers
    if own is not None:
        from_zero = own[0] == 0 and (table.labels is None or labels[-1] > own[-1]) and labels[0] > 0
        return own + from_zero - (labels[0] == 0 < own[0] and bool(recording.positions.axes))
    steps = _steps_on_cable(recording.positions.points[~far])
    if choices.first_electrode is not None:
        numbers[~far] = choices.first_electrode + (np.arange(np.count_nonzero(~far)) if steps is None else steps)
        return numbers
    if steps is None or (table.labels is None and steps[-1] >= len(on_site)):
        return None
    x, lowest = recording.positions.points[~far, 0], min(labels[0], 1) if labels[-1] < 2 * steps[-1] else labels[0]
    spacing = np.ptp(x) / steps[-1]
    # The first position is the first electrode's, or else x = 0 is. Positions 1, 2, 3 are the numbers themselves.
    firsts = [lowest + round(x[0] / spacing)] * bool(abs(x[0] / spacing % 1 - 0.5) > 0.49)
    firsts.insert(0 if x[0] == spacing == 1 else 1, lowest)
    firsts = [first for first in dict.fromkeys(firsts) if first >= lowest and first + steps[-1] <= labels[-1]]
    if not firsts:
        return None
    candidates = [np.where(far, -1, first + steps[np.cumsum(~far) - 1]) for first in firsts]
    usual, other = (_roughness(table, recording, candidates[index]) for index in (0, -1))
    best = int(other < _CLEARLY_SMOOTHER * usual)
    if x[0]:
        taken = f"The file's x = {x[0]:g} is taken for electrode {firsts[best]} of the table"
        notes.append(f"{taken} (otherwise: --first-electrode {firsts[1 - best] if len(firsts) > 1 else 'N'}).")
    return candidates[best]


def _steps_on_cable(points: Array) -> Array | None:
    """How many spacings each electrode lies from the first, if they are on an evenly spaced line."""
    x = points[:, 0]
    if len(x) < 2 or np.ptp(points[:, 1]) or not (spacing := np.diff(x).min()) > 0:
        return None
    steps = (x - x[0]) / spacing
    return steps.round().astype(int) if steps[-1] < 1e6 and np.allclose(steps, steps.round(), atol=0.01) else None


def _roughness(table: Listed, recording: Recording, numbers: Array) -> float:
    """Of the apparent resistivities from reading to reading. Positions that belong to other electrodes add to it."""
    if not recording.resistances or not np.isin(numbers[numbers >= 0], table.numbers).all():
        return np.nan
    order = np.argsort(table.numbers)
    rows = np.where(numbers < 0, REMOTE, order[np.searchsorted(table.numbers[order], numbers)])
    factors = half_space_factors(np.nan_to_num(table.positions.points), np.append(rows, REMOTE)[recording.abmn])
    jumps = np.abs(np.diff(np.log(np.abs(factors * next(iter(recording.resistances.values()))))))
    return float(np.median(jumps[np.isfinite(jumps)])) + 1e-3 if np.isfinite(jumps).any() else np.nan


def _fill_in(table: Listed, recording: Recording, points: Array, numbers: Array, missing: Array) -> None:
    """Place the electrodes that the table leaves out between its own, as they are spaced in the file."""
    listed, in_file = np.isfinite(table.positions.points[:, 0]), recording.positions.points
    order = np.argsort(table.numbers[listed])
    labels, known = table.numbers[listed][order], table.positions.points[listed][order]
    on_line = np.isin(np.arange(len(numbers)), recording.abmn) & (missing | np.isin(numbers, labels))
    x = in_file[on_line, 0] if recording.positions.axes else numbers[on_line]
    is_line = not np.ptp(in_file[on_line, 1]) and (np.all(np.diff(x) > 0) or np.all(np.diff(x) < 0))
    within = is_line & (labels.min(initial=10**9) < numbers) & (numbers < labels.max(initial=0))
    if (lacking := missing & ~within).any():
        cure = "Add their rows. Only along a line, and between listed electrodes, are positions interpolated."
        raise InputError(f"{table.source} has no position for {named(numbers[lacking])}. {cure}")
    # Beyond the electrodes in use, the spacing is taken to go on.
    own, along = numbers[on_line], np.abs(x - x[0])
    spacing = along[-1] / max(np.ptp(own), 1) or 1
    places = np.interp(labels, own, along) + spacing * (labels - np.clip(labels, own[0], own[-1]))
    wanted = np.interp(numbers[missing], own, along)
    points[missing] = np.column_stack([np.interp(wanted, places, values) for values in known.T])


def _on_levelled_line(table: Listed, recording: Recording, far: Array) -> Positions:
    """A few points without numbers are the ground's elevation along the file's own x."""
    listed, points = table.positions, recording.positions.points.copy()
    is_section = len(listed.axes) == 2 and not listed.on_map and listed.buried is None
    if is_section and recording.positions.axes and not np.ptp(points[~far, 1]):
        x, z = listed.points[np.argsort(listed.points[:, 0])][:, [0, "xyz".index(listed.axes[1])]].T
        x, z, line = x[np.isfinite(x + z)], z[np.isfinite(x + z)], points[~far, 0]
        if 1 < len(x) <= _FEW * len(line) and np.all(np.diff(x) > 0) and np.all(np.diff(np.sort(line)) > 0):
            shared = min(x[-1], line.max()) - max(x[0], line.min())
            if shared > 0.6 * max(np.ptp(x), np.ptp(line)):
                points[:, 2] = np.interp(points[:, 0], x, z)
                note = f"Its {len(x)} rows are taken for levelled points along the file's x, and are interpolated."
                surface = np.column_stack([x, np.full(len(x), points[~far, 1][0]), z])
                return Positions(points, "xz", surface, notes=[*listed.notes, note])
    raise _mismatch(table, far)
