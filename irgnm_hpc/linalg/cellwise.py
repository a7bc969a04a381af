"""This rank's cells, tags and function values as NumPy arrays. Nothing here compiles a kernel for Lagrange elements."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..geometry import on_facets
from ..internals import CELL_SETS_LABEL, FACE_SETS_LABEL
from ..parallel import Array
from ..problem.simplex import basis_values, cell_vertices, is_lagrange, opposite_corners, reference_nodes


def corner_count(mesh: fd.MeshGeometry) -> int:
    return mesh.topological_dimension + 1


def corners(mesh: fd.MeshGeometry) -> Array:
    """Coordinates by owned cell and corner."""
    return cell_vertices(mesh)[: mesh.cell_set.size]


def nodes(space: Any) -> Array:
    """The barycentric coordinates of a Lagrange space's nodes in a cell."""
    points = reference_nodes(space)
    return np.column_stack([1 - points.sum(axis=1), points])


def as_lagrange(function: fd.Function) -> fd.Function:
    """Itself, or for another element its discontinuous interpolant."""
    if is_lagrange(function.function_space()):
        return function
    mesh, shape = function.function_space().mesh(), function.ufl_shape
    space = fd.TensorFunctionSpace(mesh, "DG", 2, shape=shape) if shape else fd.FunctionSpace(mesh, "DG", 2)
    return fd.Function(space).interpolate(function)


def values_in_cells(function: fd.Function, barycentric: Array) -> Array:
    """Values by owned cell, point and component."""
    function = as_lagrange(function)
    space = function.function_space()
    coefficients = function.dat.data_ro_with_halos.reshape(-1, space.block_size)[space.cell_node_map().values]
    return basis_values(space, barycentric[:, 1:]) @ coefficients


def cell_values(function: fd.Function) -> Array:
    """A scalar function at the middle of each owned cell."""
    count = corner_count(function.function_space().mesh())
    return values_in_cells(function, np.full((1, count), 1 / count))[:, 0, 0]


def vertex_values(function: fd.Function) -> Array:
    """A continuous scalar function at the owned vertices."""
    space = function.function_space()
    if (space.ufl_element().family(), space.ufl_element().degree()) != ("Lagrange", 1):
        function = fd.Function(fd.FunctionSpace(space.mesh(), "CG", 1)).interpolate(function)
    return function.dat.data_ro.copy()


def is_discontinuous(function: fd.Function) -> bool:
    return function.ufl_element().family() == "Discontinuous Lagrange"


def corner_values(function: fd.Function, boundary: Any) -> Array:
    """A scalar function by owned cell and corner. With a `boundary`, NaN but at the corners of its facets."""
    mesh = function.function_space().mesh()
    values = values_in_cells(function, np.eye(corner_count(mesh)))[..., 0]
    if boundary is None:
        return values
    facets = marks(mesh, boundary)["parameter_facets"]
    on_boundary = on_facets(np.arange(values.size).reshape(values.shape), facets)
    return np.where(np.isin(np.arange(values.size), on_boundary).reshape(values.shape), values, np.nan)


def vertex_means(mesh: fd.MeshGeometry, at_corners: Array) -> Array:
    """At the owned vertices, the mean of the corners' values that are not NaN."""
    space, known = mesh.coordinates.function_space(), ~np.isnan(at_corners)
    vertices = space.dof_dset.lgmap.block_indices[space.cell_node_map().values][known]

    def summed(values: Array) -> Array:
        vector = PETSc.Vec().createMPI((space.node_set.size, None), comm=mesh.comm)
        vector.setValues(vertices, values, PETSc.InsertMode.ADD_VALUES)
        vector.assemble()
        sums = vector.array_r.copy()
        vector.destroy()
        return sums

    with np.errstate(invalid="ignore"):
        return summed(at_corners[known]) / summed(np.ones(len(vertices)))


def _labelled(mesh: fd.MeshGeometry, label: str, points: Array) -> Array:
    """Rows of an index into `points` and a value of the label that this point carries."""
    plex = mesh.topology_dm
    values = sorted(plex.getLabelIdIS(label).indices) if plex.hasLabel(label) else ()
    strata = {value: plex.getStratumIS(label, value).indices for value in values if plex.getStratumSize(label, value)}
    places = np.argwhere(np.isin(points, np.concatenate([np.empty(0, int), *strata.values()])))  # few, of facets
    labelled, rows = points[tuple(places.T)], [np.empty((0, points.ndim + 1), dtype=np.int64)]
    for value, stratum in strata.items():
        found = places[np.isin(labelled, stratum)]
        rows.append(np.column_stack([found, np.full(len(found), value)]))
    return np.concatenate(rows)


def _labelled_facets(mesh: fd.MeshGeometry, label: str) -> Array:
    # A cell's closure ends with its facets and then itself.
    facets = mesh.cell_closure[: mesh.cell_set.size, -1 - corner_count(mesh) : -1]
    return _labelled(mesh, label, facets[:, opposite_corners(mesh, np.arange(corner_count(mesh)))])


def marks(mesh: fd.MeshGeometry, parameter_boundary: Any = None) -> dict[str, Array]:
    """The tags and the boundary as `StoredMesh` has them, with this rank's cell numbers."""
    facet_tags = _labelled_facets(mesh, FACE_SETS_LABEL)
    boundary = _labelled_facets(mesh, "exterior_facets")[:, :2]
    if isinstance(parameter_boundary, str):
        parameter_facets = boundary
    else:
        tags = [] if parameter_boundary is None else parameter_boundary
        parameter_facets = np.unique(facet_tags[np.isin(facet_tags[:, 2], tags), :2], axis=0)
    return {
        "cell_tags": _labelled(mesh, CELL_SETS_LABEL, mesh.cell_closure[: mesh.cell_set.size, -1]),
        "facet_tags": facet_tags,
        "boundary": boundary,
        "parameter_facets": parameter_facets,
    }
