"""Finding points in a distributed mesh of simplices, and evaluating functions there."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..parallel import Array, reduced
from ..problem.cell_search import search_cells
from ..problem.fields import domain_size
from ..problem.simplex import basis_values as basis_values
from ..problem.simplex import cell_vertices as cell_vertices
from ..problem.simplex import is_lagrange as is_lagrange
from ..problem.simplex import reference_nodes as reference_nodes

INSIDE = 1e-7  # in reference coordinates
ROUNDING = 2e-4  # of the domain's size: coordinates written with four digits
LARGEST_BULGE = 0.02  # of the domain's size
CORNER = np.radians(50)  # the boundary bends more than this only where it is meant to
CHUNK = 2_000_000


@dataclass(frozen=True)
class Located:
    """The points that this rank answers for. Each point that was `found` is answered for by exactly one rank."""

    indices: Array
    cells: Array
    reference: Array
    found: Array


def locate(mesh: fd.MeshGeometry, points: Array) -> Located:
    """Every rank passes all points. Those that `snap` has put on the boundary are found whatever the rounding."""
    cells, reference, distance = search_cells(cell_vertices(mesh), points)
    mine, nearest = closest_rank(mesh.comm, distance)
    indices = np.flatnonzero(mine)
    return Located(indices, cells[indices], reference[indices], np.isfinite(nearest))


def closest_rank(comm: MPI.Comm, distance: Array) -> tuple[Array, Array]:
    """Where this rank is the first of those with the least distance, and that distance."""
    nearest = reduced(comm, distance, MPI.MIN)
    claims = np.where(np.isfinite(distance) & (distance == nearest), comm.rank, comm.size)
    return reduced(comm, claims, MPI.MIN) == comm.rank, nearest


def snap(mesh: fd.MeshGeometry, points: Array) -> tuple[Array, Array]:
    """Move points that lie just outside onto the boundary. Returns the points, and which are truly outside.

    Just outside means by rounding, or by as much as a curve through the boundary's vertices can bulge.
    """
    comm, points = mesh.comm, np.array(points, dtype=float)
    outside = reduced(comm, search_cells(cell_vertices(mesh), points)[2], MPI.MIN) > INSIDE
    if not outside.any():
        return points, outside
    size, strays, (corners, normals) = domain_size(mesh), points[outside], _boundary_facets(mesh)
    feet, foot_normals, distance = nearest_on_facets(corners, normals, strays)
    mine, distance = closest_rank(comm, distance)
    feet, foot_normals = (reduced(comm, np.where(mine[:, None], values, 0.0)) for values in (feet, foot_normals))
    allowed = np.full(len(strays), ROUNDING * size)
    doubtful = (distance > allowed) & (distance < LARGEST_BULGE * size)
    bulge = _bulge(corners, normals, feet[doubtful], foot_normals[doubtful])
    allowed[doubtful] += np.nan_to_num(reduced(comm, bulge, MPI.MIN), posinf=0.0)
    accepted = np.flatnonzero(outside)[distance <= allowed]
    points[accepted], outside[accepted] = feet[distance <= allowed], False
    return points, outside


def _boundary_facets(mesh: fd.MeshGeometry) -> tuple[Array, Array]:
    """This rank's exterior facets: corners by (facet, corner, axis), and outward unit normals."""
    facets, dimension = mesh.exterior_facets, mesh.geometric_dimension
    vertices = cell_vertices(mesh)[facets.facet_cell.ravel()[: facets.set.size]]
    opposite = np.arange(dimension + 1) == facets.local_facet_dat.data_ro.reshape(-1, 1)
    corners = vertices[~opposite].reshape(-1, dimension, dimension)
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * (1, -1) if dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    outward = np.sign(np.sum(normals * (corners[:, 0] - vertices[opposite]), axis=1, keepdims=True))
    return corners, outward * normals / np.linalg.norm(normals, axis=1, keepdims=True)


def nearest_on_facets(corners: Array, normals: Array, points: Array) -> tuple[Array, Array, Array]:
    """For each point: a nearest point on the facets, the normal there, and the distance."""
    from scipy.spatial import KDTree

    if not len(corners):
        return points, points, np.full(len(points), np.inf)
    near = KDTree(corners.mean(axis=1)).query(points, k=range(1, min(12, len(corners)) + 1))[1]
    origin, edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
    along = np.einsum("pka,pkae->pke", points[:, None] - origin[near], np.linalg.pinv(edges)[near])
    weights = np.clip(np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2), 0, None)
    weights /= weights.sum(axis=2, keepdims=True)
    feet = origin[near] + np.einsum("pke,pkea->pka", weights[..., 1:], edges[near])
    distance = np.linalg.norm(feet - points[:, None], axis=2)
    best = np.arange(len(points)), distance.argmin(axis=1)
    return feet[best], normals[near[best]], distance[best]


def _bulge(corners: Array, normals: Array, feet: Array, foot_normals: Array) -> Array:
    """Distance to the nearest gentle bend times its angle: twice what a smooth boundary could stand off there."""
    bulge = np.full(len(feet), np.inf)
    centres, rows = corners.mean(axis=1), max(CHUNK // max(len(corners), 1), 1)
    for start in range(0, len(feet), rows):
        part = slice(start, start + rows)
        angle = np.arccos(np.clip(foot_normals[part] @ normals.T, -1, 1))
        reach = np.linalg.norm(feet[part, None] - centres, axis=2) * angle
        bulge[part] = np.where((angle > 1e-3) & (angle < CORNER), reach, np.inf).min(axis=1, initial=np.inf)
    return bulge


def values_at(function: fd.Function, coordinates: Array) -> Array:
    """A Lagrange function's values at points. Every rank passes all points and gets all values, NaN outside."""
    space = function.function_space()
    points, outside = snap(space.mesh(), coordinates)
    located = locate(space.mesh(), points)
    nodes = space.cell_node_map().values_with_halo[located.cells]
    values = np.zeros((len(points), *space.shape))
    own = function.dat.data_ro_with_halos[nodes]
    values[located.indices] = np.einsum("pn,pn...->p...", basis_values(space, located.reference), own)
    values = reduced(space.mesh().comm, values)
    values[outside] = np.nan
    return values


def node_owners(space: Any) -> tuple[Array, Array]:
    """For each of this rank's own nodes, a cell that holds it and its number in that cell."""
    nodes = space.cell_node_map().values_with_halo
    position = np.zeros(space.node_set.total_size, dtype=int)
    position[nodes.ravel()] = np.arange(nodes.size)
    return np.divmod(position[: space.node_set.size], nodes.shape[1])


def node_coordinates(space: Any) -> Array:
    """The positions of this rank's own nodes of a Lagrange space."""
    cells, numbers = node_owners(space)
    vertices = cell_vertices(space.mesh())[cells]
    return vertices[:, 0] + np.einsum("ne,nea->na", reference_nodes(space)[numbers], vertices[:, 1:] - vertices[:, :1])
