"""One Gauss-Newton step, with T the derivative of the forward map F at q_old:

    minimise over q:   S(F(q_old) + T (q - q_old))  +  R(q - q0) / beta

For a quadratic misfit S and penalty R that is one KKT solve. Otherwise a primal-dual Newton method repeats that solve,
and an interior point method keeps it within the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import SolveError
from ..forward.state import State
from ..forward.steady import SteadyState
from ..method.quadrature import random_signs
from ..parallel import Array, dot
from .bounds import Barrier
from .laplace import Laplace
from .linearisation import Answer, Linearisation
from .prior import Precision, Prior
from .range_space import RangeSpace
from .system import KKTSolver, Solution, Stalled

MAX_NEWTON_ITERATIONS = 150

# A step's accuracy is the share of I1 that may be left to gain: for tests, for steps, and for estimates.
TIGHT, WORKING, LOOSE = 1e-10, 1e-5, 3e-4
SHARE_OF_GAIN = 0.08  # an enriched step that is this close, in twice its objective, has the estimate to within 4%


class KKTVector(NamedTuple):
    """The parameter's part, the linearised states and their adjoints."""

    q: Array
    w: Array
    v: Array

    @classmethod
    def of(cls, solution: Solution, state: State) -> "KKTVector":
        assert isinstance(state, SteadyState)  # whole trajectories need not fit into memory
        q, _, dual, w, v = solution
        return cls(q, state.linearised_state(q) if w is None else w, state.adjoint_state(dual) if v is None else v)

    def plus(self, other: "KKTVector", factor: float = 1.0) -> "KKTVector":
        return KKTVector(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class StepProblem:
    """The problem above, in p = q - q0. A `damped` step has q0 = q_old, as in the Levenberg-Marquardt method."""

    state: State
    linearisation: Linearisation
    prior: Prior
    beta: float
    accuracy: float
    damped: bool = False
    first: Solution | None = None  # what `change_beside` has found, which `solve_beside` begins with

    @cached_property
    def anchor(self) -> Array:
        """q0."""
        return self.state.q if self.damped else self.state.level.parameter.prior

    @cached_property
    def old_p(self) -> Array:
        return self.state.q - self.anchor

    def objective(self, p: Array, residuals: Array) -> float:
        return self.state.level.context.loss.value(residuals) + self.prior.value(p) / self.beta

    def solve(self, start: Array | None = None) -> "Step":
        """The minimiser. If that takes several KKT solves, they begin at p = `start` or else at the state's own p."""
        context, r = self.state.level.context, self.state.residuals
        if not context.quadratic:
            return self._convex(start)
        return self._ask(context.loss.curvature(r), self.prior.precision(self.old_p), self._one_system)

    def solve_beside(self, plain: "Step", start: Array) -> "Step":
        """The minimiser on an enriched level, where `start` is the p of the `plain` step."""
        if not self._is_one_system:
            return self._convex(start, plain.I1)
        return self._ask_beside(plain, lambda kkt: self._one_system(kkt, plain.I1))

    def change_beside(self, plain: "Step") -> tuple[float, Solution] | None:
        """About that minimiser's I1 less the plain one's, and the `first`. None if it takes the minimiser itself."""
        if not self._is_one_system or not self._leans_on(plain):
            return None

        def question(kkt: Any) -> tuple[float, Solution]:
            before = kkt.system.weights @ plain.residuals**2 / 2 + plain.problem.prior.value(plain.p) / self.beta
            least, first = kkt.least_objective(self.prior, self.old_p, self.state.residuals)
            return float(least - before), first

        return self._ask_beside(plain, question)

    def _leans_on(self, plain: "Step") -> bool:
        """Whether the plain solver preconditions this one. For a few curves, all the rows of T are cheaper."""
        return plain.kkt.serves_enriched and not self.linearisation.jacobian.has_only_curves

    @property
    def _is_one_system(self) -> bool:
        """If a step only serves an estimate, a robust misfit gives way to the weighted squares that touch it."""
        context = self.state.level.context
        return context.quadratic or (self.accuracy >= LOOSE and context.trimmed and context.constant_metric)

    def _ask_beside(self, plain: "Step", question: Callable[[KKTSolver], Answer]) -> Answer:
        weights = self.state.level.context.loss.curvature(plain.residuals, 0 * plain.residuals)
        precision, beneath = self.prior.precision(self.old_p), plain.problem
        if not self._leans_on(plain):
            return self._ask(weights, precision, question)

        def among_readings(laplace: Laplace) -> Answer:
            system = replace(laplace.system, jacobian=self.linearisation.jacobian, precision=precision, iterations=[])
            return question(RangeSpace(system, laplace, plain.change.dual, self.first))

        return beneath._ask(weights, beneath.prior.precision(beneath.old_p), among_readings)

    def _ask(self, weights: Array, precision: Precision, question: Callable[[Laplace], Answer]) -> Answer:
        return self.linearisation.ask(weights, precision, self.beta, question)

    def _one_system(self, kkt: KKTSolver, plain: float | None = None) -> "Step":
        p, r = self.old_p, self.state.residuals

        def goal(x: Solution) -> float:
            value = self.objective(p + x.q, r + x.image)
            return float(self._enough(value, value if plain is None else plain, plain) ** 0.5)

        return Step(self, kkt.step(self.prior.gradient(p), r, goal), kkt)

    def _enough(self, value: float, size: float, plain: float | None) -> float:
        """The gain in the objective that may be left at this `value`. An estimate needs one digit of the whole gain."""
        gained = plain - value if plain is not None and self.accuracy >= LOOSE else 0.0
        return max(self.accuracy * size, SHARE_OF_GAIN * gained)

    def _convex(self, start: Array | None, plain: float | None = None) -> "Step":
        state, penalty, loss = self.state, self.prior, self.state.level.context.loss
        barrier, dual = Barrier(state.level, self.anchor), None
        p, r = self._linearised_at(start)
        penalty.advance_dual(p, 0 * p)
        for _ in range(MAX_NEWTON_ITERATIONS):
            value, gradient = self.objective(p, r), penalty.gradient(p) / self.beta + barrier.gradient(p)
            slope, precision = loss.gradient(r), penalty.precision(p, barrier.diagonal(p, self.beta))
            kkt, found = self._ask(loss.curvature(r, dual), precision, partial(self._newton, gradient, slope, value))
            change, dr = found.q, found.image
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
                return Step(self, Solution(p - self.old_p, r - state.residuals, dual), kkt)
        raise SolveError(f"the convex step at beta = {self.beta:.3g} did not converge")

    @property
    def _quadratic_terms(self) -> bool:
        return self.state.level.context.loss.quadratic and self.prior.quadratic

    def _linearised_at(self, p: Array | None) -> tuple[Array, Array]:
        """p, and the linearised residuals."""
        if p is None:
            return self.old_p, self.state.residuals
        return p, self.state.residuals + self.linearisation.jacobian(p - self.old_p)

    def _newton(self, gradient: Array, slope: Array, objective: float, kkt: KKTSolver) -> tuple[KKTSolver, Solution]:
        # The share of the accuracy that a KKT solve may use up: an enriched step only serves an estimate.
        slack = 1.0 if self.state.level.enriched else 0.0 if self._quadratic_terms else 1e-2
        atol = 0.0 if self.accuracy == TIGHT else slack * (self.accuracy * objective) ** 0.5
        return kkt, kkt.solve(-gradient, -slope, rtol=1e-8 if self._quadratic_terms else 1e-4, atol=atol)


@dataclass
class Step:
    """The minimiser p = q - q0, by its `change` from the state's. `residuals` are the linearised ones, and `kkt` is the
    last system."""

    problem: StepProblem
    change: Solution
    kkt: KKTSolver

    def __post_init__(self) -> None:
        self.state, self.beta = self.problem.state, self.problem.beta
        self.p, self.residuals = self.problem.old_p + self.change.q, self.state.residuals + self.change.image

    @property
    def q(self) -> Array:
        return self.state.level.parameter.within_bounds(self.problem.anchor + self.p)

    @cached_property
    def x(self) -> KKTVector:
        """p with the linearised states and their adjoints."""
        return KKTVector.of(self.change, self.state)._replace(q=self.p)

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
        return self.solve_again(self.problem.prior.gradient(self.p) / self.beta, rtol=self.problem.accuracy**0.5)

    def solve_again(self, load: Array, data_load: Array | None = None, *, rtol: float) -> Solution:
        """The last system, for other loads."""
        try:
            return self.kkt.solve(load, data_load, rtol=rtol)
        except Stalled:
            system = self.kkt.system
            return self.problem._ask(
                system.weights, system.precision, lambda own: own.solve(load, data_load, rtol=rtol)
            )

    @cached_property
    def informed(self) -> float:
        """The number of directions that the data inform, from one probe that all steps share. So the difference of two
        such numbers is as accurate as a number of its own size."""
        probe = np.sqrt(self.kkt.system.weights) * random_signs(1, len(self.residuals))[0]
        return float(probe @ self.solve_again(0 * self.p, probe, rtol=0.05).image)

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
