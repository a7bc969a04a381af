"""ESRI's ASCII grid: a header of keywords, and then the cells' values, row by row from the top."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...parallel import Array
from ..tables import numerals
from ..text import decode, quoted, suggestion
from .grid import GridField

DEFAULT_NODATA = -9999.0
HUGE = 9e36  # netCDF, Surfer and GDAL mark gaps with 9.97e36, 1.70e38 and -3.40e38, often without saying so

_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_ALIASES = {"nodata": "nodata_value", "xcellsize": "dx", "ycellsize": "dy"}
# Line breaks mean nothing in this format.
_ENTRY = re.compile(r"\s*([a-z_]+)[\s=:]+(\S+)(?=\s)", re.IGNORECASE)
_SECOND_SIZE = re.compile(r"[ \t]+([\d.,eE+-]+)[ \t]*(?=\n)")
_SIZE = re.compile(rb"(^|[\r\n\xbf\xfe\xff])\s*n(cols|rows)[ \t=:,;]+\d", re.IGNORECASE)


def is_esri(content: bytes) -> bool:
    return _SIZE.search(content[:2000].replace(b"\0", b"")) is not None


def read_esri(content: bytes, path: Path) -> GridField:
    text = re.sub(r"(?m)(^|[ \t])#(?![A-Z/0]+[!?]|N/A|NV\b).*", "", decode(content, path))
    header, start = _header(text, path)

    def number(*keys: str) -> float:
        given = [key for key in keys if key in header]
        if len(given) != 1:
            raise InputError(f"{path}: the header must give {' or '.join(keys)}{', not both' if given else ''}.")
        with suppress(ValueError):
            if math.isfinite(value := _number(header[given[0]])):
                return value
        raise InputError(f"{path}: {given[0]} is {quoted(header[given[0]])}, which is not a number. Correct it.")

    counts, cell = (number("ncols"), number("nrows")), (number("cellsize", "dx"), number("cellsize", "dy"))
    if min(*counts, *cell) <= 0 or any(count % 1 for count in counts):
        raise InputError(f"{path}: ncols and nrows must be whole numbers, and they and cellsize must be positive.")
    columns, rows = map(int, counts)
    values = _values(text, start, path, header.get("nodata_value"))
    if len(values) != columns * rows:
        raise InputError(
            f"{path} has {len(values):,} values, but ncols times nrows is {columns * rows:,}. "
            "Correct the header, or copy the file again."
        )
    if np.isnan(values).all():
        raise InputError(f"{path} holds only NODATA. Export the grid again.")
    axes = []
    for axis, count, size in zip("xy", (columns, rows), cell, strict=True):
        origin = number(f"{axis}llcorner", f"{axis}llcenter")
        axes.append(origin + size * (np.arange(count) + (0.5 if f"{axis}llcorner" in header else 0)))
    if any(np.any(np.diff(axis) <= 0) for axis in axes):
        raise InputError(f"{path}: cellsize is lost in the rounding of the corner's coordinates. Correct the header.")
    field = GridField(str(path), axes, values.reshape(rows, columns)[::-1].T, cell)
    if columns % rows and {len(line.split()) for line in text[start:].split("\n")} - {0} == {rows}:
        lines = f"{path} has {columns} lines of {rows} values, and is read as {rows} rows of {columns}"
        field.warnings = (f"{lines}, as its header says. If each line is a row, swap ncols and nrows.",)
    return field


def _header(text: str, path: Path) -> tuple[dict[str, str], int]:
    """The header's entries, and where the values start."""
    header: dict[str, str] = {}
    start = 0
    while (entry := _ENTRY.match(text, start)) and not numerals.is_missing(entry[1]):
        key = entry[1].lower().replace("centre", "center")
        key = _ALIASES.get(key, key)
        if key not in _KEYS and not header:
            break
        if key not in _KEYS and entry[1] == header.get("nodata_value"):  # a word as the mark, in the first cell
            break
        if key not in _KEYS or key in header:
            why = "stands twice in the header." if key in header else f"is no keyword.{suggestion(key, _KEYS)}"
            raise InputError(f"{path}, line {_line_at(text, entry.start(1))}: {quoted(entry[1])} {why}")
        header[key], start = entry[2], entry.end()
        if key == "cellsize" and (second := _SECOND_SIZE.match(text, start)) and _is_size(text, second.end(), header):
            header["dx"], header["dy"], start = header.pop(key), second[1], second.end()
    if stray := re.match(rf"\s*({'|'.join(_KEYS)})\b", text[start : start + 200], re.IGNORECASE):
        line = _line_at(text, start + stray.start(1))
        raise InputError(f"{path}, line {line}: {stray[1]} needs its value after it. Separate them by a space.")
    if not header:
        raise InputError(f"{path}: an ESRI grid must begin with its header. Remove what stands above ncols.")
    return header, start


def _is_size(text: str, end: int, header: dict[str, str]) -> bool:
    """Whether a second number after cellsize is the height of oblong cells, and not the first value."""
    try:
        return len(text[end:].split()) >= _number(header["ncols"]) * _number(header["nrows"])
    except (KeyError, ValueError):
        return True


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _number(word: str) -> float:
    """The format groups no thousands, so a comma is a decimal one."""
    return numerals.number(word.replace(",", "."), ".")


def _values(text: str, start: int, path: Path, nodata: str | None) -> Array:
    """The values in the file's order, with NaN for NODATA."""
    rows = []
    for number, line in enumerate(text[start:].split("\n"), _line_at(text, start)):
        words = line.split()
        try:
            rows.append(np.array(words, dtype=float))
        except ValueError:
            rows.append(np.array([math.nan if word == nodata else _value(word, path, number) for word in words]))
    values = np.concatenate(rows)
    with suppress(ValueError):  # a mark that is no number has been dealt with
        mark = DEFAULT_NODATA if nodata is None else _number(nodata)
        # A raster of single precision holds the mark rounded, while its header may not.
        values[np.isclose(values, mark, rtol=1e-5 if abs(mark) > 1e30 else 1e-7, atol=0)] = math.nan
    if np.isinf(values).any():
        raise InputError(f"{path} holds an infinite value. Correct it, or mark it as NODATA.")
    values[np.abs(values) > HUGE] = math.nan
    return values


def _value(word: str, path: Path, line: int) -> float:
    try:
        return _number(word)
    except ValueError:
        why = "is not a number. Correct it, and separate the values by spaces."
        raise InputError(f"{path}, line {line}: {quoted(word)} {why}") from None
