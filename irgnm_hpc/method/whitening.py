"""A matrix L that makes errors with the correlation matrix K independent: L K L* = 1. Several vectors are rows."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry import Array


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


INDEPENDENT = Whitening()


class TriangularWhitening(Whitening):
    """An orthogonal `rotation`, and then a `lower` triangular matrix, which takes from each entry what earlier ones
    predict of it. Row i of the product stands in the place of the reading `owners[i]`."""

    independent = False

    def __init__(self, lower: scipy.sparse.csr_array, rotation: scipy.sparse.csr_array, owners: Array) -> None:
        self._lower, self._rotation, self._owners, self._rows = lower, rotation, owners, np.argsort(owners)

    def __call__(self, residuals: Array) -> Array:
        return self.of_columns(residuals.T).T

    def transposed(self, weights: Array) -> Array:
        return weights[..., self._owners] @ self._lower @ self._rotation

    def undone(self, whitened: Array, transposed: bool = False) -> Array:
        if transposed:
            return self._factors.solve(self._rotation @ whitened.T)[self._rows].T
        return self._factors.solve(whitened.T[self._owners], "T").T @ self._rotation

    def of_columns(self, matrix: Any) -> Any:
        return (self._lower @ (self._rotation @ matrix))[self._rows]

    @cached_property
    def _factors(self) -> Any:
        """SuperLU only substitutes here, and unlike SciPy's triangular solver it keeps its copy of the matrix."""
        from scipy.sparse.linalg import splu

        return splu(self._lower.T, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
