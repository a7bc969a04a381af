"""Dates and clock times, as loggers and spreadsheets spell them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import quoted
from . import numerals

DAY = 86400
SERIAL_1970 = 25569  # a spreadsheet's number of 1 January 1970
ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,6}):(\d\d?)(?::(\d\d?))?([.,]\d+)?(?![\d:])(?:\s*([ap])\.?m\b\.?)?"
    r"(?:\s*(z\b|utc|gmt))?(?:\s*([+-])(\d\d?)(?::?(\d\d))?(?!\d))?"
)
_DAYS = re.compile(r"(\d{1,6}) ?d(?:ays?)?")
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|at|uhr)\b")
_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_ENGLISH, 1)} | {
    "mär": 3,
    "mrz": 3,
    "mai": 5,
    "okt": 10,
    "dez": 12,
}
_COMPACT = re.compile(r"((?:19|20)\d{6})[t_ ]?(?:(\d\d)(\d\d)(\d\d)?)?(?!\d|:)")


@dataclass(frozen=True)
class Stamps:
    """The `seconds` count from 1970 if they are `dated`, and else from midnight. `zones` are their offsets from UTC, in
    seconds, where those are stated."""

    seconds: Array
    dated: bool
    zones: Array | None


def looks_like_stamp(cell: str) -> bool:
    return bool(
        re.search(r"\d:\d|\d[-/.]\d\d?[-/.]\d|\dT\d|[^\W\d]{3}\.?[-/, ]+\d+(?:st|nd|rd|th)?(?:[-/, ]+\d|$)", cell[:80])
    )


def is_compact_date(cell: str) -> bool:
    """As 20240301 or 202403011000, which are numbers too."""
    found = _COMPACT.fullmatch(cell)
    return bool(found and _days(found[1]))


def read_stamps(cells: Sequence[str], order: str | None, error: Callable[[int, str], InputError]) -> Stamps:
    """One order of day, month and year must fit all the cells. `error` makes the refusal of the one with a number."""
    first_rows: dict[str, int] = {}
    parts = []
    for row, cell in enumerate(cells):
        try:
            parts.append(_parts(numerals.tidy(cell)[:80]))
        except ValueError:
            raise error(row, f"{quoted(cell)} is no date or clock time. Write it as 2024-03-01 14:30:00.") from None
        first_rows.setdefault(parts[-1][0], row)
    dates, seconds, zones = zip(*parts, strict=True)
    lasting = {text: _DAYS.fullmatch(text) for text in first_rows}
    undated = [row for text, row in first_rows.items() if not text or lasting[text]]
    if undated and len(undated) < len(first_rows):
        raise error(undated[0], f"{quoted(cells[undated[0]])} has no date, but other rows have. Give it one.")
    if undated:
        days = {text: int(found[1]) if found else 0 for text, found in lasting.items()}
    else:
        days = _in_one_order(first_rows, order, lambda row, why: error(row, f"{quoted(cells[row])} {why}"))
    stated = ~np.isnan(zones)
    if stated.any() and not stated.all():
        raise error(row := int(np.argmin(stated)), f"{quoted(cells[row])} has no time zone, but other rows have.")
    total = DAY * np.array([days[text] for text in dates], dtype=float) + seconds
    return Stamps(total, not undated, np.array(zones) if stated.all() else None)


def _parts(cell: str) -> tuple[str, float, float]:
    """The date as text, the seconds since midnight, and the zone's offset or NaN."""
    if cell[4:5] == "-" and cell[10:11] in (" ", "t"):
        with suppress(ValueError):  # most cells, and quick
            read = datetime.fromisoformat(cell.upper())
            seconds = 3600 * read.hour + 60 * read.minute + read.second + read.microsecond / 1e6
            return cell[:10], seconds, np.nan if (zone := read.utcoffset()) is None else zone.total_seconds()
    if (compact := _COMPACT.match(cell)) and compact[2]:
        cell = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or 0}{cell[compact.end() :]}"
    if not (found := _CLOCK.search(cell)):
        if not re.search(r"\d\D+\d|\d{8}", cell):
            raise ValueError
        return cell, 0.0, np.nan
    first, second, third, fraction, half, utc, sign, hours, minutes = found.groups()
    hour, minute, whole = (
        (0, int(first), int(second)) if fraction and not third else map(int, (first, second, third or 0))
    )
    if whole > 60 or int(second) > 59 or (half and not 0 < hour < 13):
        raise ValueError
    hour = hour % 12 + 12 * (half == "p") if half else hour
    offset = int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0)) if sign else 0 if utc else np.nan
    rest = f"{cell[: found.start()].removesuffix('t')} {cell[found.end() :]}".strip(" ,_-")
    return rest, 3600 * hour + 60 * minute + whole + float("0" + (fraction or "").replace(",", ".")), offset


def _in_one_order(rows: dict[str, int], order: str | None, error: Callable[[int, str], InputError]) -> dict[str, int]:
    """Each date's days since 1970."""
    readings, orders = {text: _days(text, order) for text in rows}, set(ORDERS)
    for text, own in readings.items():
        if not own:
            told = f' in the order of time.dates = "{order}"' if order and _days(text) else ""
            raise error(rows[text], f"is no date{told}. Write it as 2024-03-01 14:30:00.")
        if not (orders := orders & set(own)):
            raise error(rows[text], "has its day and month in another order than the rows above. Use one order.")
    for text, own in readings.items():
        if len(days := {own[each]: each for each in sorted(orders, reverse=True)}) > 1:
            meanings = " or ".join(f"{date.fromordinal(_EPOCH + day):%d %B %Y}".lstrip("0") for day in days)
            choices = " or ".join(f'"{each}"' for each in days.values())
            cure = f"Set time.dates to {choices}, or write dates as 2024-03-01."
            raise error(rows[text], f"is ambiguous: it may mean {meanings}. {cure}")
    return {text: own[min(orders)] for text, own in readings.items()}


def _days(text: str, stated: str | None = None) -> dict[str, int]:
    """The days since 1970, by each order that the date allows. One that explains itself allows them all."""
    if len(text) == 5 and text.isdecimal():
        return dict.fromkeys(ORDERS, int(text) - SERIAL_1970)
    text = f"{text[:4]}-{text[4:6]}-{text[6:]}" if len(text) == 8 and text.isdecimal() else _FILLER.sub(" ", text)
    words = re.findall(r"\d+|[^\W\d_]+", text)
    if len(words) != 3 or any(not word.isdecimal() and word[:3] not in _MONTHS for word in words):
        return {}
    named = [place for place, word in enumerate(words) if not word.isdecimal()]
    if plain := "mdy" if named == [0] else "ymd" if len(words[0]) == 4 else "dmy" if named else None:
        orders = [plain]
    elif stated:
        orders = [stated]
    else:  # nobody writes the month first between points, nor a short year first between slashes
        orders = ["dmy"] if "." in text else ["dmy", "mdy"] if "/" in text else list(ORDERS)
    days = {}
    for order in orders:
        day, month, year = (words[order.index(letter)] for letter in "dmy")
        with suppress(ValueError, OverflowError):
            full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
            if len(year) in (2, 4):
                days[order] = date(full, _MONTHS.get(month[:3]) or int(month), int(day)).toordinal() - _EPOCH
    return dict.fromkeys(ORDERS, days[plain]) if plain and days else days
