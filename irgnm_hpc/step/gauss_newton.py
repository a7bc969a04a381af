"""One Gauss-Newton step, with T the derivative of the forward map F at q_old:

    minimise over q:   S(F(q_old) + T (q - q_old))  +  R(q - q0) / beta

For a quadratic misfit S and penalty R that is one KKT solve. Otherwise a primal-dual Newton method repeats that solve,
and an interior point method keeps it within the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ..errors import SolveError
from ..forward.state import State
from ..parallel import Array, dot
from .bounds import Barrier
from .kkt import KKT
from .kkt_matrix import KKTVector, Solution
from .preconditioner import Preconditioner
from .regulariser import Regulariser

MAX_NEWTON_ITERATIONS = 150

# A step's accuracy is the share of I1 that may be left to gain: for tests, for steps, and for estimates.
TIGHT, WORKING, LOOSE = 1e-10, 1e-5, 3e-4
SHARE_OF_GAIN = 0.08  # an enriched step that is this close, in twice its objective, has the estimate to within 4%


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
        """The minimiser. If that takes several KKT solves, they begin at p = `start` or else at the state's own p."""
        return self._quadratic() if self.state.level.context.quadratic else self._convex(start)

    def solve_beside(self, plain: "Step", start: Array) -> "Step":
        """The minimiser on an enriched level, where `start` is the p of the `plain` step."""
        if (range_space := self.preconditioner.range_space) is None:
            return self._convex(start, plain.I1)
        p, r = self.state.p, self.state.residuals

        def goal(x: Solution) -> float:
            return self._enough(self.objective(p + x.q, r + x.image), plain.I1, plain.I1) ** 0.5

        kkt = self._system(p, plain.residuals, 0 * r)  # for a robust misfit, the squares that touch it
        return Step(self, range_space.step(kkt, plain.change.dual, goal, self.iterations), kkt)

    def _enough(self, value: float, size: float, plain: float | None) -> float:
        """The gain in the objective that may be left at this `value`. An estimate needs one digit of the whole gain."""
        gained = plain - value if plain is not None and self.accuracy >= LOOSE else 0.0
        return max(self.accuracy * size, SHARE_OF_GAIN * gained)

    def _quadratic(self) -> "Step":
        p, r = self.state.p, self.state.residuals
        kkt = self._system(p, r)
        load, data_load = -self.regulariser.gradient(p) / self.beta, -self.state.level.context.loss.gradient(r)
        return Step(self, kkt.solve(load, data_load, rtol=1e-8), kkt)

    def _convex(self, start: Array | None, plain: float | None = None) -> "Step":
        state, penalty, loss = self.state, self.regulariser, self.state.level.context.loss
        barrier, dual = Barrier(state.level, state.anchor), None
        p, r = self._linearised_at(start)
        penalty.advance_dual(p, 0 * p)
        for _ in range(MAX_NEWTON_ITERATIONS):
            value, gradient = self.objective(p, r), penalty.gradient(p) / self.beta + barrier.gradient(p)
            kkt, slope = self._system(p, r, dual, barrier.diagonal(p, self.beta)), loss.gradient(r)
            rtol = 1e-8 if self._quadratic_terms else 1e-4
            change, dr, *_ = found = kkt.solve(-gradient, -slope, rtol=rtol, atol=self._tolerance(value))
            descent = -dot(state.level.comm, gradient, change) - float(slope @ dr)

            length, exact = barrier.longest_step(p, change), self._quadratic_terms and not barrier.engaged
            if not exact:
                length = _armijo(
                    lambda t: self.objective(p + t * change, r + t * dr) + barrier.value(p + t * change),  # noqa: B023
                    length, value + barrier.value(p), descent,
                )  # fmt: skip
            if not barrier.engaged and barrier.violated(p + length * change):
                p, r = self._linearised_at(barrier.engage(p, length * change, value))
                continue
            penalty.advance_dual(p, change)
            enough = self._enough(value, value, plain)
            gap_closed = barrier.advance(p, change, length, enough)
            p, r, dual = p + length * change, r + length * dr, found.dual
            if exact or (gap_closed and descent <= enough) or length == 0:
                return Step(self, Solution(p - state.p, r - state.residuals, dual), kkt)
        raise SolveError(f"the convex step at beta = {self.beta:.3g} did not converge")

    @property
    def _quadratic_terms(self) -> bool:
        return self.state.level.context.loss.quadratic and self.regulariser.quadratic

    def _linearised_at(self, p: Array | None) -> tuple[Array, Array]:
        """p, and the linearised residuals."""
        if p is None:
            return self.state.p, self.state.residuals
        return p, self.state.residuals + self.state.derivative(p - self.state.p)

    def _system(self, p: Array, r: Array, dual: Array | None = None, barrier: Array | None = None) -> KKT:
        """`dual` stands for the misfit's gradient, and `barrier` is the bounds' Hessian."""
        weights, metric = self.state.level.context.loss.curvature(r, dual), self.regulariser.hessian(p, barrier)
        return KKT(self.state, weights, metric, self.beta, self.preconditioner, self.iterations)

    def _tolerance(self, objective: float) -> float:
        """How much of the accuracy a KKT solve may use up: an enriched step only serves an estimate."""
        slack = 1.0 if self.state.level.enriched else 0.0 if self._quadratic_terms else 1e-2
        return 0.0 if self.accuracy == TIGHT else slack * (self.accuracy * objective) ** 0.5


@dataclass
class Step:
    """The minimiser p = q - q0, by its `change` from the state's. `residuals` are the linearised ones, and `kkt` is the
    last system."""

    problem: StepProblem
    change: Solution
    kkt: KKT

    def __post_init__(self) -> None:
        self.state, self.beta = self.problem.state, self.problem.beta
        self.p, self.residuals = self.state.p + self.change.q, self.state.residuals + self.change.image

    @property
    def q(self) -> Array:
        return self.state.level.parameter.within_bounds(self.state.anchor + self.p)

    @cached_property
    def x(self) -> KKTVector:
        """p with the linearised states and their adjoints."""
        return self.change.completed(self.state)._replace(q=self.p)

    @cached_property
    def I1(self) -> float:
        """The objective."""
        return self.problem.objective(self.p, self.residuals)

    @cached_property
    def I2(self) -> float:
        """The linearised misfit."""
        return self.state.level.context.discrepancy.value(self.residuals)

    @cached_property
    def sensitivity(self) -> Solution:
        """The derivative of x by log beta."""
        return self.kkt.solve(self.problem.regulariser.gradient(self.p) / self.beta, rtol=self.problem.accuracy**0.5)

    @cached_property
    def dI2_dbeta(self) -> float:
        slope = self.state.level.context.discrepancy.gradient(self.residuals)
        return float(slope @ self.sensitivity.image) / self.beta


def _armijo(merit: Callable[[float], float], length: float, start: float, descent: float) -> float:
    """A step length with sufficient decrease, or 0 if rounding leaves none."""
    for _ in range(30):
        if merit(length) <= start - 1e-4 * length * descent + 1e-13 * abs(start):
            return length
        length /= 2
    return 0.0
