"""A table's named columns, whatever kind of file held them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...errors import SPLIT_COMPLEX, InputError
from ...geometry import AXES, Array
from ..text import quoted
from . import numerals

ELECTRODES = ("a", "b", "m", "n")
KNOWN = (*AXES, "region", "boundary", *ELECTRODES, "current", "quantity", "component", "experiment", "value", "sigma")
HEADERS = "x,y[,z],value or region,value or boundary,value or a,b,m,n,current,value"

_UNIT = re.compile(r"(\w+)\s*[(\[]([^()\[\]]*)[)\]]")
_ANY_UNIT = re.compile(r"(.+)[(\[]([^()\[\]]*)[)\]]")
_COMPLEX = re.compile(r"\(?[-+\d.,eE ]*\d\.? ?\*?(i|j|im|I|J)\)?")
_NUMERIC = (*AXES, "t", "current", "value", "sigma")


class Uncomputed(str):
    """Stands for a workbook's formula whose value was not saved."""


class Percentage(str):
    """The number in a workbook's cell that is shown as a percentage: 0.02 for 2%."""


def name_and_unit(heading: str) -> tuple[str, str]:
    heading = heading.strip().lstrip("#%").strip().strip("\"'\u200b").strip()
    match = _UNIT.fullmatch(heading[:100])
    return (match[1].casefold(), match[2].strip()) if match else (heading.casefold(), "")


def label_and_unit(heading: str) -> tuple[str, str]:
    """Likewise, for a name that the user chose: it keeps its capitals, and may have spaces and signs."""
    heading = heading.strip().lstrip("#%").strip().strip("\"'\u200b").strip()
    match = _ANY_UNIT.fullmatch(heading[:100])
    return (match[1].strip(), match[2].strip()) if match else (heading, "")


def names_sensors(names: Iterable[str]) -> bool:
    present = set(names)
    return {"x", "y"} <= present or set(ELECTRODES) <= present or bool({"region", "boundary", "quantity"} & present)


@dataclass
class Table:
    """Columns of text, or of numbers where the file stores numbers. `lines` holds each row's place in the file."""

    source: str
    headings: Sequence[str]
    columns: Sequence[list[str] | Array]
    lines: Array
    names: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.names = [name_and_unit(heading)[0] for heading in self.headings]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def error(self, row: int, why: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines[row]}: {why}")

    def refuse(self, wrong: Array, why: str) -> None:
        """Raise an InputError that names the first of the `wrong` rows, if there is one."""
        count = np.count_nonzero(wrong)
        if count:
            others = f" ({count} rows have this fault.)" if count > 1 else ""
            raise self.error(int(np.argmax(wrong)), why + others)

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self:
                found = ", ".join(quoted(heading.strip()) for heading in self.headings[:20])
                raise InputError(f"{self.source} needs a column named {name!r}. Its columns are {found}.")

    def require_one_unit(self, *names: str) -> None:
        """Units in headings are not converted, so those that must agree are checked."""
        units = {name: name_and_unit(self.headings[self.names.index(name)])[1] for name in names if name in self}
        stated = set(units.values())
        if len(stated - {""}) > 1 or (units.get("sigma") == "%" and len(stated) > 1):
            found = " and ".join(f"{name} in {unit}" for name, unit in units.items() if unit)
            raise InputError(f"{self.source} gives {found}. Convert {' and '.join(units)} to one unit.")

    def rows(self, keep: Array) -> "Table":
        if keep.all():
            return self
        chosen = np.flatnonzero(keep).tolist()
        columns = [[cells[row] for row in chosen] if isinstance(cells, list) else cells[keep] for cells in self.columns]
        return Table(self.source, self.headings, columns, self.lines[keep])

    def words(self, name: str) -> list[str]:
        """The column as trimmed text; empty where a cell has no value, and throughout if there is no such column."""
        if name not in self:
            return [""] * len(self)
        cells = self._column(name)
        if not isinstance(cells, list):
            cells = [str(cell) for cell in cells.tolist()]
        trimmed = {cell: "" if numerals.is_missing(cell) else cell.strip() for cell in set(cells)}
        return [trimmed[cell] for cell in cells]

    def numbers(self, name: str) -> Array:
        """The column as numbers; NaN where a cell has no value, and throughout if there is no such column."""
        if name not in self:
            return np.full(len(self), np.nan)
        cells = self._column(name)
        values = self._parse(name, cells) if isinstance(cells, list) else cells.astype(float)
        self.refuse(np.isinf(values), f"{name} is infinite. Correct or remove the row.")
        return values

    def _column(self, name: str) -> list[str] | Array:
        if self.names.count(name) > 1:
            raise InputError(f"{self.source} has {self.names.count(name)} columns named {name!r}. Keep one of them.")
        cells = self.columns[self.names.index(name)]
        cure = "Open the workbook in a spreadsheet program, let it recalculate, and save it."
        self.refuse(self._marked(name, Uncomputed), f"{name} is a formula whose value was never computed. {cure}")
        if name == "sigma" and not self._marked("value", Percentage).any():
            cure = "Give it in the units of the values, or remove the column and set data.relative_sigma."
            self.refuse(self._marked(name, Percentage), f"sigma is a percentage, but the values are not. {cure}")
        return cells

    def _marked(self, name: str, kind: type) -> Array:
        cells = self.columns[self.names.index(name)] if name in self else None
        if not isinstance(cells, list) or kind not in set(map(type, cells)):
            return np.zeros(0, dtype=bool)
        return np.array([type(cell) is kind for cell in cells])

    def percentage_warnings(self, *names: str) -> list[str]:
        return [
            f"{self.source} shows {name} in percent. It is read as a fraction, so 12% is 0.12."
            for name in names
            if self._marked(name, Percentage).any()
        ]

    def _parse(self, name: str, cells: list[str]) -> Array:
        joined = "\n".join(cells)
        decimal = self._decimal_mark(name, cells, joined)
        plain = "_" not in joined and ("," if decimal == "." else ".") not in joined
        if plain and decimal == ".":
            with suppress(ValueError):  # all at once, unless a cell needs a closer look
                return np.array(list(map(float, cells)))
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                if plain:
                    values[row] = float(cell.replace(",", "."))
                    continue
            except ValueError:
                pass
            try:
                values[row] = numerals.number(cell, decimal)
            except ValueError:
                if _COMPLEX.fullmatch(cell.strip()[:200]):
                    raise self.error(row, f"{name} is complex. {SPLIT_COMPLEX}") from None
                why = f"{name} is {quoted(cell.strip())}, which is not a number. Correct it, or start the line with #."
                raise self.error(row, why) from None
        return values

    def _decimal_mark(self, name: str, cells: list[str], joined: str) -> str:
        """The mark that settles cells such as 1,234: by the column's other cells, or else by the other columns."""
        numeric = [
            column
            for other, column in zip(self.names, self.columns, strict=True)
            if other in _NUMERIC and isinstance(column, list)
        ]
        if "," not in joined and not any("," in "".join(column) for column in numeric):
            return "."
        doubtful = [row for row, cell in enumerate(cells) if numerals.is_ambiguous(cell)]
        if not doubtful:
            return "," if "," in joined else "."
        marks = numerals.decimal_marks(cells) or set().union(*map(numerals.decimal_marks, numeric))
        if len(marks) == 1:
            decimal = marks.pop()
            doubtful = [row for row in doubtful if decimal not in cells[row]]
            if not doubtful or numerals.groups_thousands(cells, "," if decimal == "." else "."):
                return decimal
        cell = cells[doubtful[0]].strip()
        readings = f"{numerals.number(cell, '.'):g} or {numerals.number(cell, ','):g}"
        cure = "Save the table with one decimal mark and no thousands separators."
        raise self.error(doubtful[0], f"{name} is {cell!r}, which is ambiguous: it may mean {readings}. {cure}")
