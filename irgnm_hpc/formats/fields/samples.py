"""A table of positions and values, which lie on a grid or are scattered."""

import math
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry import AXES
from ...parallel import Array
from ...words import counted
from ..tables.columns import Table, name_and_unit
from ..tables.table import NoHeaderError, coordinates, read_table
from ..tables.totals import without_totals
from ..text import listed, quoted
from .base import FileField
from .esri import DEFAULT_NODATA, HUGE
from .grid import GridField
from .unstructured import ScatteredField

_SAME_LINE = (0, 1e-6)  # of the extent: coordinates that differ by this little are tried as one grid line


def read_samples(path: Path, column: str | None) -> FileField:
    """The values are in `column`, or else in the one named value."""
    name = name_and_unit(column or "value")[0]
    table, warnings = without_totals(_table(path, name))
    if name not in table:
        others = [
            heading.strip() for heading, own in zip(table.headings, table.names, strict=True) if own not in AXES[:2]
        ]
        choice = f" Set array to the one with the values: {listed(map(quoted, others))}." if others else ""
        raise InputError(f"{path} has no column named {quoted(column or name)}.{choice}")
    points, values = _positions(table, with_z=name != "z"), table.numbers(name)
    values[np.abs(values) > HUGE] = np.nan
    # Among values of another size, this is the mark of a gap, as it is in the rasters that such tables come from.
    if not np.any((values < DEFAULT_NODATA / 2) & (values != DEFAULT_NODATA)):
        values[values == DEFAULT_NODATA] = np.nan
    if (missing := np.isnan(values)).all():
        raise InputError(f"{path}: the column {quoted(name)} holds no values. Fill them in.")

    for tolerance in _SAME_LINE:
        axes, indices = zip(*(_grid_lines(along, tolerance) for along in points.T), strict=True)
        shape, nodes = tuple(map(len, axes)), np.column_stack(indices)
        if shape == (1,):
            raise InputError(f"{path} has values at only one x. Add more, or give the field as a number.")
        if min(shape) > 1 and math.prod(shape) <= len(nodes) and math.prod(shape) == len(np.unique(nodes, axis=0)):
            rows, on_grid = _distinct(table, nodes, values), np.full(shape, np.nan)
            on_grid[tuple(nodes[rows].T)] = values[rows]
            field: FileField = GridField(str(path), axes, on_grid)
            field.warnings = (*warnings, *table.percentage_warnings(name))
            return field
    rows = _distinct(table, points, values)
    field = ScatteredField(str(path), points[rows], values[rows])
    field.warnings = (*warnings, *table.percentage_warnings(name))
    if missing.any():
        count, first = counted(int(missing.sum()), "row"), table.lines[missing][0]
        field.warnings += (f"{path}: left out {count} without a value, the first at line {first}.",)
    return field


def _table(path: Path, name: str) -> Table:
    """Without a header, three columns are x, y and the value, and four have z as well."""
    for unnamed in (("x", "y", "value"), (*AXES, "value")):
        try:
            return read_table(path, unnamed=unnamed, also=(name,))
        except NoHeaderError as error:
            first = error.first
    cure = "Name the coordinates x, y and perhaps z, and give each place a row, as in x,y,value."
    raise InputError(f"{path}: no line names the columns x and y; it begins {quoted(first)}. {cure}")


def _positions(table: Table, with_z: bool) -> Array:
    """In 2D, unless there is a z that varies, or x alone."""
    if "y" not in table and "z" not in table:
        return coordinates(table, 1)
    if with_z and "z" in table and not np.isnan(table.numbers("z")).all():
        points = coordinates(table, 3)
        extent = np.ptp(points, axis=0)
        return points if extent[2] > 1e-9 * extent.max() else points[:, :2]
    kept = [index for index, name in enumerate(table.names) if name != "z"]
    flat = Table(table.source, [table.headings[i] for i in kept], [table.columns[i] for i in kept], table.lines)
    return coordinates(flat, 2)


def _grid_lines(along: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct values of a coordinate, and each point's number among them."""
    distinct, index = np.unique(along, return_inverse=True)
    new = np.r_[True, np.diff(distinct) > tolerance * np.ptp(distinct)]
    return distinct[new], (np.cumsum(new) - 1)[index]


def _distinct(table: Table, places: Array, values: Array) -> Array:
    """One row with a value for each place, in an order that does not depend on the table's."""
    rows = np.flatnonzero(~np.isnan(values))
    _, first, place = np.unique(places[rows], axis=0, return_index=True, return_inverse=True)
    earlier = rows[first[place.ravel()]]
    if (differs := np.abs(values[rows] - values[earlier]) > 1e-9 * np.abs(values[rows]).max()).any():
        line = table.lines[earlier[differs][0]]
        raise table.error(rows[differs][0], f"line {line} gives another value at the same place. Keep one of them.")
    return rows[first]
