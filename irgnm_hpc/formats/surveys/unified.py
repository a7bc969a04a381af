"""The unified data format of pyGIMLi and BERT: counted blocks of electrodes, readings and topography."""

import re

import numpy as np

from ...geometry import Array
from ..tables import numerals
from ..text import listed, quoted
from . import columns as reading_columns
from .choices import SurveyChoices
from .coordinates import DEGREES, axes_among, is_axis, positions_from, stem, unused_coordinates
from .lines import Line, Lines
from .recording import METRES, Positions, Recording, require_few_electrodes
from .survey import REMOTE

_TOKEN = re.compile(r"([^\s,;|\"#/(\[]+)(?:/([^\s,;|\"]*)|\s*[(\[]([^)\]]*)[)\]])?")

Tokens = list[tuple[str, str]]


def recognises(lines: Lines) -> bool:
    """A count, and then rows of coordinates."""
    first = _first_count(lines)
    if first is None:
        return False
    following = lines.filled[first + 1 : first + 3]
    return any(line.scalar() is None for line in following) or any(
        _names_axes(_tokens(line.comment)) for line in lines.comments[:100]
    )


def _first_count(lines: Lines) -> int | None:
    """Title lines may stand above it."""
    index = next((index for index, line in enumerate(lines.filled[:20]) if not line.is_words()), None)
    count = None if index is None else lines.filled[index].scalar()
    return index if count is not None and count.is_integer() and count > 1 else None


def read(lines: Lines, choices: SurveyChoices) -> Recording:
    lines.position = _first_count(lines) or 0
    positions = _positions(lines, lines.whole("the number of electrodes"), "electrodes")
    require_few_electrodes(lines.path, electrodes := len(positions.points))
    lines.require_end(electrodes, "electrodes")
    count = lines.whole("the number of readings")
    header, tokens, rows = _block(lines, count, "readings")
    if not rows:
        raise lines.error(header, "the file has no readings.")
    tokens = [reading_columns.meaning(*token) for token in tokens]
    unnamed = not tokens
    if unnamed:
        width = len(rows[0].cells())
        if width > 6:
            raise lines.error(rows[0], f"{width} columns, but no names. Add a line such as '# a b m n rhoa err ip'.")
        tokens = [(name, "") for name in ("a", "b", "m", "n", "rhoa", "err")[: max(width, 4)]]
    columns = _columns(lines, header, tokens, rows, reading_columns.UNITS, "readings")

    written = np.column_stack([columns.get(name, np.full(count, np.nan)) for name in "abmn"])
    first, notes = reading_columns.first_number(written, electrodes, choices)
    numbers, remote = first + np.arange(electrodes), reading_columns.is_remote(written, first)
    why = f"an electrode's number must be from {first} to {numbers[-1]}, or {min(first, 1) - 1} for a remote one."
    lines.refuse(rows, ~(np.isin(written, numbers) | remote).all(axis=1), f"{why} Correct the line.")
    abmn = np.where(remote, REMOTE, written - first).astype(int)
    recording = Recording("unified (pyGIMLi, BERT)", positions, abmn, numbers=numbers, notes=notes)
    reading_columns.take_values(recording, columns, dict(tokens), f"{lines.path}, line {header.number}")
    if unnamed:
        recording.notes.append(f"The readings' columns have no names, so they are taken for {' '.join(dict(tokens))}.")
    lines.require_end(count, "readings")
    _take_topography(lines, recording)
    return recording


def _take_topography(lines: Lines, recording: Recording) -> None:
    positions, start = recording.positions, lines.peek()
    if start is None:
        return
    if start.scalar() and not _readings_follow(lines):
        ground = _positions(lines, lines.whole("the number of topography points"), "topography points")
        if ground.from_degrees or positions.from_degrees:
            raise lines.error(start, "with topography, positions cannot be in degrees. Convert them to metres.")
        other_plane = len(ground.axes) == len(positions.axes) == 2 and ground.axes != positions.axes
        points = ground.points[np.isfinite(ground.points[:, 2])]
        positions.topography = points[:, [0, 2, 1]] if other_plane else points
        recording.notes += ground.notes
    while (line := lines.peek()) and not line.has_values():
        if line.scalar() and _readings_follow(lines):
            cure = "Put each into a file of its own. For a time-lapse pair, name the earlier one in data.reference."
            raise lines.error(line, f"a second survey begins here. {cure}")
        lines.position += 1
    if line:
        recording.notes.append(f"What follows the readings and topography, from line {line.number} on, is ignored.")


def _readings_follow(lines: Lines) -> bool:
    """Whether the next count is of electrodes or readings, and so not of topography, after which nothing is counted."""
    first = lines.position + 1
    end = first + int(np.clip(lines.filled[lines.position].scalar() or 0, 0, len(lines.filled)))
    after = lines.filled[end : end + 3]
    counted = len(after) > 1 and bool(after[0].scalar()) and len(after[-1].cells()) > 4
    return counted or any(len(row.cells()) > 4 and row.has_values() for row in lines.filled[first : first + 1])


def _tokens(text: str) -> Tokens:
    """The names and units in a line such as "a b m n u/mV"."""
    found = _TOKEN.findall(reading_columns.spelt_plainly(text))
    return [(name, (unit or other).strip()) for name, unit, other in found]


def _names_axes(tokens: Tokens) -> bool:
    names = [name for name, _ in tokens]
    by_letters = "x" in names[:3] and (len(names) == 1 or len(set(names[:4]) & set("xyzhd")) > 1)
    return by_letters or (len(names) > 1 and all(map(is_axis, names[:2])) and "x" in axes_among(names))


def _names_electrodes(tokens: Tokens) -> bool:
    return {"a", "m"} <= {reading_columns.meaning(*token)[0] for token in tokens}


def _block(lines: Lines, count: int, what: str) -> tuple[Line, Tokens, list[Line]]:
    """The line that names the columns, or else the count's; those names; and the rows."""
    header = lines.filled[lines.position - 1]
    names_columns = _names_electrodes if what == "readings" else _names_axes
    first = lines.peek()
    if first and first.is_words() and names_columns(_tokens(first.text)):
        return lines.take(what), _tokens(first.text), lines.block(count, what)
    rows = lines.block(count, what)
    between = [line for line in lines.comments if rows and header.number < line.number < rows[0].number]
    named = [(line, tokens) for line in (header, *between) if names_columns(tokens := _tokens(line.comment))]
    # A remark may mention the names too, but hardly as many as there are columns.
    fitting = [pair for pair in named if rows and len(pair[1]) == len(rows[0].cells())]
    return *(fitting or named or [(header, [])])[-1], rows


def _columns(
    lines: Lines, header: Line, tokens: Tokens, rows: list[Line], units: dict[str, dict[str, float]], what: str
) -> dict[str, Array]:
    """The columns in SI units. Of those without known `units`, whether each cell holds anything."""
    cells = [row.cells(len(tokens)) for row in rows]
    if what == "readings" and len(set(map(len, cells))) == 1 and len(rows) > 1 and 4 < len(cells[0]) < len(tokens):
        tokens = tokens[: len(cells[0])]  # as pyGIMLi reads it
    lines.require_widths(rows, cells, [len(tokens)] * len(rows), what)
    columns: dict[str, Array] = {}
    used = [index for index, (name, _) in enumerate(tokens) if name in units]
    values = lines.numbers(rows, [[found[index] for index in used] for found in cells]).reshape(len(rows), len(used))
    for index, (name, unit) in enumerate(tokens):
        if index not in used:
            columns[name] = np.array([bool(found[index].strip("+-0.,eE")) for found in cells])
        elif name in columns:  # the second m is a chargeability
            if name != "m" and not np.array_equal(columns[name], values[:, used.index(index)]):
                raise lines.error(header, f"two columns stand for {name}. Rename one of them.")
            columns["ip" if name == "m" else name] = values[:, used.index(index)]
        elif units[name] and unit not in units[name]:
            known = listed(filter(None, units[name]))
            raise lines.error(header, f"{name} is in {quoted(unit)}. Convert it to one of {known}.")
        else:
            columns[name] = units[name].get(unit, 1) * values[:, used.index(index)]
    return columns


def _positions(lines: Lines, count: int, what: str) -> Positions:
    header, tokens, rows = _block(lines, count, what)
    if not rows:
        raise lines.error(header, f"the number of {what} must be positive. Correct the line.")
    width = sum(map(_is_cell, rows[0].cells(1 if len(tokens) == 1 else 2)))
    if not tokens:
        tokens = [(name, "") for name in {1: "x", 2: "xz"}.get(width, "xyz")]
    elif not set(dict(tokens[width:])) & set("xyzhd"):  # a remark follows the names
        tokens = tokens[:width]
    axes = axes_among(list(dict(tokens)))
    if "x" not in axes:
        raise lines.error(header, f"the {what} have no column x. Name their columns, as in '# x z'.")
    units = {name: {} if stem(name) in DEGREES else METRES for name in (*axes.values(), "h", "d")}
    columns = _columns(lines, header, tokens, rows, units, what)
    coordinates = {name: columns[name] for name in axes.values()}
    wrong = [np.isinf(own) if name == axes.get("z") else ~np.isfinite(own) for name, own in coordinates.items()]
    # h is the ground's height, and d the depth below it.
    h, d = (columns[name] if name in columns and name != axes.get("z") else np.zeros(count) for name in "hd")
    lines.refuse(rows, np.any(wrong, axis=0) | ~np.isfinite(h + d), "a coordinate is missing. Fill it in.")
    positions = positions_from(coordinates, str(lines.path))
    positions.points[:, 2] += h
    if d.any():
        lines.refuse(rows, np.isnan(positions.points[:, 2]), "a coordinate is missing. Fill it in.")
        positions.topography, positions.buried = positions.points.copy(), d != 0
        positions.points[:, 2] -= np.abs(d)
    if "d" in columns and "z" not in positions.axes:
        positions.axes += "z"
    unknown = [name for name, own in columns.items() if name not in units and own.any()]
    positions.notes += unused_coordinates(unknown, f"the {what}", positions)
    return positions


def _is_cell(word: str) -> bool:
    return numerals.is_number(word) or word.casefold() == "nan"
