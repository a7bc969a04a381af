"""A few numbers under a quadratic cost: what the data decide of them, the way to their best values, and their errors.

The cost is minus twice the logarithm of the probability, so it rises by 1 over one standard deviation. Each number is
measured in its *reach*, the change over which its effect on the readings is still about linear. An error bar that is
wider than that means nothing, and a step along such a direction would follow the noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..geometry import Array

DECIDED = 0.5  # the least information along a direction, in reaches, for which a step follows the data
BLIND = 1e-8  # information below this, or below rounding, counts as this much
NEGLIGIBLE = 1e-3  # of the largest weight in a combination, in reaches


@dataclass(frozen=True)
class Known:
    """What is known of the numbers beside the data. A width is infinite where no prior was stated."""

    values: Array
    priors: Array
    widths: Array
    bounds: Array  # the lower and the upper ones, as rows

    def cost(self, values: Array) -> float:
        return float(np.sum(((values - self.priors) / self.widths) ** 2))


@dataclass(frozen=True)
class CurveFit:
    determined: Array  # by the data alone
    has_bar: Array  # determined, or held by stated priors
    combinations: Array  # rows of weights on the undetermined numbers, whose sums the data do decide
    spread: Array  # times its transpose, it is the covariance
    decided_spread: Array  # those of its columns that a step follows
    shift: Array  # to the least cost within the bounds
    gain: float  # in the cost, by that shift
    homeward: Array  # the change that returns the other directions to the prior
    reach: Array

    @property
    def quantities(self) -> Array:
        """Rows of weights for all that has an error bar: numbers first, then combinations."""
        return np.concatenate([np.eye(len(self.shift))[self.has_bar], self.combinations])

    def deviations(self, quantities: Array) -> Array:
        return np.linalg.norm(quantities @ self.spread, axis=-1)

    @property
    def correlations(self) -> Array:
        rows = self.spread / np.linalg.norm(self.spread, axis=1, keepdims=True)
        return np.clip(rows @ rows.T, -1, 1)


def curve_fit(information: Array, gradient: Array, known: Known, reach: Array) -> CurveFit:
    """The data's cost changes by 2 `gradient` x + x `information` x when x is added to the values."""
    of_data = _spread(information, reach)[0] / reach[:, None]
    determined = np.linalg.norm(of_data, axis=1) <= 1
    units, precisions = np.minimum(reach, known.widths), known.widths**-2.0
    spread, sizes, axes = _spread(information + np.diag(precisions), units)
    decided, distance = sizes >= DECIDED, known.values - known.priors
    slopes = decided * (units * (gradient + precisions * distance) @ axes)
    stiffness, room = np.where(decided, sizes, 1.0), (known.bounds - known.values) / units
    shift = _least_within(np.sqrt(stiffness)[:, None] * axes.T, -slopes / np.sqrt(stiffness), room)
    along, loose = shift @ axes, axes[:, ~decided]
    return CurveFit(
        determined,
        determined | (precisions > 0) | (np.linalg.norm(spread, axis=1) <= reach),
        _combinations(of_data, determined, reach),
        spread,
        spread[:, decided],
        units * shift,
        float(-2 * slopes @ along - stiffness @ along**2),
        units * np.clip(-loose @ (distance / units @ loose), *room),
        reach,
    )


def _spread(information: Array, units: Array) -> tuple[Array, Array, Array]:
    """A square root of the inverse, and the eigenpairs in these units."""
    sizes, axes = np.linalg.eigh(units[:, None] * information * units)
    sizes = np.maximum(sizes, max(BLIND, np.finfo(float).eps * sizes[-1]))
    return units[:, None] * axes / np.sqrt(sizes), sizes, axes


def _least_within(matrix: Array, target: Array, bounds: Array) -> Array:
    """The x within the bounds for which `matrix` x is nearest the target. The matrix has orthogonal rows."""
    free = target / np.sum(matrix**2, axis=1) @ matrix
    if np.all((bounds[0] <= free) & (free <= bounds[1])):
        return free
    from scipy.optimize import lsq_linear  # which is slow to load

    return lsq_linear(matrix, target, tuple(bounds), method="bvls").x


def _combinations(spread: Array, determined: Array, reach: Array) -> Array:
    """In reduced echelon form, so that each has the weight 1 on a number that the others leave out."""
    if determined.all():
        return np.empty((0, len(reach)))
    axes, deviations, _ = np.linalg.svd(spread[~determined], full_matrices=False)
    rows: Array = np.zeros((np.count_nonzero(deviations <= 1), len(reach)))
    if not len(rows):
        return rows
    rows[:, ~determined] = axes[:, deviations <= 1].T
    early = 1 - 1e-3 * np.arange(len(reach)) / len(reach)  # rounding must not choose among equal pivots
    pivots = np.sort(scipy.linalg.qr(rows * early, mode="r", pivoting=True)[1][: len(rows)])
    rows = np.linalg.solve(rows[:, pivots], rows)
    # A small weight stays if it cancels a part of the error that matters.
    without = np.where(np.abs(rows) < NEGLIGIBLE, 0.0, rows)
    harmless = np.linalg.norm(without @ spread, axis=1) <= 1.1 * np.linalg.norm(rows @ spread, axis=1)
    return np.where(harmless[:, None], without, rows) / reach * reach[pivots, None]
