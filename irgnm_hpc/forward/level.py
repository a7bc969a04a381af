"""One problem on one mesh, at one polynomial degree."""

from copy import copy
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from ..linalg.algebra import Operator
from ..linalg.linear import DIRECT_LIMIT, ENRICHED_DIRECT_LIMIT, LinearSolver, Strategy
from ..linalg.nullspace import Nullspace, admissible, annihilated, candidate_modes, is_rotation
from ..linalg.points import Located, locate
from ..linalg.transfer import between_degrees
from ..linalg.two_level import PlainLevel
from ..parallel import Array, reduced
from .context import Context
from .coupling import MANY_STATES
from .equation import Equation, Variables, on_mesh, residual_form
from .observation import Observation
from .parameter import DiscreteParameter

PROBED_STATES = (0.37, 1e3, 1e6)  # no special number, in small, middling and large units
MULTIGRID_TOLERANCE = {
    "plain": 1e-10,
    "check": 1e-8,
    "enriched": 1e-6,
}  # steps amplify errors; estimates need few digits


class Level:
    """The spaces and operators on a mesh. An `enriched` level is one degree higher in state and parameter."""

    def __init__(
        self, context: Context, mesh: fd.MeshGeometry, *, base: "Level | None" = None, checked: "Level | None" = None
    ) -> None:
        """With a `base`, this is the enrichment of that level. With `checked`, it is the final check of that one."""
        problem, plain = context.problem, base or checked
        self.context, self.mesh, self.comm, self.enriched = context, mesh, mesh.comm, base is not None
        self.role = "enriched" if self.enriched else "plain" if checked is None else "check"
        self.degree = problem.model.degree + self.enriched
        self.state_space = problem.model.state_space(mesh, self.degree)
        degree = problem.parameter.degree + self.enriched
        self.parameter: DiscreteParameter = DiscreteParameter(context, mesh, degree, plain.parameter if plain else None)
        self.variables = Variables(self.parameter.space, self.state_space)
        self._equations: dict[int, Equation] = {}
        self._nullspaces: dict[int, Nullspace | None] = {}
        self._constant_solvers: dict[int, LinearSolver] = {}
        self.reference: Any = None  # the State at the prior, in difference imaging; made by `state.reference_state`
        if base is not None:
            self.located = base.located

    def in_context(self, context: Context) -> "Level":
        """The same equations and operators, for a context in which something has been found."""
        twin = copy(self)
        twin.context, twin.parameter, twin.reference = context, self.parameter.in_context(context), None
        return twin

    @property
    def state_dofs(self) -> int:
        return self.state_space.dim()

    @property
    def cell_count(self) -> int:
        return reduced(self.comm, int(self.mesh.cell_set.size))

    @property
    def few_products(self) -> bool:
        """Whether each state's operators serve only a few solves and products, so that setting them up is the cost."""
        return self.role == "check" or (self.enriched and self.context.quadratic)

    def rows_in_budget(self, length: int) -> int:
        """How many distributed vectors of this global length fit into one dense block."""
        return max(int(self.context.solver.memory_mb * 2**20 / 8 / (length / self.comm.size)), 1)

    @cached_property
    def linear(self) -> bool:
        return all(equation.linear for equation in self.equations)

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
            own = problem.experiments[experiment]
            options = {**self._options, **{key: on_mesh(value, self.mesh) for key, value in own.options.items()}}
            form = residual_form(problem.model, x, options, self.parameter.offset)
            degree = (problem.model.quadrature_degree or 2 * problem.model.degree) + 2 * (self.role != "plain")
            self._equations[experiment] = Equation(form, x, {**problem.dirichlet, **own.dirichlet}, degree)
        return self._equations[experiment]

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
        for state, equation in enumerate(self.equations):
            twins = (group for group in groups if self._same_operator(self.equations[group[0]], equation))
            group = next(twins, None)
            if group is None:
                groups.append(group := [])
            group.append(state)
        return groups

    def nullspace(self, state: int) -> Nullspace | None:
        experiment = self.context.plan.experiments[state]
        if experiment not in self._nullspaces:
            if experiment not in self.context.null_modes:
                self.context.null_modes[experiment] = self._find_null_modes(self.equations[state])
            modes = self.context.null_modes[experiment]
            space = self.state_space
            self._nullspaces[experiment] = Nullspace(space, candidate_modes(space)[modes]) if modes else None
        return self._nullspaces[experiment]

    def drop_false_null_modes(self, state: int, q: Array, u: Array) -> bool:
        """Hold the modes against the Jacobian at a real state. Tells whether the PDE turns out to fix a constant.

        Rotations are not asked: under a load they are null vectors only to first order.
        """
        if self.nullspace(state) is None:
            return False
        experiment, equation = self.context.plan.experiments[state], self.equations[state]
        modes, assumed = candidate_modes(self.state_space), self.context.null_modes[experiment]
        real = annihilated(modes, assumed, equation.state_jacobian(q, u), equation.fixed, self.comm)
        if all(index in real or is_rotation(modes[index], self.comm) for index in assumed):
            return False
        self.context.null_modes[experiment] = real
        del self._nullspaces[experiment]
        return True

    def state_solver(self, state: int, q: Array, u: Array, plain: PlainLevel | None = None) -> LinearSolver:
        """A_u at (q, u). Where it depends on neither, one factorisation serves the level."""
        if state in self._constant_solvers:
            return self._constant_solvers[state]
        equation = self.equations[state]
        count = partial(self.context.ledger.count, self.role)
        solver = LinearSolver(
            equation.state_jacobian(q, u), equation.fixed, self.strategy, self.nullspace(state), count, plain
        )
        self.context.ledger.count("operators")
        if equation.linear and self.variables.q not in equation.state_form.coefficients():
            self._constant_solvers[state] = solver
        return solver

    @cached_property
    def _options(self) -> dict[str, Any]:
        return {key: on_mesh(value, self.mesh) for key, value in self.context.problem.model.options.items()}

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
            jacobian = equation.state_jacobian(
                self.parameter.prior + PROBED_STATES[0], np.full(len(equation.fixed), size)
            )
            if np.isfinite(jacobian.matrix.norm()):
                possible, probed = annihilated(modes, possible, jacobian, equation.fixed, self.comm), True
        return possible if probed else []

    def strategy_for(self, prefix: str, space: Any, make_space: Any) -> Strategy:
        """How to solve in `space`, which `make_space(degree)` gives at other degrees."""
        choice, dimension = self.context.solver.pde, self.mesh.geometric_dimension
        few_loads = self.few_products and len(self.context.plan.experiments) < MANY_STATES
        limit = (ENRICHED_DIRECT_LIMIT if few_loads else DIRECT_LIMIT)[dimension]
        large = choice == "multigrid" or (choice == "auto" and space.dim() > limit)
        if not (large and len(space) == 1 and space.ufl_element().family() == "Lagrange"):
            return Strategy(prefix, dimension, warn=self.context.ledger.warn)

        @cache
        def from_linear() -> Operator:
            return between_degrees(make_space(1), space)

        return Strategy(prefix, dimension, from_linear, MULTIGRID_TOLERANCE[self.role], self.context.ledger.warn)


def _terminals(form: Any) -> list[Any]:
    return [*form.coefficients(), *fd.tsfc_interface.extract_firedrake_constants(form)]
