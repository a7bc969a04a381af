"""Marking by reductions, PETSc's refinement, and rebalancing."""

import firedrake as fd
import numpy as np
from firedrake.mg.mesh import make_unoverlapped_dm
from mpi4py import MPI

from ..parallel import Array, largest, reduced
from ..solvers.algebra import to_function
from ..solvers.points import cell_vertices

IMBALANCE = 1.15  # the fullest rank's cells over the mean, above which a new mesh is spread anew


def mark(comm: MPI.Comm, indicators: Array, fraction: float) -> Array:
    """The cells with the largest indicators that together hold `fraction` of their sum (Dörfler)."""
    sizes = np.abs(indicators)
    top = largest(comm, sizes)
    if top == 0:
        return np.ones(len(sizes), dtype=bool)
    # One histogram on a logarithmic scale. Cells that tie but for rounding share a bin, so ranks do not matter.
    bins = np.minimum(-24 * np.log2(np.maximum(sizes / top, 1e-18)) + 0.5, 1500).astype(int)
    held = np.cumsum(reduced(comm, np.bincount(bins, sizes, minlength=1501).astype(float)))
    return bins <= np.searchsorted(held, fraction * held[-1])


def refine(mesh: fd.MeshGeometry, marks: Array) -> fd.MeshGeometry:
    """Cells stay on their ranks. A mark of 2 refines twice."""
    # PETSc refines its own copy of the coordinates, which knows nothing of changes to `mesh.coordinates`.
    plex, dimension = mesh.topology_dm, mesh.geometric_dimension
    coordinates = plex.getCoordinatesLocal().array.reshape(-1, dimension)
    original = coordinates.copy()
    coordinates[mesh.cell_closure[:, : dimension + 1] - plex.getDepthStratum(0)[0]] = cell_vertices(mesh)
    try:
        fine = mesh.refine_marked_elements(to_function(fd.FunctionSpace(mesh, "DG", 0), marks))
    finally:
        coordinates[:] = original
    fine._adaptive_parent = None  # multigrid here is in the degree, so no mesh need keep its ancestors alive
    return fine


def refine_uniformly(mesh: fd.MeshGeometry, times: int = 1) -> fd.MeshGeometry:
    return refine(mesh, np.full(mesh.cell_set.size, times)) if times else mesh


def balanced(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh itself, or the same cells spread evenly if the ranks have grown uneven."""
    cells = mesh.comm.allgather(mesh.cell_set.size)
    if max(cells) <= IMBALANCE * np.mean(cells) + 1:
        return mesh
    plex = make_unoverlapped_dm(mesh.topology_dm)
    for label in ("exterior_facets", "interior_facets"):
        plex.removeLabel(label)
    return fd.Mesh(plex, comm=mesh.comm, tolerance=mesh.tolerance, distribution_parameters={"partition": True})
