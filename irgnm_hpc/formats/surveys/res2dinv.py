"""Res2DInv's data files: the standard arrays by position and spacing, and the general array by electrode."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import quoted
from .lines import Line, Lines
from .recording import IP_NOTE, Positions, Recording, is_placeholder, number_electrodes
from .survey import REMOTE, half_space_factors

_ARRAYS = {
    1: "Wenner", 2: "pole-pole", 3: "dipole-dipole", 4: "Wenner beta", 5: "Wenner gamma", 6: "pole-dipole",
    7: "Wenner-Schlumberger", 8: "equatorial dipole-dipole", 11: "general array", 15: "gradient",
}  # fmt: skip
_UNSUPPORTED = {10: "offset pole-dipole", 12: "cross-borehole", 13: "cross-borehole"}
_GENERAL = (11, 15)
_WITH_N = (3, 6, 7)
_ROLES = {2: [0, 2], 3: [0, 2, 3], 4: [0, 1, 2, 3]}  # by the number of electrodes in a general array's row
_ALONG_SURFACE = 2


@dataclass
class _Header:
    spacing: float
    array: int
    count: int = 0
    location: int = 0  # standard arrays: 1 if x is the mid-point. General: 2 if x is measured along the surface
    resistances: bool = False
    ip: bool = False
    errors: bool = False
    dipole_length: float = 0.0
    remote: dict[int, Array] = field(default_factory=dict)  # the positions of b and n, if the factors used them
    horizontal_factors: bool = False


def _start(lines: Lines) -> int | None:
    """The index of the unit spacing's line. The title above it may be anything: a number, a comment or nothing."""
    scalars = [line.scalar() for line in lines.filled[:12]]
    titles = next((index for index, value in enumerate(scalars) if value is not None), len(scalars))
    for index in (1, 0) if titles == 0 else (titles,):
        spacing, array, *rest = [*scalars[index : index + 3], None, None][:3]
        follows = lines.filled[index + 2 : index + 3]
        if spacing is not None and array in (*_ARRAYS, *_UNSUPPORTED):
            if (rest[0] is not None or all(map(Line.is_words, follows))) and not _lists_x(lines, index):
                return index
    return None


def _lists_x(lines: Lines, index: int) -> bool:
    """Whether this is the unified format with x alone, whose first lines are single numbers too."""
    first = lines.filled[index].number
    return any(line.comment.strip().casefold() == "x" and line.number <= first + 2 for line in lines.comments)


def recognises(lines: Lines) -> bool:
    return _start(lines) is not None


def read(lines: Lines) -> Recording:
    lines.position = _start(lines) or 0
    header = _header(lines)
    rows = lines.block(header.count, "readings")
    places, columns = (_general if header.array in _GENERAL else _standard)(lines, header, rows)
    if (following := lines.peek()) and len(following.cells()) == len(rows[-1].cells()) and not following.is_words():
        if any(cell.strip("0.,") for cell in following.cells()):
            raise lines.error(
                following, f"there are more readings than the {header.count} announced. Correct the number."
            )
    places[is_placeholder(places)] = np.nan
    # Mid-points and fractional n are rounded in the file, so one electrode comes out at several places.
    points, abmn = number_electrodes(places, 1e-6 if header.array in _GENERAL else _rounding(places, header))
    along_surface = header.array not in _GENERAL or header.location == _ALONG_SURFACE
    values = columns[:, 0]
    if not header.resistances:
        values = values / _factors(points, abmn, header, by_x_alone=along_surface or header.horizontal_factors)

    recording = Recording(f"Res2DInv ({_ARRAYS[header.array]})", Positions(points, "xz"), abmn, values)
    if header.array == 8:
        recording.positions.axes = "xyz"
    if header.errors and np.nan_to_num(errors := columns[:, 1 + header.ip]).any():
        recording.errors = errors / np.abs(columns[:, 0])
    if header.ip:
        recording.notes.append(IP_NOTE)
    if not lines.peek():
        recording.notes.append("The file lacks its closing zeros. If it had topography, that is cut off.")
    _place_on_ground(lines, recording, header, along_surface)
    _refuse_further_sections(lines, recording)
    return recording


def _says(lines: Lines, pattern: str) -> bool:
    """Take the next line if it is a remark that matches."""
    line = lines.peek()
    found = bool(line and line.is_words() and re.search(pattern, re.sub(r"[\s,;]+", " ", line.text), re.IGNORECASE))
    lines.position += found
    return found


def _length(lines: Lines, what: str) -> float:
    line = lines.take(what)
    if (value := line.scalar()) is None or not 0 < value < np.inf:
        raise lines.error(line, f"{what} should stand here, as a positive number. Correct the line.")
    return value


def _header(lines: Lines) -> _Header:
    header = _Header(_length(lines, "the unit electrode spacing"), lines.whole("the array's code"))
    if header.array in _UNSUPPORTED:
        why = f"Res2DInv's {_UNSUPPORTED[header.array]} files are not supported. Convert this to the unified format."
        raise lines.error(lines.filled[lines.position - 1], why)
    if header.array in _GENERAL:
        lines.whole("the sub-array's code")
    elif header.array == 8:
        header.dipole_length = _length(lines, "the dipoles' length")
    _options(lines, header, measurement_follows=header.array in _GENERAL)
    header.count = lines.whole("the number of readings", range(1, 10**9))
    header.location = lines.whole("the type of x-location, 0, 1 or 2,", range(3))
    header.ip = bool(lines.whole("the flag for IP data"))
    if header.ip:
        for what in "kind", "unit", "timing":
            lines.take(f"the IP data's {what}")
    _options(lines, header)
    return header


def _options(lines: Lines, header: _Header, *, measurement_follows: bool = False) -> None:
    """The parts of the header that a line of words announces."""
    while (line := lines.peek()) and line.is_words():
        if _says(lines, "remote"):
            remote = {}
            while _says(lines, r"^\W*(c2|p2)"):
                role = 1 if "c2" in lines.filled[lines.position - 1].text.casefold() else 3
                remote[role] = lines.table([lines.take("the remote electrode's position")], 3, "positions")[0]
            if _says(lines, "exact"):
                header.remote = remote
            _says(lines, "factor")
        elif _says(lines, "error"):
            _says(lines, "")
            header.errors = True
            lines.whole("the type of error estimate, which must be 0 (in the data's unit),", range(1))
        elif _says(lines, "geometric factor"):
            header.horizontal_factors = lines.whole("the type of geometric factor, 0 or 1,", range(2)) == 0
        elif _says(lines, "" if measurement_follows else "measur"):
            header.resistances = bool(lines.whole("the type of measurement, 0 or 1,", range(2)))
            measurement_follows = False
        else:
            raise lines.error(line, f"the option {quoted(line.text.strip())} is not supported, or the line is damaged.")
    if measurement_follows:
        header.resistances = bool(lines.whole("the type of measurement, 0 or 1,", range(2)))


def _value_columns(header: _Header) -> int:
    """The value, then its IP, then the value's error. The IP's error may follow."""
    return 1 + header.ip + header.errors


def _general(lines: Lines, header: _Header, rows: list[Line]) -> tuple[Array, Array]:
    """The places (m, 4, 3) of a, b, m and n, and the columns after them."""
    cells = [row.cells() for row in rows]
    counts = lines.numbers(rows, [found[:1] for found in cells])
    whole = np.array([len(found) > 1 for found in cells])
    lines.refuse(rows, whole & ~np.isin(counts, list(_ROLES)), "a reading must begin with 2, 3 or 4, its electrodes.")
    counts = np.where(whole, counts, 4).astype(int)
    widths = 1 + 2 * counts + _value_columns(header)
    lines.require_widths(rows, cells, widths.tolist(), "readings", more=header.ip)
    flat = lines.numbers(rows, [found[:width] for found, width in zip(cells, widths, strict=True)])
    places, columns = np.full((len(rows), 4, 3), np.nan), np.empty((len(rows), _value_columns(header)))
    for index, (count, numbers) in enumerate(zip(counts, np.split(flat, np.cumsum(widths)[:-1]), strict=True)):
        x, z = numbers[1 : 1 + 2 * count].reshape(count, 2).T
        if not np.isfinite(x + z).all():
            raise lines.error(rows[index], "an electrode's position is missing. Fill it in.")
        places[index, _ROLES[count]] = np.transpose([x, np.zeros(count), z])
        columns[index] = numbers[1 + 2 * count :]
    return places, columns


def _standard(lines: Lines, header: _Header, rows: list[Line]) -> tuple[Array, Array]:
    first = 3 if header.array in _WITH_N else 2
    table = lines.table(rows, first + _value_columns(header), "readings", more=header.ip)
    x, a = table[:, 0], table[:, 1]
    signed = table[:, 2] if header.array in _WITH_N else np.ones(len(rows))
    wrong = (
        ~np.isfinite(table[:, :first]).all(axis=1) | (a <= 0) | ((signed <= 0) if header.array != 6 else signed == 0)
    )
    lines.refuse(rows, wrong, "the position is missing, or the spacing or n is not positive. Correct the line.")
    n, far = np.abs(signed), np.nan
    # Of a, b, m and n from the leftmost electrode, in units of the spacing.
    steps = {
        1: (0, 3, 1, 2),
        2: (0, far, 1, far),
        3: (1, 0, 1 + n, 2 + n),
        4: (1, 0, 2, 3),
        5: (0, 2, 1, 3),
        6: (0, far, n, n + 1),
        7: (0, 2 * n + 1, n, n + 1),
        8: (0, 0, 1, 1),
    }[header.array]
    offsets = np.column_stack(np.broadcast_arrays(*steps, x)[:4]) * a[:, None]
    lengths = np.nanmax(offsets, axis=1, keepdims=True)
    offsets = np.where(signed[:, None] < 0, lengths - offsets, offsets)  # the reverse pole-dipole
    places = np.zeros((len(rows), 4, 3))
    places[..., 0] = x[:, None] + offsets
    if header.location == 1:
        places[..., 0] -= _mid_points(x, offsets, header)
    places[:, [1, 3], 1] = header.dipole_length
    return places, table[:, first:]


def _mid_points(x: Array, offsets: Array, header: _Header) -> Array:
    """Programs put a pole-dipole's mid-point halfway to n or to m. The right one puts the electrodes on a grid."""
    whole = np.nanmax(offsets, axis=1, keepdims=True) / 2
    if header.array != 6:
        return whole

    def electrodes(middle: Array) -> int:
        return len(number_electrodes((x[:, None] + offsets - middle)[..., None], 0.05 * header.spacing)[0])

    return min(whole, offsets[:, [0, 2]].mean(axis=1, keepdims=True), key=electrodes)


def _rounding(places: Array, header: _Header) -> float:
    closest = np.nanmin(
        np.abs(places[:, [0, 0, 2], 0] - places[:, [2, 3, 3], 0]) + (header.array == 8) * header.spacing
    )
    return 0.05 * min(header.spacing, closest)


def _factors(points: Array, abmn: Array, header: _Header, *, by_x_alone: bool) -> Array:
    points, abmn = points * [1, 1, not by_x_alone], abmn.copy()
    for role, place in header.remote.items():
        abmn[abmn[:, role] == REMOTE, role] = len(points)
        points = np.vstack([points, place * [1, 1, not by_x_alone]])
    return half_space_factors(points, abmn)


def _place_on_ground(lines: Lines, recording: Recording, header: _Header, along_surface: bool) -> None:
    """Give the electrodes their elevations and their true horizontal positions."""
    points = recording.positions.points
    announced = _says(lines, "topo")
    flag = lines.peek()
    if announced or (flag and flag.scalar() in (1, 2) and not _only_zeros_follow(lines)):
        kind = lines.whole("the type of topography, 0, 1 or 2,", range(3))
    else:
        kind = 0
    if kind:
        rows = lines.block(lines.whole("the number of topography points", range(1, 10**9)), "topography points")
        listed = lines.table(rows, 2, "topography points")
        lines.refuse(rows, ~np.isfinite(listed).all(axis=1), "a coordinate is missing. Fill it in.")
        if (line := lines.peek()) and line.scalar() is None and not line.is_words() and line.text.strip("0,;. \t"):
            raise lines.error(
                line, f"there are more topography points than the {len(rows)} announced. Correct the number."
            )
        first = lines.take("").scalar() if line and not line.is_words() else None
        anchor = listed[int(first) - 1, 0] if first in range(1, len(rows) + 1) else None
        order = np.unique(listed[:, 0], return_index=True)[1]
        (x, z), rows = listed[order].T, [rows[index] for index in order]
        if anchor is not None and (points[0, 0] < x[0] or anchor > points[-1, 0]):
            x = x + points[0, 0] - anchor  # the list has an origin of its own
    elif along_surface and np.ptp(points[:, 2]):
        x, z, kind, rows = points[:, 0].copy(), points[:, 2].copy(), _ALONG_SURFACE, []
    else:
        return

    rises = np.abs(np.diff(z))
    if kind == _ALONG_SURFACE:
        if (steep := rises > np.diff(x) * (1 + 1e-9)).any():
            why = "the ground rises by more than the distance along it. If x is horizontal, set its type to 1."
            lines.refuse(rows[1:], steep & bool(rows), why)
            raise InputError(f"{lines.path}, at x = {x[np.argmax(steep)]:g}: {why}")
        tape, level = x, np.cumsum([0, *np.sqrt(np.maximum(np.diff(x) ** 2 - rises**2, 0))])
        level += points[0, 0] - _continued(points[:1, 0], tape, level)
    else:
        tape, level = np.cumsum([0, *np.hypot(np.diff(x), rises)]), x
        tape += points[0, 0] - _continued(points[:1, 0], level, tape)
        # A list that gives each electrode's own x says that these are horizontal.
        along_surface = along_surface and not np.isin(points[:, 0].round(3), x.round(3)).all()
    along_surface = along_surface or (kind == _ALONG_SURFACE and header.location == 0)
    if along_surface and rises.any():
        points[:, 0] = _continued(points[:, 0], tape, level)
        recording.notes.append("The file's x is measured along the ground. It is turned into horizontal distance.")
    if not np.ptp(points[:, 2]):
        points[:, 2] = np.interp(points[:, 0], level, z)
    sides = np.unique(points[:, 1])
    recording.positions.topography = np.vstack([np.column_stack([level, np.full(len(z), y), z]) for y in sides])


def _only_zeros_follow(lines: Lines) -> bool:
    rest = lines.filled[lines.position + 1 :]
    return bool(rest) and all(line.scalar() == 0 for line in rest)


def _continued(values: Array, known: Array, images: Array) -> Array:
    """Interpolate one measure of distance in another. Beyond the ends the ground is level, so they run alike."""
    return np.interp(values, known, images) + values - np.clip(values, known[0], known[-1])


def _refuse_further_sections(lines: Lines, recording: Recording) -> None:
    """After the topography come flags for fixed regions and for water, which are 0 in a survey on land."""
    rest = lines.filled[lines.position :]
    data = [line for line in rest if len(line.cells()) > 1 and not line.is_words() and line.text.strip("0,;. \t")]
    for line in rest:
        if re.search("water|floating|borehole|time", line.text, re.IGNORECASE):
            raise lines.error(line, "surveys under water, in boreholes or over time are not supported in this format.")
    if data:
        recording.notes.append(f"What follows the readings and topography, as on line {data[0].number}, is ignored.")
