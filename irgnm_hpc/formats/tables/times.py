"""Which of a table's columns tells the time, and what its cells are on the clock of a case."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import listed, quoted
from . import numerals
from .clocks import DAY, SERIAL_1970, Stamps, is_compact_date, looks_like_stamp, read_stamps
from .columns import Table, label_and_unit

UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}

_SPELLINGS = {
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    float(DAY): "d day days",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_NAMES = (  # by precedence
    "t",
    "time|zeit|uhrzeit|clock|clock ?time|time of day|local time",
    "elapsed|elapsed ?time|time elapsed",
    "time ?stamp|date ?(?:and |& )?time|zeitstempel|datum (?:uhr)?zeit|unix ?(?:time)?|epoch",
    "date|datum",
)
_HEADING = re.compile(
    f"(?:{'|'.join(f'({names})' for names in _NAMES)})(?: (?:in )?(?P<unit>{'|'.join(_SECONDS)}|utc|gmt[ +:0-9]*))?"
)
_DEGREES = re.compile(r"(?:°|º|deg\w*\.? ?|o)?[ckf]|°|℃|celsius|kelvin|deg\w*", re.IGNORECASE)
_T, _DATE, _DOUBTFUL = 0, 4, 5
_NEAR = 400 * DAY  # to the start, if a number is to pass for a spreadsheet's date


def _meaning(heading: str) -> tuple[int, str] | None:
    """The precedence of a heading that may name the time, and its unit."""
    label, unit = label_and_unit(heading)
    if not (found := _HEADING.fullmatch(re.sub(r"[\s_/,.-]+", " ", label.casefold()).strip())):
        return None
    return next(rank for rank, name in enumerate(found.groups()) if name), unit or found["unit"] or ""


def names_time(heading: str) -> bool:
    return _meaning(heading) is not None


def time_columns(table: Table, dated: bool = False) -> list[int]:
    """That of the time, after that of the date if the time lacks one. If the start is `dated`, dates come first.

    A capital T is a temperature, unless its unit is one of time, or it has none and nothing else could be the time.
    """
    ranks = {}
    for column, heading in enumerate(table.headings):
        if meaning := _meaning(heading):
            rank, unit = meaning
            doubtful = rank == _T and label_and_unit(heading)[0][:1] == "T" and unit.casefold() not in _SECONDS
            if not (rank == _T and _DEGREES.fullmatch(unit)):
                ranks[column] = _DOUBTFUL if doubtful else rank
    if list(ranks.values()).count(_T) > 1:
        raise InputError(f"{table.source} has several columns named 't'. Keep one of them.")
    cells = {column: _first_cell(table, column) for column in sorted(ranks, key=ranks.__getitem__)}
    timed = [column for column, cell in cells.items() if ":" in cell]
    clocks = [column for column in timed if not re.search(r"\d[-/.]\d+[-/.]\d|[A-Za-z]{3}", cells[column])]
    days = [column for column, cell in cells.items() if ranks[column] == _DATE and cell and column not in clocks]
    whole = [days[0], clocks[0]] if days and clocks else [column for column in timed if column not in clocks][:1]
    best = list(cells)[:1]
    if whole and (dated or best[0] in clocks):
        return whole
    if dated and days and best != days[:1]:
        names = " and ".join(quoted(table.headings[column].strip()) for column in (best[0], days[0]))
        raise InputError(f"{table.source}: both {names} could be the time. Rename the one that is not.")
    return best


def _first_cell(table: Table, column: int) -> str:
    cells = table.columns[column]
    return next((cell for cell in cells if not numerals.is_missing(cell)), "") if isinstance(cells, list) else ""


def with_column_t(table: Table, dated: bool) -> Table:
    """With its time in the one column that is named t."""
    chosen, headings, columns = time_columns(table, dated), list(table.headings), list(table.columns)
    for column, name in enumerate(table.names):
        if name == "t" and column not in chosen:
            headings[column] = f"temperature {headings[column].strip()}"
    if chosen:
        unit = (_meaning(headings[chosen[-1]]) or (0, ""))[1]
        headings[chosen[-1]] = f"t ({unit})" if unit else "t"
    if len(chosen) == 2:  # a spreadsheet gives its dates the time 00:00:00
        pairs = zip(*(columns[column] for column in chosen), strict=True)
        columns[chosen[1]] = [f"{day.removesuffix(' 00:00:00')} {time}" if time.strip() else "" for day, time in pairs]
        del headings[chosen[0]], columns[chosen[0]]
    return Table(table.source, headings, columns, table.lines)


@dataclass(frozen=True)
class TableClock:
    """The case's time.start, time.unit and time.dates. It gathers the `units` that numbers were left in, by table."""

    start: float | str = 0.0
    unit: str | None = None
    dates: str | None = None
    place: str = "time.start"
    units: dict[str, str] = field(default_factory=dict)

    @cached_property
    def origin(self) -> Stamps | None:
        """The start, if it is a date or a clock time."""
        if not isinstance(self.start, str):
            return None
        return read_stamps([self.start], self.dates, lambda _, why: InputError(f"{self.place}: {why}"))

    @property
    def dated(self) -> bool:
        return self.origin is not None and self.origin.dated

    @property
    def first(self) -> float:
        """The value of t at the start."""
        return 0.0 if isinstance(self.start, str) else self.start

    def times(self, table: Table, warnings: list[str], series: Array | None = None) -> Array:
        """The column t as values of t. Clock times pass midnight within each of the `series` of rows."""
        if "t" not in table:
            found = listed(quoted(heading.strip()) for heading in table.headings[:20])
            raise InputError(f"{table.source} needs a column named 't' or 'time'. Its columns are {found}.")
        words, unit = table.words("t"), label_and_unit(table.headings[table.names.index("t")])[1].casefold()
        table.refuse(np.array([not word for word in words]), "t is missing. Give the time, or remove the row.")
        stamped = looks_like_stamp(words[0]) and not numerals.is_number(words[0])
        if not stamped and not (self.dated and all(map(is_compact_date, words))):
            return self._from_numbers(table, unit, warnings)
        if re.fullmatch(r"m+(?:in)?:s+(?:ec)?(?:\.\w+)?", unit):
            words = [f"0:{word}" for word in words]
        stamps = read_stamps(words, self.dates, table.error)
        if stamps.zones is None and (zone := re.fullmatch(r"(?:utc|gmt)(?:( |\+|-)(\d\d?)(?::?(\d\d))?)?", unit)):
            offset = (1 if zone[1] in ("+", None) else -1) * (3600 * int(zone[2] or 0) + 60 * int(zone[3] or 0))
            stamps = replace(stamps, zones=np.full(len(words), offset))
        if stamps.dated and not self.dated:
            example = np.datetime64(int(stamps.seconds.min()), "s").astype(str).replace("T", " ")
            raise table.error(0, f'the time is a date. Say when the PDE starts, as in time.start = "{example}".')
        seconds = (
            self._since(stamps, table, warnings) if stamps.dated else self._of_day(stamps, table, warnings, series)
        )
        return seconds / UNITS[self.unit or "s"]

    def _from_numbers(self, table: Table, unit: str, warnings: list[str]) -> Array:
        numbers, wanted = table.numbers("t"), UNITS[self.unit or "s"]
        if self.origin and self.dated and not unit:
            seconds = np.round(DAY * (numbers - SERIAL_1970), 3)
            if abs(seconds.min() - self.origin.seconds[0]) < _NEAR and np.ptp(numbers) < numbers.min():
                cure = "If they count from time.start, put their unit in the heading, as in t (s)."
                warnings.append(f"{table.source}: the times are taken for a spreadsheet's dates. {cure}")
                return (seconds - self.origin.seconds[0]) / wanted
        if self.origin and self.dated:
            for factor in (1.0, 1e-3):  # Unix seconds or milliseconds, which no time since the start would resemble
                if abs(factor * numbers[0] - self.origin.seconds[0]) < self.origin.seconds[0] / 4:
                    if self.origin.zones is None:
                        cure = "If it is a local time, add its zone, as in +01:00."
                        warnings.append(f"{table.source} has Unix times, so time.start is taken to be in UTC. {cure}")
                    return self._since(Stamps(factor * numbers, True, 0 * numbers), table, warnings) / wanted
        if unit in _SECONDS and (self.unit or self.origin):
            return numbers * _SECONDS[unit] / wanted
        if unit in _SECONDS:
            for source, other in self.units.items():
                if _SECONDS[other] != _SECONDS[unit]:
                    cure = "Set time.unit, and both are converted to it."
                    raise InputError(f"{table.source} has its times in {unit}, but {source} in {other}. {cure}")
            self.units[table.source] = unit
        return numbers

    def _since(self, stamps: Stamps, table: Table, warnings: list[str]) -> Array:
        """Whichever of the two states no zone is in that of the other."""
        assert self.origin is not None
        seconds = stamps.seconds - self.origin.seconds[0]
        if stamps.zones is None:
            return seconds
        zone = stamps.zones[np.argmin(np.abs(seconds))] if self.origin.zones is None else self.origin.zones[0]
        if self.origin.zones is None and zone:
            warnings.append(f"time.start has no zone, and is taken in that of {table.source}, UTC{zone / 3600:+g}.")
        return seconds - stamps.zones + zone

    def _of_day(self, stamps: Stamps, table: Table, warnings: list[str], series: Array | None) -> Array:
        """A clock that falls back by more than half a day has passed midnight, if the rows are otherwise in order."""
        origin = self.origin.seconds[0] % DAY if self.origin else 0.0
        series = np.zeros(len(table)) if series is None else series
        seconds, days = stamps.seconds, np.zeros(len(table))
        for rows in (np.flatnonzero(series == number) for number in np.unique(series)):
            if ((falls := -np.diff(seconds[rows])) > DAY / 2).sum() == (falls > 0).sum():
                days[rows[1:]] = np.cumsum(falls > 0)
        if self.origin or days.any():  # a series may itself begin after midnight
            firsts, numbers = np.unique(series, return_index=True, return_inverse=True)[1:]
            days += seconds[firsts][numbers] < (origin if self.origin else seconds[0]) - DAY / 2
        if days.any():
            line = table.lines[np.argmax(days > 0)]
            warnings.append(f"{table.source}: the clock is taken to have passed midnight, first at line {line}.")
        return seconds + DAY * days - origin
