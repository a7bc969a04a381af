"""The states at one parameter, and the linearised forward map T = F'(q) there.

The PDE is A(q, u) = f, with the derivatives A_u and A_q. Steps and estimators know it only through `State`: they
treat u as an array of rows that A_u couples in some way, whether those stand for experiments or for anything else.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np

from ..errors import SolveError
from ..linalg.algebra import own_size
from ..linalg.linear import LinearSolver
from ..parallel import Array
from .coupling import Coupling, coupling_for
from .level import Level
from .newton import NonlinearProblem


class State:
    """The PDE's operators at q and u, whose rows are the states. `solve_state` makes one that satisfies the PDE."""

    def __init__(self, level: Level, q: Array, u: Array, solvers: dict[int, LinearSolver] | None = None) -> None:
        self.level, self.q, self.u = level, q, u
        self._solvers = solvers or {}  # by the first state of each group

    @cached_property
    def anchor(self) -> Array:
        """What a step's penalty measures the distance from."""
        return self.level.parameter.prior

    @property
    def p(self) -> Array:
        return self.q - self.anchor

    def anchored_here(self) -> "State":
        """The same state, from which a step pays for its own length, as in the Levenberg-Marquardt method."""
        twin = copy(self)
        twin.anchor = self.q
        return twin

    @cached_property
    def readings(self) -> Array:
        """Before the nonlinear map."""
        return self.level.observation(self.u)

    @cached_property
    def prediction(self) -> Array:
        transform = self.level.context.transform
        return self.readings if transform is None else transform(self.readings)

    @cached_property
    def residuals(self) -> Array:
        """(F(q) - g) / sigma."""
        data = self.level.context.problem.data
        if data.reference is None:
            return (self.prediction - data.values) / data.sigma
        return (self.prediction - reference_state(self.level).prediction - (data.values - data.reference)) / data.sigma

    @cached_property
    def misfit(self) -> float:
        return self.level.context.discrepancy.value(self.residuals)

    @cached_property
    def reading_slope(self) -> Array:
        """The derivative of each residual by its linear reading."""
        context = self.level.context
        return (1.0 if context.transform is None else context.transform(self.readings, 1)) / context.problem.data.sigma

    @cached_property
    def reading_curvature(self) -> Array:
        """The second derivative of each residual by its linear reading."""
        context = self.level.context
        return (0.0 if context.transform is None else context.transform(self.readings, 2)) / context.problem.data.sigma

    def solvers(self) -> Iterator[tuple[list[int], LinearSolver]]:
        for group in self.level.groups:
            if group[0] not in self._solvers:
                self._solvers[group[0]] = self.level.state_solver(group[0], self.q, self.u[group[0]])
            yield group, self._solvers[group[0]]

    def at(self, u: Array) -> "State":
        """The operators at the same q and other states, sharing what does not depend on those."""
        equations = self.level.equations
        return State(self.level, self.q, u, {key: own for key, own in self._solvers.items() if equations[key].linear})

    @cached_property
    def couplings(self) -> list[tuple[list[int], Coupling]]:
        """A_q, for each group of states."""
        return [
            (group, coupling_for([self.level.equations[state] for state in group], self.q, self.u[group]))
            for group in self.level.groups
        ]

    def apply(self, w: Array, *, transposed: bool = False) -> Array:
        """A_u w."""
        result = np.empty_like(w)
        for group, solver in self.solvers():
            result[group] = solver.apply(w[group], transposed=transposed)
        return result

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The inverse of A_u."""
        result = np.empty_like(loads)
        for group, solver in self.solvers():
            result[group] = solver.solve(loads[group], transposed=transposed)
        return result

    def coupling(self, dq: Array) -> Array:
        """A_q dq."""
        result = np.empty_like(self.u)
        for group, coupling in self.couplings:
            result[group] = coupling(dq)
        return result

    def coupling_transposed(self, v: Array) -> Array:
        """The transpose of A_q, on the parameter's free degrees of freedom."""
        total = sum(coupling.transposed(v[group]) for group, coupling in self.couplings)
        return np.where(self.level.parameter.fixed, 0.0, total)

    def linearised_state(self, dq: Array) -> Array:
        """w, the change of the states with q."""
        return -self.solve(self.coupling(dq))

    def observe(self, w: Array) -> Array:
        """The change of the residuals with the states."""
        return self.reading_slope * self.level.observation(w)

    def observe_transposed(self, weights: Array) -> Array:
        """The transpose of `observe`."""
        return self.level.observation.transposed(self.reading_slope * weights)

    def adjoint_state(self, weights: Array) -> Array:
        """v, for the sum of the residuals with these weights."""
        return -self.solve(self.observe_transposed(weights), transposed=True)

    def derivative(self, dq: Array) -> Array:
        """T dq."""
        return self.observe(self.linearised_state(dq))

    def adjoint(self, weights: Array) -> Array:
        """T* weights."""
        return self.coupling_transposed(self.adjoint_state(weights))

    def cell_residuals(self, v: Array) -> Array:
        """Each cell's part of A(q, u)(v), summed over the states."""
        return np.sum([coupling.cell_residuals(v[group]) for group, coupling in self.couplings], axis=0)

    def second_order(self, dq: Array, w: Array, v: Array) -> Array:
        """A_uu(w, .)(v) + A_qu(dq, .)(v)."""
        result = np.empty_like(v)
        for group, coupling in self.couplings:
            result[group] = coupling.second_order(dq, w[group], v[group])
        return result

    @property
    def positive(self) -> bool:
        """Whether the diagonal of A_u is, as it is for a diffusion whose coefficient is."""
        return all(solver.positive for _, solver in self.solvers())

    def equation_residuals(self) -> Array:
        """A(q, u) - f for each state. A linear equation that serves several states is assembled once."""
        level, result = self.level, np.empty_like(self.u)
        for group in level.groups:
            first: dict[int, int] = {}
            for state in group:
                twin = first.setdefault(id(level.equations[state]), state)
                if twin == state:
                    result[state] = level.equations[state].residual(self.q, self.u[state])
                else:
                    solver = next(solver for members, solver in self.solvers() if members is group)
                    result[state] = result[twin] + solver.apply(self.u[state] - self.u[twin])
        return admissible_loads(level, result - level.observation.loads.toarray())


def admissible_loads(level: Level, loads: Array) -> Array:
    """Loads without the reactions of the Dirichlet values and of the constraint that removes a null space."""
    result = np.empty_like(loads)
    for state, equation in enumerate(level.equations):
        load, nullspace = np.where(equation.fixed, 0.0, loads[state]), level.nullspace(state)
        result[state] = load if nullspace is None else nullspace.compatible(load)
    return result


def lifted(level: Level, u: Array) -> Array:
    return np.array([equation.lifted(row) for equation, row in zip(level.equations, u, strict=True)])


def solve_state(level: Level, q: Array, guess: Array | None = None, *, persistent: bool = False) -> State:
    """Solve the PDE for every state. Raises SolveError where that fails.

    Newton's method for a nonlinear PDE looks for its own start if there is no `guess`, or if it is `persistent` and
    the guess leads nowhere.
    """
    if level.linear:
        u = lifted(level, np.zeros((len(level.equations), own_size(level.state_space))) if guess is None else guess)
        start = State(level, q, u)
        state = start.at(u - start.solve(start.equation_residuals()))
    else:
        rows = [None] * len(level.equations) if guess is None else lifted(level, guess)
        u = np.array([_solve_nonlinear(level, index, q, row, persistent) for index, row in enumerate(rows)])
        state = State(level, q, u)
    if not (np.isfinite(state.prediction).all() and np.isfinite(state.reading_slope).all()):
        raise SolveError("the observation's map is not finite at the computed state")
    return state


def _solve_nonlinear(level: Level, state: int, q: Array, guess: Array | None, persistent: bool) -> Array:
    if guess is not None:
        try:
            return NonlinearProblem(level, state, q).solve(guess)
        except SolveError:
            if not persistent:
                raise
    u = NonlinearProblem(level, state, q).solve_cold()
    return _solve_nonlinear(level, state, q, u, True) if level.drop_false_null_modes(state, q, u) else u


def reference_state(level: Level) -> State:
    """The state at the prior, which difference imaging subtracts."""
    if level.reference is None:
        level.reference = solve_state(level, level.parameter.prior)
    return level.reference
