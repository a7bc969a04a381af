"""A parameter on a mesh, with everything that the iteration asks about it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..parallel import Array, dot, largest
from ..solvers.algebra import to_function
from ..solvers.barrier import within_bounds
from ..solvers.level import Level
from ..solvers.linear import LinearSolver
from ..solvers.points import is_lagrange
from ..solvers.preconditioner import Preconditioner
from ..solvers.state import State, solve_state
from ..solvers.step import LOOSE, WORKING, Accuracy, Step, solve_step
from ..solvers.transfer import to_refined
from ..solvers.uncertainty import analyse
from .enrichment import Enrichment, Estimate
from .estimators import StateError, StepError
from .refinement import is_uneven, rebalance, redistribution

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
    ) -> None:
        self.level, self._phase = level, level.setup.ledger.phase
        self.enrichment, self.preconditioner = enrichment or Enrichment(level), preconditioner or Preconditioner(level)
        with self._phase("state"):
            self.state: State = solve_state(level, within_bounds(level, q), guess)
            self.I3 = self.state.misfit
        self.kkt_iterations: list[int] = []
        self._last_p: Array | None = None

    @property
    def parameter(self) -> fd.Function:
        return to_function(self.level.parameter_space, self.state.q, "parameter")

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

    def step(self, beta: float, accuracy: Accuracy = WORKING) -> Step:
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

    def step_error(self, step: Step, accuracy: Accuracy = LOOSE) -> StepError:
        with self._phase("estimators"):
            preconditioner = self.preconditioner.enriched(self.enrichment.level, self.state)
            return StepError(step, self.error, preconditioner, accuracy)

    def after(self, step: Step, length: float = 1.0) -> "Iterate":
        """The iterate that a step of this length leads to, on the same mesh."""
        q = self.state.q + length * (step.q - self.state.q)
        return Iterate(self.level, q, self.state.u + length * step.x.w, self.enrichment, self.preconditioner)

    def on(self, level: Level) -> "Iterate":
        """The same function on a refinement of the mesh, rebalanced if the ranks have grown uneven."""
        old, preconditioner = self.level, self.preconditioner
        linear = all(equation.linear for equation in old.equations)
        q, guess = self.state.q, None if linear or not is_lagrange(old.state_space) else self.state.u
        moves: list[tuple[Level, Callable]] = [(level, to_refined)]
        if is_uneven(level.mesh):
            moves.append((Level(level.setup, rebalance(level.mesh)), redistribution))
        for new, transfer in moves:
            embedding = transfer(old.parameter_space, new.parameter_space)
            q, preconditioner = embedding(q), preconditioner.refined(new, embedding)
            guess = None if guess is None else transfer(old.state_space, new.state_space)(guess)
            old = new
        return Iterate(old, q, guess, preconditioner=preconditioner)

    def uncertainty(self, beta: float | None, std: bool, width: float | None) -> dict[str, Any]:
        """The mesh is only fine enough for the misfit, so a standard deviation is computed one degree higher."""
        if std:
            return analyse(self.error.enriched, Preconditioner(self.enrichment.level), beta, True, width)
        return analyse(self.state, self.preconditioner, beta, False, width)

    def smallest_useful_beta(self) -> float:
        """About 1 / lambda for the direction in which the misfit falls fastest: below it the step is the prior."""
        regulariser, p = self.level.regulariser, 0 * self.state.q
        regulariser.reset_dual(p)
        return 1 / self._steepest(regulariser.hessian(p).solver)[1]

    def scale_smoothing(self) -> None:
        """Tie the smoothing of tv or l1 to the size of the steepest descent step, which has the units of p."""
        setup = self.level.setup
        if setup.problem.penalty.kinked and setup.history.smoothing is None:
            size = self._steepest(self.level.h1_metric(setup.length))[0]
            setup.history.smoothing = setup.problem.penalty.smoothing or SMOOTHING_SHARE * size
            self.level.regulariser.smoothing.assign(setup.smoothing)

    def _steepest(self, metric: LinearSolver) -> tuple[float, float]:
        """The size of the exact line search's step along the gradient, and the Rayleigh quotient there."""
        state, loss, comm = self.state, self.level.setup.loss, self.level.comm
        residuals = state.residuals if state.residuals.any() else np.ones(len(state.residuals))
        slope = loss.gradient(residuals)
        gradient = state.pull(state.adjoint(slope))
        direction = metric.solve(gradient)
        change = state.observe(state.linearised(direction))
        descent, curvature = dot(comm, gradient, direction), float(loss.curvature(residuals, 0 * slope) @ change**2)
        if not curvature > 0:
            raise Insensitive
        return descent / curvature * largest(comm, direction), curvature / descent


class Insensitive(SolveError):
    """No change of the parameter changes the misfit, to first order."""
