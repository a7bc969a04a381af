"""Newton's method for one nonlinear state, and ways to start it when no nearby solution is known."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..integrals.assembler import Assembler
from ..linalg.algebra import to_array
from ..linalg.linear import LinearSolver
from ..linalg.snes import MOST_ITERATIONS, solved_by_snes
from ..linalg.strategy import Strategy
from ..parallel import Array, dot, largest
from ..problem.fields import domain_size, expression
from .level import Level

CONTINUATION_ITERATIONS = 12  # a load step that needs more is too long
SHORTEST_LOAD_STEP = 1e-3
MOST_LOAD_STEPS = 40


class NonlinearProblem:
    """A(q, u) = f for one of a level's states, at one parameter."""

    def __init__(self, level: Level, state: int, q: Array) -> None:
        self._level, self._state, self._q = level, state, q
        self._equation, self._nullspace = level.equations[state], level.nullspace(state)
        self._load = np.where(self._equation.fixed, 0.0, level.observation.loads[[state]].toarray()[0])

    def residual(self, u: Array) -> Array:
        values = self._equation.residual(self._q, u) - self._load
        return values if self._nullspace is None else self._nullspace.compatible(values)

    def solve(self, guess: Array, offset: Array | float = 0.0, iterations: int = MOST_ITERATIONS) -> Array:
        """The u whose residual is `offset`, with the boundary values of `guess`. Raises SolveError."""
        self._level.context.ledger.safe_point(self._level.comm)
        solver_at = partial(self._level.solvers.at, self._state, self._q)
        return solved_by_snes(self._level.comm, lambda u: self.residual(u) - offset, solver_at, guess, iterations)

    def solve_cold(self) -> Array:
        """Try each start in turn, and then continuation in the load and the boundary values."""
        failure = SolveError("the residual is not finite at any start for the state")
        tried: list[Array] = []
        for start in self._starts():
            if self._is_finite(start) and not any(largest(self._level.comm, start - other) == 0 for other in tried):
                tried.append(start)
                try:
                    return self.solve(start)
                except SolveError as error:
                    failure = error
        at_rest = np.zeros_like(self._load)
        for origin in (*tried[:2], at_rest):
            with suppress(SolveError):
                return self._continued(origin)
        raise failure

    def _starts(self) -> Iterator[Array]:
        equation, guess = self._equation, self._level.context.problem.model.guess
        if guess is not None:
            yield equation.lifted(self._q, first_guess(self._level))
        smooth = self._extension(equation.lift(self._q))
        if not self._is_finite(smooth):  # as with a division by u
            smooth = equation.lifted(self._q, smooth + 1)
        # Without a boundary value, nothing speaks for u = 0, where a Jacobian is often singular.
        anchored = largest(self._level.comm, equation.fixed) > 0
        if anchored:
            yield smooth
        yield self._balanced(smooth)
        yield smooth
        yield equation.lifted(self._q, np.zeros_like(smooth))

    def _is_finite(self, u: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(dot(self._level.comm, residual := self.residual(u), residual)))

    @cached_property
    def _laplacian(self) -> tuple[Assembler, LinearSolver]:
        """With a little mass, for the components that have no boundary value."""
        level, space = self._level, self._level.state_space
        degree = level.context.problem.model.degree + level.enriched
        u, v, mass = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1e-6 / domain_size(level.mesh) ** 2)
        form = Assembler((fd.inner(fd.grad(u), fd.grad(v)) + mass * fd.inner(u, v)) * fd.dx, 2 * degree)
        own = level.solvers.strategy
        strategy = Strategy("start_", own.dimension, own.from_linear, rigid_modes=own.rigid_modes)
        return form, LinearSolver(form.operator(), self._equation.fixed, strategy)

    def _extension(self, u: Array) -> Array:
        """The harmonic function with the boundary values of u."""
        lift = np.where(self._equation.fixed, u, 0.0)
        if not largest(self._level.comm, lift):
            return lift
        form, solver = self._laplacian
        return lift - solver.solve(form.operator()(lift))

    def _balanced(self, u: Array) -> Array:
        """u plus a multiple of the shape that its unbalanced load would cause, such that this load does no work.

        That finds the size of a state, in any units, where the Jacobian at u says nothing of it.
        """
        if not self._is_finite(u):
            return u
        shape = -self._laplacian[1].solve(self.residual(u))
        if not (size := largest(self._level.comm, shape)):
            return u

        def too_short(exponent: float) -> bool:
            with np.errstate(all="ignore"):
                return dot(self._level.comm, shape, self.residual(u + 10**exponent / size * shape)) < 0

        high = next((exponent for exponent in range(-16, 17, 2) if not too_short(exponent)), None)
        if high is None:
            return u
        low = high - 2.0
        for step in 0.5 ** np.arange(10):
            low += step * too_short(low + step)
        return u + 10**low / size * shape

    def _continued(self, origin: Array) -> Array:
        """Follow the path on which the origin's residual and the error in its boundary values shrink to nothing."""
        if not self._is_finite(origin):
            raise SolveError("the residual is not finite")
        unbalanced, drift = self.residual(origin), self._extension(self._equation.lift(self._q) - origin)
        u, done, step, slope = origin, 0.0, 0.25, drift
        for _ in range(MOST_LOAD_STEPS):
            step = min(step, 1 - done)
            try:
                new = self.solve(u + step * slope, (1 - done - step) * unbalanced, CONTINUATION_ITERATIONS)
            except SolveError:
                if (step := step / 4) < SHORTEST_LOAD_STEP:
                    break
                continue
            u, done, step, slope = new, done + step, 2 * step, (new - u) / step
            if done > 1 - 1e-12:
                return self._equation.lifted(self._q, u)
        raise SolveError("continuation in the load failed")


def first_guess(level: Level) -> Array:
    """The model's guess in the state's space. One scalar serves every component."""
    guess, parts, first = expression(level.context.problem.model.guess, level.mesh), [], 0  # type: ignore[arg-type]
    entries = [guess[index] for index in np.ndindex(guess.ufl_shape)] if guess.ufl_shape else None
    for part in level.state_space:
        own = [guess] * part.value_size if entries is None else entries[first : first + part.value_size]
        value = fd.as_tensor(np.array(own, dtype=object).reshape(part.value_shape)) if part.value_shape else own[0]
        parts.append(to_array(fd.Function(fd.FunctionSpace(level.mesh, part.ufl_element())).interpolate(value)))
        first += part.value_size
    return np.concatenate(parts)
