"""The standard deviations of predictions J, and how far they are from those of the exact most probable q.

The enriched step tells the error in space. It has two parts, which cancel near the sensors: the mesh's error in J at
the same q, and that which its errors in the readings and in the penalty put into q. Halved time steps tell the error in
time.

The answer's J is linear in the data, with the gains a of `Influence`. With the enriched gradient g and derivative T,
its error is (g - T* a) times a draw from the prior, plus a times the noise. That gives the variance without a KKT
solve.
"""

from functools import cached_property

import numpy as np

from ..adaptivity.enrichment import Estimate, summing_to
from ..adaptivity.priors import PriorResiduals, unresolved_energy
from ..parallel import Array, reduced
from ..step.gauss_newton import StepProblem
from ..step.linearisation import Linearisation
from .outlook import Outlook
from .posterior import Posterior


class Errors:
    """All arrays have an entry for each prediction. Errors are signed, exact minus discrete."""

    def __init__(self, posterior: Posterior, outlook: Outlook) -> None:
        self.posterior, self.outlook, self._comm = posterior, outlook, posterior.level.comm
        self._scale, self._data = 2 * posterior.belief.variance, posterior.iterate.estimator
        self._parameters = self._data.enrichment.parameters
        self._prior = posterior.belief.prior_on(self._data.enrichment.level)
        self._linearisation = Linearisation(self._data.enriched)

        rows, rich = outlook.derivative.rows, outlook.enriched_rows
        self.influence = influence = posterior.influence(rows)
        self._loads = rich - self._linearisation.jacobian.adjoint(influence.gains)
        self._directions = self._under_prior(self._loads)
        of_noise = np.sum(influence.gains * influence.images, axis=1)
        of_prior, caution = self._products(self._loads, self._directions), posterior.belief.caution
        self.std = np.sqrt(self._scale * (caution * of_prior + of_noise))
        self.plain_std = np.sqrt(self._scale * self._products(rows, influence.directions))
        self.gap = np.abs(np.sqrt(self._scale * (of_prior + of_noise)) - self.plain_std)  # between the two degrees
        self.prior_std = np.sqrt(self._scale * caution * self._products(rich, self._under_prior(rich)))

        self.at_same_q = outlook.estimator.enriched.prediction - outlook.values
        self.in_space = self.at_same_q + reduced(self._comm, rich @ self._enriched_change)
        self.in_own_time = outlook.estimator.residuals - outlook.estimator.enriched.residuals
        self.in_data_time = -influence.gains @ (self._data.residuals - self._data.enriched.residuals)

    def _under_prior(self, loads: Array) -> Array:
        return self.posterior.belief.beta * self._prior.precision(self._data.enriched.p).solve(loads)

    def _products(self, left: Array, right: Array) -> Array:
        return np.maximum(reduced(self._comm, np.einsum("kn,kn->k", left, right)), 0)

    @cached_property
    def _enriched_change(self) -> Array:
        step, state = self.posterior.step, self._data.enriched
        problem = StepProblem(state, self._linearisation, self._prior, step.beta, self.posterior.accuracy)
        return problem.solve_beside(step, self._parameters.up(step.p)).q - state.q

    def own_estimate(self, weights: Array) -> Estimate:
        """Of the sum of the predictions with these weights, at the same q."""
        return self.outlook.estimator.weighted(weights)

    def own_cells(self, weights: Array) -> Array:
        return self.own_estimate(weights).cells

    def data_estimate(self, weights: Array) -> Estimate:
        """What the errors of the readings put into that sum."""
        return self._data.weighted(-weights @ self.influence.gains)

    def cells(self, weights: Array) -> Array:
        """Where its error in space arises."""
        step, direction = self.posterior.step, weights @ self._directions
        penalty = PriorResiduals(self.posterior.prior, self._prior, self._parameters, step.p)
        pull = self._linearisation.jacobian.adjoint(self.posterior.level.context.loss.gradient(step.residuals))
        cells = self.own_cells(weights) + self.data_estimate(weights).cells
        cells -= (
            self._parameters.weigh(penalty.gradient / step.beta + pull, direction)
            + penalty.cells(direction) / step.beta
        )
        return summing_to(weights @ self.in_space, cells, self._comm)

    def variance_cells(self, number: int) -> Array:
        """Where the plain parameter misses some of this prediction's variance."""
        return unresolved_energy(self._prior, self._parameters, self._directions[number])
