"""The reduced system among the readings, where those are thousands and the rows of T are at hand.

By the Woodbury identity it needs only 1 + beta W^1/2 G W^1/2, with the Gram matrix G = T R^-1 T*. Its Cholesky
factorisation takes a twentieth of the time of an eigenproblem, and G serves every beta and all weights.
"""

from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from ..forward.jacobian import Sizes
from ..linalg.costs import DENSE_SECONDS, solve_seconds
from ..linalg.dense import ROWS_AT_ONCE
from ..parallel import Array, reduced
from .laplace import Laplace
from .prior import Prior
from .range_space import RangeSpace
from .system import Goal, Solution, System

FACTORISATIONS = 10  # in a step, with those of the evidence
WORTHWHILE_SECONDS = 1.0  # eigenpairs give the evidence without a random error, and the spectrum for the report


class ByReadings(Laplace):
    name = "reduced"

    def __init__(self, system: System, earlier: Self | None) -> None:
        super().__init__(system, earlier)
        same = earlier is not None and earlier.system.precision is system.precision
        self._gram: Array = earlier._gram if earlier and same else self._upper_gram()

    @staticmethod
    def seconds(sizes: Sizes) -> float:
        readings, unknowns = sizes.readings, sizes.unknowns
        if sizes.row_solves is None or readings > 2 * unknowns:
            return np.inf
        gram = readings * (solve_seconds(sizes.dimension, unknowns, True) + readings * unknowns * DENSE_SECONDS)
        factors = (FACTORISATIONS + sizes.systems) * readings**3 / 3 * DENSE_SECONDS
        return WORTHWHILE_SECONDS + sizes.row_solves * sizes.solve_seconds + sizes.precisions * gram + factors

    def _upper_gram(self) -> Array:
        with self.system.ledger.phase("spectrum"):
            rows = self.system.jacobian.rows
            gram = np.zeros((len(rows), len(rows)))
            for first in range(0, len(rows), ROWS_AT_ONCE):
                own = slice(first, first + ROWS_AT_ONCE)
                gram[own, first:] = reduced(self.comm, self.system.precision.solve(rows[own]) @ rows[first:].T)
        return gram

    @cached_property
    def _factor(self) -> Array:
        root = np.sqrt(self.system.beta * self.system.weights)
        matrix = self._gram * root
        matrix *= root[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if reduced(self.comm, int(failed != 0 or not np.isfinite(factor.diagonal()).all())):
            raise self.system.stalled()
        return factor

    def unexplained(self, data: Array) -> Array:
        return scipy.linalg.cho_solve((self._factor, True), data.T, check_finite=False).T

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        return RangeSpace(self.system, self).solve(load, data_load, rtol=rtol, atol=atol)

    def step(self, gradient: Array, residuals: Array, goal: Goal) -> Solution:
        return self.solve(-gradient / self.system.beta, -self.system.weights * residuals, rtol=1e-6)

    def responses(self, loads: Array, data_loads: Array) -> tuple[Array, Array]:
        system, root = self.system, np.sqrt(self.system.weights)
        free = system.beta * system.precision.solve(loads)
        duals = root * self.unexplained(root * system.jacobian(free) - data_loads / root)
        q = free - system.beta * system.precision.solve(system.jacobian.adjoint(duals))
        return q, system.jacobian(q)

    def reading_variances(self, prior: Prior) -> tuple[Array, Array]:
        """Exactly, from the diagonal of the inverse."""
        inverse = scipy.linalg.lapack.dtrtri(self._factor, lower=True)[0]
        left = np.einsum("ij,ij->j", inverse, inverse)
        return np.maximum(1 - left, 0) * (2 / self.system.weights), left
