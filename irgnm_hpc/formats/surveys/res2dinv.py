"""Res2DInv's data files: the standard arrays by position and spacing, and the general array by electrode."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import quoted
from .choices import SurveyChoices
from .lines import Line, Lines
from .recording import IP_NOTE, Positions, Recording, is_placeholder, number_electrodes
from .res2dinv_topography import ALONG_SURFACE, place_on_ground
from .survey import REMOTE, half_space_factors

_ARRAYS = {
    1: "Wenner", 2: "pole-pole", 3: "dipole-dipole", 4: "Wenner beta", 5: "Wenner gamma", 6: "pole-dipole",
    7: "Wenner-Schlumberger", 8: "equatorial dipole-dipole", 11: "general array", 15: "gradient",
}  # fmt: skip
_UNSUPPORTED = {10: "offset pole-dipole", 12: "cross-borehole", 13: "cross-borehole"}
_GENERAL = (11, 15)
_POLE_DIPOLE, _EQUATORIAL = 6, 8
_HORIZONTAL = 0
_WITH_N = (3, 6, 7)
_ROLES = {2: [0, 2], 3: [0, 2, 3], 4: [0, 1, 2, 3]}  # by the number of electrodes in a general array's row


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
    notes: list[str] = field(default_factory=list)
    remote: dict[int, Array] = field(default_factory=dict)  # the positions of b and n
    exact_factors: bool = False  # whether the apparent resistivities allow for those
    factor_distances: int | None = None  # those in the geometric factors, if the file says: _HORIZONTAL or straight


def _starts(lines: Lines) -> Iterator[int]:
    """Where the unit spacing may stand. The title above it may be anything: a number, a comment or nothing."""
    scalars = [line.scalar() for line in lines.filled[:12]]
    titles = next((index for index, value in enumerate(scalars) if value is not None), len(scalars))
    for index in (1, 0) if titles == 0 else (titles,):
        spacing, array = [*scalars[index : index + 2], None, None][:2]
        in_header = not any(map(Line.has_values, lines.filled[index + 2 : index + 3]))
        if spacing is not None and array in (*_ARRAYS, *_UNSUPPORTED) and in_header and not _lists_x(lines, index):
            yield index


def _lists_x(lines: Lines, index: int) -> bool:
    """Whether this is the unified format with x alone, whose first lines are single numbers too."""
    first = lines.filled[index].number
    return any(line.comment.strip().casefold() == "x" and line.number <= first + 2 for line in lines.comments)


def recognises(lines: Lines) -> bool:
    return bool(list(_starts(lines)))


def read(lines: Lines, choices: SurveyChoices) -> Recording:
    header = _first_header(lines)
    rows = lines.block(header.count, "readings")
    places, columns = (_general if header.array in _GENERAL else _standard)(lines, header, rows)
    lines.require_end(header.count, "readings")
    places[is_placeholder(places)] = np.nan
    # Mid-points and fractional n are rounded in the file, so one electrode comes out at several places.
    points, abmn = number_electrodes(places, 1e-6 if header.array in _GENERAL else _rounding(places, header))
    if len(points) < 2:
        raise lines.error(rows[0], "the electrodes are all at one place, or remote. Correct their positions.")
    positions = Positions(points, "xyz" if header.array == _EQUATORIAL else "xz", horizontal=True)
    recording = Recording(f"Res2DInv ({_ARRAYS[header.array]})", positions, abmn, notes=header.notes)
    if header.errors:
        _take_errors(recording, columns)
    if header.ip:
        recording.notes.append(IP_NOTE)
    if not lines.peek():
        recording.notes.append("The file lacks its closing zeros. If it had topography, that is cut off.")
    along_surface = header.array not in _GENERAL or header.location == ALONG_SURFACE
    as_listed, on_a_level = points * [1, 1, 0], not np.ptp(points[:, 2])
    place_on_ground(lines, recording, along_surface=along_surface, distances=choices.distances)
    if choices.values:
        header.resistances = choices.values == "resistance"
    if header.factor_distances == _HORIZONTAL:
        _take_values(recording, header, columns[:, 0], points * [1, 1, 0])
    elif header.factor_distances is None and (along_surface or on_a_level or choices.distances == "tape"):
        _take_values(recording, header, columns[:, 0], as_listed)
    elif header.resistances or header.remote:
        _take_values(recording, header, columns[:, 0], points)
    else:  # these factors depend on which electrodes turn out to be buried
        recording.apparent = columns[:, 0]
    _check_ending(lines, recording)
    return recording


def _first_header(lines: Lines) -> _Header:
    *others, last = _starts(lines)
    for start in others:
        lines.position = start
        with suppress(InputError):
            return _header(lines)
    lines.position = last
    return _header(lines)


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
    elif header.array == _EQUATORIAL:
        header.dipole_length = _length(lines, "the dipoles' length")
    _options(lines, header, measurement_follows=header.array in _GENERAL)
    header.count = lines.whole("the number of readings", range(1, 10**9))
    header.location = lines.whole("the type of x-location, 0, 1 or 2,", range(3))
    header.ip = bool(lines.whole("the flag for IP data"))
    if header.ip:
        for _ in "kind", "unit":  # a unit of % has passed for a comment
            lines.says("")
        lines.take("the IP data's timing")
    _options(lines, header)
    return header


def _options(lines: Lines, header: _Header, *, measurement_follows: bool = False) -> None:
    """The parts of the header that a line of words announces."""
    while (line := lines.peek()) and line.is_words():
        if lines.says("remote"):
            while lines.says(r"^\W*(c2|p2)"):
                role = 1 if "c2" in lines.filled[lines.position - 1].text.casefold() else 3
                header.remote[role] = lines.table([lines.take("the remote electrode's position")], 3, "positions")[0]
            header.exact_factors = lines.says("exact")
            lines.says("factor")
        elif lines.says("error"):
            lines.says("")
            header.errors = True
            lines.whole("the type of error estimate, which must be 0 (in the data's unit),", range(1))
        elif lines.says("geometric factor"):
            header.factor_distances = lines.whole("the type of geometric factor, 0 or 1,", range(2))
        elif lines.says("" if measurement_follows else "measur"):
            header.resistances = bool(lines.whole("the type of measurement, 0 or 1,", range(2)))
            measurement_follows = False
        else:
            raise lines.error(line, f"the option {quoted(line.text.strip())} is not supported, or the line is damaged.")
    if measurement_follows:
        header.resistances = bool(lines.whole("the type of measurement, 0 or 1,", range(2)))


def _value_columns(header: _Header) -> int:
    """The value, its IP and its error. With IP, further columns may follow."""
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
        ~np.isfinite(table[:, :first]).all(axis=1)
        | (a <= 0)
        | ((signed <= 0) if header.array != _POLE_DIPOLE else signed == 0)
    )
    lines.refuse(rows, wrong, "the position is missing, or the spacing or n is not positive. Correct the line.")
    n, far = np.abs(signed), np.nan
    # Of a, b, m and n from the leftmost electrode, in units of the spacing.
    steps: dict[int, tuple[float | Array, ...]] = {
        1: (0, 3, 1, 2),
        2: (0, far, 1, far),
        3: (1, 0, 1 + n, 2 + n),
        4: (1, 0, 2, 3),
        5: (0, 2, 1, 3),
        6: (0, far, n, n + 1),
        7: (0, 2 * n + 1, n, n + 1),
        8: (0, 0, 1, 1),
    }
    offsets = np.column_stack(np.broadcast_arrays(*steps[header.array], x)[:4]) * a[:, None]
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
    if header.array != _POLE_DIPOLE:
        return whole

    def misfit(middle: Array) -> tuple[int, bool]:
        places = number_electrodes((x[:, None] + offsets - middle)[..., None], 0.05 * header.spacing)[0]
        return len(places), bool(abs(places[0, 0] / header.spacing % 1 - 0.5) < 0.4)

    middles = {"the far": whole, "the near": offsets[:, [0, 2]].mean(axis=1, keepdims=True)}
    which = min(middles, key=lambda name: misfit(middles[name]))
    header.notes.append(
        f"Each mid-point is taken to lie halfway from the current electrode to {which} potential electrode. "
        "Programs differ in that, so check where the line begins."
    )
    return middles[which]


def _rounding(places: Array, header: _Header) -> float:
    gaps = np.abs(places[:, [0, 0, 2], 0] - places[:, [2, 3, 3], 0]) + (header.array == _EQUATORIAL) * header.spacing
    return 0.05 * float(np.nanmin(gaps, initial=header.spacing))


def _take_values(recording: Recording, header: _Header, values: Array, points: Array) -> None:
    """`points` are the electrodes as the file's geometric factors have them."""
    abmn = recording.abmn.copy()
    ideal = half_space_factors(points, abmn)
    for role, place in header.remote.items():
        abmn[abmn[:, role] == REMOTE, role] = len(points)
        points = np.vstack([points, place * [1, 1, 0] + [0, 0, points[:, 2].mean()]])
    exact = half_space_factors(points, abmn)
    if not header.resistances:
        values = values / (exact if header.exact_factors else ideal)
    if header.remote:
        values = values * exact / ideal
        recording.notes.append("The remote electrodes are moved to infinity, with the apparent resistivities kept.")
    recording.resistances["values"], recording.settled = values, True


def _take_errors(recording: Recording, columns: Array) -> None:
    """The error comes before the IP value. Some programs write it after, which shows where the first cannot be one."""
    relative = (columns[:, 1:] / np.abs(columns[:, :1])).T
    plausible = [np.mean(errors < 0) <= 0.01 and not np.mean(errors > 1) > 0.5 for errors in relative]
    swapped = plausible == [False, True]
    if np.any(relative[int(swapped)] > 0):
        recording.errors = relative[int(swapped)]
    if swapped:
        recording.notes.append("The column after the values cannot be their error, so the next one is taken for it.")


def _check_ending(lines: Lines, recording: Recording) -> None:
    """After the topography come flags for fixed regions and for water, which are 0 in a survey on land."""
    rest = lines.filled[lines.position :]
    if not rest and lines.is_open(last := lines.filled[-1]) and last.has_values():
        raise lines.cut_off("in this line, before its closing zeros")
    for index, line in enumerate(rest):
        if _is_header(rest[index : index + 3]):
            raise lines.error(line, "a second survey begins here. Put each into a file of its own.")
        if re.search("water|floating|borehole", line.text, re.IGNORECASE) or _is_water(rest[index : index + 4]):
            raise lines.error(line, "Res2DInv's surveys in water or in boreholes are not supported.")
    if ignored := next((line for line in rest if line.has_values()), None):
        what = f"What follows the readings and topography, as on line {ignored.number}, is ignored"
        recording.notes.append(f"{what}, and with it any fixed regions.")


def _is_header(three: list[Line]) -> bool:
    """A title, the unit spacing and an array's code."""
    if len(three) < 3 or not three[0].is_words() or re.search("topo|water|region", three[0].text, re.IGNORECASE):
        return False
    return bool(three[1].scalar()) and three[2].scalar() in _ARRAYS


def _is_water(four: list[Line]) -> bool:
    """The flag, the water's resistivity, its left and right limit, and the elevation of its surface."""
    numbers = [line.scalar() for line in four]
    if len(four) < 4 or numbers[0] not in (1, 2) or not numbers[1] or numbers[3] is None:
        return False
    return len(four[2].cells()) == 2 and not four[2].is_words()
