"""Numbers as tables spell them: decimal commas, grouped thousands, Fortran exponents, and marks for "no value"."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    ("", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--", "---")
)

_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ '.,])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"})
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d)")


def tidy(cell: str) -> str:
    cell = cell.partition(" #")[0].strip() or cell.strip()
    if not cell.isascii():
        # Only spaces are normalised: a superscript must not become a digit.
        cell = "".join(" " if unicodedata.category(sign) == "Zs" else sign for sign in cell.translate(_SIGNS))
        cell = "".join(sign for sign in cell if unicodedata.category(sign) != "Cf")
    return cell.lower().removeprefix("=").strip("\"' ")


def is_missing(cell: str) -> bool:
    return tidy(cell) in MISSING


def is_number(cell: str) -> bool:
    try:
        return not math.isnan(number(cell, "."))
    except ValueError:
        return False


def is_ambiguous(cell: str) -> bool:
    """Whether the mark may be a decimal one or may group thousands, as in 1,234."""
    if cell[-4:].isdigit() and "#" not in cell:  # most cells, and quick to tell
        return False
    return bool(_EITHER.fullmatch(tidy(cell)))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    marks: set[str] = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark not in marks and cell.count(mark) == 1 and not is_ambiguous(cell) and is_number(cell):
            marks.add(mark)
    return marks


def groups_thousands(cells: Iterable[str], mark: str) -> bool:
    """Whether a cell proves that `mark` groups thousands, as the comma of 1,234.5 does."""
    candidates = (tidy(cell) for cell in cells if mark in cell)
    return any(
        (match := _GROUPED.fullmatch(cell)) and match[2] == mark and not is_ambiguous(cell) for cell in candidates
    )


def number(cell: str, decimal: str) -> float:
    """The cell's value, NaN if it has none, or a ValueError. `decimal` settles ambiguous cells only."""
    cell = tidy(cell)
    if cell in MISSING:
        return math.nan
    if _EITHER.fullmatch(cell):
        return float(cell.replace(decimal, ".") if decimal in cell else cell[:-4] + cell[-3:])
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or ''}")
    plain = _FORTRAN.sub("e", cell).replace(",", ".")
    if len(plain) > 400 or not _PLAIN.fullmatch(plain):
        raise ValueError(cell)
    return float(plain)
