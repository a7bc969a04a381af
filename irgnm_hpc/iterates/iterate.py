"""A parameter on a mesh, with everything that the iteration asks about it. Each answer is computed once."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..adaptivity.enrichment import Enrichment, Estimate
from ..adaptivity.estimation import Estimator, estimator_for
from ..adaptivity.estimators import StateEstimator, StepEstimator
from ..adaptivity.transient_estimators import TransientStepEstimator
from ..errors import SolveError
from ..forward.context import Context
from ..forward.law_range import seen_ranges
from ..forward.level import Level
from ..forward.solution import solve_state
from ..forward.state import State
from ..linalg.transfer import between_meshes
from ..parallel import Array
from ..problem.noise import NoiseModel
from ..problem.simplex import is_lagrange
from ..step.gauss_newton import LOOSE, WORKING, Step, StepProblem
from ..step.linearisation import Linearisation
from ..step.prior import Prior
from ..step.system import Solution

SHARE_OF_LIMIT = 0.2  # in twice the objective: an estimate that only meets a limit may be off by a tenth of that


class Discretisation:
    """What all iterates on one mesh share: the PDE and the penalty, plain and enriched."""

    def __init__(
        self,
        level: Level,
        smoothing: float | None = None,
        enrichment: Enrichment | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.level, self.smoothing, self.enrichment = level, smoothing, enrichment or Enrichment(level)
        self.stalled: set[type] = set()  # the KKT solvers that have failed here
        self.prior = prior or Prior(level, smoothing)

    @cached_property
    def enriched_prior(self) -> Prior:
        return Prior(self.enrichment.level, self.smoothing)


class Iterate:
    """q with its state. Creating one solves the PDE as `solve_state` does, and raises SolveError if that fails."""

    _enriched: State | None

    def __init__(
        self,
        shared: Discretisation,
        q: Array,
        guess: Array | None = None,
        *,
        persistent: bool = False,
        solved: State | None = None,
        like: "Iterate | None" = None,
    ) -> None:
        """`solved` is the state at q, if that is at hand. What an iterate `like` it has solved is not solved again."""
        self._phase = shared.level.context.ledger.phase
        with self._phase("state"):
            q = shared.level.parameter.within_bounds(q)
            self.state = solved or solve_state(shared.level, q, guess, persistent=persistent)
            self.I3 = self.state.misfit
        if (level := self.state.level).times is not shared.level.times:  # some steps have been shortened
            shared = Discretisation(level, shared.smoothing, Enrichment(level, shared.enrichment), shared.prior)
        self.shared, self.level = shared, shared.level
        self.noise, self._enriched = self.level.context.noise, like._enriched if like else None
        self.linearisation: Linearisation = (
            like.linearisation
            if like and like.noise.whitening is self.noise.whitening
            else Linearisation(self.state, shared.stalled, like.linearisation.jacobian if like else None)
        )
        self._last_p: Array | None = None
        self._step_estimator: StepEstimator | TransientStepEstimator | None = None
        self._ahead: tuple[Step, Iterate] | None = None

    @property
    def parameters(self) -> dict[str, fd.Function]:
        return self.level.parameter.as_functions(self.state.q)

    @property
    def smoothing(self) -> float | None:
        return self.shared.smoothing

    @property
    def penalty(self) -> float:
        return self.shared.prior.value(self.state.p)

    @cached_property
    def seen_ranges(self) -> dict[str, tuple[float, float]]:
        return seen_ranges(self.state)

    def objective(self, beta: float) -> float:
        """The Tikhonov functional S + R / beta."""
        return self.level.context.loss.value(self.state.residuals) + self.penalty / beta

    @cached_property
    def estimator(self) -> Estimator:
        with self._phase("estimators"):
            enrichment = self.shared.enrichment
            estimator = estimator_for(self.state, enrichment, self._enriched and self._enriched.on(enrichment.level))
        self._enriched = estimator.enriched
        return estimator

    @property
    def eta3(self) -> Estimate:
        with self._phase("estimators"):
            return self.estimator.eta3

    def step(self, beta: float, accuracy: float = WORKING) -> Step:
        """The Gauss-Newton step from here. If it has to iterate, it starts from the last that was asked for."""
        step = self._solved(beta, accuracy, self._last_p)
        if not self.level.context.quadratic:
            self._last_p = step.p
        return step

    def damped_step(self, beta: float) -> Step:
        """A Levenberg-Marquardt step, whose penalty is on its own length. A small beta makes it short."""
        return self._solved(beta, WORKING, None, damped=True)

    def _solved(self, beta: float, accuracy: float, start: Array | None, damped: bool = False) -> Step:
        with self._phase("step"):
            return StepProblem(self.state, self.linearisation, self.shared.prior, beta, accuracy, damped).solve(start)

    def step_estimator(
        self, step: Step, accuracy: float = LOOSE, first: Solution | None = None
    ) -> StepEstimator | TransientStepEstimator:
        if self._step_estimator is None or self._step_estimator.plain is not step:
            with self._phase("estimators"):
                enriched = self._enriched_problem(step, accuracy, first)
                if isinstance(self.estimator, StateEstimator):
                    self._step_estimator = StepEstimator(step, self.estimator, enriched)
                else:
                    self._step_estimator = None  # so that two states ahead are not in memory at once
                    self._step_estimator = TransientStepEstimator(
                        step, self.estimator, enriched, self._estimator_after(step)
                    )
        return self._step_estimator

    def _enriched_problem(self, step: Step, accuracy: float, first: Solution | None = None) -> StepProblem:
        state = self.estimator.enriched
        return StepProblem(state, Linearisation(state), self.shared.enriched_prior, step.beta, accuracy, first=first)

    def eta1_within(self, step: Step, limit: float) -> Estimate:
        """The step's error. Its cells take most of the work, and are left out if it is within the limit."""
        with self._phase("estimators"):
            cheap = None if self.level.evolves else self._enriched_problem(step, LOOSE).change_beside(step)
            change, first = cheap or (None, None)
            if change is None or abs(change) > limit:
                estimator = self.step_estimator(step, max(LOOSE, SHARE_OF_LIMIT * limit / step.I1), first)
                self._step_estimator = None  # it is large, and a check may follow
                change = estimator.enriched.I1 - step.I1
                if self.level.evolves or abs(change) > limit:
                    return estimator.eta1
            return Estimate("eta1", np.zeros(self.level.mesh.cell_set.size), change, abs(change))

    def _estimator_after(self, step: Step) -> Any:
        """Or this iterate's own, if the step leads astray. The line search will want the same state."""
        self._ahead = None
        with suppress(SolveError):
            self._ahead = step, self.after(step)
            if self._ahead[1].I3 <= max(self.I3, 2 * step.I2):
                return self._ahead[1].estimator
        return self.estimator

    def after(self, step: Step, length: float = 1.0) -> "Iterate":
        """The iterate that a step of this length leads to, on the same mesh."""
        if self._ahead and self._ahead[0] is step and length == 1:
            return self._ahead[1]
        guess = self.state.u if self.level.linear or self.level.evolves else self.state.u + length * step.x.w
        return Iterate(self.shared, self.state.q + length * (step.q - self.state.q), guess)

    def on(self, level: Level) -> "Iterate":
        """The same function on a refinement of the mesh, of the time steps or of the combination of experiments."""
        old, guess = self.level, None
        embedding = old.parameter.embedding(level.parameter)
        if is_lagrange(old.state_space) and not old.linear and old.context.plan is level.context.plan:
            guess = between_meshes(old.state_space, level.state_space)(self.state.u)
        return Iterate(Discretisation(level, self.smoothing), embedding(self.state.q), guess, persistent=True)

    def with_noise(self, noise: NoiseModel) -> "Iterate":
        return self if noise is self.noise else self.measured_in(self.level.context.with_noise(noise))

    def measured_in(self, context: Context) -> "Iterate":
        """Under another loss or noise. Nothing that has been solved for depends on those."""
        old, level = self.shared, self.level.in_context(context)
        level.reference = self.level.reference and self.level.reference.on(level)
        shared = Discretisation(level, old.smoothing, Enrichment(level, old.enrichment), old.prior)
        return Iterate(shared, self.state.q, solved=self.state.on(level), like=self)

    def in_context(self, context: Context) -> "Iterate":
        return Iterate(Discretisation(self.level.in_context(context), self.smoothing), self.state.q, self.state.u)

    def with_smoothing(self, smoothing: float | None) -> "Iterate":
        if smoothing == self.smoothing:
            return self
        shared = Discretisation(self.level, smoothing, self.shared.enrichment)
        return Iterate(shared, self.state.q, solved=self.state, like=self)
