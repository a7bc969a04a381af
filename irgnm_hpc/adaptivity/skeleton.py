"""PETSc's refinement of triangles and tetrahedra: Plaza and Carey's, which is based on the skeleton."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from mpi4py import MPI

from ..internals import with_edges_split
from ..linalg.transfer import from_parents
from ..parallel import Array, reduced
from ..problem.simplex import cell_measures, cell_vertices
from .balance import balanced, current_coordinates


@dataclass(frozen=True)
class PlexCells:
    """What has become of a mesh's cells, as `Simplices` are, but with a new mesh from PETSc in every round."""

    current: fd.MeshGeometry
    inherited: Array  # a value that each cell has from its ancestor in the first mesh
    first_volumes: Array  # of those ancestors

    @classmethod
    def of(cls, mesh: fd.MeshGeometry, values: Array) -> "PlexCells":
        return cls(mesh, values, cell_measures(mesh))

    @property
    def shares(self) -> Array:
        return cell_measures(self.current) / self.first_volumes

    def bisected(self, marks: Array) -> "PlexCells":
        """Only longest edges are asked for: PETSc's time grows fast with the number of patterns of split edges."""
        fine = split_cells(self.current, marks, longest_only=True)
        down = from_parents(self.current, fine)
        inherited = down(self.inherited.astype(float)).astype(self.inherited.dtype)
        return PlexCells(fine, inherited, down(self.first_volumes))

    def mesh(self) -> fd.MeshGeometry:
        return self.current


def split_cells(mesh: fd.MeshGeometry, marks: Array, *, longest_only: bool = False) -> fd.MeshGeometry:
    """Split the marked cells' edges, and others as conformity needs.

    Each split edge adds about a cell, so cells move before they are split. They move again only if they were too few
    to share out.
    """
    split = _edges_to_split(mesh, marks, longest_only)
    spread = balanced(mesh, 1 + split[_cell_edges(mesh)[: len(marks)]].sum(axis=1))
    if spread is not mesh:
        split = _edges_to_split(spread, from_parents(mesh, spread)(marks) > 0, longest_only)
    with current_coordinates(spread):
        fine = with_edges_split(spread, np.flatnonzero(split))
    return balanced(fine)


def _cell_edges(mesh: fd.MeshGeometry) -> Array:
    """PETSc's numbers, in the order of the reference cell's edges."""
    corners = mesh.geometric_dimension + 1
    return mesh.cell_closure[:, corners : corners * (corners + 1) // 2]


def _edges_to_split(mesh: fd.MeshGeometry, marks: Array, longest_only: bool) -> Array:
    """Flags on PETSc's points: the marked cells' edges, and the longest of every face and cell that has a split one.

    PETSc would find these itself. But in 3.26 its queue of edges loses entries if it has to grow on the way, and the
    refinement then fails. Given all of them at the start, it never grows.
    """
    plex, vertices, edges = mesh.topology_dm, cell_vertices(mesh), _cell_edges(mesh)
    topology = ufc_simplex(mesh.geometric_dimension).get_topology()
    ends = np.array([topology[1][number] for number in sorted(topology[1])])
    first, second = vertices[:, ends[:, 0]], vertices[:, ends[:, 1]]
    keys = *np.moveaxis(first + second, 2, 0)[::-1], np.sqrt(np.sum((first - second) ** 2, axis=2))
    priority = np.lexsort(keys, axis=1).argsort(axis=1)  # PETSc breaks ties by midpoint too
    groups = []  # each face's edges with the longest of them, and last the cell's
    for corners in (own for dimension in sorted(topology)[2:] for own in topology[dimension].values()):
        own = np.flatnonzero(np.isin(ends, corners).all(axis=1))
        groups.append((edges[:, own], edges[np.arange(len(edges)), own[priority[:, own].argmax(axis=1)]]))

    split, count = np.zeros(plex.getChart()[1], dtype=np.intc), -1
    split[(groups[-1][1] if longest_only else edges)[np.flatnonzero(marks)]] = 1
    while count != (count := reduced(mesh.comm, np.count_nonzero(split))):
        for members, longest in groups:
            split[longest[split[members].any(axis=1)]] = 1
        if mesh.comm.size > 1:
            shared, copy = plex.getPointSF(), split.copy()
            shared.reduceBegin(MPI.INT, copy, split, MPI.MAX)
            shared.reduceEnd(MPI.INT, copy, split, MPI.MAX)
            copy = split.copy()
            shared.bcastBegin(MPI.INT, copy, split, MPI.REPLACE)
            shared.bcastEnd(MPI.INT, copy, split, MPI.REPLACE)
    return split
