"""The enriched KKT system, solved among the readings.

With M = R / beta, the step is q = M^-1 (load - T* a), where (W^-1 + T M^-1 T*) a = T M^-1 load - W^-1 d. Enrichment
changes that matrix by a bounded factor, so the plain level's own preconditions it in a few iterations. Among the
parameters it does not: there an eigenvector's discretisation error is multiplied by beta lambda.
"""

from collections.abc import Callable

import numpy as np

from ..errors import SolveError
from ..linalg.dense import principal_axes
from ..parallel import Array
from .kkt_matrix import KKTMatrix, Solution

RESTART = 25
MOST_RESTARTS = 40
ROUGH_RESTARTS = 3  # where only an estimate's size is asked for


class RangeSpace:
    """`factor(fresh)` gives Z, as rows, with Z* Z close to T R^-1 T*. One that is not `fresh` may be from an old q."""

    def __init__(self, factor: Callable[[bool], Array]) -> None:
        self._factor, self._fresh = factor, False
        self._modes: tuple[Array, Array] | None = None

    def solve(
        self, kkt: KKTMatrix, load: Array, data_load: Array | None, rtol: float, atol: float, iterations: list[int]
    ) -> Solution:
        q, none = kkt.beta * kkt.metric.solver.solve(load), np.zeros_like(kkt.weights)
        image, w = kkt.state.derivative_and_states(q)
        start = Solution(q, image, none, w, None if w is None else np.zeros_like(w))
        data_load = none if data_load is None else data_load
        residual = self._residual(kkt, start, data_load)
        goal = max(atol, rtol * np.sqrt(residual @ self._precondition(kkt, residual)))
        return self._iterate(kkt, start, residual, lambda _: goal, bool(atol), iterations)

    def step(self, kkt: KKTMatrix, dual: Array, goal: Callable[[Solution], float], iterations: list[int]) -> Solution:
        """The change of q in a quadratic step, begun at the plain step's `dual`, the misfit's gradient at its end.

        `goal` tells how small the error of an iterate has to be.
        """
        start = self._response(kkt, dual, kkt.state.p)
        residual = self._residual(kkt, start, -kkt.weights * kkt.state.residuals)
        return self._iterate(kkt, start, residual, goal, True, iterations)

    def _residual(self, kkt: KKTMatrix, x: Solution, data_load: Array) -> Array:
        root = np.sqrt(kkt.weights)
        return root * x.image - (data_load + x.dual) / root

    def _response(self, kkt: KKTMatrix, dual: Array, origin: Array | float = 0.0) -> Solution:
        gradient, v = kkt.state.adjoint_and_states(dual)
        q = -kkt.beta * kkt.metric.solver.solve(gradient) - origin
        image, w = kkt.state.derivative_and_states(q)
        return Solution(q, image, dual, w, v)

    def _iterate(
        self,
        kkt: KKTMatrix,
        x: Solution,
        residual: Array,
        goal: Callable[[Solution], float],
        rough: bool,
        iterations: list[int],
    ) -> Solution:
        """Generalised conjugate residuals, which bear with inexact PDE solves. The residual bounds the energy error."""
        root = np.sqrt(kkt.weights)
        iterations.append(0)
        for _ in range(ROUGH_RESTARTS if rough else MOST_RESTARTS):
            basis: list[tuple[Solution, Array]] = []
            while len(basis) < RESTART:
                if kkt.state.level.comm.bcast(np.linalg.norm(residual) <= goal(x)):
                    return x
                direction = self._precondition(kkt, residual)
                change = self._response(kkt, root * direction)
                image = direction - root * change.image
                for earlier, earlier_image in basis:
                    overlap = float(image @ earlier_image)
                    change, image = change.plus(earlier, -overlap), image - overlap * earlier_image
                size = float(np.linalg.norm(image))
                basis.append((change.times(1 / size), image / size))
                length = float(residual @ basis[-1][1])
                x, residual = x.plus(basis[-1][0], length), residual - length * basis[-1][1]
                iterations[-1] += 1
            if not self._fresh:
                self._fresh, self._modes = True, None
        if rough:  # it is slow only if enrichment adds many informed directions, and then the estimate is large anyway
            return x
        raise SolveError(f"the enriched KKT system at beta = {kkt.beta:.3g} did not converge")

    def _precondition(self, kkt: KKTMatrix, residual: Array) -> Array:
        """(1 + beta W^1/2 Z* Z W^1/2)^-1."""
        if self._modes is None:
            factor = self._factor(self._fresh) * np.sqrt(kkt.weights)
            self._modes = principal_axes(kkt.state.level.comm, factor)
        values, modes = self._modes
        along = modes @ residual
        rest = residual - along @ modes
        return rest + (along / (1 + kkt.beta * values) - modes @ rest) @ modes
