"""A matrix L that makes errors with the correlation matrix K independent: L K L* = 1. Several vectors are rows."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry import Array

PROBES = 8  # for the trace of K^2


class Whitening:
    """Of errors that are independent already."""

    independent = True

    def __call__(self, residuals: Array) -> Array:
        return residuals

    def transposed(self, weights: Array) -> Array:
        return weights

    def undone(self, whitened: Array, transposed: bool = False) -> Array:
        """The inverse of L, or of L*."""
        return whitened

    def of_columns(self, matrix: Any) -> Any:
        """L times a matrix, dense or sparse, that has a row for each reading."""
        return matrix

    def effective_readings(self, count: int) -> float:
        """The number of independent readings whose mean would be as precise as that of these `count`."""
        return float(np.sum(self(np.ones(count)) ** 2))

    def degrees_of_freedom(self, count: int) -> float:
        """Of the chi-square distribution that is closest to that of the errors' sum of squares (Satterthwaite)."""
        return float(count)


INDEPENDENT = Whitening()


class TriangularWhitening(Whitening):
    """Each reading less what earlier ones predict of it, over the spread that is left. `lower` is L for the readings
    in this `order`."""

    independent = False

    def __init__(self, lower: scipy.sparse.csr_array, order: Array) -> None:
        self._lower, self._order, self._ranks = lower, order, np.argsort(order)

    def __call__(self, residuals: Array) -> Array:
        return self.of_columns(residuals.T).T

    def transposed(self, weights: Array) -> Array:
        return (weights[..., self._order] @ self._lower)[..., self._ranks]

    def undone(self, whitened: Array, transposed: bool = False) -> Array:
        return self._factors.solve(whitened.T[self._order], "N" if transposed else "T")[self._ranks].T

    def of_columns(self, matrix: Any) -> Any:
        return (self._lower @ matrix[self._order])[self._ranks]

    def degrees_of_freedom(self, count: int) -> float:
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, count))
        return min(count / np.mean(self.undone(self.undone(probes, transposed=True)) ** 2), count)

    @cached_property
    def _factors(self) -> Any:
        """SuperLU only substitutes here, and unlike SciPy's triangular solver it keeps its copy of the matrix."""
        from scipy.sparse.linalg import splu

        return splu(self._lower.T, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
