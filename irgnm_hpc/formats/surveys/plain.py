"""A plain table of the electrodes' numbers a, b, m and n, and a value: the way in for any instrument."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..tables.numerals import is_number
from ..tables.table import MAX_TITLE_LINES, parse_table
from ..text import listed, quoted
from . import columns as reading_columns
from .choices import SurveyChoices
from .lines import Line, Lines
from .recording import Positions, Recording
from .survey import REMOTE

_HEADING = re.compile(r"(.*?)\s*(?:/(.*)|[(\[](.*)[)\]])?", re.DOTALL)


def _meaning(heading: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(reading_columns.spelt_plainly(heading[:100]).strip("#\"' "))
    assert match is not None
    return reading_columns.meaning(match[1], match[2] or match[3] or "")


def _is_row(line: Line) -> bool:
    """A reading may begin with its date or its name."""
    return not line.is_words() or sum(map(is_number, line.cells())) > 2


def recognises(lines: Lines) -> bool:
    """The first line with numbers is a whole reading, and one above it names the four electrodes."""
    first = next((line for line in lines.filled[:MAX_TITLE_LINES] if _is_row(line)), None)
    if first is None or len(first.cells()) < 4:
        return False
    headings = (re.split(r"[\s,;|]+", text[:2000]) for text in lines.raw[: first.number][-MAX_TITLE_LINES:])
    return any(set("abmn") <= {_meaning(word)[0] for word in words} for words in headings)


def read(path: Path, content: bytes, choices: SurveyChoices) -> Recording:
    table = parse_table(path, content, known=lambda name: _meaning(name)[0] in reading_columns.UNITS)
    names, units = [], {}
    for name, unit in map(_meaning, table.headings):
        names.append("ip" if name == "m" and "m" in names else name)  # the second m is a chargeability
        units[names[-1]] = unit
    table = replace(table, headings=names)
    table.require(*"abmn")
    columns = {}
    for name, cells in zip(names, table.columns, strict=True):
        if (scales := reading_columns.UNITS.get(name)) is None:
            columns[name] = np.array([bool(name and str(cell).strip(" +-0.,")) for cell in cells])
        elif scales and units[name] not in scales:
            known = listed(filter(None, scales))
            raise InputError(f"{path}: {name} is in {quoted(units[name])}. Convert it to one of {known}.")
        else:
            columns[name] = scales.get(units[name], 1) * table.numbers(name)

    written = np.column_stack([columns[name] for name in "abmn"])
    wrong = ~np.isnan(written) & ((written % 1 != 0) | (written < -1) | (written >= 1e9))
    table.refuse(wrong.any(axis=1), "a, b, m and n must be the electrodes' numbers, and empty for a remote one.")
    first, notes = reading_columns.first_number(written, None, choices)
    remote = reading_columns.is_remote(written, first)
    numbers, abmn = np.unique(written[~remote]).astype(int), np.full(written.shape, REMOTE)
    abmn[~remote] = np.searchsorted(numbers, written[~remote])
    nowhere = Positions(np.zeros((len(numbers), 3)), "")
    recording = Recording("plain table", nowhere, abmn, numbers=numbers, notes=notes)
    reading_columns.take_values(recording, columns, units, str(path))
    return recording
