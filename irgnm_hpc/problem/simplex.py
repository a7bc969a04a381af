"""Cells as arrays of vertices, and the Lagrange bases on them."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.quadrature import make_quadrature

from ..geometry import measures
from ..parallel import Array

INWARD = 1e-5  # of a cell: how far a node is moved into it, to be on one side of a jump along its edge


def vertex_positions(mesh: fd.MeshGeometry) -> Array:
    """By (vertex, axis), the ghosts last. In one dimension, Firedrake's own array has no axis."""
    return mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)


def own_positions(mesh: fd.MeshGeometry) -> Array:
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def cell_vertices(mesh: fd.MeshGeometry) -> Array:
    """Coordinates by (cell, vertex, axis), ghost cells included."""
    return vertex_positions(mesh)[mesh.coordinates.cell_node_map().values_with_halo]


def cell_measures(mesh: fd.MeshGeometry) -> Array:
    """The lengths, areas or volumes of this rank's own cells."""
    return measures(vertex_positions(mesh), mesh.coordinates.cell_node_map().values)


def opposite_corners(mesh: fd.MeshGeometry, facet_numbers: Array) -> Array:
    """Firedrake numbers a cell's facets by the corners opposite, but an interval's by the corners themselves."""
    return 1 - facet_numbers.astype(int) if mesh.topological_dimension == 1 else facet_numbers


def physical_points(vertices: Array, reference: Array) -> Array:
    """Where points of the reference cell lie in each cell, by (cell, point, axis)."""
    return vertices[:, :1] + reference @ (vertices[:, 1:] - vertices[:, :1])


def inward(reference: Array) -> Array:
    """Points of the reference cell, moved a little towards its centre."""
    return reference + INWARD * (1 / (reference.shape[1] + 1) - reference)


def is_lagrange(space: Any) -> bool:
    return all(part.ufl_element().family() in ("Lagrange", "Discontinuous Lagrange") for part in space)


def is_plain_lagrange(space: Any) -> bool:
    """Whether each component has unknowns of its own, and is one polynomial in each cell."""
    return is_lagrange(space) and all(
        part.block_size == part.value_size and not scalar_element(part).is_macroelement() for part in space
    )


def inverse_jacobians(mesh: fd.MeshGeometry) -> Array:
    """The derivatives of the reference coordinates, by (own cell, axis, reference axis)."""
    vertices = cell_vertices(mesh)[: mesh.cell_set.size]
    return inverses(vertices[:, 1:] - vertices[:, :1])


def inverses(matrices: Array) -> Array:
    """Of many matrices of size 1 to 3, by Cramer's rule, which is several times as fast as LAPACK for each."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    if matrices.shape[1] == 2:
        cofactors = matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
    return cofactors.transpose(0, 2, 1) / np.einsum("ca,ca->c", matrices[:, 0], cofactors[:, 0])[:, None, None]


@cache
def quadrature_points(dimension: int, degree: int) -> Array:
    """Those of Firedrake's default rule, in the reference cell."""
    return np.asarray(make_quadrature(ufc_simplex(dimension), degree).point_set.points)


def basis_at_quadrature_points(space: Any, degree: int) -> tuple[Array, Array]:
    """The values by (point, node), and the gradients by (point, reference axis, node). Neither may be changed."""
    return _tabulated(scalar_element(space), degree)


@cache
def _tabulated(element: Any, degree: int) -> tuple[Array, Array]:
    dimension = element.get_reference_element().get_spatial_dimension()
    tables = element.tabulate(1, quadrature_points(dimension, degree))
    gradients = np.stack([tables[tuple(axis)].T for axis in np.eye(dimension, dtype=int)], axis=1)
    return tables[(0,) * dimension].T, gradients


def basis_values(space: Any, reference: Array) -> Array:
    """A scalar or blocked space's basis at reference points, by (point, node)."""
    element = scalar_element(space)
    if not len(reference):
        return np.empty((0, element.space_dimension()))
    return element.tabulate(0, reference)[(0,) * reference.shape[1]].T


def reference_nodes(space: Any) -> Array:
    """Where a Lagrange space's nodes lie in the reference cell."""
    return np.array([next(iter(functional.get_point_dict())) for functional in scalar_element(space).dual_basis()])


def scalar_element(space: Any) -> Any:
    return getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
