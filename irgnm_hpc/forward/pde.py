"""The states that a plan of observations needs on one mesh: their equations, and the matrix that reads them."""

from dataclasses import replace
from functools import cached_property

from ..linalg.points import Located, locate
from .context import Context
from .equation import Equation
from .experiments import Experiments
from .null_modes import NullModes
from .observation import Observation
from .quantities import Quantities


class PDE:
    """It depends neither on the time steps nor on what a run finds, so levels that differ in those share it."""

    def __init__(self, context: Context, experiments: Experiments, role: str, located: Located | None = None) -> None:
        """`located` are the plan's points, if they have been found in this mesh before."""
        self.context, self.experiments, self.role, self._located = context, experiments, role, located
        self.null_modes = NullModes(context, experiments)

    @cached_property
    def initial(self) -> "PDE":
        plan = self.context.plan.at_start(self.context.problem.starts_steady, self.context.problem.start)
        return PDE(replace(self.context, plan=plan), self.experiments.initial, self.role, self.located)

    @cached_property
    def equations(self) -> list[Equation]:
        """The equation of each state."""
        return [self.experiments.equation(experiment) for experiment in self.context.plan.experiments]

    @cached_property
    def groups(self) -> list[list[int]]:
        """The states, grouped so that each group shares one operator A_u and its factorisation."""
        groups: list[list[int]] = []
        homes: dict[Equation, list[int]] = {}
        for state, equation in enumerate(self.equations):
            alike = (own for own in groups if self.experiments.share_operator(self.equations[own[0]], equation))
            group = homes.get(equation) or next(alike, None)
            if group is None:
                groups.append(group := [])
            group.append(state)
            if equation.linear:
                homes[equation] = group
        return groups

    @cached_property
    def located(self) -> Located | None:
        points = self.context.plan.points
        return self._located or (locate(self.experiments.mesh, points) if len(points) else None)

    @cached_property
    def observation(self) -> Observation:
        return Observation.of(self.context.plan, self.experiments.space, self.located)

    @cached_property
    def quantities(self) -> Quantities | None:
        asked = self.context.plan.quantities and not self.experiments.at_start
        return Quantities(self.context, self.experiments, self.located) if asked else None
