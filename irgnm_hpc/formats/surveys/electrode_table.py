"""A table of the electrodes' positions, which replace those in a survey's file."""

from pathlib import Path
from string import ascii_letters

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..tables import numerals
from ..tables.columns import Table, name_and_unit
from ..tables.table import NoHeaderError, read_table
from .recording import METRES, Positions, Recording, is_placeholder

_LABELS = ("electrode", "label", "number", "no", "no.", "nr", "nr.", "id", "elec", "index", "name", "n")
_ELEVATIONS = ("z", "elevation", "elev", "height", "altitude", "h", "topo")


def read_positions(path: Path, recording: Recording) -> Positions:
    """One position for each of the recording's electrodes, and after them those that only the table has."""
    table = _table(path)
    table.require("x")
    names = {"x": "x", "y": "y", "z": next((name for name in _ELEVATIONS if name in table), "z")}
    points = np.column_stack([_metres(table, name) for name in names.values()])
    remote = _flags(table, "remote") | is_placeholder(points)
    points[remote] = np.nan
    rows = _matching_rows(table, remote, recording)
    order = np.concatenate([rows, np.setdiff1d(np.arange(len(table)), rows)])
    points = np.vstack([points, np.full(3, np.nan)])[order]
    buried = np.append(_flags(table, "buried"), False)[order]
    axes = "".join(axis for axis, name in names.items() if name in table)
    return Positions(points, axes, buried=buried if buried.any() else None)


def _table(path: Path) -> Table:
    for unnamed in (), ("x", "y"), ("x", "y", "z"), ("electrode", "x", "y", "z"):
        try:
            table = read_table(path, unnamed=unnamed, also=(*_LABELS, *_ELEVATIONS, "buried", "remote"))
        except NoHeaderError:
            continue
        counts = len(unnamed) == 3 and np.array_equal(table.numbers("x"), np.arange(1, len(table) + 1))
        if counts and np.ptp(table.numbers("y")) > 0:
            cure = "Add a header, such as x,y,z or electrode,x,z."
            raise InputError(f"{path}: its first column may be x or the electrodes' numbers. {cure}")
        return table
    raise InputError(f"{path}: no line names the columns. Add a header: x,z or x,y,z, and electrode for their numbers.")


def _metres(table: Table, name: str) -> Array:
    if name not in table:
        return np.zeros(len(table))
    unit = name_and_unit(table.headings[table.names.index(name)])[1]
    if unit.casefold() not in METRES:
        raise InputError(f"{table.source} gives {name} in {unit}. Convert it to metres.")
    values = table.numbers(name)
    table.refuse(np.isnan(values), f"{name} is missing. Fill it in.")
    return METRES[unit.casefold()] * values


def _flags(table: Table, name: str) -> Array:
    return np.array([word.casefold() in ("1", "1.0", "1,0", "true", "yes") for word in table.words(name)])


def _matching_rows(table: Table, remote: Array, recording: Recording) -> Array:
    """The table's row for each of the recording's electrodes; -1 for one that is remote or is not needed."""
    points, labels = recording.positions.points, _labels(table)
    near = ~is_placeholder(points)
    ordered = np.argsort(labels)
    rows = np.full(len(points), -1)
    if recording.numbers is not None and len(table) == len(points):
        return ordered
    if np.count_nonzero(~remote) == near.sum():
        rows[near] = ordered[~remote[ordered]]
        return rows
    wanted = _numbers_on_cable(points, np.count_nonzero(~remote)) if recording.numbers is None else recording.numbers
    needed = np.isin(np.arange(len(points)), recording.abmn) & near
    if wanted is None or not np.isin(wanted[needed], labels).all():
        cure = "Give one row for each, in their order or with their numbers in a column named electrode."
        raise InputError(f"{table.source} lists {len(table)} electrodes, but the survey has {near.sum()}. {cure}")
    row_of = dict(zip(labels.tolist(), range(len(table)), strict=True))
    return np.array([row_of.get(number, -1) for number in wanted.tolist()])


def _labels(table: Table) -> Array:
    """The electrodes' numbers, or else the rows'. Labels such as E7 count by their digits."""
    name = next((name for name in _LABELS if name in table), "electrode")
    words = [word.lstrip(ascii_letters + "_ ") for word in table.words(name)]
    if not all(word.isdecimal() or (numerals.is_number(word) and " " not in word) for word in words):
        return np.arange(1, len(table) + 1)
    labels = np.array([numerals.number(word, ".") for word in words])
    repeated = np.ones(len(labels), dtype=bool)
    repeated[np.unique(labels, return_index=True)[1]] = False
    table.refuse(repeated, "this electrode is listed twice. Give each its own number.")
    return labels + (labels.min() == 0)


def _numbers_on_cable(points: Array, count: int | np.integer) -> Array | None:
    """Where readings skip some electrodes of an evenly spaced line: the numbers of the rest, if they can be told."""
    x = points[:, 0]
    if np.ptp(points[:, 1]) or len(x) < 2 or not (spacing := np.diff(x).min()):
        return None
    for start in x[0], 0.0:
        steps = (x - start) / spacing
        fits = steps[-1].round() == count - 1 or (start == x[0] == 0 and steps[-1] < count)
        if fits and np.allclose(steps, steps.round(), atol=0.01):
            return steps.round() + 1
    return None
