"""The lines of a survey file as cells and numbers, whatever separates them, and the signs of a cut-off file."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..tables import numerals
from ..text import quoted

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|NV\b|IN[DF]|QNAN)|^[\s\"]*(?:%|//)|^;(?! *[\d\"])(?=[^;\t]*$)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[ed][+-]?\d+)?", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(?:1[.,]#(?:in[df]|qnan)\d*|nan(?:\(ind\))?|\*+)|#div/0!|#num!|#value!")
_FRACTION = re.compile(r"[+-]?\d*([.,]\d*)?([ed][+-]?\d*)?", re.IGNORECASE)
_PADDING = ' \t,;|"\xa0'
_ENOUGH_TO_COMPARE = 8


@dataclass
class Line:
    number: int
    text: str  # without its comment
    comment: str

    def cells(self, least: int = 2) -> list[str]:
        """`least` is the number expected, which tells the one number 2,5 from the two numbers 2 and 5."""
        text = self.text.strip(_PADDING.replace('"', ""))
        for mark in ";|" + ("," if '"' in text else ""):
            if mark in text:
                cells = split(text, mark)
                while cells and not cells[-1]:
                    cells.pop()
                if len(cells) > 1:
                    return cells
        words = text.replace('"', " ").split()
        with_commas = [word for word in words if "," in word]
        decimal = "." not in text and all(map(_DECIMAL_COMMA.fullmatch, with_commas))
        grouped = "\t" in text and all(map(numerals.is_number, with_commas))
        if with_commas and not (len(words) >= min(least, 2) and (decimal or grouped)):
            return [word for cell in " ".join(words).split(",") for word in cell.split() or [""]]
        return split(text, "\t") if len(words) < least == text.count("\t") + 1 else words

    def scalar(self) -> float | None:
        """The number that stands alone on this line, or before a remark."""
        cells = self.cells(1)
        if cells and numerals.is_number(cells[0]) and not any(map(numerals.is_number, cells[1:2])):
            return numerals.number(cells[0], "," if "," in cells[0] else ".")
        return None

    def has_values(self) -> bool:
        """Whether this is a row of numbers, and neither a single flag nor a row of zeros."""
        return not self.is_words() and self.scalar() is None and bool(self.text.strip("0." + _PADDING))

    def is_words(self) -> bool:
        return not any(map(numerals.is_number, self.cells()[:1]))


def split(text: str, mark: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=mark, skipinitialspace=True)) if '"' in text else text.split(mark)
    except csv.Error:
        cells = text.split(mark)
    return [cell.strip() for cell in cells]


class Lines:
    """A file's lines that hold more than separators and comments, taken one after another."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.raw = text.split("\n")
        self.filled: list[Line] = []
        self.comments: list[Line] = []
        self.position = 0
        for number, raw in enumerate(self.raw, 1):
            mark = _COMMENT.search(raw)
            line = Line(number, raw[: mark.start()], raw[mark.end() :]) if mark else Line(number, raw, "")
            if line.text.strip(_PADDING):
                self.filled.append(line)
            elif line.comment.strip(_PADDING):
                self.comments.append(line)

    def error(self, line: Line, why: str) -> InputError:
        return InputError(f"{self.path}, line {line.number}: {why}")

    def cut_off(self, where: str) -> InputError:
        last = max(self.filled[-1:] + self.comments[-1:], key=lambda line: line.number)
        return self.error(last, f"the file is cut off {where}. Copy or export it again.")

    def peek(self) -> Line | None:
        return self.filled[self.position] if self.position < len(self.filled) else None

    def take(self, what: str) -> Line:
        if not (line := self.peek()):
            raise self.cut_off(f"before {what}")
        self.position += 1
        return line

    def says(self, pattern: str) -> bool:
        """Take the next line if it is a remark that matches."""
        line = self.peek()
        found = bool(line and line.is_words() and re.search(pattern, " ".join(line.cells()), re.IGNORECASE))
        self.position += found
        return found

    def whole(self, what: str, allowed: range = range(10**9)) -> int:
        line = self.take(what)
        value = line.scalar()
        if value is None or not value.is_integer() or int(value) not in allowed:
            raise self.error(line, f"{what} should stand here, not {quoted(line.text.strip())}. Correct the line.")
        return int(value)

    def block(self, count: int, what: str) -> list[Line]:
        """The next `count` lines. `what` names their kind, as in "readings"."""
        rows = self.filled[self.position : self.position + count]
        self.position += len(rows)
        if len(rows) < count:
            short = next((index for index, row in enumerate(rows[:-1]) if len(row.cells()) == 1), None)
            if short and len(rows[0].cells()) > 1:
                raise self.miscounted(rows[short], short, count, what)
            raise self.cut_off(f"after {len(rows)} of its {count} {what}")
        return rows

    def miscounted(self, line: Line, found: int, count: int, what: str) -> InputError:
        return self.error(line, f"the {what} end after {found}, but the file announces {count}. Correct the number.")

    def require_end(self, count: int, what: str) -> None:
        if (line := self.peek()) and line.has_values():
            raise self.error(line, f"there are more {what} than the {count} announced. Correct the number.")

    def table(self, rows: Sequence[Line], width: int, what: str, *, more: bool = False) -> Array:
        """Rows of `width` numbers. With `more`, any further cells are passed over."""
        cells = [row.cells(width) for row in rows]
        self.require_widths(rows, cells, [width] * len(rows), what, more=more)
        return self.numbers(rows, [found[:width] for found in cells]).reshape(len(rows), width)

    def require_widths(
        self, rows: Sequence[Line], cells: Sequence[list[str]], widths: Sequence[int], what: str, *, more: bool = False
    ) -> None:
        for index, (row, found, width) in enumerate(zip(rows, cells, widths, strict=True)):
            if len(found) < width and row is self.filled[-1] and (len(found) > 1 or self.is_open(row)):
                raise self.cut_off(f"in this line, which has {len(found)} of {width} values")
            if len(found) == 1 < width and index:
                raise self.miscounted(row, index, len(rows), what)
            if len(found) < width or (not more and any(map(numerals.is_number, found[width : width + 1]))):
                raise self.error(row, f"{len(found)} values, where the {what} have {width}. Correct the line.")
        if rows and self.is_open(rows[-1]):
            self.require_whole_end(cells)

    def is_open(self, line: Line) -> bool:
        """Whether the file ends in this line, with not even a line break after it."""
        return line.number == len(self.raw) and line.text == self.raw[-1]

    def require_whole_end(self, cells: Sequence[list[str]]) -> None:
        """Editors leave the last line open too, so a cut shows only as a last number shorter than all above it."""
        *above, last = [_shape(row[-1]) for row in cells]
        unfinished = not numerals.is_number(cells[-1][-1]) and last is not None and bool(cells[-1][-1])
        shapes = [shape for shape in above if shape]
        shorter = last and len(shapes) >= _ENOUGH_TO_COMPARE and all(last < shape for shape in shapes)
        if unfinished or shorter:
            why = f"the file seems cut off in its last number, {quoted(cells[-1][-1])}. Copy or export it again."
            raise self.error(self.filled[-1], f"{why} If it is whole, end it with a line break.")

    def numbers(self, rows: Sequence[Line], cells: Sequence[Sequence[str]]) -> Array:
        """All cells in one flat array; NaN where a cell says that it has no value."""
        flat = [cell for found in cells for cell in found]
        joined = "".join(flat)
        if "_" not in joined and not ("," in joined and "." in joined):
            try:
                return np.array([float(cell.replace(",", ".")) for cell in flat])
            except ValueError:
                pass
        marks = numerals.decimal_marks(flat) or {"." if "." in joined else ","}
        grouping = {mark for mark in ".," if numerals.groups_thousands(flat, mark)}
        return np.array(
            [self._number(row, cell, marks, grouping) for row, found in zip(rows, cells, strict=True) for cell in found]
        )

    def _number(self, row: Line, cell: str, marks: set[str], grouping: set[str]) -> float:
        decimal, other = ",." if "," in cell else ".,"
        if numerals.is_ambiguous(cell) and decimal not in marks:
            if decimal not in grouping:
                cure = "Save the file with one decimal mark and no thousands separators."
                raise self.error(row, f"{quoted(cell)} may have a decimal mark or a thousands separator. {cure}")
            decimal = other
        try:
            return numerals.number(cell, decimal)
        except ValueError:
            if _NOT_FINITE.fullmatch(cell.casefold()):
                return math.nan
            raise self.error(row, f"{quoted(cell)} is not a number. Correct the line.") from None

    def refuse(self, rows: Sequence[Line], wrong: Array | np.bool_, why: str) -> None:
        if wrong.any():
            raise self.error(rows[int(np.argmax(wrong))], why)


def _shape(cell: str) -> tuple[int, int] | None:
    """The lengths of a number's exponent and of its decimals."""
    match = _FRACTION.fullmatch(cell)
    return (len(match[2] or ""), len(match[1] or "")) if match else None
