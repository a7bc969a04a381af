"""Known functions of position, stated on no particular mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_unique_domain

from ..errors import InputError
from ..parallel import Array, reduced
from .cell_search import nearest_cells, search_cells
from .simplex import basis_values, cell_vertices, inward, is_lagrange, physical_points, reference_nodes

Field: TypeAlias = "float | Callable[[Any], Any] | fd.Function | Sequence[Field]"
"""A number, a UFL expression, a function from the position x to one, a Function on any mesh, or a vector of those."""

OVERHANG = 0.5  # of a cell: how far a Function reaches beyond its mesh, as in Firedrake. Two meshes of a curve differ.


class SampledField(ABC):
    """A field that is known at any point by a look-up, as a raster is. Like a formula, it is called on x."""

    name: str
    spacing: float  # the size of its finest detail
    continuous: bool
    shape: tuple[int, ...] = ()
    degree: int = 2  # of the interpolant that stands for it on facets and under derivatives

    @abstractmethod
    def at(self, points: Array) -> Array:
        """The values at this rank's points, by point, and NaN where the field has none."""

    def __call__(self, x: Any) -> "Sample":
        mesh = extract_unique_domain(x)
        family = "CG" if self.continuous else "DG"
        element = fd.FiniteElement(family, mesh.ufl_cell(), self.degree, variant="equispaced")
        nodes = reference_nodes(fd.FunctionSpace(mesh, element))
        return self.sample(mesh, element, nodes if self.continuous else inward(nodes))

    def sample(self, mesh: fd.MeshGeometry, element: Any, reference: Array) -> "Sample":
        """The Function of this scalar element whose degrees of freedom are the values at these reference points."""
        if len(self.shape) == 1:
            element = fd.VectorElement(element, dim=self.shape[0])
        elif self.shape:
            element = fd.TensorElement(element, shape=self.shape)
        sample = Sample(fd.FunctionSpace(mesh, element))
        sample.source = self
        nodes, first = np.unique(sample.cell_node_map().values_with_halo, return_index=True)
        points = physical_points(cell_vertices(mesh), reference).reshape(-1, mesh.geometric_dimension)[first]
        values = self.at(points) if len(points) else np.empty((0, *self.shape))
        gaps = mesh.comm.allgather(points[np.isnan(values).any(axis=tuple(range(1, values.ndim)))][:1])
        for point in np.concatenate(gaps):
            place = ", ".join(f"{coordinate:.10g}" for coordinate in point)
            raise InputError(f"{self.name} has no value at ({place}). A known field must cover the whole mesh.")
        sample.dat.data_with_halos[nodes] = values.reshape(sample.dat.data_with_halos[nodes].shape)
        return sample


class Sample(fd.Function):
    """A sampled field's values on one mesh. Its `source` gives them afresh on another, or at other points."""

    source: SampledField


class ForeignFunction(SampledField):
    """A Function on another mesh. Each rank holds all of it, since a rank's share of the domain changes."""

    def __init__(self, function: fd.Function) -> None:
        space, element = function.function_space(), function.ufl_element()
        mesh = space.mesh().unique()
        self.name, self.shape = f"The Function {function.name()!r}", function.ufl_shape
        self.continuous = element.family() == "Lagrange"
        self.degree = int(np.max(element.embedded_superdegree))
        if not is_lagrange(space) or len(space) > 1:
            broken = fd.FiniteElement("DG", mesh.ufl_cell(), self.degree)
            space = fd.FunctionSpace(mesh, fd.TensorElement(broken, shape=self.shape) if self.shape else broken)
            function = fd.Function(space).interpolate(function)
        own = mesh.cell_set.size
        nodal = function.dat.data_ro_with_halos[space.cell_node_map().values_with_halo[:own]]
        self._space, self._nodal = space, np.concatenate(mesh.comm.allgather(nodal))
        self._vertices = np.concatenate(mesh.comm.allgather(cell_vertices(mesh)[:own]))
        self.spacing = float(np.ptp(self._vertices, axis=1).max(axis=1).min()) / max(self.degree, 1)

    def at(self, points: Array) -> Array:
        cells, reference, distance = search_cells(self._vertices, points)
        if len(strays := np.flatnonzero(np.isinf(distance))):
            cells[strays], reference[strays], distance[strays] = nearest_cells(self._vertices, points[strays])
        values = np.einsum("pn,pn...->p...", basis_values(self._space, reference), self._nodal[cells])
        values[distance > OVERHANG] = np.nan
        return values.reshape(len(points), *self.shape)


@dataclass(frozen=True, eq=False)
class ByRegion:
    """A known field with one value in each region of the mesh.

    Args:
        values: A mapping from each cell tag to a number.
    """

    values: Mapping[int, float]

    def __call__(self, x: Any) -> fd.Function:
        mesh = extract_unique_domain(x)
        function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        values, nodes = function.dat.data_with_halos, function.cell_node_map().values_with_halo[:, 0]
        values[:] = np.nan
        for tag, value in self.values.items():
            cells = mesh.cell_subset(tag).indices
            if not reduced(mesh.comm, len(cells)):
                raise InputError(f"A field by region names the region tag {tag!r}, which the mesh lacks.")
            values[nodes[cells]] = value
        if reduced(mesh.comm, np.count_nonzero(np.isnan(values))):
            raise InputError("A field by region must give a number for every region of the mesh.")
        return function


def expression(field: Field, mesh: fd.MeshGeometry) -> Any:
    """The field as a UFL expression on `mesh`."""
    if isinstance(field, fd.Function):
        return _moved(field, mesh)
    if isinstance(field, Real | int | float):
        return fd.Constant(float(field))
    if isinstance(field, ufl.core.expr.Expr):  # written on the coarse mesh, perhaps
        moved = {own: _moved(own, mesh) for own in extract_coefficients(field) if isinstance(own, fd.Function)}
        moved |= {own: type(own)(mesh) for own in extract_type(field, ufl.classes.GeometricQuantity)}
        moved = {old: new for old, new in moved.items() if extract_unique_domain(old) is not extract_unique_domain(new)}
        return ufl.replace(field, moved) if moved else field
    if callable(field):
        value = field(fd.SpatialCoordinate(mesh))
        return expression(value, mesh) if isinstance(value, list | tuple | ufl.core.expr.Expr) else ufl.as_ufl(value)
    return fd.as_vector([expression(part, mesh) for part in field])


def _moved(function: fd.Function, mesh: fd.MeshGeometry) -> Any:
    own = function.function_space().mesh().unique()
    if function.ufl_element().family() == "Real":
        return fd.Constant(function.dat.data_ro.reshape(function.ufl_shape))
    if own is mesh:
        return function
    if isinstance(function, Sample):
        return function.source(fd.SpatialCoordinate(mesh))
    if own.geometric_dimension != mesh.geometric_dimension:
        raise InputError(f"The Function {function.name()!r} is on a mesh of another dimension than the problem's.")
    if own.ufl_cell() == mesh.ufl_cell() and own.coordinates.ufl_element().degree() == 1:
        return ForeignFunction(function)(fd.SpatialCoordinate(mesh))
    # Quadrilaterals and curved cells are left to Firedrake's search, which serves whole meshes only.
    element = fd.FiniteElement("DG", mesh.ufl_cell(), 2)
    space = fd.FunctionSpace(mesh, fd.TensorElement(element, function.ufl_shape) if function.ufl_shape else element)
    try:
        return fd.Function(space).interpolate(function)
    except fd.DofNotDefinedError as error:
        raise InputError(f"The Function {function.name()!r} must cover the whole mesh.") from error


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
