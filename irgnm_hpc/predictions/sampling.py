"""Whether the linearisation holds over the posterior's spread, and the quantiles of predictions where it does not.

A draw from the Gaussian model fits the data only to first order. So each is corrected by the step that would remove its
residuals' remainder, as in randomise-then-optimise (Bardsley, Solonen, Haario and Laine, SIAM J. Sci. Comput. 36,
2014).
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..forward.solution import solve_state
from ..parallel import Array, reduced
from .errors import Errors
from .outlook import Outlook

NORMAL_QUANTILE, TAILS = 1.96, (0.025, 0.975)
TEST_DRAWS = 8
BENT = 1 / 3  # of the standard deviation: with a remainder of this size, 95% intervals still cover in over 93%


@dataclass(frozen=True)
class Spread:
    """`low` and `high` are relative to the value. Where a prediction is `nonlinear`, all three come from the draws."""

    std: Array
    low: Array
    high: Array
    nonlinear: Array
    unsolvable: int = 0  # draws at which the PDE had no solution


def spread(errors: Errors, count: int) -> Spread:
    std, half = errors.std, NORMAL_QUANTILE * errors.std
    for size in sorted({min(TEST_DRAWS, count), count} - {0}):
        linear, changes = _drawn(errors, size)
        remainders = np.sqrt(np.mean((changes - linear) ** 2, axis=0)) if len(linear) else np.inf
        nonlinear = remainders > BENT * std + 1e-9 * np.abs(errors.outlook.values)
        if len(linear) == size and not nonlinear.any():
            break
        if size == count and len(linear):
            # The linear part's statistics are known, which takes most of the random error out of the others.
            squares = std**2 + np.maximum(np.mean(changes**2 - linear**2, axis=0), 0)
            low, high = nonlinear * (np.quantile(changes, TAILS, axis=0) - np.quantile(linear, TAILS, axis=0))
            return Spread(
                np.where(nonlinear, squares**0.5, std), low - half, high + half, nonlinear, size - len(linear)
            )
        if size == count:
            return Spread(std, -half, half, nonlinear, size)
    return Spread(std, -half, half, np.zeros(len(std), dtype=bool))


def _drawn(errors: Errors, count: int) -> tuple[Array, Array]:
    """By draw, the predictions' linearised changes and their true ones."""
    iterate, outlook, level = errors.posterior.iterate, errors.outlook, errors.posterior.level
    draws, found = errors.posterior.draws(count), []
    for draw, image in zip(draws, iterate.linearisation.jacobian(draws), strict=True):
        with suppress(SolveError):
            state = solve_state(
                level, q := level.parameter.within_bounds(iterate.state.q + draw), iterate.state.u, persistent=True
            )
            correction = errors.influence.gains @ (state.residuals - iterate.state.residuals - image)
            change = Outlook(outlook.level, q, outlook).values - outlook.values - correction
            found.append((reduced(level.comm, outlook.derivative.rows @ draw), change))
    linear, changes = np.reshape(found, (len(found), 2, len(outlook.values))).swapaxes(0, 1)
    return linear, changes
