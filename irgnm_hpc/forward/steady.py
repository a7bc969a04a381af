"""The states of a stationary PDE A(q, u) = f, with the derivatives A_u and A_q. They are the rows of u."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import SolveError
from ..linalg.algebra import Operator, for_each, in_one_array, own_size
from ..linalg.linear import LinearSolver
from ..linalg.two_level import PlainLevel
from ..parallel import Array, reduced
from .by_parameter import OperatorDerivative
from .coupling import Coupling, SharedCoupling, coupling_for
from .level import Level
from .newton import NonlinearProblem
from .quantities import Linearised, Moment
from .responses import Responses, are_worthwhile, give_states
from .state import State

ADJOINTS_AT_ONCE = 64  # more make a block solve no faster


@dataclass(eq=False)
class Operators:
    """Those at one q that do not depend on the states. Each is set up by the first state that needs it."""

    plain: dict[int, PlainLevel] = field(default_factory=dict)  # on an enriched level, what its solves start from
    solvers: dict[int, LinearSolver] = field(default_factory=dict)  # of linear equations, by a group's first state
    responses: Responses | None = None


class SteadyState(State):
    """The PDE's operators at q and u, which need not satisfy it."""

    def __init__(
        self, level: Level, q: Array, u: Array, shared: Operators | None = None, same: "SteadyState | None" = None
    ) -> None:
        """It takes the others too from a state with the `same` q and u."""
        super().__init__(level, q, u)
        self._shared = shared or Operators()
        self._nonlinear: dict[int, LinearSolver] = same._nonlinear if same else {}
        self._couplings: list[tuple[list[int], Coupling]] = same._couplings if same else []

    @classmethod
    def solved(
        cls,
        level: Level,
        q: Array,
        guess: Array | None = None,
        *,
        persistent: bool = False,
        plain: dict[int, PlainLevel] | None = None,
    ) -> "SteadyState":
        shared = Operators(plain or {})
        if level.linear:
            return _solve_linear(level, q, guess, shared)
        rows = [None] * len(level.equations) if guess is None else lifted(level, q, guess)
        u = np.array([_solve_nonlinear(level, index, q, row, persistent) for index, row in enumerate(rows)])
        return cls(level, q, u, shared)

    @property
    def observed(self) -> Array:
        return self.level.observation(self.u)

    def _moments(self) -> list[Moment]:
        return [Moment(self.u)]

    def solvers(self) -> Iterator[tuple[list[int], LinearSolver]]:
        for group in self.level.groups:
            kept = self._shared.solvers if self.level.equations[first := group[0]].linear else self._nonlinear
            if first not in kept:
                kept[first] = self.level.solvers.at(first, self.q, self.u[first], self._shared.plain.get(first))
            yield group, kept[first]

    def as_plain_level(self, up: Operator) -> dict[int, PlainLevel]:
        """For the enriched state, into whose space `up` leads. Only a factorisation is cheap enough to serve."""
        solvers = self.solvers() if self.level.solvers.strategy.direct else ()
        return {group[0]: PlainLevel(up, solver.precondition) for group, solver in solvers}

    def at(self, u: Array) -> "SteadyState":
        """The operators at the same q and other states, sharing what does not depend on those."""
        return SteadyState(self.level, self.q, u, self._shared)

    def on(self, level: Level) -> "SteadyState":
        return SteadyState(level, self.q, self.u, self._shared, same=self)

    @cached_property
    def responses(self) -> Responses | None:
        """None if they are not worthwhile."""
        if not all(are_worthwhile(self.level, group) for group in self.level.groups):
            return None
        if self._shared.responses is None:
            self._shared.responses = Responses(self.level, [solver for _, solver in self.solvers()])
        return self._shared.responses

    @property
    def couplings(self) -> list[tuple[list[int], Coupling]]:
        """A_q, for each group of states."""
        level, few = self.level, self.level.solvers.few_products
        for group in level.groups[len(self._couplings) :]:
            equations = [level.equations[state] for state in group]
            self._couplings.append((group, coupling_for(equations, self.q, _of_group(self.u, group), few)))
        return self._couplings

    def apply(self, w: Array, *, transposed: bool = False) -> Array:
        """A_u w."""
        return self._joined(own.apply(_of_group(w, group), transposed=transposed) for group, own in self.solvers())

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The inverse of A_u, for a load on each state or for a batch of those."""
        groups, solvers = zip(*self.solvers(), strict=True)
        by_state = (loads if loads.ndim == 3 else loads[None]).swapaxes(0, 1)
        _, count, size = by_state.shape
        by_group = (_of_group(by_state, group).reshape(len(group) * count, size) for group in groups)
        pairs = zip(groups, LinearSolver.solve_each(solvers, by_group, transposed=transposed), strict=True)
        solutions = self._joined(own.reshape(len(group), count * size) for group, own in pairs)
        return solutions.reshape(by_state.shape).swapaxes(0, 1).reshape(loads.shape)

    def coupling(self, dq: Array) -> Array:
        """A_q dq."""
        return self._joined(coupling(dq) for _, coupling in self.couplings)

    def coupling_transposed(self, v: Array) -> Array:
        """The transpose of A_q, on the parameter's free degrees of freedom."""
        total = sum(coupling.transposed(_of_group(v, group)) for group, coupling in self.couplings)
        return np.where(self.level.parameter.fixed, 0.0, total)

    def linearised_state(self, dq: Array) -> Array:
        """w, the change of the states with q."""
        return self.solve(self.coupling(-dq))

    def observe(self, w: Array, dq: Array) -> Array:
        """The change of the residuals with the states, and with the offsets in dq."""
        return self.whitening(self.reading_slope * (self.observation(w) + self._direct(dq)))

    def observe_transposed(self, weights: Array) -> Array:
        """The transpose of `observe` as a map of the states."""
        return self.observation.transposed(self.by_readings(weights))

    def adjoint_of_readings(self, weights: Array) -> Array:
        """The transpose of A_u, solved for the sum of the linear readings with these weights."""
        if responses := self.responses:
            return self._joined(responses.adjoint_states(number, weights) for number in range(len(self.level.groups)))
        return self.solve(self.observation.transposed(weights), transposed=True)

    def adjoint_state(self, weights: Array) -> Array:
        """v, for the sum of the residuals with these weights."""
        return self.adjoint_of_readings(-self.by_readings(weights))

    def _linearised(self, dq: Array) -> tuple[Array, Array | None]:
        """With responses it goes group by group, so the states of all groups need not be in memory together."""
        if not (responses := self.responses):
            return for_each(self.observation, w := self.solve(for_each(self.coupling, -dq))), w
        numbered = list(enumerate(coupling for _, coupling in self.couplings))
        return for_each(lambda row: np.sum([responses.readings(n, own(row)) for n, own in numbered], 0), -dq), None

    def _adjoint(self, weights: Array) -> tuple[Array, Array | None]:
        if not (responses := self.responses):
            v = self.solve(for_each(self.observation.transposed, -weights), transposed=True)
            return for_each(self.coupling_transposed, v), v

        def gradient(row: Array) -> Array:
            pairs = enumerate(self.couplings)
            return np.sum([own.transposed(responses.adjoint_states(n, row)) for n, (_, own) in pairs], axis=0)

        return for_each(gradient, -weights), None

    @property
    def adjoint_count(self) -> int:
        return sum(len(self.level.context.plan.functionals_of(group)) for group in self.level.groups)

    def _rows(self) -> Array:
        """One adjoint solve for each functional; states that share an operator share those."""
        shared = [own.derivative for _, own in self.couplings if isinstance(own, SharedCoupling)]
        responses = self.responses if len(shared) == len(self.couplings) else None
        if responses and (factors := responses.combination()) is not None:
            return OperatorDerivative.combined(shared, -factors, responses.rows, self.u, responses.weights[0])
        rows = np.zeros((len(self.reading_slope), len(self.q)))
        for number, (_, coupling) in enumerate(self.couplings):
            for adjoints, weights in self._adjoints_of_functionals(number):
                coupling.subtract_combined(rows, adjoints, weights)
        return rows

    def gradients(self, state: int, functionals: Array) -> Array:
        """The derivatives by q of these linear functionals of one state, which are rows."""
        solver = next(own for group, own in self.solvers() if state in group)
        jacobian = self.level.equations[state].parameter_jacobian(self.q, self.u[state])
        return self.through_boundary(state, functionals) - jacobian.transposed(
            solver.solve(functionals, transposed=True)
        )

    def lifts(self, dq: Array) -> Array:
        """The change of the Dirichlet values with q, which the linearised states w leave out."""
        return np.array([equation.boundary.change(self.q, dq) for equation in self.level.equations])

    def through_boundary(self, state: int, functionals: Any) -> Any:
        """The derivatives by q of these rows, as far as they read that state's Dirichlet values."""
        factors = self.level.equations[state].boundary.factors(self.q)
        return sum(np.outer(reduced(self.level.comm, functionals @ slope), row) for slope, row in factors)

    @cached_property
    def linearised_quantities(self) -> Linearised | None:
        """A sensor beside an unknown Dirichlet value reads q itself."""
        own, size = super().linearised_quantities, self.u.shape[1]
        if not self.level.has_unknown_boundary:
            return own
        observation = own.observation if own else self.level.observation
        blocks = (observation.matrix[:, state * size : (state + 1) * size] for state in range(len(self.u)))
        direct = scipy.sparse.csr_array(sum(self.through_boundary(*block) for block in enumerate(blocks)))
        return Linearised(observation, own.direct + direct if own else direct)

    def _adjoints_of_functionals(self, number: int) -> Iterator[tuple[Array, scipy.sparse.csr_array]]:
        """For one of the groups, block by block, each with the readings' weights."""
        level, (group, solver) = self.level, list(self.solvers())[number]
        if self.responses:
            yield self.responses.by_group[number], self.responses.weights[number]
            return
        used = level.context.plan.functionals_of(group)
        room = level.context.rows_in_budget(level.state_dofs) // 4  # a solve holds four copies
        count = min(max(room, 1), ADJOINTS_AT_ONCE)
        for chosen in np.split(used, range(count, len(used), count)):
            adjoints = solver.solve(self.observation.functionals[chosen].toarray(), transposed=True)
            yield adjoints, level.context.plan.stacked(group, chosen)

    def cell_residuals(self, v: Array) -> Array:
        """Each cell's part of A(q, u)(v), summed over the states."""
        return np.sum([coupling.cell_residuals(_of_group(v, group)) for group, coupling in self.couplings], axis=0)

    def second_order(self, dq: Array, w: Array, v: Array) -> Array:
        """A_uu(w, .)(v) + A_qu(dq, .)(v)."""
        return self._joined(
            own.second_order(dq, _of_group(w, group), _of_group(v, group)) for group, own in self.couplings
        )

    @property
    def positive(self) -> bool:
        return all(solver.matrix.positive for _, solver in self.solvers())

    def equation_residuals(self) -> Array:
        """A(q, u) - f for each state."""
        result = self._joined(map(self._residuals_of_group, range(len(self.level.groups))))
        loads = self.level.observation.loads.tocoo()
        result[loads.row, loads.col] -= loads.data
        return admissible_loads(self.level, result)

    def _residuals_of_group(self, number: int) -> Array:
        """A linear equation that serves several states is assembled once."""
        group = self.level.groups[number]
        equations, u = [self.level.equations[state] for state in group], _of_group(self.u, group)
        if len(set(equations)) == len(group):
            return np.array([own.residual(self.q, row) for own, row in zip(equations, u, strict=True)])
        rows = list(self.solvers())[number][1].apply(u)
        for equation in dict.fromkeys(equations):
            members = [index for index, own in enumerate(equations) if own is equation]
            rest = equation.residual(self.q, u[members[0]]) - rows[members[0]]
            for index in members:
                rows[index] += rest
        return rows

    def _joined(self, by_group: Iterable[Array]) -> Array:
        """The rows of all groups, in the order of the states."""
        return in_one_array(zip(self.level.groups, by_group, strict=True), len(self.level.equations))


def _of_group(states: Array, group: list[int]) -> Array:
    if len(group) == len(states):
        return states
    in_a_row = group[-1] - group[0] + 1 == len(group)
    return states[group[0] : group[-1] + 1] if in_a_row else states[group]  # a slice spares a copy of many states


def admissible_loads(level: Level, loads: Array) -> Array:
    """Take out of the loads, in place, the reactions of the Dirichlet values and of a null space's constraint."""
    for state, (equation, load) in enumerate(zip(level.equations, loads, strict=True)):
        load[equation.fixed] = 0
        if (nullspace := level.nullspace(state)) is not None:
            load[:] = nullspace.compatible(load)
    return loads


def lifted(level: Level, q: Array, u: Array) -> Array:
    lifts = {own: own.lift(q) for own in dict.fromkeys(level.equations)}  # collective, so also where none is fixed
    if not any(equation.fixed.any() for equation in lifts):
        return u
    return np.array([np.where(own.fixed, lifts[own], row) for own, row in zip(level.equations, u, strict=True)])


def _solve_linear(level: Level, q: Array, guess: Array | None, shared: Operators) -> SteadyState:
    u = np.zeros((len(level.equations), own_size(level.state_space))) if guess is None else guess
    start = SteadyState(level, q, u, shared)
    if all(give_states(level, group, solver) for group, solver in start.solvers()):
        assert start.responses is not None
        return start.at(start.responses.states())
    start = start.at(lifted(level, q, u))
    return start.at(start.u - start.solve(start.equation_residuals()))


def _solve_nonlinear(level: Level, state: int, q: Array, guess: Array | None, persistent: bool) -> Array:
    if guess is not None:
        try:
            return NonlinearProblem(level, state, q).solve(guess)
        except SolveError:
            if not persistent:
                raise
    u = NonlinearProblem(level, state, q).solve_cold()
    return _solve_nonlinear(level, state, q, u, True) if level.pde.null_modes.drop_false(state, q, u) else u
