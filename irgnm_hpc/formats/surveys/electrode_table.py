"""A table of the electrodes' positions, which replace those in a survey's file."""

from dataclasses import replace
from pathlib import Path
from string import ascii_letters

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..tables import numerals
from ..tables.columns import Table, name_and_unit
from ..tables.table import MAX_BYTES, NoHeaderError, parse_table
from ..text import read_bytes
from .choices import SurveyChoices
from .coordinates import DEGREES, axes_among, is_axis, positions_from, stem, unused_coordinates
from .matching import Listed, matched
from .recording import METRES, Positions, Recording, is_placeholder, require_few_electrodes

_LABELS = ("electrode", "label", "number", "no", "no.", "nr", "nr.", "id", "elec", "index", "name", "n", "point")
_FLAGS = ("buried", "remote")


def read_positions(path: Path, recording: Recording, choices: SurveyChoices) -> tuple[Positions, Array]:
    """The position and number of each of the recording's electrodes, and then of those that only the table has."""
    table = _table(path)
    require_few_electrodes(path, len(table))
    axes = axes_among(table.names)
    label = next((name for name in _LABELS if name in table and name not in axes.values()), "")
    if "x" not in axes and not (label and "z" in axes and recording.positions.axes):
        table.require("x")
    remote = _flags(table, "remote")
    columns = {name: _metres(table, name) for name in axes.values()}
    remote |= is_placeholder(np.column_stack(list(columns.values())))
    for axis, name in axes.items():
        columns[name][remote] = np.nan
        if axis != "z":
            table.refuse(np.isnan(columns[name]) & ~remote, f"{name} is missing. Fill it in.")
    positions = positions_from(columns, table.source)
    positions.points[remote] = np.nan
    if (buried := _flags(table, "buried")).any():
        positions.buried = buried
    unknown = [
        heading.strip()
        for heading, name, cells in zip(table.headings, table.names, table.columns, strict=True)
        if name and name not in (*axes.values(), label, *_FLAGS) and any(str(cell).strip() for cell in cells)
    ]
    notes = [f"The electrodes' positions are from {path.name}.", *unused_coordinates(unknown, path.name, positions)]
    positions = replace(positions, notes=notes + positions.notes)
    return matched(Listed(table.source, positions, _labels(table, label)), recording, choices)


def _table(path: Path) -> Table:
    content = read_bytes(path, "table", MAX_BYTES)
    for unnamed in (), ("x", "y"), ("x", "y", "z"), ("electrode", "x", "y", "z"):
        try:
            table = parse_table(
                path, content, unnamed=unnamed, known=lambda name: is_axis(name) or name in (*_LABELS, *_FLAGS)
            )
        except NoHeaderError:
            continue
        counts = len(unnamed) == 3 and np.array_equal(table.numbers("x"), np.arange(1, len(table) + 1))
        if counts and np.ptp(table.numbers("y")) > 0:
            cure = "Add a header, such as x,y,z or electrode,x,z."
            raise InputError(f"{path}: its first column may be x or the electrodes' numbers. {cure}")
        return table
    raise InputError(f"{path}: no line names the columns. Add a header: x,z or x,y,z, and electrode for their numbers.")


def _metres(table: Table, name: str) -> Array:
    if stem(name) in DEGREES:
        return table.numbers(name)
    unit = name_and_unit(table.headings[table.names.index(name)])[1]
    if unit.casefold() not in METRES:
        cure = "Convert it to metres, or name columns of degrees longitude and latitude."
        raise InputError(f"{table.source} gives {name} in {unit}. {cure}")
    return METRES[unit.casefold()] * table.numbers(name)


def _flags(table: Table, name: str) -> Array:
    return np.array([word.casefold() in ("1", "1.0", "1,0", "true", "yes") for word in table.words(name)])


def _labels(table: Table, name: str) -> Array | None:
    """The electrodes' numbers, if the table has them. Labels such as E7 count by their digits."""
    words = [word.lstrip(ascii_letters + "_ ") for word in table.words(name)] if name else [""]
    if not all(numerals.is_number(word) and " " not in word for word in words):
        return None
    labels = np.array([numerals.number(word, ".") for word in words])
    repeated = np.ones(len(labels), dtype=bool)
    repeated[np.unique(labels, return_index=True)[1]] = False
    table.refuse(repeated, "this electrode is listed twice. Give each its own number.")
    if np.all((labels % 1 == 0) & (labels >= 0) & (labels < 1e9)):
        return labels.astype(int)
    return np.argsort(np.argsort(labels)) + 1  # such as 1.01, 1.02: they only give the order
