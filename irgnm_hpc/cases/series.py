"""The tables [series.NAME] of a case: measured inputs, from a logger's files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..formats.tables.columns import Table, label_and_unit
from ..formats.tables.gaps import are_gaps
from ..formats.tables.table import read_table
from ..formats.tables.times import TableClock, names_time, time_columns, with_column_t
from ..formats.text import listed, quoted, suggestion
from ..geometry import Array
from ..parallel import on_root
from ..problem.series import TimeSeries
from .named_fields import NamedFields
from .schema import Document


def add_series(document: Document, clock: TableClock, fields: NamedFields, comm: MPI.Comm) -> None:
    """Collective."""
    for name, table in document.tables["series"].items():
        times, values, warnings = on_root(comm, partial(read_series, name, table, clock))
        fields.series[name] = TimeSeries(times, values, table["between"], name=f"The series {name} ({table['file']})")
        fields.warnings += warnings
        fields.descriptions.append(
            f"Series {name}, from {table['file']}: {len(times):,} rows from t = {times[0]:.12g} to {times[-1]:.12g}, "
            f"with values from {values.min():.6g} to {values.max():.6g}."
        )


def read_series(name: str, given: dict[str, Any], clock: TableClock) -> tuple[Array, Array, list[str]]:
    """Its times in order, its values, and warnings."""
    path, wanted = Path(given["file"]), [given["column"]] if "column" in given else [name, "value"]
    labels = {label_and_unit(own)[0].casefold() for own in wanted}

    def known(heading: str) -> bool:
        return names_time(heading) or label_and_unit(heading)[0] in labels

    table = read_table(path, unnamed=("t", wanted[0]), known=known)
    column, timed = (
        _column(table, time_columns(table, clock.dated), wanted, f"series.{name}.column", "column" in given),
        with_column_t(table, clock.dated),
    )
    kept = [number for number, own in enumerate(timed.names) if own == "t"]
    if not kept:
        clock.times(timed, [])
    label = label_and_unit(table.headings[column])[0]
    table = Table(
        table.source, [timed.headings[kept[0]], "value"], [timed.columns[kept[0]], table.columns[column]], table.lines
    )
    values, warnings = table.numbers("value"), list[str]()
    if (gaps := np.isnan(values) | are_gaps(values, logged=True)).all():
        raise InputError(f"{path}: the column {quoted(label)} has no values.")
    if gaps.any():
        lines = listed(table.lines[gaps], 10)
        warnings.append(
            f"{path}: {label} has no value in {gaps.sum()} of the rows (lines {lines}). The series bridges them."
        )
    table, values = table.rows(~gaps), values[~gaps]
    times, firsts, numbers = np.unique(clock.times(table, warnings), return_index=True, return_inverse=True)
    cure = 'Keep one of them. For values that jump, set between = "steps".'
    table.refuse(values != values[firsts][numbers], f"an earlier row has the same time, and another value. {cure}")
    return times, values[firsts], warnings


def _column(table: Table, timed: list[int], wanted: list[str], key: str, stated: bool) -> int:
    """By its heading, with or without its unit and its capitals. A lone column needs no name."""
    others = {number: own.strip() for number, own in enumerate(table.headings) if own.strip() and number not in timed}
    spellings = (str.strip, lambda own: label_and_unit(own)[0], lambda own: label_and_unit(own)[0].casefold())
    for name, spelt in ((name, spelt) for name in wanted for spelt in spellings):
        if len(found := [number for number, own in others.items() if spelt(own) == spelt(name)]) > 1:
            raise InputError(f"{table.source} has {len(found)} columns named {quoted(name)}. Rename all but one.")
        if found:
            return found[0]
    if len(others) == 1 and not stated:
        return next(iter(others))
    raise InputError(
        f"{table.source} has no column {quoted(wanted[0])} beside its time.{suggestion(wanted[0], others.values())} "
        f"Set {key} to one of {listed(map(quoted, others.values()))}."
    )
