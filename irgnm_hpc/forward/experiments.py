"""The equation of each experiment in one space of states. Each is derived when it is first asked for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..parallel import reduced
from ..problem.arguments import arguments_of, given
from .context import Context
from .equation import Equation
from .forms import Variables, model_parameter, on_mesh, projection_form, residual_form
from .parameter import DiscreteParameter
from .stage import StageEquation


class Experiments:
    """In a time-dependent problem the equations are those of a stage, or `at_start` those of the initial state."""

    def __init__(
        self, context: Context, parameter: DiscreteParameter, space: Any, quadrature_degree: int, at_start: bool = False
    ) -> None:
        self._context, self._problem, self.quadrature_degree = context, context.problem, quadrature_degree
        self.space, self.mesh, self.variables = (
            space,
            space.mesh().unique(),
            Variables(parameter, space, context.problem.start),
        )
        self.at_start, self.evolves = at_start, context.problem.time_dependent and not at_start
        self._equations: dict[int, Equation] = {}

    @cached_property
    def initial(self) -> "Experiments":
        return Experiments(self._context, self.variables.parameter, self.space, self.quadrature_degree, at_start=True)

    def equation(self, experiment: int) -> Equation:
        if experiment not in self._equations:
            problem, x = self._problem, self.variables
            q = model_parameter(self._context, x)
            if self.at_start and not problem.starts_steady:
                form = projection_form(problem.initial, x, q)
            else:
                form = residual_form(problem.model, x, q, self.options(experiment))
            kind = StageEquation if self.evolves else Equation
            self._equations[experiment] = kind(form, x, self.dirichlet(experiment), self.quadrature_degree)
        return self._equations[experiment]

    def options(self, experiment: int) -> dict[str, Any]:
        return {**self._options, **self._on_mesh(self._problem.experiments[experiment].options)}

    def dirichlet(self, experiment: int) -> dict[Any, Any]:
        values = {**self._problem.dirichlet, **self._problem.experiments[experiment].dirichlet}
        q = model_parameter(self._context, self.variables, on_boundary=True)
        return {tag: given(self._at_own_time(value), q=q) for tag, value in values.items()}

    def share_operator(self, first: Equation, second: Equation) -> bool:
        one, other = first.state_form, second.state_form
        return (
            first.linear
            and not (first.boundary.unknowns or second.boundary.unknowns)
            and one.signature() == other.signature()
            and list(map(id, _terminals(one))) == list(map(id, _terminals(other)))
            and not reduced(self.mesh.comm, np.count_nonzero(first.fixed != second.fixed))
        )

    @cached_property
    def _options(self) -> dict[str, Any]:
        problem = self._problem
        in_time = {name: getattr(self.variables, name) for name in ("u_t", "t") if problem.time_dependent}
        taken = arguments_of(problem.model.residual)
        return {name: own for name, own in in_time.items() if name in taken} | self._on_mesh(problem.model.options)

    def _on_mesh(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return {key: on_mesh(self._at_own_time(value), self.mesh) for key, value in options.items()}

    def _at_own_time(self, field: Any) -> Any:
        """A function of x and t as one of x, at whatever time the variables hold."""
        return given(field, t=self.variables.t) if self._problem.time_dependent else field


def _terminals(form: Any) -> list[Any]:
    return [*form.coefficients(), *fd.tsfc_interface.extract_firedrake_constants(form)]
