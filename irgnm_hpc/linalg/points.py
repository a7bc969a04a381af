"""Finding points, and the nodes of a space, in a distributed mesh of simplices."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..parallel import Array, reduced
from ..problem.cell_search import search_cells
from ..problem.simplex import cell_vertices, reference_nodes

INSIDE = 1e-7  # in reference coordinates


@dataclass(frozen=True)
class Located:
    """The points that this rank answers for. Each point that was `found` is answered for by exactly one rank."""

    indices: Array
    cells: Array
    reference: Array
    found: Array


def locate(mesh: fd.MeshGeometry, points: Array) -> Located:
    """Every rank passes all points. Those that have been moved onto the boundary are found whatever the rounding."""
    cells, reference, distance = search_cells(cell_vertices(mesh), points)
    mine, nearest = closest_rank(mesh.comm, distance)
    indices = np.flatnonzero(mine)
    return Located(indices, cells[indices], reference[indices], np.isfinite(nearest))


def closest_rank(comm: MPI.Comm, distance: Array) -> tuple[Array, Array]:
    """Where this rank is the first of those with the least distance, and that distance."""
    nearest = reduced(comm, distance, MPI.MIN)
    claims = np.where(np.isfinite(distance) & (distance == nearest), comm.rank, comm.size)
    return reduced(comm, claims, MPI.MIN) == comm.rank, nearest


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
