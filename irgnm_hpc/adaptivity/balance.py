"""Spreading cells over the ranks by their load: the number of cells that each is about to become."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..internals import plex_of_own_cells
from ..parallel import Array, reduced
from ..problem.simplex import cell_measures, cell_vertices

IMBALANCE = 1.15  # the fullest rank's cells over the mean, above which a new mesh is spread anew


def is_uneven(comm: MPI.Comm, load: int, imbalance: float = IMBALANCE) -> bool:
    loads = comm.allgather(load)
    return bool(max(loads) > imbalance * np.mean(loads) + 1)


def even_runs(comm: MPI.Comm, loads: Array) -> Array:
    """The rank for each cell, if all keep their order and are cut into runs of equal load."""
    totals = comm.allgather(int(loads.sum()))
    middles = sum(totals[: comm.rank]) + np.cumsum(loads) - loads / 2
    return (middles * comm.size / sum(totals)).astype(int)


def balanced(mesh: fd.MeshGeometry, loads: Array | None = None) -> fd.MeshGeometry:
    """The mesh itself, or the same cells spread anew if the ranks' loads are uneven. A cell's load is 1 by default."""
    if not is_uneven(mesh.comm, mesh.cell_set.size if loads is None else int(loads.sum())):
        return mesh
    with current_coordinates(mesh) as whole:
        plex = plex_of_own_cells(whole)
    if loads is not None:  # PETSc's partitioners weigh a cell by its unknowns
        by_point = np.zeros(whole.getChart()[1], dtype=int)
        by_point[mesh.cell_closure[: len(loads), -1]] = loads
        section = PETSc.Section().create(comm=mesh.comm)
        section.setChart(*plex.getChart())
        origins = plex.getSubpointIS().indices[: len(loads)] if len(loads) else []
        for cell, load in enumerate(by_point[origins].tolist()):
            section.setDof(cell, load)
        section.setUp()
        plex.setLocalSection(section)
    return fd.Mesh(plex, comm=mesh.comm, tolerance=mesh.tolerance, distribution_parameters={"partition": True})


def was_rebalanced(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> bool:
    """Whether the ranks hold other parts of the domain in a refinement, as their volumes tell."""
    if fine.comm.size == 1:
        return False
    before, after = (cell_measures(mesh).sum() for mesh in (coarse, fine))
    return bool(reduced(fine.comm, int(abs(after - before) > 1e-9 * before)))


@contextmanager
def current_coordinates(mesh: fd.MeshGeometry) -> Iterator[PETSc.DMPlex]:
    """PETSc works on its own copy of the coordinates, which knows nothing of changes to `mesh.coordinates`."""
    plex, dimension = mesh.topology_dm, mesh.geometric_dimension
    coordinates = plex.getCoordinatesLocal().array.reshape(-1, dimension)
    original = coordinates.copy()
    coordinates[mesh.cell_closure[:, : dimension + 1] - plex.getDepthStratum(0)[0]] = cell_vertices(mesh)
    try:
        yield plex
    finally:
        coordinates[:] = original
