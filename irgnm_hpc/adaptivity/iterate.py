"""A parameter on a mesh, with everything that the iteration asks about it."""

from functools import cached_property

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..parallel import Array, dot, largest
from ..solvers.barrier import within_bounds
from ..solvers.level import Level
from ..solvers.points import is_lagrange
from ..solvers.preconditioner import Preconditioner
from ..solvers.state import State, solve_state
from ..solvers.step import LOOSE, WORKING, Step, solve_step
from ..solvers.transfer import between_meshes
from .enrichment import Enrichment, Estimate
from .estimators import StateError, StepError

SMOOTHING_SHARE = 0.05  # of the size of a first guess at p


class Iterate:
    """q_old with its state (Algorithm 2). Creating one solves the PDE, and raises SolveError if that fails."""

    def __init__(
        self,
        level: Level,
        q: Array,
        guess: Array | None = None,
        enrichment: Enrichment | None = None,
        preconditioner: Preconditioner | None = None,
        *,
        persistent: bool = False,
    ) -> None:
        self.level, self._phase = level, level.setup.ledger.phase
        self.enrichment, self.preconditioner = enrichment or Enrichment(level), preconditioner or Preconditioner(level)
        with self._phase("state"):
            self.state: State = solve_state(level, within_bounds(level, q), guess, persistent=persistent)
            self.I3 = self.state.misfit
        self.kkt_iterations: list[int] = []
        self._last_p: Array | None = None
        self._step_error: StepError | None = None

    @property
    def parameter(self) -> fd.Function:
        return self.level.answer(self.state.q)

    @cached_property
    def penalty(self) -> float:
        return self.level.regulariser.value(self.state.p)

    def objective(self, beta: float) -> float:
        """The Tikhonov functional S + R / beta."""
        return self.level.setup.loss.value(self.state.residuals) + self.penalty / beta

    @cached_property
    def error(self) -> StateError:
        with self._phase("estimators"):
            return StateError(self.state, self.enrichment)

    @property
    def eta3(self) -> Estimate:
        with self._phase("estimators"):
            return self.error.eta3

    def step(self, beta: float, accuracy: float = WORKING) -> Step:
        with self._phase("step"):
            step = solve_step(
                self.state,
                beta,
                self.preconditioner,
                start=self._last_p,
                accuracy=accuracy,
                iterations=self.kkt_iterations,
            )
        if not self.level.setup.quadratic:
            self._last_p = step.x.q
        return step

    def damped_step(self, beta: float) -> Step:
        """A Levenberg-Marquardt step, whose penalty is on its own length. A small beta makes it short."""
        with self._phase("step"):
            return solve_step(self._anchored, beta, self.preconditioner, iterations=self.kkt_iterations)

    @cached_property
    def _anchored(self) -> State:
        return self.state.anchored_here()

    def step_error(self, step: Step, accuracy: float = LOOSE) -> StepError:
        if self._step_error is None or self._step_error.plain is not step:
            with self._phase("estimators"):
                preconditioner = self.preconditioner.enriched(self.enrichment.level, self.state, step.beta)
                self._step_error = StepError(step, self.error, preconditioner, accuracy)
        return self._step_error

    def after(self, step: Step, length: float = 1.0) -> "Iterate":
        """The iterate that a step of this length leads to, on the same mesh."""
        q = self.state.q + length * (step.q - self.state.q)
        return Iterate(self.level, q, self.state.u + length * step.x.w, self.enrichment, self.preconditioner)

    def on(self, level: Level) -> "Iterate":
        """The same function on a refinement of the mesh."""
        old, guess = self.level, None
        embedding = between_meshes(old.parameter_space, level.parameter_space)
        if is_lagrange(old.state_space) and not old.linear:
            guess = between_meshes(old.state_space, level.state_space)(self.state.u)
        preconditioner = self.preconditioner.refined(level, embedding)
        return Iterate(level, embedding(self.state.q), guess, None, preconditioner, persistent=True)

    def set_scales(self) -> float:
        """Scale the penalty's smoothing to the problem, and return a beta below which the step stays near the prior.

        Both come from an exact line search along the misfit's gradient in H1. That step has the units of p, and at
        the returned beta its penalty equals its gain.
        """
        setup, state, comm = self.level.setup, self.state, self.level.comm
        residuals = state.residuals if state.residuals.any() else np.ones(len(state.residuals))
        slope = setup.loss.gradient(residuals)
        gradient = state.pull(state.adjoint(slope))
        direction = self.level.h1_metric(setup.length).solve(gradient)
        change = state.observe(state.linearised(direction))
        curvature = float(setup.loss.curvature(residuals, 0 * slope) @ change**2)
        if not curvature > 0:
            raise Insensitive
        descent = dot(comm, gradient, direction)
        step = -descent / curvature * direction
        if setup.problem.penalty.kinked:
            setup.history.smoothing = setup.problem.penalty.smoothing or SMOOTHING_SHARE * largest(comm, step)
            self.level.regulariser.smoothing.assign(setup.smoothing)
        cost = self.level.regulariser.value(step) - self.level.regulariser.value(0 * step)
        if not cost > 0:
            raise SolveError("the penalty does not grow away from p = 0")
        return cost / (descent**2 / curvature / 2)


class Insensitive(SolveError):
    """No change of the parameter changes the misfit, to first order."""
