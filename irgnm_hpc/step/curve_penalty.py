"""The penalty on a series or a law, with the methods of a `FieldPenalty`. The first rank holds all of it.

Each term is a mean over the spline's span. `h2` is the penalty of a smoothing spline, on the curvature. It leaves the
level and the trend all but free: they cost what a wave as long as the span does.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..forward.curves import CurveUnknown
from ..linalg.algebra import Operator
from ..linalg.sparse import from_own_rows
from ..parallel import Array, reduced
from ..problem.penalty import NONSMOOTH, Penalty
from .field_penalty import Hessian
from .nonsmooth import TV_MASS


def _factors(kind: str, length: float, span: float) -> dict[int, float]:
    """Of the derivatives in L p, by their order. A term is |L p|^2, or for tv and l1 the smoothed |L p|."""
    return {
        "h2": {0: (length / span) ** 2, 1: 2**0.5 * length**2 / span, 2: length**2},
        "h1": {0: 1.0, 1: length},
        "tv": {0: TV_MASS, 1: length},
    }.get(kind, {0: 1.0})


class CurveSolver:
    """As `LinearSolver`, for a band matrix that is empty on all ranks but the first."""

    def __init__(self, unknown: CurveUnknown, matrix: scipy.sparse.csr_array) -> None:
        self._unknown, self._matrix = unknown, matrix
        self._factors = splu(matrix.tocsc()) if matrix.shape[0] and np.isfinite(matrix.data).all() else None

    @cached_property
    def operator(self) -> Operator:
        size, rows = self._matrix.shape[0], self._matrix.copy()
        rows.resize(size, self._unknown.knots.size)
        return Operator(from_own_rows(self._unknown.comm, rows, size))

    def apply(self, values: Array) -> Array:
        return (self._matrix @ values.T).T

    def solve(self, loads: Array) -> Array:
        return self._factors.solve(loads.T).T if self._factors else np.nan * loads


class CurvePenalty:
    def __init__(self, unknown: CurveUnknown, penalty: Penalty, smoothing: float | None = None) -> None:
        self.penalty, self.quadratic, self.gaussian = penalty, penalty.quadratic, penalty.quadratic
        self._unknown, self._smoothing = unknown, penalty.smoothing or smoothing or 1.0
        knots, size = unknown.knots, len(unknown.fixed)
        points, weights = map(unknown.own, knots.quadrature)
        length = (unknown.stated.penalty and unknown.stated.penalty.length) or knots.span / 10
        roots = [scipy.sparse.csr_array((0, size))]
        self._norms: list[tuple[Array, list[scipy.sparse.csr_array]]] = []
        for kind, weight in penalty.terms:
            parts = [own * knots.basis(points, n)[:, :size] for n, own in _factors(kind, length, knots.span).items()]
            if kind in NONSMOOTH:
                self._norms.append((weight * weights, parts))
            else:
                roots += [_diagonal(np.sqrt(2 * weight * weights)) @ part for part in parts]
        self._root = scipy.sparse.vstack(roots, format="csr")  # of the quadratic terms' Hessian
        self._squares = (self._root.T @ self._root).tocsr()
        self.forget_dual()

    def weight_for(self, unit: float) -> float:
        return 1 / (unit if self.penalty.nonsmooth else unit**2)

    def _norm(self, parts: list[scipy.sparse.csr_array], p: Array) -> tuple[Array, Array]:
        """L p by component, and its smoothed length."""
        argument = np.array([part @ p for part in parts])
        return argument, np.sqrt(np.sum(argument**2, axis=0) + self._smoothing**2)

    def value(self, p: Array) -> float:
        norms = sum(weights @ (self._norm(parts, p)[1] - self._smoothing) for weights, parts in self._norms)
        return float(reduced(self._unknown.comm, np.sum((self._root @ p) ** 2) / 2 + norms))

    def gradient(self, p: Array) -> Array:
        total = self._root.T @ (self._root @ p)
        for weights, parts in self._norms:
            argument, norm = self._norm(parts, p)
            total += sum(part.T @ (weights * own / norm) for part, own in zip(parts, argument, strict=True))
        return total

    def hessian(self, p: Array, extra: Array | None = None) -> Hessian:
        """R''(p), or Chan, Golub and Mulet's primal-dual form of it, plus an `extra` diagonal."""
        matrix = self._squares if extra is None else self._squares + _diagonal(extra)
        for (weights, parts), dual in zip(self._norms, self._duals, strict=True):
            argument, norm = self._norm(parts, p)
            for i, j in np.ndindex(len(parts), len(parts)):
                cross = (dual[i] * argument[j] + argument[i] * dual[j]) / (2 * norm)
                matrix = matrix + parts[i].T @ _diagonal(weights * ((i == j) - cross) / norm) @ parts[j]
        return Hessian(CurveSolver(self._unknown, matrix.tocsr()))  # type: ignore[arg-type]

    def forget_dual(self) -> None:
        self._duals = [np.zeros((len(parts), len(weights))) for weights, parts in self._norms]

    def advance_dual(self, p: Array, change: Array) -> None:
        for (_, parts), dual in zip(self._norms, self._duals, strict=True):
            (argument, norm), step = self._norm(parts, p), self._norm(parts, change)[0]
            dual[:] = (argument + step - dual * np.sum(argument * step, axis=0) / norm) / norm
            dual /= np.maximum(1, np.linalg.norm(dual, axis=0))

    def random_loads(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, self._root.shape[0])) @ self._root


def _diagonal(values: Array) -> scipy.sparse.csr_array:
    places = np.arange(len(values))
    return scipy.sparse.csr_array((values, (places, places)), shape=(len(values), len(values)))
