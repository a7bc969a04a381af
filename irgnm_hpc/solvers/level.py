"""One problem on one mesh, at one polynomial degree."""

from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..method.history import History
from ..method.settings import Solver
from ..parallel import Array, reduced
from ..problem.fields import Field, domain_size, nodal_values
from ..problem.loss import Loss, TrimmedSquares
from ..problem.model import scalar_space
from ..problem.penalty import Penalty
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from ..problem.survey import Survey
from .algebra import Operator, to_array, to_function
from .equation import Equation, Variables, on_mesh, residual_form
from .ledger import Ledger
from .linear import DIRECT_LIMIT, ENRICHED_DIRECT_LIMIT, LinearSolver, Strategy
from .nullspace import Nullspace, admissible, annihilated, candidate_modes, is_rotation
from .observation import Observation
from .offset import extremes, jumps_on_mesh_lines, one_sided
from .points import Located, locate
from .regulariser import Domain, Regulariser
from .transfer import between_degrees, between_meshes

PROBED_STATES = (0.37, 1e3, 1e6)


@dataclass
class Setup:
    """What all levels of a run share. `discrepancy` is the misfit that band and stop use: I2, I3 and I4."""

    problem: Problem
    solver: Solver
    history: History
    trimmed: bool = False
    survey: Survey = field(init=False)
    null_modes: dict[int, list[int]] = field(default_factory=dict)  # by experiment, among the candidates

    def __post_init__(self) -> None:
        problem = self.problem
        self.ledger = Ledger(self.history)
        self.loss = Loss(problem.misfit)
        self.trimmed = self.trimmed and not self.loss.quadratic
        self.discrepancy = TrimmedSquares(len(problem.data)) if self.trimmed else self.loss
        self.transform = None if problem.data.transform is None else Pointwise(problem.data.transform)
        self.length = problem.penalty.length or domain_size(problem.mesh) / 10
        self.quadratic = problem.penalty.quadratic and self.loss.quadratic and not problem.parameter.bounded

    @property
    def prior(self) -> Field:
        prior = self.problem.parameter.prior
        return (self.history.fitted_prior or 0.0) if isinstance(prior, str) else prior

    @cached_property
    def prior_jumps(self) -> bool:
        return jumps_on_mesh_lines(self.prior, self.problem.mesh)

    def warn(self, message: str) -> None:
        if message not in self.history.warnings:
            self.history.warnings.append(message)

    @property
    def smoothing(self) -> float:
        return self.problem.penalty.smoothing or self.history.smoothing or 1.0


class Level:
    """The spaces and operators on a mesh. An `enriched` level is one degree higher in state and parameter."""

    def __init__(
        self, setup: Setup, mesh: fd.MeshGeometry, *, base: "Level | None" = None, checked: "Level | None" = None
    ) -> None:
        """With a `base`, this is the enrichment of that level. With `checked`, it is the final check of that one."""
        problem = setup.problem
        self.setup, self.mesh, self.comm, self.enriched = setup, mesh, mesh.comm, base is not None
        self.role = "enriched" if self.enriched else "plain" if checked is None else "check"
        self.degree = problem.model.degree + self.enriched
        self.state_space = problem.model.state_space(mesh, self.degree)
        self.parameter_space = fd.FunctionSpace(mesh, "CG", problem.parameter.degree + self.enriched)
        self.domain = Domain(self.parameter_space, problem.parameter.boundary)
        self.variables = Variables(self.parameter_space, self.state_space)
        self._equations: dict[int, Equation] = {}
        self._nullspaces: dict[int, Nullspace | None] = {}
        self._constant_solvers: dict[int, LinearSolver] = {}
        self.reference: Any = None  # the State at the prior, in difference imaging; made by `state.reference_state`
        if base is not None:
            self.located, self.offset = base.located, base.offset
        if checked is not None:
            self.offset = None if checked.offset is None else self._carried(checked.offset)

    @property
    def state_dofs(self) -> int:
        return self.state_space.dim()

    @cached_property
    def linear(self) -> bool:
        return all(equation.linear for equation in self.equations)

    @cached_property
    def offset(self) -> fd.Function | None:
        """The prior, if it jumps along mesh lines. The model's parameter is then q plus this."""
        setup = self.setup
        return one_sided(setup.prior, self.mesh, setup.problem.parameter.degree) if setup.prior_jumps else None

    @cached_property
    def prior(self) -> Array:
        """The q at which the penalty is least."""
        return self.nodal(self.setup.prior if self.offset is None else 0.0) + self.setup.history.prior_shift

    @property
    def start(self) -> Array:
        start = self.setup.problem.parameter.start
        return self.prior if start is None else np.where(self.domain.fixed, self.prior, self._less_offset(start))

    @cached_property
    def bounds(self) -> tuple[Array | None, Array | None]:
        """The lower and the upper bound on q at each node."""
        parameter = self.setup.problem.parameter
        least = most = self.nodal(0.0)
        if self.offset is not None and parameter.bounded:
            least, most = extremes(self.offset, self.parameter_space.ufl_element().degree())
        lower = None if parameter.lower is None else parameter.lower - least
        upper = None if parameter.upper is None else parameter.upper - most
        if lower is not None and upper is not None and reduced(self.comm, np.count_nonzero(lower >= upper)):
            raise InputError("parameter.prior jumps by more than the bounds are apart. Widen them, or correct it.")
        return lower, upper

    def answer(self, q: Array) -> fd.Function:
        """The model's parameter for this q."""
        function = to_function(self.parameter_space, q, "parameter")
        if self.offset is None:
            return function
        return fd.Function(self._broken_space(self.mesh), name="parameter").interpolate(function + self.offset)

    def unknown_in(self, answer: fd.Function) -> Array:
        """Undo `answer`. Format 1 stored a continuous function even where the prior jumps."""
        if self.offset is None:
            return to_array(answer)
        continuous = answer.ufl_element().family() == "Lagrange"
        return self._less_offset(answer) if continuous else self.nodal(answer - self.offset)

    def _less_offset(self, field: Field) -> Array:
        return self.nodal(field) - (0.0 if self.offset is None else self.nodal(self.setup.prior))

    def _broken_space(self, mesh: fd.MeshGeometry) -> Any:
        """Its nodes lie inside the cells, so each belongs to one cell of a coarser mesh."""
        return fd.FunctionSpace(mesh, "DG", self.setup.problem.parameter.degree, variant="spectral")

    def _carried(self, offset: fd.Function) -> fd.Function:
        source, target = self._broken_space(offset.function_space().mesh()), self._broken_space(self.mesh)
        return to_function(target, between_meshes(source, target)(to_array(fd.Function(source).interpolate(offset))))

    def nodal(self, field: Field) -> Array:
        return nodal_values(field, self.parameter_space)

    @cached_property
    def located(self) -> Located | None:
        points = self.setup.survey.points
        return locate(self.mesh, points) if len(points) else None

    @cached_property
    def observation(self) -> Observation:
        return Observation(self.setup.survey, self.state_space, self.located)

    @cached_property
    def regulariser(self) -> Regulariser:
        return self._regulariser(self.setup.problem.penalty, self.setup.length)

    def h1_metric(self, length: float) -> LinearSolver:
        """The Hessian of the h1 penalty with this length, whatever the problem's own penalty."""
        return self._regulariser(Penalty("h1"), length).hessian(self.prior).solver

    def _regulariser(self, penalty: Penalty, length: float) -> Regulariser:
        strategy = self._strategy("penalty_", self.parameter_space, partial(scalar_space, self.mesh))
        return Regulariser(penalty, self.domain, length, self.setup.smoothing, strategy)

    @cached_property
    def strategy(self) -> Strategy:
        make_space = partial(self.setup.problem.model.state_space, self.mesh)
        return self._strategy("pde_" if self.role == "plain" else f"{self.role}_", self.state_space, make_space)

    def equation(self, experiment: int) -> Equation:
        if experiment not in self._equations:
            problem, x = self.setup.problem, self.variables
            own = problem.experiments[experiment]
            options = {**self._options, **{key: on_mesh(value, self.mesh) for key, value in own.options.items()}}
            form = residual_form(problem.model, x, options, self.offset)
            degree = (problem.model.quadrature_degree or 2 * problem.model.degree) + 2 * (self.role != "plain")
            self._equations[experiment] = Equation(form, x, {**problem.dirichlet, **own.dirichlet}, degree)
        return self._equations[experiment]

    @cached_property
    def equations(self) -> list[Equation]:
        """The equation of each state."""
        return [self.equation(experiment) for experiment in self.setup.survey.experiments]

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
        experiment = self.setup.survey.experiments[state]
        if experiment not in self._nullspaces:
            if experiment not in self.setup.null_modes:
                self.setup.null_modes[experiment] = self._find_null_modes(self.equations[state])
            modes = self.setup.null_modes[experiment]
            space = self.state_space
            self._nullspaces[experiment] = Nullspace(space, candidate_modes(space)[modes]) if modes else None
        return self._nullspaces[experiment]

    def drop_false_null_modes(self, state: int, q: Array, u: Array) -> bool:
        """Hold the modes against the Jacobian at a real state. Tells whether the PDE turns out to fix a constant.

        Rotations are not asked: under a load they are null vectors only to first order.
        """
        if self.nullspace(state) is None:
            return False
        experiment, equation = self.setup.survey.experiments[state], self.equations[state]
        modes, assumed = candidate_modes(self.state_space), self.setup.null_modes[experiment]
        real = annihilated(modes, assumed, equation.state_jacobian(q, u), equation.fixed, self.comm)
        if all(index in real or is_rotation(modes[index], self.comm) for index in assumed):
            return False
        self.setup.null_modes[experiment] = real
        del self._nullspaces[experiment]
        return True

    def state_solver(self, state: int, q: Array, u: Array) -> LinearSolver:
        """A_u at (q, u). Where it depends on neither, one factorisation serves the level."""
        if state in self._constant_solvers:
            return self._constant_solvers[state]
        equation = self.equations[state]
        count = partial(self.setup.ledger.count, self.role)
        solver = LinearSolver(
            equation.state_jacobian(q, u), equation.fixed, self.strategy, self.nullspace(state), count
        )
        self.setup.ledger.count("operators")
        if equation.linear and self.variables.q not in equation.state_form.coefficients():
            self._constant_solvers[state] = solver
        return solver

    @cached_property
    def _options(self) -> dict[str, Any]:
        return {key: on_mesh(value, self.mesh) for key, value in self.setup.problem.model.options.items()}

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
            jacobian = equation.state_jacobian(self.prior + 0.37, np.full(len(equation.fixed), size))
            if np.isfinite(jacobian.matrix.norm()):
                possible, probed = annihilated(modes, possible, jacobian, equation.fixed, self.comm), True
        return possible if probed else []

    def _strategy(self, prefix: str, space: Any, make_space: Any) -> Strategy:
        choice, dimension = self.setup.solver.pde, self.mesh.geometric_dimension
        few_loads = self.role == "check" or (self.enriched and self.setup.quadratic)
        limit = (ENRICHED_DIRECT_LIMIT if few_loads else DIRECT_LIMIT)[dimension]
        large = choice == "multigrid" or (choice == "auto" and space.dim() > limit)
        if not (large and len(space) == 1 and space.ufl_element().family() == "Lagrange"):
            return Strategy(prefix, dimension, warn=self.setup.warn)

        @cache
        def from_linear() -> Operator:
            return between_degrees(make_space(1), space)

        return Strategy(prefix, dimension, from_linear, 1e-6 if self.enriched else 1e-10, self.setup.warn)


def _terminals(form: Any) -> list[Any]:
    return [*form.coefficients(), *fd.tsfc_interface.extract_firedrake_constants(form)]
