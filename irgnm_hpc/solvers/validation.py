"""Checks of a problem against its mesh, made before any long work."""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from ufl.algorithms import expand_derivatives

from ..errors import InputError
from ..parallel import Array, reduced
from ..problem.data import Electrodes, Means, Points
from ..problem.problem import Problem
from ..problem.survey import Survey
from .algebra import components
from .equation import Equation
from .level import Level, Setup
from .points import is_lagrange, snap

_LABELS = {"boundary": FACE_SETS_LABEL, "region": CELL_SETS_LABEL}


def mesh_tags(mesh: fd.MeshGeometry, kind: str) -> list[int]:
    plex, label = mesh.topology_dm, _LABELS[kind]
    own = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted({tag for tags in mesh.comm.allgather(own) for tag in tags if tag >= 0})


def _no_such_tag(mesh: fd.MeshGeometry, kind: str) -> str:
    tags = ", ".join(map(str, mesh_tags(mesh, kind)))
    return f"Its {kind} tags are {tags}." if tags else f"It has no {kind} tags."


def _require_tags(mesh: fd.MeshGeometry, kind: str, wanted: Iterable[Any], who: str) -> None:
    known = mesh_tags(mesh, kind)
    for tag in wanted:
        if tag not in ("all", "everywhere", "otherwise") and tag not in known:
            raise InputError(f"{who} names the {kind} tag {tag!r}, which the mesh lacks. {_no_such_tag(mesh, kind)}")


def first_level(setup: Setup) -> Level:
    """The problem on its own mesh, once it has passed every check. This also gives `setup` its survey."""
    problem = setup.problem
    check_mesh(problem)
    if problem.parameter.boundary is not None:
        _require_tags(
            problem.mesh, "boundary", np.atleast_1d(problem.parameter.boundary).tolist(), "parameter.boundary"
        )
    level = Level(setup, problem.mesh)
    if problem.parameter.boundary is not None and not fd.assemble(1 * level.domain.measure) > 0:
        raise InputError("parameter.boundary must name tags on the outer boundary, not on interior facets.")
    if any(part.ufl_element().family() == "Real" for part in level.state_space):
        raise InputError("The state cannot have a Real part. A constant that the PDE leaves free is fixed for you.")
    for number in range(len(problem.experiments)):
        _check_experiment(level, number)
    _check_portable(setup)
    _check_sensors(level)
    setup.survey = Survey(problem.data, _snapped_points(problem), _superposes(level))
    _check_fields(level)
    return level


def check_mesh(problem: Problem) -> None:
    mesh = problem.mesh
    if mesh.ufl_cell() not in (ufl.triangle, ufl.tetrahedron) or mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError(
            "The mesh must be of triangles in the plane or of tetrahedra: PETSc refines only those locally."
        )
    element = mesh.coordinates.ufl_element()
    if element.degree() != 1 or element.family() != "Lagrange":
        raise InputError("The mesh must have straight cells and no periodic boundary, so that its refinements nest.")
    if problem.model.degree < 1 or not problem.experiments:
        raise InputError("The state's degree must be at least 1, and there must be at least one experiment.")


def _check_experiment(level: Level, number: int) -> None:
    problem, count = level.setup.problem, len(list(components(level.state_space)))
    dirichlet = {**problem.dirichlet, **problem.experiments[number].dirichlet}
    _require_tags(level.mesh, "boundary", dirichlet, "A Dirichlet condition")
    for tag, value in dirichlet.items():
        if isinstance(value, list | tuple) and len(value) != count:
            raise InputError(f"The Dirichlet value on {tag!r} has {len(value)} entries, but the state has {count}.")
    equation = level.equation(number)
    for integral in equation.form.integrals():
        kind = "region" if integral.integral_type() == "cell" else "boundary"
        _require_tags(level.mesh, kind, np.atleast_1d(integral.subdomain_id()).tolist(), "The residual")
    for form, name in ((equation.parameter_form, "the parameter q"), (equation.state_form, "the state u")):
        if form.empty():
            raise InputError(
                f"The residual does not depend on {name}, so there is nothing to infer. Use it in the form."
            )
    _require_finite(level, equation.boundary[1], "A Dirichlet value")


def _check_portable(setup: Setup) -> None:
    """A residual that closes over the coarse mesh would fail only at the first refinement."""
    twin = fd.Mesh(setup.problem.mesh.coordinates.copy(deepcopy=True))
    try:
        portable = Level(setup, twin).equation(0).form.ufl_domains() == (twin,)
    except (ValueError, NotImplementedError):
        portable = False
    if not portable:
        raise InputError(
            "The residual uses coordinates, functions or measures of the coarse mesh, but must work on finer ones too. "
            "Pass such fields as the model's options, or take the mesh from ufl.domain.extract_unique_domain(q)."
        )


def _check_sensors(level: Level) -> None:
    problem, data = level.setup.problem, level.setup.problem.data
    observable = [is_lagrange(part) for part in level.state_space for _ in range(part.value_size)]
    start = 0
    for group in data.groups:
        checks: list[tuple[Array, str]] = []
        if isinstance(group, Electrodes):
            checks += [_tag_check(level, "boundary", tags) for tags in (group.a, group.b, group.m, group.n)]
            checks.append((~np.isfinite(group.current), "the current must be finite."))
        else:
            usable, runs = np.flatnonzero(observable), len(problem.experiments)
            listed = ", ".join(map(str, usable))
            checks.append((~np.isin(group.component, usable), f"the state's observable components are {listed}."))
            checks.append((~np.isin(group.experiment, range(runs)), f"the experiments are numbered 0 to {runs - 1}."))
        if isinstance(group, Means):
            checks.append(_tag_check(level, group.over, group.tags))
        if isinstance(group, Points):
            dimension = level.mesh.geometric_dimension
            if group.coordinates.shape[1] != dimension:
                raise InputError(
                    f"The mesh is {dimension}D, but the points have {group.coordinates.shape[1]} coordinates."
                )
            checks.append((~np.isfinite(group.coordinates).all(axis=1), "the coordinates must be finite."))
        for wrong, why in checks:
            data.refuse(np.concatenate([np.zeros(start, dtype=bool), wrong]), why)
        start += len(group)


def _tag_check(level: Level, kind: str, tags: Array) -> tuple[Array, str]:
    wrong = ~np.isin(tags, mesh_tags(level.mesh, kind))
    return wrong, f"the mesh has no {kind} tag {tags[np.argmax(wrong)]}. {_no_such_tag(level.mesh, kind)}"


def _snapped_points(problem: Problem) -> Array:
    """Snapping once, on the coarse mesh, gives each sensor one position on all meshes."""
    mesh, groups = problem.mesh, problem.data.groups
    given = [group.coordinates for group in groups if isinstance(group, Points)]
    if not given:
        return np.empty((0, mesh.geometric_dimension))
    points, outside = snap(mesh, np.concatenate(given))
    if outside.any():
        wrong = np.concatenate([np.full(len(group), isinstance(group, Points)) for group in groups])
        wrong[wrong] = outside
        position = ", ".join(f"{value:.10g}" for value in points[np.argmax(outside)])
        problem.data.refuse(
            wrong, f"the point ({position}) is outside the mesh. Check its units, or remove the reading."
        )
    return points


def _superposes(level: Level) -> bool:
    equation: Equation = level.equation(0)
    if not (equation.linear and any(isinstance(group, Electrodes) for group in level.setup.problem.data.groups)):
        return False
    u = level.variables.u
    source = expand_derivatives(ufl.replace(expand_derivatives(equation.form), {u: ufl.zero(u.ufl_shape)}))
    return source.empty() and not reduced(level.comm, np.count_nonzero(equation.boundary[1]))


def _check_fields(level: Level) -> None:
    problem = level.setup.problem
    _require_finite(level, level.prior, "parameter.prior")
    _require_finite(level, level.start, "parameter.start")
    if callable(problem.penalty.kind):
        form = level.regulariser.form(level.variables.q)
        if not isinstance(form, ufl.Form) or form.arguments() or level.variables.q not in form.coefficients():
            raise InputError("The penalty must return a UFL functional of p, such as p**2 * dx.")


def _require_finite(level: Level, values: Array, who: str) -> None:
    if reduced(level.comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"{who} is not finite at some nodes of the mesh. Check its formula.")
