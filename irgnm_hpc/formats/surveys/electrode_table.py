"""A table of the electrodes' positions, which replace those in a survey's file."""

from pathlib import Path
from string import ascii_letters

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..tables import numerals
from ..tables.columns import Table, name_and_unit
from ..tables.table import NoHeaderError, read_table
from .recording import Positions, Recording, is_placeholder
from .survey import REMOTE

_LABELS = ("electrode", "label", "number", "no", "no.", "nr", "nr.", "id", "elec", "index", "name", "n")
_ELEVATIONS = ("z", "elevation", "elev", "height", "altitude", "h", "topo")
_METRES = {"": 1, "m": 1, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048}


def read_positions(path: Path, recording: Recording) -> Positions:
    """One position for each of the recording's electrodes, and after them those that only the table has."""
    table = _table(path)
    table.require("x")
    names = {"x": "x", "y": "y", "z": next((name for name in _ELEVATIONS if name in table), "z")}
    points = np.column_stack([_metres(table, name) for name in names.values()])
    points[_flags(table, "remote")] = np.nan
    rows = _matching_rows(table, recording)
    order = np.concatenate([rows, np.setdiff1d(np.arange(len(table)), rows)])
    points = np.vstack([points, np.full(3, np.nan)])[order]
    buried = np.append(_flags(table, "buried"), False)[order]
    axes = "".join(axis for axis, name in names.items() if name in table)
    return Positions(points, axes, buried=buried if buried.any() else None)


def _table(path: Path) -> Table:
    for unnamed in ("x", "y"), ("x", "y", "z"), ("electrode", "x", "y", "z"):
        try:
            table = read_table(path, unnamed=unnamed, also=(*_LABELS, *_ELEVATIONS, "buried", "remote"))
        except NoHeaderError:
            continue
        if table.headings == ["x", "y", "z"] and table.lines[0] == 1 and _begins_with_numbers(table):
            cure = "Add a header, such as x,y,z or electrode,x,z."
            raise InputError(f"{path}: its first column may be x or the electrodes' numbers. {cure}")
        return table
    raise InputError(f"{path}: no line names the columns. Add a header: x,z or x,y,z, and electrode for their numbers.")


def _begins_with_numbers(table: Table) -> bool:
    return np.array_equal(table.numbers("x"), np.arange(1, len(table) + 1)) and np.ptp(table.numbers("y")) > 0


def _metres(table: Table, name: str) -> Array:
    if name not in table:
        return np.zeros(len(table))
    unit = name_and_unit(table.headings[table.names.index(name)])[1]
    if unit.casefold() not in _METRES:
        raise InputError(f"{table.source} gives {name} in {unit}. Convert it to metres.")
    values = table.numbers(name)
    table.refuse(np.isnan(values), f"{name} is missing. Fill it in.")
    return _METRES[unit.casefold()] * values


def _flags(table: Table, name: str) -> Array:
    return np.array([word.casefold() in ("1", "1.0", "1,0", "true", "yes") for word in table.words(name)])


def _matching_rows(table: Table, recording: Recording) -> Array:
    """The table's row for each of the recording's electrodes; -1 for one that is remote or is not needed."""
    points = recording.positions.points
    near = ~is_placeholder(points)
    needed = np.isin(np.arange(len(points)), recording.abmn[recording.abmn != REMOTE]) & near
    labels = _labels(table)
    listed = np.flatnonzero(~_flags(table, "remote") | recording.numbered)
    listed = listed[np.argsort(labels[listed])]
    rows = np.full(len(points), -1)
    if len(listed) in (len(points), near.sum()):
        rows[near | (len(listed) == len(points))] = listed
        return rows
    wanted = np.arange(1, len(points) + 1) if recording.numbered else _numbers_on_cable(points, len(listed))
    if (
        wanted is None
        or not np.isin(wanted[needed], labels).all()
        or (recording.numbered and len(listed) > len(points))
    ):
        cure = "Give one row for each, in their order or with their numbers in a column named electrode."
        raise InputError(f"{table.source} lists {len(listed)} electrodes, but the survey has {near.sum()}. {cure}")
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


def _numbers_on_cable(points: Array, count: int) -> Array | None:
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
