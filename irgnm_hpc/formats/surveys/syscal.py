"""The text that Prosys II and III export from a Syscal meter: a header, and a row for each reading."""

import re

import numpy as np

from ...geometry import Array
from ..tables import numerals
from .choices import SurveyChoices
from .lines import Line, Lines, split
from .recording import IP_NOTE, Positions, Recording, is_placeholder, number_electrodes, unused_columns
from .survey import REMOTE, half_space_factors

_PLACES = [axis + electrode for axis in "xyz" for electrode in "abmn"]
_ALIASES = {f"spa.{number}": name for number, name in enumerate(_PLACES, 1)} | {"vmn": "vp", "iab": "in"}
_SCALES = {"vp": {"": 1e-3, "mv": 1e-3, "v": 1}, "in": {"": 1e-3, "ma": 1e-3, "a": 1}}
_FIRST_PLACE = re.compile(r"\b(spa\. ?1|xa)\b", re.IGNORECASE)
_SECOND_PLACE = re.compile(r"\b(spa\. ?2|xb)\b", re.IGNORECASE)
_NO_READING = re.compile(_SECOND_PLACE.pattern + r"|^\W*(total|sum)\b", re.IGNORECASE)  # of joined files, or a sheet
_HEADING = re.compile(r"(?i)(?:global |coef\. |metal |n\S* electrode |dev\. (?=rho|m dev))?[^\s(]+(?: ?\([^)]*\))?")
_NUMBER = re.compile(r"n.{0,3}electrode([abmn])")
# What Prosys exports besides: the meter's settings, its own statistics, and the windows of induced polarisation.
_NOT_NEEDED = re.compile(
    r"|el-array|dev\..*|t?m\d*|mdly|sp|time|date|name|stack|rs-check|r?[vp]ab|rab|channel|overload|[tr]x-bat|temp\.?"
    r"|coef\.k|synch|gapfiller|cole.*|" + _NUMBER.pattern
)
_UNIT = re.compile(r"(.*?)(?:[(\[](.*)[)\]])?")


def _header(lines: Lines) -> Line | None:
    for number, text in enumerate(lines.raw[:100], 1):
        if _FIRST_PLACE.search(text) and _SECOND_PLACE.search(text):
            return Line(number, text, "")
    return None


def recognises(lines: Lines) -> bool:
    return _header(lines) is not None


def read(lines: Lines, choices: SurveyChoices) -> Recording:
    header = _header(lines)
    assert header is not None
    rows = [line for line in lines.filled if line.number > header.number and not _NO_READING.search(line.text)]
    for row in rows:  # a name may hold a #, so comments are whole lines only
        row.text = lines.raw[row.number - 1]
    if not rows:
        raise lines.cut_off("before its first reading")
    headings, cells = _cells(lines, header, rows)
    named = [_name_and_unit(heading) for heading in headings]
    names = [name for name, _ in named]
    if not set(_PLACES[:4]) <= set(names) or not ({"vp", "in"} <= set(names) or "rho" in names):
        raise lines.error(header, "the export needs the four electrodes' positions, and Vp and In or else Rho.")
    used = [name for name in (*_PLACES, "vp", "in", "rho") if name in names]
    indices = [names.index(name) for name in used]
    values = lines.numbers(rows, [[found[index] for index in indices] for found in cells])
    columns = dict(zip(used, values.reshape(len(rows), -1).T, strict=True))
    for name, unit in named:
        if name in _SCALES:
            if unit not in _SCALES[name]:
                raise lines.error(header, f"the unit {unit} is unknown. Export voltages in mV and currents in mA.")
            columns[name] = columns[name] * _SCALES[name][unit]

    places = np.array([columns.get(name, np.zeros(len(rows))) for name in _PLACES]).reshape(3, 4, -1).T
    lines.refuse(rows, ~np.isfinite(places).all(axis=(1, 2)), "an electrode's position is missing. Fill it in.")
    places[is_placeholder(places)] = np.nan
    if "el-array" in names:
        _make_poles_remote(places, [found[names.index("el-array")] for found in cells], columns)
    points, abmn = number_electrodes(places)
    recording = Recording("Syscal", Positions(points, "xyz"), abmn, apparent=columns.get("rho"))
    numbered = {match[1]: index for index, name in enumerate(names) if (match := _NUMBER.fullmatch(name))}
    if len(numbered) == 4:
        _order_by_number(recording, np.array([[found[numbered[role]] for role in "abmn"] for found in cells]))
    if "vp" in columns and "in" in columns:
        recording.resistances["Vp/In"] = columns["vp"] / columns["in"]
        recording.faults["no current"] = columns["in"] == 0
    if "m" in names and any(found[names.index("m")].strip("+-0.,") for found in cells):
        recording.notes.append(IP_NOTE)
    unknown = (
        heading.strip('" ').casefold()
        for index, (heading, name) in enumerate(zip(headings, names, strict=True))
        if name not in used and not _NOT_NEEDED.fullmatch(name) and any(row[index].strip("+-0.,") for row in cells)
    )
    recording.notes += unused_columns(unknown, "the readings")
    return recording


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _UNIT.fullmatch("".join(heading.casefold().split()).strip('#"'))
    assert match is not None
    return _ALIASES.get(match[1], match[1]), match[2] or ""


def _cells(lines: Lines, header: Line, rows: list[Line]) -> tuple[list[str], list[list[str]]]:
    mark = max("\t;,|", key=header.text.count)
    if header.text.count(mark) >= 4:
        headings, cells = split(header.text, mark), [split(row.text, mark) for row in rows]
        while not headings[-1]:
            headings.pop()
        # Prosys leaves the cells of some last columns out, so those that the first row has are asked of all.
        width = min(len(headings), len(cells[0]))
        spare = 2 * ("name" in header.text.casefold())  # a name may hold a separator; it follows all that is read
        overflows = np.array([any(found[len(headings) + spare :]) for found in cells])
        why = "the row has more cells than the header. With decimal commas, separate the columns by semicolons."
        lines.refuse(rows, overflows, why)
    else:
        headings, cells = _HEADING.findall(header.text.lstrip("# ")), [row.text.split() for row in rows]
        if _name_and_unit(headings[0])[0] == "el-array":  # the array's name has spaces of its own
            starts = [next((i for i, cell in enumerate(found) if numerals.is_number(cell)), 0) for found in cells]
            cells = [[" ".join(found[:start]), *found[start:]] for found, start in zip(cells, starts, strict=True)]
        width = min(len(headings), len(cells[0]))
    needed = [index for index, heading in enumerate(headings) if _name_and_unit(heading)[0] in _SCALES]
    width = max(width, max(needed, default=0) + 1)
    for row, found in zip(rows, cells, strict=True):
        if len(found) < width:
            if row is rows[-1]:
                raise lines.cut_off(f"in this line, which has {len(found)} of {width} values")
            raise lines.error(row, f"{len(found)} values, where the readings have {width}. Correct the line.")
    if lines.is_open(rows[-1]):
        lines.require_whole_end(cells)
    return headings[:width], cells


def _order_by_number(recording: Recording, labels: Array) -> None:
    """Prosys III gives the electrodes' numbers on the cable, if the meter stored them."""
    near = recording.abmn != REMOTE
    if not np.char.isdecimal(labels[near]).all():
        return
    pairs = np.unique(np.column_stack([labels[near].astype(float), recording.abmn[near]]), axis=0)
    if len(pairs) == len(np.unique(pairs[:, 0])) == len(recording.positions.points) and pairs.max(initial=0) < 1e9:
        order = pairs[:, 1].astype(int)
        recording.numbers, recording.positions.points = pairs[:, 0].astype(int), recording.positions.points[order]
        recording.abmn[near] = np.argsort(order)[recording.abmn[near]]


def _make_poles_remote(places: Array, arrays: list[str], columns: dict[str, Array]) -> None:
    """A pole array's unused positions hold anything. They stay only if the meter's own Rho was computed with them."""
    words = [re.findall("[a-z]+", name.casefold())[:2] for name in arrays]
    remote = np.zeros((len(places), 4), dtype=bool)
    remote[:, 1] = [found in (["pole", "dipole"], ["pole", "pole"]) for found in words]
    remote[:, 3] = [found == ["pole", "pole"] for found in words]
    remote[np.isnan(places).any(axis=(1, 2))] = False
    rows = remote.any(axis=1)
    if rows.any() and {"rho", "vp", "in"} <= set(columns):
        points, abmn = number_electrodes(places[rows])
        used = np.abs(columns["rho"] * columns["in"] / columns["vp"])[rows]
        as_given, as_poles = (
            np.median(np.nan_to_num(np.abs(np.log(np.abs(half_space_factors(points, which)) / used)), nan=np.inf))
            for which in (abmn, np.where(remote[rows], REMOTE, abmn))
        )
        if as_given < as_poles - 0.01:
            return
    places[remote] = np.nan
