"""Checks of a problem against its mesh, made before any long work."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from ..linalg.algebra import own_size
from ..linalg.option_trials import check_options
from ..method.settings import Solver
from ..parallel import Array, reduced
from ..problem.data import Electrodes
from ..problem.fields import expression
from ..problem.loss import Loss, TrimmedSquares
from ..problem.observation_plan import ObservationPlan
from ..problem.pointwise import Pointwise
from ..problem.problem import Problem
from ..problem.user_code import FormMaker, SpaceMaker, blamed
from .context import Context
from .dirichlet_checks import check_dirichlet
from .equation import Equation
from .ledger import Ledger
from .level import Level
from .offset import jumps_on_mesh_lines
from .sensor_checks import check_sensors, require_same_data, snapped_points
from .tags import check_measures, facet_kinds, require_tags


def first_level(problem: Problem, solver: Solver, ledger: Ledger, *, trimmed: bool = False) -> Level:
    """The problem on its own mesh, once it has passed every check.

    With `trimmed`, a robust misfit has the trimmed sum of squares as its discrepancy.
    """
    check_mesh(problem)
    require_same_data(problem)
    check_options(problem.mesh.comm, solver)
    problem, loss, data = _guarded(problem), Loss(problem.misfit), problem.data
    _check_parameter_boundary(problem)
    _check_fields(problem)
    with blamed("parameter.prior"):
        prior_jumps = jumps_on_mesh_lines(problem.parameter.prior, problem.mesh)
    context = Context(
        problem=problem,
        solver=solver,
        ledger=ledger,
        loss=loss,
        discrepancy=TrimmedSquares(len(data)) if trimmed and not loss.quadratic else loss,
        transform=None if data.transform is None else Pointwise(data.transform),
        prior_jumps=prior_jumps,
    )
    level = Level(context, problem.mesh)
    if any(part.ufl_element().family() == "Real" for part in level.state_space):
        raise InputError("The state cannot have a Real part. A constant that the PDE leaves free is fixed for you.")
    _check_guess(level)
    for number in range(len(problem.experiments)):
        for warning in _check_experiment(level, number):
            ledger.warn(warning)
    _check_portable(context)
    check_sensors(problem, level.state_space)
    _require_finite(level, level.parameter.nodal(context.prior), "parameter.prior")
    with blamed("parameter.start"):
        _require_finite(level, level.parameter.start, "parameter.start")
    return level.in_context(replace(context, plan=ObservationPlan(data, snapped_points(problem), _superposes(level))))


def check_mesh(problem: Problem) -> None:
    mesh = problem.mesh
    if mesh.ufl_cell() not in (ufl.triangle, ufl.tetrahedron) or mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError(
            "The mesh must be of triangles in the plane or of tetrahedra: PETSc refines only those locally."
        )
    element = mesh.coordinates.ufl_element()
    if element.degree() != 1 or element.family() != "Lagrange":
        raise InputError("The mesh must have straight cells and no periodic boundary, so that its refinements nest.")


def _guarded(problem: Problem) -> Problem:
    model, penalty = problem.model, problem.penalty
    if not isinstance(model.residual, FormMaker):
        model = replace(model, residual=FormMaker(model.residual, "The residual", problem.mesh))
    if not isinstance(model.state_space, SpaceMaker):
        model = replace(model, state_space=SpaceMaker(model.state_space))
    kinds = [
        FormMaker(kind, "The penalty", problem.mesh) if callable(kind) and not isinstance(kind, FormMaker) else kind
        for kind in penalty.kinds
    ]
    return replace(problem, model=model, penalty=replace(penalty, kind=kinds))


def _check_parameter_boundary(problem: Problem) -> None:
    boundary = problem.parameter.boundary
    tags = [] if boundary is None or boundary == "all" else np.atleast_1d(boundary).tolist()
    require_tags(problem.mesh, "boundary", tags, "parameter.boundary")
    if any("exterior_facet" not in facet_kinds(problem.mesh, tag) for tag in tags):
        raise InputError("parameter.boundary must name tags on the outer boundary, not on interior facets.")


def check_scalar(who: str, field: Any, mesh: fd.MeshGeometry) -> None:
    if shape := _evaluated(who, field, mesh).ufl_shape:
        raise InputError(f"{who} must be a scalar, but has the shape {shape}. The parameter is one scalar field.")


def _evaluated(who: str, field: Any, mesh: fd.MeshGeometry, advice: str = "") -> Any:
    with blamed(who, advice or "A function here takes the position x, and returns a UFL expression in x[0] and x[1]."):
        value = expression(field, mesh)
    if isinstance(value, ufl.classes.Condition):
        raise InputError(f"{who} is a comparison. Write conditional(comparison, 1, 0) to make it a number.")
    if not isinstance(value, ufl.core.expr.Expr) or extract_type(value, ufl.Argument):
        raise InputError(f"{who} must be a known field, with no test function, trial function or integral in it.")
    return value


def _check_fields(problem: Problem) -> None:
    parameter = problem.parameter
    fields = {"parameter.prior": parameter.prior, "parameter.start": parameter.start, "truth": problem.truth}
    for who, field in fields.items():
        if callable(field):
            check_scalar(who, field, problem.mesh)
    advice = "An option that can be called is taken for a function of x. Bind others with functools.partial."
    for options in (problem.model.options, *(experiment.options for experiment in problem.experiments)):
        for name, field in _callables(options):
            with blamed(f"The option {name!r}", advice):
                expression(field, problem.mesh)


def _callables(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        for entry in value if isinstance(value, list | tuple) else ():
            yield from _callables({name: entry})
        if callable(value):
            yield name, value


def _check_guess(level: Level) -> None:
    guess, count = level.context.problem.model.guess, level.state_space.value_size
    if guess is not None:
        shape = _evaluated("model.guess", guess, level.mesh).ufl_shape
        if shape and np.prod(shape) != count:
            raise InputError(f"model.guess has {np.prod(shape)} entries, but the state has {count}.")


def _check_experiment(level: Level, number: int) -> Iterator[str]:
    problem, u = level.context.problem, level.variables.u
    with blamed("The residual"):
        equation = level.equation(number)
    check_measures(equation.form, level.mesh, "The residual")
    if equation.form.arguments() != (fd.TestFunction(level.state_space),):
        raise InputError("The residual must use the test function v that it is given, and no other.")
    parts = [
        *u.subfunctions,
        *(part.sub(i) for part in u.subfunctions for i in range(part.function_space().block_size)),
    ]
    if any(part is not u and part is own for part in parts for own in equation.form.coefficients()):
        raise InputError("The residual must take u apart with split(u) or u[i]: u.sub(i) has no derivative by u.")
    for form, name in ((equation.parameter_form, "the parameter q"), (equation.state_form, "the state u")):
        if form.empty():
            raise InputError(
                f"The residual does not depend on {name}, so there is nothing to infer. Use it in the form."
            )
    dirichlet = {**problem.dirichlet, **problem.experiments[number].dirichlet}
    with blamed("A Dirichlet value"):
        yield from check_dirichlet(dirichlet, level.state_space, equation.state_form)
        _require_finite(level, equation.boundary[1], "A Dirichlet value")
    with blamed("The residual"):  # UFL finds some mistakes only when it compiles
        equation.residual(np.zeros(own_size(level.parameter.space)), equation.boundary[1])


def _check_portable(context: Context) -> None:
    """What is tied to the coarse mesh would otherwise fail only at the first refinement."""
    twin = Level(context, fd.Mesh(context.problem.mesh.coordinates.copy(deepcopy=True)))
    with blamed("On a second mesh, the residual"):
        form = twin.equation(0).form
    if form.ufl_domains() != (twin.mesh,):
        raise InputError("The residual is tied to the coarse mesh. Pass its known fields as the model's options.")


def _superposes(level: Level) -> bool:
    equation: Equation = level.equation(0)
    electrodes = any(isinstance(group, Electrodes) for group in level.context.problem.data.groups)
    return electrodes and not equation.driven


def _require_finite(level: Level, values: Array, who: str) -> None:
    if reduced(level.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"{who} is not finite at some nodes of the mesh. Check its formula.")
