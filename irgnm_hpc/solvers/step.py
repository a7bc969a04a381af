"""One Gauss-Newton step: minimise S(F(q_old) + T (q - q_old)) + R(q - q0) / beta.

Newton's method does it, with one KKT solve an iteration. For quadratic S and R the first iteration is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SolveError
from ..parallel import Array, dot
from .barrier import Barrier, within_bounds
from .kkt import KKT
from .preconditioner import Preconditioner
from .state import State
from .triple import Triple

MAX_NEWTON_ITERATIONS = 150

# A step's accuracy is the share of I1 that may be left to gain.
TIGHT, WORKING, LOOSE = 1e-10, 1e-5, 3e-4


@dataclass
class Step:
    """The minimiser: `x.q` is p = q - q0. `residuals` are the linearised ones, and `kkt` is the last system."""

    state: State
    beta: float
    x: Triple
    residuals: Array
    kkt: KKT
    accuracy: float

    @property
    def q(self) -> Array:
        return within_bounds(self.state.level, self.state.anchor + self.x.q)

    @cached_property
    def penalty(self) -> float:
        return self.state.level.regulariser.value(self.x.q)

    @property
    def I1(self) -> float:
        return self.state.level.setup.loss.value(self.residuals) + self.penalty / self.beta

    @cached_property
    def I2(self) -> float:
        return self.state.level.setup.discrepancy.value(self.residuals)

    @cached_property
    def sensitivity(self) -> Triple:
        """The derivative of x by log beta."""
        load = self.state.level.regulariser.gradient(self.x.q) / self.beta
        return self.kkt.solve(load, rtol=self.accuracy**0.5)

    @cached_property
    def dI2_dbeta(self) -> float:
        slope = self.state.level.setup.discrepancy.gradient(self.residuals)
        return float(slope @ self.state.observe(self.sensitivity.w)) / self.beta


def solve_step(
    state: State,
    beta: float,
    preconditioner: Preconditioner,
    *,
    start: Array | None = None,
    accuracy: float = WORKING,
    iterations: list[int] | None = None,
) -> Step:
    """The step from `state`, begun at p = `start`. The KKT solves' iteration counts are appended to `iterations`."""
    level, iterations = state.level, [] if iterations is None else iterations
    loss, penalty, barrier = level.setup.loss, level.regulariser, Barrier(level, state.anchor)
    one_solve = loss.quadratic and penalty.quadratic
    # How much of the accuracy a KKT solve may use up: an enriched step only serves an estimate.
    slack = 0.0 if accuracy == TIGHT else 1.0 if level.enriched else 0.0 if one_solve else 1e-2

    def objective(p: Array, r: Array) -> float:
        return loss.value(r) + penalty.value(p) / beta

    def linearised_at(p: Array) -> tuple[Array, Array]:
        w = state.linearised(p - state.p)
        return w, state.residuals + state.observe(w)

    p = state.p if start is None else start
    w, r = (np.zeros_like(state.u), state.residuals) if start is None else linearised_at(p)
    dual = None
    penalty.reset_dual(p)
    for _ in range(MAX_NEWTON_ITERATIONS):
        value, weights = objective(p, r), loss.curvature(r, dual)
        kkt = KKT(state, weights, penalty.hessian(p, barrier.diagonal(p, beta)), beta, preconditioner, iterations)
        gradient, slope = penalty.gradient(p) / beta + barrier.gradient(p), loss.gradient(r)
        enough = accuracy * value
        change = kkt.solve(-gradient, -slope, rtol=1e-8 if one_solve else 1e-4, atol=slack * enough**0.5)
        dr = state.observe(change.w)
        descent = -dot(level.comm, gradient, change.q) - float(slope @ dr)

        length = barrier.longest_step(p, change.q)
        if barrier.engaged or not one_solve:
            length = _armijo(
                lambda t: objective(p + t * change.q, r + t * dr) + barrier.value(p + t * change.q),  # noqa: B023
                length, value + barrier.value(p), descent,
            )  # fmt: skip
        if not barrier.engaged and barrier.violated(p + length * change.q):
            p = barrier.engage(p, length * change.q, value)
            w, r = linearised_at(p)
            continue
        penalty.advance_dual(p, change.q)
        dual = slope + weights * dr
        gap_closed = barrier.advance(p, change.q, length, enough)
        p, w, r = p + length * change.q, w + length * change.w, r + length * dr
        if (one_solve and not barrier.engaged) or (gap_closed and descent <= enough) or length == 0:
            return Step(state, beta, Triple(p, w, change.v), r, kkt, accuracy)
    raise SolveError(f"the convex step at beta = {beta:.3g} did not converge")


def _armijo(merit: Callable[[float], float], length: float, start: float, descent: float) -> float:
    """A step length with sufficient decrease, or 0 if rounding leaves none."""
    for _ in range(30):
        if merit(length) <= start - 1e-4 * length * descent + 1e-13 * abs(start):
            return length
        length /= 2
    return 0.0
