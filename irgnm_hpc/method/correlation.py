"""Noise that is correlated in space and time, and its sparse whitening.

In Vecchia's approximation (J. R. Stat. Soc. B 50, 1988) the readings are put in order, and each is conditioned on a few
earlier ones nearby. In a random order the first readings lie far apart, so all scales are held (Guinness,
Technometrics 60, 2018). That is accurate only if those few reach across a correlation length: otherwise thousands of
them each count as a new reading of the same slow error. So readings that lie closer together are pooled first.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import InputError, require_positive, settle_numbers, shown
from ..geometry import Array, distinct_rows
from .pooling import pooled
from .whitening import TriangularWhitening

NEIGHBOURS, POOL = 25, 0.3  # a pool's side in correlation lengths
GROWTH = 1.5  # neighbours are sought among this many times the earlier readings
# Without a white share the finest detail of the readings would count as exact, which no model is.
USUAL_WHITE = 0.1
ROUNDING = 1e-6  # as a white share, since two readings may have the same place
APART = 1e6  # correlation lengths, between readings that have nothing in common
NEGLIGIBLE = 1e-4  # of a row's diagonal entry
ROWS_AT_ONCE, SAMPLED_ROWS = 1024, 16

# Matérn's correlation functions of smoothness 1/2, 3/2 and infinity, of a distance at which they fall to 1 / e.
KERNELS = {
    "rough": lambda d: np.exp(-d),
    "smooth": lambda d: (1 + 2.1462 * d) * np.exp(-2.1462 * d),
    "gaussian": lambda d: np.exp(-d * d),
}


@dataclass(frozen=True, kw_only=True)
class Correlation:
    """Errors that lie `length` or `time` apart have the correlation (1 - white) / e. Without a `length`, different
    places are independent, and likewise without a `time`."""

    length: float | None = None
    time: float | None = None
    white: float = USUAL_WHITE
    shape: str = ""

    def __post_init__(self) -> None:
        settle_numbers(self, "data.correlation", optional=("length", "time"), required=("white",))
        require_positive("data.correlation.length", self.length)
        require_positive("data.correlation.time", self.time)
        if self.length is None and self.time is None:
            raise InputError("data.correlation needs a length, a time or both.")
        if not 0 <= self.white <= 1:
            raise InputError(f"data.correlation.white is a share, from 0 to 1, and not {self.white:g}.")
        object.__setattr__(self, "shape", self.shape or ("smooth" if self.length else "rough"))
        if not isinstance(self.shape, str) or self.shape not in KERNELS:
            raise InputError(f"data.correlation.shape must be one of {', '.join(map(repr, KERNELS))}.")

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


def stated_correlation(given: Any) -> Correlation | str:
    if isinstance(given, Correlation) or (isinstance(given, str) and given in ("estimate", "none")):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            'data.correlation must be "estimate", "none" or a table such as { length = 400, white = 0.1 }, '
            f"not {shown(given)}."
        )
    if unknown := [key for key in given if key not in Correlation.__dataclass_fields__]:
        raise InputError(f"data.correlation has no key {shown(unknown[0])}. It takes length, time, white and shape.")
    return Correlation(**given)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and when each reading was taken. Those of different `kinds` have independent errors."""

    kinds: Array
    places: Array
    times: Array

    @cached_property
    def series(self) -> Array:
        """A number that readings share if they differ in time alone."""
        return distinct_rows(np.column_stack([self.kinds, self.places]))[1]

    @cached_property
    def snapshots(self) -> Array:
        """And one that they share if they differ in place alone."""
        return distinct_rows(np.column_stack([self.kinds, self.times]))[1]

    def coordinates(self, length: float | None, time: float | None, apart: Collection[int] = ()) -> Array:
        """In those units. The first column separates what is independent, as the readings `apart` are
        of all others."""
        labels = (self.kinds if length and time else self.snapshots if length else self.series).copy()
        labels[list(apart)] = labels.max() + 1 + np.arange(len(apart))
        columns = [own / unit for own, unit in ((self.places, length), (self.times, time)) if unit]
        return np.column_stack([APART * labels + POOL / 2, *(own - own.min(axis=0) for own in columns)])


def degrees_of_freedom(layout: Layout, correlation: Correlation) -> float:
    """Of the chi-square distribution that is closest to that of the errors' sum of squares: m^2 / trace(K^2), after
    Satterthwaite. The trace comes from a sample of the rows."""
    points = layout.coordinates(correlation.length, correlation.time)
    sample = np.random.default_rng(0).permutation(points)[:SAMPLED_ROWS]
    distances = (np.minimum(np.linalg.norm(points - own, axis=1), 20.0) for own in sample)
    shared = np.mean([np.sum(KERNELS[correlation.shape](own) ** 2) - 1 for own in distances])
    return float(len(points) / (1 + (1 - correlation.white) ** 2 * shared))


def conditioning_sets(points: Array, rows: Array, neighbours: int) -> Array:
    """For each of these ascending rows of `points`, the nearest earlier ones and then itself. -1 fills a gap."""
    from scipy.spatial import KDTree

    sets, first, candidates = np.full((len(rows), neighbours + 1), -1, np.int32), 0, int(GROWTH * neighbours) + 4
    sets[:, -1] = rows
    while first < len(rows):
        end = min(max(int(GROWTH * rows[first]), candidates), len(points))
        own = slice(first, first := int(np.searchsorted(rows, end)))
        tree = KDTree(points[:end], balanced_tree=False, compact_nodes=False)
        near = tree.query(points[rows[own]], k=candidates, distance_upper_bound=APART / 2)[1]
        near = np.take_along_axis(near, np.argsort(near >= rows[own, None], axis=1, kind="stable")[:, :neighbours], 1)
        sets[own, :-1] = np.where(near < rows[own, None], near, -1)
    return sets


def squared_distances(points: Array, sets: Array) -> Array:
    """Within each set. A gap is far from everything."""
    total = np.where((sets[:, :, None] < 0) | (sets[:, None, :] < 0), APART**2, 0.0)
    for column in points.T:
        own = column[sets]
        total += (own[:, :, None] - own[:, None, :]) ** 2
    return total


def innovation_weights(distances: Array, shape: str, white: float, own_variances: Array | float) -> Array:
    """For each set the row of L that belongs to its last member. All have `own_variances` beside what they share."""
    matrices = (1 - white) * KERNELS[shape](np.minimum(distances, 20.0))  # beyond it, denormal numbers slow all down
    np.einsum("sii->si", matrices)[:] = 1 - white + own_variances
    last = np.zeros((*matrices.shape[:2], 1))
    last[:, -1] = 1
    rows = np.linalg.solve(matrices, last)[..., 0]
    return rows / np.sqrt(rows[:, -1:])


def whitening_for(
    layout: Layout, correlation: Correlation, apart: Collection[int] = (), pool: float = POOL
) -> TriangularWhitening:
    """A reading that is `apart` keeps its own row. Pooling overstates the finest detail, so draws take a tiny one."""
    points, white = layout.coordinates(correlation.length, correlation.time, apart), max(correlation.white, ROUNDING)
    pools = pooled(points, pool)
    order = np.random.default_rng(0).permutation(len(pools.sizes))
    # Neighbouring differences of all levels see the same slope of the error. With this variance they count as half a
    # reading of it together.
    levels = np.log2(2 * pools.sizes.max())
    dimension = min(int(np.count_nonzero(np.ptp(points[:, 1:], axis=0) > POOL)), 2)
    variances = white + 2 * levels * (1 - white) * pools.weights * np.where(
        pools.spans > 0, pools.spans ** (2 - dimension), 0
    )
    of_means = _conditioned(pools.centres[order], pools.sizes[order], correlation.shape, white)
    lower = scipy.sparse.block_diag([of_means, scipy.sparse.diags_array(variances**-0.5)], format="csr")
    rotation = scipy.sparse.vstack([pools.means[order], pools.differences], format="csr")
    return TriangularWhitening(lower, rotation, np.concatenate([pools.owners[order], pools.owners[len(order) :]]))


def _conditioned(centres: Array, sizes: Array, shape: str, white: float) -> scipy.sparse.csr_array:
    """L for the pools' sums over the root of their sizes. A mean is taken for the value at its centre, to within the
    usual white share."""
    count, own_variances = len(sizes), (white + USUAL_WHITE * (1 - white) * (sizes - 1)) / sizes
    sets = conditioning_sets(centres, np.arange(count), NEIGHBOURS)
    rows = np.concatenate(
        [
            innovation_weights(np.sqrt(squared_distances(centres[:, 1:], own)), shape, white, own_variances[own])
            for own in np.split(sets, range(ROWS_AT_ONCE, count, ROWS_AT_ONCE))
        ]
    )
    kept = (sets >= 0) & (np.abs(rows) > NEGLIGIBLE * rows[:, -1:])
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return scipy.sparse.csr_array((rows[kept] / np.sqrt(sizes[sets[kept]]), sets[kept], starts), (count, count))
