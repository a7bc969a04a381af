"""One Gauss-Newton step, with T the derivative of the forward map F at q_old:

    minimise over q:   S(F(q_old) + T (q - q_old))  +  R(q - q0) / beta

For a quadratic misfit S and penalty R that is one KKT solve. Otherwise a primal-dual Newton method repeats that solve,
and an interior point method keeps it within the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SolveError
from ..forward.state import State
from ..parallel import Array, dot
from .bounds import Barrier
from .kkt import KKT
from .kkt_matrix import KKTVector
from .preconditioner import Preconditioner
from .regulariser import Regulariser

MAX_NEWTON_ITERATIONS = 150

# A step's accuracy is the share of I1 that may be left to gain: for tests, for steps, and for estimates.
TIGHT, WORKING, LOOSE = 1e-10, 1e-5, 3e-4


@dataclass(frozen=True)
class StepProblem:
    """The problem above, in p = q - q0. Each KKT solve appends its count to `iterations`."""

    state: State
    beta: float
    regulariser: Regulariser
    preconditioner: Preconditioner
    accuracy: float
    iterations: list[int]

    def objective(self, p: Array, residuals: Array) -> float:
        return self.state.level.context.loss.value(residuals) + self.regulariser.value(p) / self.beta

    def solve(self, start: Array | None = None) -> "Step":
        """The minimiser, begun at p = `start` or else at the state's own p."""
        return (self._quadratic if self.state.level.context.quadratic else self._convex)(start)

    def _quadratic(self, start: Array | None) -> "Step":
        p, w, r = self._linearised_at(start)
        kkt, change = self._newton_update(p, r, self.regulariser.gradient(p) / self.beta)
        return Step(self, KKTVector(p + change.q, w + change.w, change.v), r + self.state.observe(change.w), kkt)

    def _convex(self, start: Array | None) -> "Step":
        state, penalty, loss = self.state, self.regulariser, self.state.level.context.loss
        barrier, dual = Barrier(state.level, state.anchor), None
        p, w, r = self._linearised_at(start)
        penalty.advance_dual(p, 0 * p)
        for _ in range(MAX_NEWTON_ITERATIONS):
            value, gradient = self.objective(p, r), penalty.gradient(p) / self.beta + barrier.gradient(p)
            kkt, change = self._newton_update(p, r, gradient, dual, barrier.diagonal(p, self.beta))
            slope, dr = loss.gradient(r), state.observe(change.w)
            descent = -dot(state.level.comm, gradient, change.q) - float(slope @ dr)

            length, exact = barrier.longest_step(p, change.q), self._quadratic_terms and not barrier.engaged
            if not exact:
                length = _armijo(
                    lambda t: self.objective(p + t * change.q, r + t * dr) + barrier.value(p + t * change.q),  # noqa: B023
                    length, value + barrier.value(p), descent,
                )  # fmt: skip
            if not barrier.engaged and barrier.violated(p + length * change.q):
                p, w, r = self._linearised_at(barrier.engage(p, length * change.q, value))
                continue
            penalty.advance_dual(p, change.q)
            dual = slope + kkt.weights * dr
            gap_closed = barrier.advance(p, change.q, length, self.accuracy * value)
            p, w, r = p + length * change.q, w + length * change.w, r + length * dr
            if exact or (gap_closed and descent <= self.accuracy * value) or length == 0:
                return Step(self, KKTVector(p, w, change.v), r, kkt)
        raise SolveError(f"the convex step at beta = {self.beta:.3g} did not converge")

    @property
    def _quadratic_terms(self) -> bool:
        return self.state.level.context.loss.quadratic and self.regulariser.quadratic

    def _linearised_at(self, p: Array | None) -> tuple[Array, Array, Array]:
        """p, the change of the states, and the linearised residuals."""
        if p is None:
            return self.state.p, np.zeros_like(self.state.u), self.state.residuals
        w = self.state.linearised_state(p - self.state.p)
        return p, w, self.state.residuals + self.state.observe(w)

    def _newton_update(
        self, p: Array, r: Array, gradient: Array, dual: Array | None = None, barrier: Array | None = None
    ) -> tuple[KKT, KKTVector]:
        """`gradient` is that of all terms but the misfit, `dual` the misfit's, and `barrier` the bounds' Hessian."""
        level, exact = self.state.level, self._quadratic_terms
        weights, metric = level.context.loss.curvature(r, dual), self.regulariser.hessian(p, barrier)
        kkt = KKT(self.state, weights, metric, self.beta, self.preconditioner, self.iterations)
        # How much of the accuracy a KKT solve may use up: an enriched step only serves an estimate.
        slack = 0.0 if self.accuracy == TIGHT else 1.0 if level.enriched else 0.0 if exact else 1e-2
        atol = slack and slack * (self.accuracy * self.objective(p, r)) ** 0.5
        return kkt, kkt.solve(-gradient, -level.context.loss.gradient(r), rtol=1e-8 if exact else 1e-4, atol=atol)


@dataclass
class Step:
    """The minimiser: `x.q` is p = q - q0. `residuals` are the linearised ones, and `kkt` is the last system."""

    problem: StepProblem
    x: KKTVector
    residuals: Array
    kkt: KKT

    def __post_init__(self) -> None:
        self.state, self.beta = self.problem.state, self.problem.beta

    @property
    def q(self) -> Array:
        return self.state.level.parameter.within_bounds(self.state.anchor + self.x.q)

    @cached_property
    def I1(self) -> float:
        """The objective."""
        return self.problem.objective(self.x.q, self.residuals)

    @cached_property
    def I2(self) -> float:
        """The linearised misfit."""
        return self.state.level.context.discrepancy.value(self.residuals)

    @cached_property
    def sensitivity(self) -> KKTVector:
        """The derivative of x by log beta."""
        return self.kkt.solve(self.problem.regulariser.gradient(self.x.q) / self.beta, rtol=self.problem.accuracy**0.5)

    @cached_property
    def dI2_dbeta(self) -> float:
        slope = self.state.level.context.discrepancy.gradient(self.residuals)
        return float(slope @ self.state.observe(self.sensitivity.w)) / self.beta


def _armijo(merit: Callable[[float], float], length: float, start: float, descent: float) -> float:
    """A step length with sufficient decrease, or 0 if rounding leaves none."""
    for _ in range(30):
        if merit(length) <= start - 1e-4 * length * descent + 1e-13 * abs(start):
            return length
        length /= 2
    return 0.0
