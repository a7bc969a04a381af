"""One problem on one mesh, at one polynomial degree."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd

from ..linalg.nullspace import Nullspace
from ..method.time_grid import TimeGrid
from ..parallel import reduced
from .context import Context
from .equation import Equation
from .experiments import Experiments
from .forms import Variables
from .observation import Observation
from .parameter import DiscreteParameter
from .pde import PDE
from .schedule import Schedule
from .solvers import Solvers


class Level:
    """The unknowns and the PDE on a mesh. An enriched level is one degree higher in state and parameter.

    In a time-dependent problem the equations are those of a stage of the `times`' steps. The stationary `initial`
    level has those of the initial state.
    """

    def __init__(
        self,
        context: Context,
        mesh: fd.MeshGeometry,
        times: TimeGrid | None = None,
        *,
        base: "Level | None" = None,
        checked: "Level | None" = None,
        parts: tuple[DiscreteParameter, Solvers] | None = None,
    ) -> None:
        """With a `base`, this is the enrichment of that level. With `checked`, it is the final check of that one.

        It makes its `parts` unless they are given, to be shared with another level.
        """
        plain = base or checked
        self.context, self.mesh, self.comm = context, mesh, mesh.comm
        self.times: TimeGrid | None = times or (plain.times if plain else context.first_times)
        self.parameter, self.solvers = parts or _new_parts(context, mesh, self.times, base, checked)
        self.pde, self.experiments = self.solvers.pde, self.solvers.pde.experiments
        self.state_space, self.evolves = self.experiments.space, self.experiments.evolves
        self.enriched = self.pde.role == "enriched"
        self.reference: Any = None  # the State at the prior, in difference imaging; solved by `State.reference`

    def in_context(self, context: Context) -> "Level":
        """The same equations and operators, for a context in which something has been found."""
        parameter = DiscreteParameter(context, self.mesh, self.enriched, self.parameter)
        level = Level(context, self.mesh, self.times, parts=(parameter, self.solvers))
        if "schedule" in vars(self) and context.plan is self.context.plan:
            level.schedule = self.schedule
        return level

    def with_times(self, times: TimeGrid | None) -> "Level":
        """The same equations and operators, for other time steps."""
        return Level(self.context, self.mesh, times, parts=(self.parameter, self.solvers))

    def planned(self, context: Context) -> "Level":
        """The same equations, for a context that has got its plan or its first time steps."""
        solvers = Solvers(PDE(context, self.experiments, self.pde.role), context.first_times)
        return Level(context, self.mesh, parts=(self.parameter, solvers))

    @cached_property
    def initial(self) -> "Level":
        context = replace(self.context, plan=self.pde.initial.context.plan, first_times=None)
        return Level(context, self.mesh, parts=(self.parameter, self.solvers.initial))

    @cached_property
    def schedule(self) -> Schedule:
        assert self.times is not None
        return Schedule(self.context.plan, self.times, self.context.problem.data.times, self.observation, self.groups)

    @property
    def equations(self) -> list[Equation]:
        return self.pde.equations

    @property
    def groups(self) -> list[list[int]]:
        return self.pde.groups

    @property
    def observation(self) -> Observation:
        return self.pde.observation

    def nullspace(self, state: int) -> Nullspace | None:
        return self.pde.null_modes.of(state)

    @property
    def distinct_equations(self) -> list[tuple[Variables, Equation]]:
        """With those of the initial state, and each with the variables that it is written in."""
        own = [(self.experiments.variables, equation) for equation in dict.fromkeys(self.equations)]
        return own + (self.initial.distinct_equations if self.evolves else [])

    @cached_property
    def linear(self) -> bool:
        return all(equation.linear for equation in self.equations)

    @property
    def driven(self) -> bool:
        """Whether anything but the plan's loads moves a state."""
        return any(equation.driven for equation in dict.fromkeys(self.equations))

    @property
    def has_unknown_boundary(self) -> bool:
        return any(equation.boundary.unknowns for equation in dict.fromkeys(self.equations))

    @property
    def state_dofs(self) -> int:
        return self.state_space.dim()

    @property
    def cell_count(self) -> int:
        return reduced(self.comm, int(self.mesh.cell_set.size))


def _new_parts(
    context: Context, mesh: fd.MeshGeometry, times: TimeGrid | None, base: Level | None, checked: Level | None
) -> tuple[DiscreteParameter, Solvers]:
    model, plain, enriched = context.problem.model, base or checked, base is not None
    space = model.state_space(mesh, model.degree + enriched)
    parameter = DiscreteParameter(context, mesh, enriched, plain.parameter if plain else None)
    quadrature_degree = (model.quadrature_degree or 2 * model.degree) + (2 if plain else 0)
    role = "enriched" if enriched else "check" if checked else "plain"
    pde = PDE(
        context, Experiments(context, parameter, space, quadrature_degree), role, base.pde.located if base else None
    )
    return parameter, Solvers(pde, times)
