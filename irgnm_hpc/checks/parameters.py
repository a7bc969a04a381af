"""Checks of the unknowns against the mesh."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from ..forward.offset import jumps_on_mesh_lines
from ..forward.parameter import DiscreteParameter
from ..forward.tags import mesh_tags
from ..forward.unknowns import key_of
from ..method.history import UNNAMED
from ..parallel import Array, reduced
from ..problem.curves import ARGUMENTS, values_of
from ..problem.fields import expression
from ..problem.parameter import Parameter
from ..problem.problem import Problem
from ..problem.user_code import blamed
from .tags import facet_kinds, require_tags


def check_parameters(problem: Problem) -> None:
    mesh = problem.mesh
    for name, stated in problem.unknowns.items():
        key, boundary = key_of(name), stated.boundary
        tags = [] if boundary is None or boundary == "all" else np.atleast_1d(boundary).tolist()
        if boundary is not None and mesh.geometric_dimension == 1:
            raise InputError(
                f"{key} lives on a boundary, but in one dimension that has only points. Give each point an unknown of "
                'kind = "constant", and use it in an integral such as ds(1).'
            )
        require_tags(mesh, "boundary", tags, f"{key}.boundary")
        if any("exterior_facet" not in facet_kinds(mesh, tag) for tag in tags):
            raise InputError(f"{key}.boundary must name tags on the outer boundary, not on interior facets.")
        require_tags(mesh, "region", stated.fixed, f"{key}.fixed")
        if stated.kind == "zones" and not mesh_tags(mesh, "region"):
            raise InputError(f"{key} has a value in each region, but the mesh has no regions. Tag its cells.")
        truth = "truth" if name == UNNAMED else f"{key}.truth"
        for who, field in {f"{key}.prior": stated.prior, f"{key}.start": stated.start, truth: stated.truth}.items():
            check_value(who, field, stated, mesh)
        if stated.kind == "series" and not problem.time_dependent:
            raise InputError(f"{key} is a series, but the problem is stationary. Give it an initial state and times.")


def check_value(who: str, field: Any, stated: Parameter, mesh: fd.MeshGeometry) -> None:
    """That it can stand for this parameter."""
    if callable(field) and stated.is_curve:
        with blamed(
            who, f"For a {stated.kind}, a function takes the scalar {ARGUMENTS[stated.kind]}, and returns one."
        ):
            values_of(field, np.ones(1))
    elif callable(field):
        check_scalar(who, field, mesh)


def jumping_priors(problem: Problem) -> frozenset[str]:
    found = set()
    for name, stated in problem.unknowns.items():
        with blamed(f"{key_of(name)}.prior"):
            if stated.kind == "field" and jumps_on_mesh_lines(stated.prior, problem.mesh):
                found.add(name)
    return frozenset(found)


def check_priors(parameter: DiscreteParameter) -> None:
    for part in parameter.in_model:
        with blamed(f"{part.key}.prior"):
            require_finite(part.comm, part.nodal(part.context.prior(part.name)), f"{part.key}.prior")
        with blamed(f"{part.key}.start"):
            require_finite(part.comm, part.start, f"{part.key}.start")
        if not reduced(part.comm, np.count_nonzero(~part.fixed)):
            raise InputError(f"{part.key}.fixed holds all of it, so there is nothing to infer. Free a region.")


def check_scalar(who: str, field: Any, mesh: fd.MeshGeometry) -> None:
    if shape := evaluated(who, field, mesh).ufl_shape:
        raise InputError(f"{who} must be a scalar, but has the shape {shape}. Each parameter is one scalar field.")


def evaluated(who: str, field: Any, mesh: fd.MeshGeometry) -> Any:
    with blamed(who, "A function here takes the position x, and returns a UFL expression in x[0] and x[1]."):
        value = expression(field, mesh)
    if isinstance(value, ufl.classes.Condition):
        raise InputError(f"{who} is a comparison. Write conditional(comparison, 1, 0) to make it a number.")
    if not isinstance(value, ufl.core.expr.Expr) or extract_type(value, ufl.Argument):
        raise InputError(f"{who} must be a known field, with no test function, trial function or integral in it.")
    return value


def require_finite(comm: MPI.Comm, values: Array, who: str) -> None:
    if reduced(comm, np.count_nonzero(~np.isfinite(values))):
        raise InputError(f"{who} is not finite at some nodes of the mesh. Check its formula.")
