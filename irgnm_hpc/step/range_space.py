"""The enriched KKT system, solved among the readings.

With M = R / beta, the step is q = M^-1 (load - T* a), where (W^-1 + T M^-1 T*) a = T M^-1 load - W^-1 d. Enrichment
changes that matrix by a bounded factor, so the plain level's own preconditions it in a few iterations. Among the
parameters it does not: there an eigenvector's discretisation error is multiplied by beta lambda.
"""

from collections.abc import Callable

import numpy as np

from ..errors import SolveError
from ..parallel import Array, on_root
from .kkt_matrix import KKTMatrix, KKTVector

RESTART = 25
MOST_RESTARTS = 40
ROUGH_RESTARTS = 3  # where an absolute tolerance asks only for an estimate's size


class RangeSpace:
    """`factor(fresh)` gives Z, as rows, with Z* Z close to T R^-1 T*. One that is not `fresh` may be from an old q."""

    def __init__(self, factor: Callable[[bool], Array]) -> None:
        self._factor, self._fresh = factor, False
        self._modes: tuple[Array, Array] | None = None

    def solve(
        self, kkt: KKTMatrix, load: Array, data_load: Array | None, rtol: float, atol: float, iterations: list[int]
    ) -> KKTVector:
        """Generalised conjugate residuals, which bear with inexact PDE solves. The residual bounds the energy error."""
        state, root = kkt.state, np.sqrt(kkt.weights)

        def response(right_side: Array, v: Array) -> tuple[KKTVector, Array]:
            dq = kkt.beta * kkt.metric.solver.solve(right_side)
            w = state.linearised_state(dq)
            return KKTVector(dq, w, v), root * state.observe(w)

        x, residual = response(load, np.zeros_like(state.u))
        if data_load is not None:
            residual -= data_load / root
        goal = max(atol, rtol * np.sqrt(residual @ self._precondition(kkt, residual)))
        iterations.append(0)
        for _ in range(ROUGH_RESTARTS if atol else MOST_RESTARTS):
            basis: list[tuple[KKTVector, Array]] = []
            while len(basis) < RESTART:
                if kkt.state.level.comm.bcast(np.linalg.norm(residual) <= goal):
                    return x
                direction = self._precondition(kkt, residual)
                v = state.adjoint_state(root * direction)
                change, image = response(-state.coupling_transposed(v), v)
                image = direction - image
                for earlier, earlier_image in basis:
                    overlap = float(image @ earlier_image)
                    change, image = change.plus(earlier, -overlap), image - overlap * earlier_image
                size = np.linalg.norm(image)
                basis.append((KKTVector(*(part / size for part in change)), image / size))
                length = float(residual @ basis[-1][1])
                x, residual = x.plus(basis[-1][0], length), residual - length * basis[-1][1]
                iterations[-1] += 1
            if not self._fresh:
                self._fresh, self._modes = True, None
        if atol:  # it is slow only if enrichment adds many informed directions, and then the estimate is large anyway
            return x
        raise SolveError(f"the enriched KKT system at beta = {kkt.beta:.3g} did not converge")

    def _precondition(self, kkt: KKTMatrix, residual: Array) -> Array:
        """(1 + beta W^1/2 Z* Z W^1/2)^-1."""
        if self._modes is None:
            factor = self._factor(self._fresh) * np.sqrt(kkt.weights)
            values, vectors = on_root(kkt.state.level.comm, lambda: np.linalg.eigh(factor @ factor.T))
            kept = values > 1e-14 * values.max(initial=0)
            self._modes = values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T @ factor
        values, modes = self._modes
        along = modes @ residual
        rest = residual - along @ modes
        return rest + (along / (1 + kkt.beta * values) - modes @ rest) @ modes
