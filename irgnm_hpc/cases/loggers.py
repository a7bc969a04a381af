"""Data tables as loggers write them: sensors by name, perhaps with a column each, and the time under any heading."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.tables.columns import KNOWN, Table, label_and_unit, names_sensors
from ..formats.tables.table import read_table
from ..formats.tables.times import names_time, with_column_t
from ..formats.text import listed, quoted, suggestion
from ..geometry import AXES

SENSOR = "sensor"
_NUMERIC = (*AXES, "current", "sigma")


@dataclass(frozen=True)
class NamedSensors:
    """The table data.sensors. Its columns are those of a data table, and hold for every reading of that sensor."""

    table: Table

    @classmethod
    def read(cls, path: Path) -> "NamedSensors":
        table = read_table(path, known=(*KNOWN, SENSOR).__contains__)
        table.require(SENSOR)
        table = table.rows(np.any([np.array(table.words(name)) != "" for name in (SENSOR, *KNOWN)], axis=0))
        names = np.array(table.words(SENSOR))
        table.refuse(names == "", "the sensor has no name. Give it one, or remove the row.")
        repeated = ~np.isin(np.arange(len(table)), np.unique(names, return_index=True)[1])
        table.refuse(repeated, "an earlier sensor has this name. Give each its own.")
        if not ("x" in table or names_sensors(table.names)):
            table.require("x")
        table.require_one_unit(*AXES)
        places = [name for name in ("x", "region", "boundary", "a", "quantity") if name in table]
        placed = np.any([np.array(table.words(name)) != "" for name in places], axis=0)
        table.refuse(~placed, "the row does not say where the sensor is. Fill it in, or remove the row.")
        return cls(table)

    @cached_property
    def names(self) -> list[str]:
        return self.table.words(SENSOR)

    @cached_property
    def _rows(self) -> dict[str, int]:
        """Capitals matter only where they tell two names apart."""
        rows = list(enumerate(self.names))
        return {name.casefold(): row for row, name in rows} | {name: row for row, name in rows}

    def row_of(self, word: str) -> int | None:
        """A heading may add a unit to the name."""
        spellings = (word.strip(), label_and_unit(word)[0])
        found = (self._rows.get(spelt) for own in spellings for spelt in (own, own.casefold()))
        return next((row for row in found if row is not None), None)

    def in_rows(self, table: Table, warnings: list[str]) -> Table:
        """A table with one column for each sensor, as one with a row for each reading."""
        labels = [label_and_unit(heading)[0] for heading in table.headings]
        timed = [
            own for own, heading in enumerate(table.headings) if names_time(heading) and labels[own] not in self.names
        ]
        rows = {own: self.row_of(heading) for own, heading in enumerate(table.headings) if own not in timed}
        wide = {column: row for column, row in rows.items() if row is not None}
        if SENSOR in table or ("x" in table and "value" in table) or not wide:
            return table
        for column, row in wide.items():
            if list(wide.values()).count(row) > 1:
                raise InputError(f"{table.source} has two columns for {quoted(table.headings[column])}. Keep one.")
        kept = [own for own, name in enumerate(table.names) if own in timed or (name in KNOWN and own not in wide)]
        spare = [own.strip() for column, own in enumerate(table.headings) if column not in (*kept, *wide)]
        if spare := [quoted(own) for own in spare if own]:
            warnings.append(
                f"{table.source}: {self.table.source} has no sensor for {listed(spare)}, which is not used."
            )
        if absent := [name for row, name in enumerate(self.names) if row not in wide.values()]:
            warnings.append(f"{table.source} has no column for {listed(absent)} of {self.table.source}.")
        repeated = np.arange(len(table)).repeat(len(wide))
        values = [_as_list(table.columns[column]) for column in wide]
        return Table(
            table.source,
            [*(table.headings[own] for own in kept), SENSOR, "value"],
            [
                *(_chosen(table.columns[own], repeated) for own in kept),
                [self.names[row] for row in wide.values()] * len(table),
                [cell for cells in zip(*values, strict=True) for cell in cells],
            ],
            table.lines[repeated],
        )

    def joined(self, table: Table) -> Table:
        """With what this says of each row's sensor. A row that names none must give its own place."""
        if SENSOR not in table:
            if not ("x" in table or names_sensors(table.names)):
                raise InputError(
                    f"{table.source} needs a column 'sensor', or one for each sensor of {self.table.source}: "
                    f"{listed(self.names)}. Its columns are {listed(map(quoted, table.headings))}."
                )
            return table
        words = table.words(SENSOR)
        found = {word: self.row_of(word) if word else -1 for word in dict.fromkeys(words)}
        for word in (word for word, row in found.items() if row is None):
            why = f"{self.table.source} has no sensor {quoted(word)}.{suggestion(word, self.names)}"
            raise table.error(words.index(word), f"{why} It has {listed(self.names)}.")
        rows = np.array([found[word] for word in words])
        if not ("x" in table or names_sensors(table.names)):
            filled = np.array(table.words("value")) != "" if "value" in table else True  # the others are left out
            table.refuse((rows < 0) & filled, "the sensor is missing. Give its name, or remove the row.")
        columns = {name: self._column(table, name, rows) for name in KNOWN if name in self.table and name != "value"}
        columns[SENSOR] = _chosen([*self.names, ""], rows)
        kept = [column for column, name in enumerate(table.names) if name not in columns]
        headings = [*(table.headings[own] for own in kept), *columns]
        return Table(table.source, headings, [*(table.columns[own] for own in kept), *columns.values()], table.lines)

    def _column(self, table: Table, name: str, rows: Any) -> Any:
        """The data's own sigma comes first. Whatever else both tables state must agree."""
        if name in _NUMERIC:
            own, stated = table.numbers(name), np.append(self.table.numbers(name), np.nan)[rows]
            empty, differs = np.isnan(own), np.abs(own - stated) > 1e-6 * np.abs(stated)
        else:
            own, stated = np.array(table.words(name)), np.array([*self.table.words(name), ""])[rows]
            empty, differs = own == "", (own != stated) & (stated != "")
        why = f"{name} differs from that of the sensor in {self.table.source}. Remove the column from one table."
        table.refuse(differs & ~empty & (name != "sigma"), why)
        merged = np.where(empty, stated, own)
        return merged if name in _NUMERIC else merged.tolist()


def _as_list(cells: Any) -> list[str]:
    return cells if isinstance(cells, list) else [f"{cell:.17e}" for cell in cells.tolist()]


def _chosen(cells: Any, rows: Any) -> Any:
    return [cells[row] for row in rows.tolist()] if isinstance(cells, list) else cells[rows]


@dataclass(frozen=True)
class LoggerLayout:
    """How a case's tables of readings are laid out."""

    in_time: bool = False
    sensors: NamedSensors | None = None

    def rows(self, path: Path, warnings: list[str]) -> Table:
        """With a row for each reading, and the cells as they were written."""
        table = read_table(path, known=self._known)
        return self.sensors.in_rows(table, warnings) if self.sensors else table

    def complete(self, table: Table, dated: bool) -> Table:
        """Those rows with a column t, and with their sensors' places."""
        table = with_column_t(table, dated) if self.in_time else table
        return self.sensors.joined(table) if self.sensors else table

    def _known(self, name: str) -> bool:
        named = self.sensors is not None and (name == SENSOR or self.sensors.row_of(name) is not None)
        return named or name in KNOWN or (self.in_time and names_time(name))
