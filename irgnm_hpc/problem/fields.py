"""Known functions of position, stated on no particular mesh."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ..parallel import Array, reduced

Field: TypeAlias = "float | Callable[[Any], Any] | fd.Function | Sequence[Field]"
"""A number, a UFL expression, a function from the position x to one, a Function on any mesh, or a vector of those."""


def expression(field: Field, mesh: fd.MeshGeometry) -> Any:
    """The field as a UFL expression on `mesh`."""
    if isinstance(field, fd.Function):
        if field.function_space().mesh() is mesh:
            return field
        return fd.Function(fd.FunctionSpace(mesh, field.ufl_element())).interpolate(field)
    if isinstance(field, Real | int | float):
        return fd.Constant(float(field))
    if isinstance(field, ufl.core.expr.Expr):  # written on the coarse mesh, perhaps
        moved = {own: expression(own, mesh) for own in extract_coefficients(field) if isinstance(own, fd.Function)}
        moved |= dict.fromkeys(extract_type(field, ufl.SpatialCoordinate), fd.SpatialCoordinate(mesh))
        return ufl.replace(field, moved) if moved else field
    if callable(field):
        return ufl.as_ufl(field(fd.SpatialCoordinate(mesh)))
    return fd.as_vector([expression(part, mesh) for part in field])


def nodal_values(field: Field, space: Any) -> Array:
    """This rank's degrees of freedom of the field's interpolant. A number serves every component."""
    if isinstance(field, Real | int | float):
        return np.full(space.dof_dset.size * space.block_size, float(field))
    return fd.Function(space).interpolate(expression(field, space.mesh())).dat.data_ro.ravel().copy()


def bounding_box(mesh: fd.MeshGeometry) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of the whole mesh."""
    vertices = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    return (
        reduced(mesh.comm, vertices.min(axis=0, initial=np.inf), MPI.MIN),
        reduced(mesh.comm, vertices.max(axis=0, initial=-np.inf), MPI.MAX),
    )


def domain_size(mesh: fd.MeshGeometry) -> float:
    """The longest side of the mesh's bounding box."""
    low, high = bounding_box(mesh)
    return float(np.max(high - low))
