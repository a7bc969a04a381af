"""A KKT system solved among the readings, as the enriched one is.

With M = R / beta, the step is q = M^-1 (load - T* y), where (W^-1 + T M^-1 T*) y = T M^-1 load - W^-1 d. Enrichment
changes that matrix by a bounded factor, so the plain level's own preconditions it in a few iterations. Among the
parameters it does not: there an eigenvector's discretisation error is multiplied by beta lambda.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..linalg.krylov import Krylov
from ..parallel import Array
from .laplace import Laplace
from .prior import Prior
from .system import Goal, KKTSolver, Solution, System

CYCLE, MOST_CYCLES = 25, 40
ROUGH_CYCLES = 3  # where only an estimate's size is asked for


class RangeSpace(KKTSolver):
    """`plain` has the same weights and beta. A step begins where the misfit's gradient is `dual`.

    `first` is the response to that, if `least_objective` has found it before.
    """

    def __init__(
        self, system: System, plain: Laplace, dual: Array | float = 0.0, first: Solution | None = None
    ) -> None:
        self.system, self.name, self._plain, self._first = system, plain.name, plain, first
        self._dual = dual + np.zeros_like(system.weights)
        self._root = np.sqrt(system.weights)

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        none = np.zeros_like(self._root)
        start = self._response(none, load)
        residual = self._residual(start, none if data_load is None else data_load)
        goal = max(atol, rtol * np.sqrt(abs(residual @ self._plain.unexplained(residual[None])[0])))
        return self._iterated(start, residual, lambda _: goal, False)

    def step(self, gradient: Array, residuals: Array, goal: Goal) -> Solution:
        start = self._first or self._response(self._dual, -gradient / self.system.beta)
        return self._iterated(start, self._residual(start, -self.system.weights * residuals), goal, True)

    def least_objective(self, prior: Prior, p: Array, residuals: Array) -> tuple[float, Solution]:
        """An estimate for a quadratic step from p, at the cost of one iteration. The duality gap of the start gives a
        lower bound, and the plain level's matrix overstates what is left to gain from that. It lies between the two."""
        system = self.system
        start = self._response(self._dual, -prior.gradient(p) / system.beta)
        residual = self._residual(start, -system.weights * residuals)
        objective = system.weights @ (residuals + start.image) ** 2 / 2 + prior.value(p + start.q) / system.beta
        lowest = objective - residual @ residual / 2
        return float(lowest + residual @ self._plain.unexplained(residual[None])[0] / 4), start

    def _residual(self, x: Solution, data_load: Array) -> Array:
        """Its norm bounds the error in the energy norm."""
        return self._root * x.image - (data_load + x.dual) / self._root

    def _response(self, dual: Array, load: Array | float = 0.0) -> Solution:
        system = self.system
        gradient, v = system.jacobian.adjoint_with_states(dual) if dual.any() else (0.0, None)
        q = system.beta * system.precision.solve(load - gradient)  # type: ignore[arg-type]
        image, w = system.jacobian.with_states(q)
        return Solution(q, image, dual, w, v if dual.any() or w is None else np.zeros_like(w))

    def _iterated(self, x: Solution, residual: Array, goal: Goal, rough: bool) -> Solution:
        system, converged = self.system, self.system.jacobian.comm.bcast(np.linalg.norm(residual) <= goal(x))
        system.iterations.append(0)
        for _ in range(ROUGH_CYCLES if rough else MOST_CYCLES):
            if converged:
                break
            x, residual, converged = self._cycle(x, residual, goal)
        # A rough solve is slow only if enrichment adds many informed directions, and then the estimate is large anyway.
        if not (converged or rough):
            raise system.stalled()
        return x

    def _cycle(self, start: Solution, residual: Array, goal: Goal) -> tuple[Solution, Array, bool]:
        """GMRES, on every rank alike. The enriched PDE is solved inexactly, so a sum of responses is not the response
        to the sum. Each is therefore kept, and the unknowns of GMRES are their coefficients."""
        responses: list[Solution] = []
        images: list[Array] = []
        comm, size = self.system.jacobian.comm, len(residual)

        def respond(values: Array) -> Array:
            direction = self._plain.unexplained(values[None, :size])[0]
            responses.append(self._response(self._root * direction))
            images.append(np.pad(direction - self._root * responses[-1].image, (0, CYCLE)))
            return 1.0 * (np.arange(size + CYCLE) == len(responses) - 1)

        def combined(coefficients: Array, states: bool = True) -> Solution:
            x = start if states else Solution(*start[:3])
            for coefficient, response in zip(coefficients, responses, strict=False):
                x = x.plus(response, coefficient)
            return x

        def is_done(count: int, norm: float, iterate: Callable[[], Array]) -> bool:
            return bool(comm.bcast(count >= CYCLE or norm <= goal(combined(iterate(), False))))

        krylov = Krylov(MPI.COMM_SELF, "kkt_enriched_", lambda own: own[: len(images)] @ np.array(images), respond)
        coefficients = krylov.flexible_gmres(np.pad(residual, (0, CYCLE)), is_done, CYCLE).solution[: len(images)]
        self.system.iterations[-1] += len(images)
        x, left = combined(coefficients), residual - coefficients @ np.array(images)[:, :size]
        return x, left, comm.bcast(np.linalg.norm(left) <= goal(x))
