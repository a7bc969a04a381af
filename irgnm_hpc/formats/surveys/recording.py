"""What a file says, before its readings are screened and its layout is told."""

from dataclasses import dataclass, field

import numpy as np

from ...geometry import Array
from .survey import REMOTE

IP_NOTE = "The induced polarisation columns are ignored."
METRES = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048}

# What operators type as the position of a remote electrode.
_FAR_AWAY = [10**digits - 1 for digits in range(5, 10)]


@dataclass
class Positions:
    """Electrodes in a file's own axes, which may be x and z, x and y, or all three."""

    points: Array  # (n, 3), with zeros for an axis that is not given
    axes: str
    topography: Array = field(default_factory=lambda: np.empty((0, 3)))
    buried: Array | None = None  # where the file says so


@dataclass
class Recording:
    format: str
    positions: Positions
    abmn: Array  # any of the four may be REMOTE
    values: Array
    apparent: bool = False  # whether the values are apparent resistivities that still want their half-space factors
    errors: Array | None = None
    absolute_errors: bool = False  # in ohms; otherwise they are fractions of the values
    numbers: Array | None = None  # the electrodes' own, in rising order; without them they are sorted by position
    faults: dict[str, Array] = field(default_factory=dict)  # which readings cannot be used, by reason
    notes: list[str] = field(default_factory=list)


def is_placeholder(points: Array) -> Array:
    return np.any(np.isin(np.abs(points), _FAR_AWAY), axis=-1)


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
