"""One problem on one mesh, at one polynomial degree."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from ..linalg.algebra import Operator, own_size
from ..linalg.costs import BLOCK_STATES, DIRECT_LIMIT, ENRICHED_DIRECT_LIMIT, FEW_RANKS, Workload
from ..linalg.linear import LinearSolver
from ..linalg.nullspace import Nullspace
from ..linalg.points import Located, locate
from ..linalg.strategy import Strategy
from ..linalg.teams import FACTOR_NUMBERS, Teams, team_count
from ..linalg.transfer import between_degrees
from ..linalg.two_level import PlainLevel
from ..method.time_grid import TimeGrid
from ..parallel import Array, reduced
from ..problem.arguments import arguments_of, given
from .context import Context
from .coupling import MANY_STATES
from .equation import Equation
from .forms import Variables, model_parameter, on_mesh, projection_form, residual_form
from .null_modes import admissible, annihilated, candidate_modes, is_rotation, spanned_by
from .observation import Observation
from .parameter import DiscreteParameter
from .schedule import Schedule
from .stage import StageEquation

PROBED_STATES = (0.37, 1e3, 1e6)  # no special number, in small, middling and large units
# The loads that a matrix is expected to serve: for each state, and for the readings. Beyond those SLEPc takes over.
SOLVES_IN_A_STEP, MOST_ADJOINTS = 10, 500
MULTIGRID_TOLERANCE = {
    "plain": 1e-10,
    "check": 1e-8,
    "enriched": 1e-6,
}  # steps amplify errors; estimates need few digits


class Level:
    """The spaces and operators on a mesh. An `enriched` level is one degree higher in state and parameter.

    In a time-dependent problem the equations are those of a stage of the `times`' steps. A stationary twin, the
    `initial` level, has those of the initial state.
    """

    def __init__(
        self,
        context: Context,
        mesh: fd.MeshGeometry,
        times: TimeGrid | None = None,
        *,
        base: "Level | None" = None,
        checked: "Level | None" = None,
    ) -> None:
        """With a `base`, this is the enrichment of that level. With `checked`, it is the final check of that one."""
        problem, plain = context.problem, base or checked
        self.context, self.mesh, self.comm, self.enriched = context, mesh, mesh.comm, base is not None
        self.role = "enriched" if self.enriched else "plain" if checked is None else "check"
        self.degree = problem.model.degree + self.enriched
        self.state_space = problem.model.state_space(mesh, self.degree)
        self.parameter: DiscreteParameter = DiscreteParameter(
            context, mesh, self.enriched, plain.parameter if plain else None
        )
        self.times: TimeGrid | None = times or (plain.times if plain else context.first_times)
        self.at_start = False
        self._forget_equations()
        if base is not None:
            self.located = base.located

    def _forget_equations(self) -> None:
        self.variables = Variables(self.parameter, self.state_space)
        self._equations: dict[int, Equation] = {}
        self._nullspaces: dict[int, Nullspace | None] = {}
        self._constant_solvers: dict[int, LinearSolver] = {}
        self.reference: Any = None  # the State at the prior, in difference imaging; made by `State.reference`
        self.steppers: dict[int, Any] = {}  # by group, those that do not depend on q
        for name in ("equations", "groups", "linear", "observation", "_options"):
            vars(self).pop(name, None)

    def in_context(self, context: Context) -> "Level":
        """The same equations and operators, for a context in which something has been found."""
        twin = copy(self)
        twin.context, twin.parameter, twin.reference = context, self.parameter.in_context(context), None
        vars(twin).pop("initial", None)
        return twin

    def with_times(self, times: TimeGrid | None) -> "Level":
        """The same equations and operators, for other time steps."""
        twin = copy(self)
        twin.times, twin.reference = times, None
        vars(twin).pop("schedule", None)
        return twin

    @cached_property
    def initial(self) -> "Level":
        twin, context = self.with_times(None), self.context
        twin.at_start = True
        twin.context = replace(context, plan=context.plan and context.plan.at_start(context.problem.starts_steady))
        twin._forget_equations()
        vars(twin).pop("strategy", None)
        return twin

    @cached_property
    def schedule(self) -> Schedule:
        assert self.times is not None
        return Schedule(self.context.plan, self.times, self.context.problem.data.times, self.observation, self.groups)

    @property
    def evolves(self) -> bool:
        return self.context.problem.time_dependent and not self.at_start

    @property
    def distinct_equations(self) -> list[tuple[Variables, Equation]]:
        """With those of the initial state, and each with the variables that it is written in."""
        own = [(self.variables, equation) for equation in dict.fromkeys(self.equations)]
        return own + (self.initial.distinct_equations if self.evolves else [])

    @property
    def state_dofs(self) -> int:
        return self.state_space.dim()

    @property
    def cell_count(self) -> int:
        return reduced(self.comm, int(self.mesh.cell_set.size))

    @property
    def few_products(self) -> bool:
        """Whether each state's operators serve only a few solves and products, so that setting them up is the cost."""
        return not self.evolves and (self.role == "check" or (self.enriched and self.context.quadratic))

    def rows_in_budget(self, length: int) -> int:
        """How many distributed vectors of this global length fit into one dense block."""
        return max(int(self.context.solver.memory_mb * 2**20 / 8 / (length / self.comm.size)), 1)

    @cached_property
    def linear(self) -> bool:
        return all(equation.linear for equation in self.equations)

    @property
    def driven(self) -> bool:
        """Whether anything but the plan's loads moves a state."""
        return any(equation.driven for equation in dict.fromkeys(self.equations))

    @cached_property
    def located(self) -> Located | None:
        points = self.context.plan.points
        return locate(self.mesh, points) if len(points) else None

    @cached_property
    def observation(self) -> Observation:
        return Observation(self.context.plan, self.state_space, self.located)

    @cached_property
    def strategy(self) -> Strategy:
        make_space = partial(self.context.problem.model.state_space, self.mesh)
        return self.strategy_for("pde_" if self.role == "plain" else f"{self.role}_", self.state_space, make_space)

    def equation(self, experiment: int) -> Equation:
        if experiment not in self._equations:
            problem, x = self.context.problem, self.variables
            own, q = problem.experiments[experiment], model_parameter(self.context, x)
            if self.at_start and not problem.starts_steady:
                form = projection_form(problem.initial, x, q)
            else:
                form = residual_form(problem.model, x, q, {**self._options, **self._on_mesh(own.options)})
            degree = (problem.model.quadrature_degree or 2 * problem.model.degree) + 2 * (self.role != "plain")
            self._equations[experiment] = (StageEquation if self.evolves else Equation)(
                form, x, self.dirichlet(experiment), degree
            )
        return self._equations[experiment]

    def dirichlet(self, experiment: int) -> dict[Any, Any]:
        problem = self.context.problem
        values = {**problem.dirichlet, **problem.experiments[experiment].dirichlet}
        return {tag: self.at_own_time(value) for tag, value in values.items()}

    def at_own_time(self, field: Any) -> Any:
        """A function of x and t as one of x, at whatever time the variables hold."""
        return given(field, t=self.variables.t) if self.context.problem.time_dependent else field

    @cached_property
    def equations(self) -> list[Equation]:
        """The equation of each state."""
        return [self.equation(experiment) for experiment in self.context.plan.experiments]

    @cached_property
    def groups(self) -> list[list[int]]:
        """The states, grouped so that each group shares one operator A_u and its factorisation."""
        if len(self.equations) == 1:
            return [[0]]
        groups: list[list[int]] = []
        homes: dict[Equation, list[int]] = {}
        for state, equation in enumerate(self.equations):
            twins = (group for group in groups if self._same_operator(self.equations[group[0]], equation))
            group = homes.get(equation) or next(twins, None)
            if group is None:
                groups.append(group := [])
            group.append(state)
            if equation.linear:
                homes[equation] = group
        return groups

    def nullspace(self, state: int) -> Nullspace | None:
        experiment = self.context.plan.experiments[state]
        if experiment not in self._nullspaces:
            if (key := (experiment, self.at_start)) not in self.context.null_modes:
                self.context.null_modes[key] = self._find_null_modes(self.equations[state])
            modes = self.context.null_modes[key]
            space = self.state_space
            self._nullspaces[experiment] = spanned_by(space, candidate_modes(space)[modes]) if modes else None
        return self._nullspaces[experiment]

    def drop_false_null_modes(self, state: int, q: Array, u: Array) -> bool:
        """Hold the modes against the Jacobian at a real state. Tells whether the PDE turns out to fix a constant.

        Rotations are not asked: under a load they are null vectors only to first order.
        """
        if self.nullspace(state) is None:
            return False
        experiment, equation = self.context.plan.experiments[state], self.equations[state]
        modes, assumed = candidate_modes(self.state_space), self.context.null_modes[experiment, self.at_start]
        real = annihilated(modes, assumed, equation.state_jacobian(q, u), equation.fixed, self.comm)
        if all(index in real or is_rotation(modes[index], self.comm) for index in assumed):
            return False
        self.context.null_modes[experiment, self.at_start] = real
        del self._nullspaces[experiment]
        return True

    def state_solver(self, state: int, q: Array, u: Array, plain: PlainLevel | None = None) -> LinearSolver:
        """A_u at (q, u). Where it depends on neither, one factorisation serves the level."""
        if state in self._constant_solvers:
            return self._constant_solvers[state]
        equation = self.equations[state]
        solver = self.solver_for(state, equation.state_jacobian(q, u), plain)
        if equation.linear and not equation.operator_has_parameter:
            self._constant_solvers[state] = solver
        return solver

    def solver_for(self, state: int, matrix: Operator, plain: PlainLevel | None = None) -> LinearSolver:
        """Under this state's boundary conditions. It takes the matrix over."""
        self.context.ledger.count("operators")
        count = partial(self.context.ledger.count, self.role)
        return LinearSolver(matrix, self.equations[state].fixed, self.strategy, self.nullspace(state), count, plain)

    @cached_property
    def _options(self) -> dict[str, Any]:
        problem = self.context.problem
        in_time = {name: getattr(self.variables, name) for name in ("u_t", "t") if problem.time_dependent}
        taken = arguments_of(problem.model.residual)
        return {name: own for name, own in in_time.items() if name in taken} | self._on_mesh(problem.model.options)

    def _on_mesh(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {key: on_mesh(self.at_own_time(value), self.mesh) for key, value in options.items()}

    def _same_operator(self, first: Equation, second: Equation) -> bool:
        one, other = first.state_form, second.state_form
        return (
            first.linear
            and one.signature() == other.signature()
            and list(map(id, _terminals(one))) == list(map(id, _terminals(other)))
            and not reduced(self.comm, np.count_nonzero(first.fixed != second.fixed))
        )

    def _find_null_modes(self, equation: Equation) -> list[int]:
        modes = candidate_modes(self.state_space)
        possible = admissible(modes, equation.fixed, self.comm)
        if not possible:
            return []
        probed = False
        # At q = 0 or u = 0, terms such as q u or u^4 vanish by accident. Units decide how large u must be to show them.
        for size in PROBED_STATES[: 1 if equation.linear else None]:
            for matrix in equation.null_tests(self.parameter.prior + PROBED_STATES[0], np.full(modes.shape[1], size)):
                if np.isfinite(matrix.matrix.norm()):
                    possible, probed = annihilated(modes, possible, matrix, equation.fixed, self.comm), True
        return possible if probed else []

    def strategy_for(self, prefix: str, space: Any, make_space: Any) -> Strategy:
        """How to solve in `space`, which `make_space(degree)` gives at other degrees."""
        choice, dimension, warn = self.context.solver.pde, self.mesh.geometric_dimension, self.context.ledger.warn
        possible = choice != "direct" and len(space) == 1 and space.ufl_element().family() == "Lagrange"
        teams = self._teams_for(space)
        if not (possible and (choice == "multigrid" or self._outgrows_factors(space, teams.count if teams else 1))):
            return Strategy(prefix, dimension, warn=warn, teams=teams)

        @cache
        def from_linear() -> Operator:
            return between_degrees(make_space(1), space)

        modes = cache(lambda: candidate_modes(make_space(1))) if space.block_size > 1 else None
        return Strategy(prefix, dimension, from_linear, MULTIGRID_TOLERANCE[self.role], warn, modes, teams)

    def _outgrows_factors(self, space: Any, teams: int) -> bool:
        """Whether a factorisation would be too large, or too slow on a team's ranks for the loads that it serves."""
        plan, size = self.context.plan, space.dim()
        few_loads = self.few_products and len(plan.experiments) < MANY_STATES
        limit = (ENRICHED_DIRECT_LIMIT if few_loads else DIRECT_LIMIT)[self.mesh.geometric_dimension]
        if plan is None or (size <= limit and self.comm.size <= FEW_RANKS):
            return size > limit
        group = max(self.groups, key=len)
        if size > limit * (2 if self.role == "plain" and len(group) >= BLOCK_STATES else 1):
            return True
        loads = 2 * len(group)
        if not self.few_products:
            loads = SOLVES_IN_A_STEP * len(group) + min(len(plan.functionals_of(group)), MOST_ADJOINTS)
        workload = Workload.of(space, loads * (len(self.times or ()) if self.evolves else 1))
        return workload.in_teams(teams).favours_multigrid

    def _teams_for(self, space: Any) -> Teams | None:
        """None if all ranks work on each solve. Each team may come to hold a copy of every operator."""
        plan, count = self.context.plan, self.context.solver.teams
        if self.comm.size == 1 or plan is None:
            return None
        asked = count is not None
        if count is None:
            loads = max(plan.loads.shape) if self.role == "plain" else len(plan.experiments)  # adjoints, or states
            numbers = len(self.groups) * space.dim() * FACTOR_NUMBERS[self.mesh.geometric_dimension]
            count = min(team_count(self.comm.size, space.dim(), loads), self.rows_in_budget(numbers))
        return Teams(self.comm, min(count, self.comm.size), own_size(space), always=asked) if count > 1 else None


def _terminals(form: Any) -> list[Any]:
    return [*form.coefficients(), *fd.tsfc_interface.extract_firedrake_constants(form)]
