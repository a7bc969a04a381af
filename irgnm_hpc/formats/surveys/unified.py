"""The unified data format of pyGIMLi and BERT: counted blocks of electrodes, readings and topography."""

import re

import numpy as np

from ...geometry import Array
from ..tables import numerals
from ..text import listed, quoted
from .lines import Line, Lines
from .recording import IP_NOTE, METRES, Positions, Recording

_ALIASES = {
    "c1": "a", "c2": "b", "p1": "m", "p2": "n", "rho_a": "rhoa", "ra": "rhoa", "rhos": "rhoa", "rs": "rhoa",
    "rho": "r", "z": "r", "error": "err", "std": "err", "v": "u",
}  # fmt: skip
_OHMS = {"": 1.0, "ohm": 1.0, "ohms": 1.0, "kohm": 1e3}
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("x", "y", "z", "h", "d", "k"), METRES),
    "r": _OHMS,
    "rhoa": dict.fromkeys(("", "ohmm", "ohmmeter", "ohmmetre", "ohmmeters"), 1),
    "u": {"": 1, "v": 1, "mv": 1e-3, "uv": 1e-6},
    "i": {"": 1, "a": 1, "ma": 1e-3, "ua": 1e-6},
    "err": _OHMS | {"1": 1, "%": 1e-2},
}
_TOKEN = re.compile(r"([^\s,;|\"#/(\[]+)(?:/([^\s,;|\"]*)|\s*[(\[]([^)\]]*)[)\]])?")
_IP = re.compile(r"ip.*|ph[ia].*|ma?\d*|charg.*")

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


def read(lines: Lines) -> Recording:
    lines.position = _first_count(lines) or 0
    positions = _positions(lines, lines.whole("the number of electrodes"), "electrodes")
    numbers = np.arange(1, len(positions.points) + 1)
    lines.require_end(len(numbers), "electrodes")
    count = lines.whole("the number of readings")
    header, tokens, rows = _block(lines, count, "readings")
    if not rows:
        raise lines.error(header, "the file has no readings.")
    tokens = [(_ALIASES.get(name, name), unit) for name, unit in tokens]
    if not tokens:
        width = len(rows[0].cells())
        if width > 6:
            raise lines.error(rows[0], f"{width} columns, but no names. Add a line such as '# a b m n rhoa err ip'.")
        tokens = [(name, "") for name in ("a", "b", "m", "n", "rhoa", "err")[: max(width, 4)]]
    columns = _columns(lines, header, tokens, rows, "readings")

    abmn = np.column_stack([columns.get(name, np.zeros(count)) for name in "abmn"])
    abmn[abmn == -1] = 0
    why = f"an electrode's number must be from 1 to {len(numbers)}, or 0 for a remote one. Correct the line."
    lines.refuse(rows, ~np.isin(abmn, [0, *numbers]).all(axis=1), why)

    recording = Recording("unified (pyGIMLi, BERT)", positions, abmn.astype(int) - 1, np.empty(0), numbers=numbers)
    # pyGIMLi saves the fields that nobody filled as zeros.
    columns = {name: values for name, values in columns.items() if name not in "abmn" and np.nan_to_num(values).any()}
    if not ({"r", "rhoa"} & set(columns) or {"u", "i"} <= set(columns)):
        raise lines.error(header, "the readings have no values. They need a column r, or rhoa, or both u and i.")
    _take_values(recording, columns, absolute_errors="ohm" in dict(tokens).get("err", ""))
    if any(map(_IP.fullmatch, columns)):
        recording.notes.append(IP_NOTE)

    lines.require_end(count, "readings")
    following = lines.peek()
    if following and following.scalar() and (known := lines.whole("the number of topography points")):
        ground = _positions(lines, known, "topography points")
        other_plane = len(ground.axes) == len(positions.axes) == 2 and ground.axes != positions.axes
        positions.topography = ground.points[:, [0, 2, 1]] if other_plane else ground.points
    return recording


def _take_values(recording: Recording, columns: dict[str, Array], *, absolute_errors: bool) -> None:
    if "valid" in columns:
        recording.faults["flagged invalid"] = ~(columns["valid"] > 0)
    if "r" in columns:
        recording.values = columns["r"]
    elif "rhoa" in columns and "k" in columns:
        recording.values = columns["rhoa"] / columns["k"]
    elif "u" in columns and "i" in columns:
        recording.values = columns["u"] / columns["i"]
        recording.faults["no current"] = columns["i"] == 0
    else:
        recording.values, recording.apparent = columns["rhoa"], True
    if "err" in columns:
        recording.errors = columns["err"]
        if absolute_errors:
            recording.absolute_errors = True
        elif np.nanmedian(columns["err"]) >= 1:
            recording.errors = columns["err"] / 100
            recording.notes.append("Most errors are 1 or more, so they are read as percentages.")


def _tokens(text: str) -> Tokens:
    text = text.partition(" #")[0].casefold().replace("ω", "ohm").replace("μ", "u")
    return [(name, re.sub(r"[\s*.·_-]", "", unit or other)) for name, unit, other in _TOKEN.findall(text)]


def _names_axes(tokens: Tokens) -> bool:
    names = [name for name, _ in tokens]
    return "x" in names[:3] and (len(names) == 1 or len(set(names[:4]) & set("xyzhd")) > 1)


def _names_electrodes(tokens: Tokens) -> bool:
    return {"a", "m"} <= {_ALIASES.get(name, name) for name, _ in tokens}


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


def _columns(lines: Lines, header: Line, tokens: Tokens, rows: list[Line], what: str) -> dict[str, Array]:
    """The columns in SI units. Of those with unknown names, the cells that are numbers."""
    cells = [row.cells(len(tokens)) for row in rows]
    if what == "readings" and len(set(map(len, cells))) == 1 and len(rows) > 1 and 4 < len(cells[0]) < len(tokens):
        tokens = tokens[: len(cells[0])]  # as pyGIMLi reads it
    lines.require_widths(rows, cells, [len(tokens)] * len(rows), what)
    columns: dict[str, Array] = {}
    used = [index for index, (name, _) in enumerate(tokens) if name in (*_UNITS, *"abmn", "valid")]
    values = lines.numbers(rows, [[found[index] for index in used] for found in cells]).reshape(len(rows), -1)
    for index, (name, unit) in enumerate(tokens):
        if index not in used:
            columns[name] = np.array([bool(found[index].strip("+-0.,eE")) for found in cells])
        elif name in columns:  # the second m is a chargeability
            if name != "m" and not np.array_equal(columns[name], values[:, used.index(index)]):
                raise lines.error(header, f"two columns stand for {name}. Rename one of them.")
            columns["ip" if name == "m" else name] = values[:, used.index(index)]
        else:
            scales = _UNITS.get(name, {unit: 1})
            if unit not in scales:
                known = listed(filter(None, scales))
                raise lines.error(header, f"{name} is in {quoted(unit)}. Convert it to one of {known}.")
            columns[name] = scales[unit] * values[:, used.index(index)]
    return columns


def _positions(lines: Lines, count: int, what: str) -> Positions:
    header, tokens, rows = _block(lines, count, what)
    width = sum(map(numerals.is_number, rows[0].cells(1 if len(tokens) == 1 else 2)))
    if not tokens:
        tokens = [(name, "") for name in {1: "x", 2: "xz"}.get(width, "xyz")]
    elif not set(dict(tokens[width:])) & set("xyzhd"):  # a remark follows the names
        tokens = tokens[:width]
    columns = _columns(lines, header, tokens, rows, what)
    # h is the ground's height, and d the depth below it.
    x, y, z, h, d = (columns.get(name, np.zeros(count)) for name in "xyzhd")
    points = np.column_stack([x, y, z + h - np.abs(d)])
    lines.refuse(rows, ~np.isfinite(points).all(axis=1), "a coordinate is missing. Fill it in.")
    axes = "x" + "y" * ("y" in columns) + "z" * bool(set(columns) & set("zhd"))
    return Positions(points, axes, np.column_stack([x, y, z + h]), d != 0) if d.any() else Positions(points, axes)
