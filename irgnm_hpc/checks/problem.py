"""Checks of a problem against its mesh, made before any long work."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..adaptivity.first_times import first_time_grid, varies_in_time
from ..errors import InputError
from ..forward.context import Context
from ..forward.curves import first_knots
from ..forward.ledger import Ledger
from ..forward.level import Level
from ..forward.stage import StageEquation
from ..method.settings import Solver
from ..problem.arguments import arguments_of, given
from ..problem.comparison import Comparison
from ..problem.data import Electrodes
from ..problem.fields import expression
from ..problem.loss import Loss
from ..problem.noise import NoiseModel
from ..problem.observation_plan import ObservationPlan
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from ..problem.symbols import Clock
from ..problem.user_code import FormMaker, SpaceMaker, blamed
from .comparisons import check_comparisons
from .dirichlet import check_dirichlet
from .loads import placed_loads
from .options import check_options
from .parameters import check_parameters, check_priors, evaluated, jumping_priors, require_finite
from .quantities import check_quantities
from .sensors import check_sensors, require_same_data, snapped_points
from .tags import check_measures


def first_level(
    problem: Problem,
    solver: Solver,
    ledger: Ledger,
    *,
    practical: bool = False,
    known: Mapping[str, Any] | None = None,
    engine: str = "auto",
) -> Level:
    """The problem on its own mesh, once it has passed every check.

    `practical` and `known` are for the context.
    """
    check_mesh(problem)
    require_same_data(problem)
    check_options(problem.mesh.comm, solver)
    problem, loss, data = _guarded(problem), Loss(problem.misfit), problem.data
    check_parameters(problem)
    _check_rate(problem)
    _check_options(problem)
    context = Context(
        problem=problem,
        solver=solver,
        ledger=ledger,
        loss=loss,
        noise=NoiseModel.stated(data),
        practical=practical,
        transform=None if data.transform is None else Pointwise(data.transform, data.of_state),
        comparison=Comparison(data),
        jumping_priors=jumping_priors(problem),
        known=known or {},
        engine=engine,
        knots=first_knots(problem),
    )
    level = Level(context, problem.mesh)
    if any(part.ufl_element().family() == "Real" for part in level.state_space):
        raise InputError("The state cannot have a Real part. A constant that the PDE leaves free is fixed for you.")
    _check_guess(level)
    for number in range(len(problem.experiments)):
        for warning in _check_experiment(level, number):
            ledger.warn(warning)
    for warning in check_comparisons(level):
        ledger.warn(warning)
    _require_every_parameter(level)
    _check_portable(context)
    check_sensors(problem, level.state_space)
    check_priors(level.parameter)
    points = snapped_points(problem)
    plan = ObservationPlan(data, points, _superposes(level), placed_loads(problem, level.state_space, points))
    level = level.planned(replace(context, plan=plan))
    level = _with_first_times(level) if level.evolves else level
    check_quantities(level)
    return level


def _with_first_times(level: Level) -> Level:
    problem, grid = level.context.problem, first_time_grid(level)
    start = f"{problem.start:.12g}"
    if problem.starts_steady and not varies_in_time(level):
        level.context.ledger.warn(
            f"The initial state is steady under the loads of t = {start}, and nothing depends on t, so it never "
            f"changes. To switch a source on at the start, multiply it by (t > {start})."
        )
    return level.planned(replace(level.context, first_times=grid))


def check_mesh(problem: Problem) -> None:
    mesh = problem.mesh
    simplices = ufl.interval, ufl.triangle, ufl.tetrahedron
    if mesh.ufl_cell() not in simplices or mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError(
            "The mesh must be of intervals on a line, of triangles in the plane or of tetrahedra. "
            "Only those can be refined locally."
        )
    element = mesh.coordinates.ufl_element()
    if element.degree() != 1 or element.family() != "Lagrange":
        raise InputError("The mesh must have straight cells and no periodic boundary, so that its refinements nest.")


def _guarded(problem: Problem) -> Problem:
    model = problem.model
    if not isinstance(model.residual, FormMaker):
        model = replace(model, residual=FormMaker(model.residual, "The residual", problem.mesh))
    if not isinstance(model.state_space, SpaceMaker):
        model = replace(model, state_space=SpaceMaker(model.state_space))

    def with_penalty(owner: Any) -> Any:
        kinds = [
            FormMaker(own, "The penalty", problem.mesh) if callable(own) and not isinstance(own, FormMaker) else own
            for own in (owner.penalty.kinds if owner.penalty else ())
        ]
        return replace(owner, penalty=replace(owner.penalty, kind=kinds)) if kinds else owner

    named = problem.parameters and {name: with_penalty(own) for name, own in problem.parameters.items()}
    return with_penalty(replace(problem, model=model, parameter=with_penalty(problem.parameter), parameters=named))


def _check_rate(problem: Problem) -> None:
    rate = arguments_of(problem.model.residual).get("u_t")
    is_option = any("u_t" in own.options for own in (problem.model, *problem.experiments))  # type: ignore[attr-defined]
    if problem.time_dependent and (rate is None or is_option):
        raise InputError("The problem is time-dependent, so its model must take the rate: residual(q, u, v, u_t).")
    if not problem.time_dependent and rate is not None and rate.default is rate.empty and not is_option:
        raise InputError("The model takes u_t, but the problem is stationary. Give it an initial state.")


def _check_options(problem: Problem) -> None:
    advice = "An option that can be called is taken for a function of x. Bind others with functools.partial."
    for options in (problem.model.options, *(experiment.options for experiment in problem.experiments)):
        for name, field in _callables(options):
            with blamed(f"The option {name!r}", advice):
                expression(given(field, t=Clock(problem.start)) if problem.time_dependent else field, problem.mesh)


def _callables(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        for entry in value if isinstance(value, list | tuple) else ():
            yield from _callables({name: entry})
        if callable(value):
            yield name, value


def _check_guess(level: Level) -> None:
    guess, count = level.context.problem.model.guess, level.state_space.value_size
    if guess is not None:
        shape = evaluated("model.guess", guess, level.mesh).ufl_shape
        if shape and np.prod(shape) != count:
            raise InputError(f"model.guess has {np.prod(shape)} entries, but the state has {count}.")


def _check_experiment(level: Level, number: int) -> Iterator[str]:
    u = level.experiments.variables.u
    with blamed("The residual"):
        equation = level.experiments.equation(number)
    check_measures(equation.form, level.mesh, "The residual")
    if equation.form.arguments() != (fd.TestFunction(level.state_space),):
        raise InputError("The residual must use the test function v that it is given, and no other.")
    parts = [
        *u.subfunctions,
        *(part.sub(i) for part in u.subfunctions for i in range(part.function_space().block_size)),
    ]
    if any(part is not u and part is own for part in parts for own in equation.form.coefficients()):
        raise InputError("The residual must take u apart with split(u) or u[i]: u.sub(i) has no derivative by u.")
    if equation.state_form.empty():
        raise InputError(
            "The residual does not depend on the state u, so there is nothing to infer. Use it in the form."
        )
    if isinstance(equation, StageEquation) and equation.mass_form.empty():
        raise InputError("The problem is time-dependent, but its residual does not depend on u_t. Use it in the form.")
    with blamed("A Dirichlet value"):
        yield from check_dirichlet(level.experiments.dirichlet(number), level.state_space, equation.state_form)
        q = level.parameter.start if equation.boundary.unknowns else np.zeros(len(level.parameter.fixed))
        require_finite(level.comm, lift := equation.lift(q), "A Dirichlet value")
    with blamed("The residual"):  # UFL finds some mistakes only when it compiles
        equation.residual(q, lift)
    if level.evolves:
        with blamed("The initial state"):
            level.experiments.initial.equation(number).residual(q, lift)


def _require_every_parameter(level: Level) -> None:
    kinds = [level.experiments, level.experiments.initial] if level.evolves else [level.experiments]
    numbers = range(len(level.context.problem.experiments))
    for index, part in enumerate(level.parameter.in_model):
        if not any(own.equation(number).uses(index) for own in kinds for number in numbers):
            name = f"q.{part.name}" if level.context.problem.parameters else "q"
            where = ", or in the initial state" if level.evolves else ""
            raise InputError(
                f"The residual does not depend on the parameter {name}, so there is nothing to infer. "
                f"Use it in the form{where}."
            )


def _check_portable(context: Context) -> None:
    """What is tied to the coarse mesh would otherwise fail only at the first refinement."""
    twin = Level(context, fd.Mesh(context.problem.mesh.coordinates.copy(deepcopy=True)))
    with blamed("On a second mesh, the residual"):
        form = twin.experiments.equation(0).form
    if form.ufl_domains() != (twin.mesh,):
        raise InputError("The residual is tied to the coarse mesh. Pass its known fields as the model's options.")


def _superposes(level: Level) -> bool:
    problem = level.context.problem
    if level.evolves or not any(isinstance(group, Electrodes) for group in problem.data.groups):
        return False
    numbers = range(len(problem.experiments) if problem.data.combinations else 1)
    return not any(level.experiments.equation(number).driven or problem.loads_in(number) for number in numbers)
