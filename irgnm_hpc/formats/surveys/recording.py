"""What a file says, before its readings are screened and its layout is told."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import listed, quoted
from .survey import REMOTE

IP_NOTE = "The induced polarisation columns are ignored."
TAPE_NOTE = (
    "x is measured along the ground, and is turned into horizontal distance (otherwise: --distances horizontal)."
)
METRES = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048}
MAX_ELECTRODES = 5000

# What operators type as the position of a remote electrode, and no line reaches.
_FAR_AWAY = [10**digits - 1 for digits in range(5, 10)]


@dataclass
class Positions:
    """Electrodes in a file's own axes, which may be x and z, x and y, all three, or none."""

    points: Array  # (n, 3), with zeros for an axis that is not given, and NaN for an elevation that is left open
    axes: str
    topography: Array = field(default_factory=lambda: np.empty((0, 3)))
    buried: Array | None = None  # where the file says so
    on_map: bool = False  # whether the columns' names rule out that y is an elevation
    from_degrees: bool = False
    horizontal: bool = False  # whether x is known not to be measured along the ground
    notes: list[str] = field(default_factory=list)


@dataclass
class Recording:
    """A value that is 0 or NaN counts as not given."""

    format: str
    positions: Positions
    abmn: Array  # any of the four may be REMOTE
    resistances: dict[str, Array] = field(default_factory=dict)  # by the columns that give them, the best first
    apparent: Array | None = None  # resistivities
    factors: Array | None = None  # the file's own geometric factors
    doubtful: str = ""  # the one of `resistances` whose name would suit apparent resistivities too
    settled: bool = False  # whether the reader has already heeded the user's choice of values
    errors: Array | None = None
    absolute_errors: bool = False  # in ohms; otherwise they are fractions of the values
    numbers: Array | None = None  # the electrodes' own, in rising order; without them they are sorted by position
    faults: dict[str, Array] = field(default_factory=dict)  # which readings cannot be used, by reason
    notes: list[str] = field(default_factory=list)


def require_few_electrodes(source: Path | str, count: int) -> None:
    if count > MAX_ELECTRODES:
        cure = "Split the survey, or check that each electrode has the same position in all its readings."
        raise InputError(f"{source} has {count:,} electrodes, but the limit is {MAX_ELECTRODES:,}. {cure}")


def unused_columns(names: Iterable[str], of: str, advice: str = "") -> list[str]:
    """A note that names them, if there are any."""
    if not (names := list(map(quoted, names))):
        return []
    columns, are = ("columns", "are") if len(names) > 1 else ("column", "is")
    return [f"The {columns} {listed(names, 12)} of {of} {are} not understood, and not used. {advice}".strip()]


def named(numbers: Array) -> str:
    """Electrodes in a sentence, by their numbers."""
    return f"electrode{'s' * (len(numbers) > 1)} {listed(numbers.tolist(), 12)}"


def is_placeholder(points: Array) -> Array:
    return np.any(np.isin(np.abs(points), _FAR_AWAY) | (np.abs(points) > _FAR_AWAY[-1]), axis=-1)


def number_electrodes(places: Array, tolerance: float = 1e-6) -> tuple[Array, Array]:
    """From the places (m, 4, dim) of each reading's electrodes, NaN if remote: the distinct ones, sorted, and abmn."""
    near = ~np.isnan(places).any(axis=-1)
    points = np.column_stack([_snapped(values, tolerance) for values in places[near].T])
    distinct, numbers = np.unique(points, axis=0, return_inverse=True)
    abmn = np.full(near.shape, REMOTE)
    abmn[near] = numbers.ravel()
    return distinct, abmn


def _snapped(values: Array, tolerance: float) -> Array:
    """Values that differ only by rounding become the commonest of them."""
    distinct, which, counts = np.unique(values.round(9), return_inverse=True, return_counts=True)
    groups = np.cumsum(np.diff(distinct, prepend=distinct[:1]) > tolerance)
    order = np.lexsort((-counts, groups))
    return distinct[order[np.searchsorted(groups, groups)]][which] + 0.0
