"""Marking by reductions, and refinement that leaves the ranks even."""

import firedrake as fd
import numpy as np
from firedrake.adapt import ADAPT_LABEL, DM_ADAPT_REFINE
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..linalg.transfer import from_parents
from ..parallel import Array, largest, reduced
from ..problem.simplex import cell_vertices
from .balance import balanced, current_coordinates
from .bisection import Simplices

ERROR_ORDER = 2  # in a cell's width: that of the step's error with a linear parameter, and the misfit's is higher
MOST_ROUNDS = 8  # of bisection, for one estimate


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
    """Split the marked cells in about four, and others as conformity needs.

    Cells move before they are split. They move again only if they were too few to share out.
    """
    if reduced(mesh.comm, np.count_nonzero(marks == 0)) == 0:
        return balanced(refine_uniformly(balanced(mesh)))
    if mesh.geometric_dimension == 2:
        return balanced(_refine_triangles(mesh, marks))
    once = Simplices.of(mesh, marks).bisected(marks)  # a split in eight would add more cells than an estimate needs
    return once.bisected(once.inherited).mesh()


def refine_for(mesh: fd.MeshGeometry, indicators: Array, fraction: float, wanted: float) -> fd.MeshGeometry:
    """Refine so that the sum of the indicators may fall to the share `wanted` of what it is.

    Triangles are cheap, and those that hold `fraction` of it are split once. Tetrahedra are bisected in rounds, each
    for the indicators that the last should have left, until they have gained enough or as much as that split would.
    """
    comm, first = mesh.comm, np.abs(indicators)
    if mesh.geometric_dimension == 2 or not (total := reduced(comm, first.sum())):
        return refine(mesh, mark(comm, first, fraction))
    cells, sizes, goal = Simplices.of(mesh, first), first, total * max(wanted, 1 - 0.75 * fraction)
    for _ in range(MOST_ROUNDS):
        cells = cells.bisected(mark(comm, sizes, min(1 - goal / total, fraction / 2)))
        sizes = cells.inherited * cells.shares ** (1 + ERROR_ORDER / 3)
        if (total := reduced(comm, sizes.sum())) <= 1.1 * goal:
            break
    return cells.mesh()


def refine_uniformly(mesh: fd.MeshGeometry, times: int = 1) -> fd.MeshGeometry:
    """Halve every edge."""
    for _ in range(times):
        with current_coordinates(mesh) as plex:
            plex.setRefinementUniform(True)
            fine = plex.refine()
        for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
            fine.removeLabel(label)
        keep = DISTRIBUTION_PARAMETERS_NOOP
        mesh = fd.Mesh(fine, reorder=False, distribution_parameters=keep, comm=mesh.comm, tolerance=mesh.tolerance)
    return mesh


def _refine_triangles(mesh: fd.MeshGeometry, marks: Array) -> fd.MeshGeometry:
    """Each split edge adds a cell, so the ranks' loads are known before any is made."""
    split = _edges_to_split(mesh, marks)
    spread = balanced(mesh, 1 + split[mesh.cell_closure[: len(marks), 3:6]].sum(axis=1))
    if spread is not mesh:
        split = _edges_to_split(spread, from_parents(mesh, spread)(marks) > 0)
    return _split_triangles(spread, split)


def _split_triangles(mesh: fd.MeshGeometry, split: Array) -> fd.MeshGeometry:
    edges = PETSc.IS().createGeneral(np.flatnonzero(split).astype(PETSc.IntType), comm=MPI.COMM_SELF)
    with current_coordinates(mesh) as plex:
        plex.createLabel(ADAPT_LABEL)  # Firedrake adds its marked cells, here none, and removes the label
        plex.getLabel(ADAPT_LABEL).insertIS(edges, DM_ADAPT_REFINE)
        fine = mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)))
    fine._adaptive_parent = None  # multigrid here is in the degree, so no mesh need keep its ancestors alive
    return fine


def _edges_to_split(mesh: fd.MeshGeometry, marks: Array) -> Array:
    """Flags on PETSc's points: the marked triangles' edges, and the longest of every triangle that has a split one.

    PETSc would find these itself. But in 3.26 its queue of edges loses entries if it has to grow on the way, and the
    refinement then fails. Given all of them at the start, it never grows.
    """
    plex, vertices, edges = mesh.topology_dm, cell_vertices(mesh), mesh.cell_closure[:, 3:6]
    first, second = vertices[:, [1, 0, 0]], vertices[:, [2, 2, 1]]  # edge i lies opposite corner i
    keys = *np.moveaxis(first + second, 2, 0)[::-1], np.sqrt(np.sum((first - second) ** 2, axis=2))
    longest = np.take_along_axis(edges, np.lexsort(keys, axis=1)[:, -1:], 1)[:, 0]  # PETSc breaks ties by midpoint too

    split, count = np.zeros(plex.getChart()[1], dtype=np.intc), -1
    split[edges[np.flatnonzero(marks)]] = 1
    while count != (count := reduced(mesh.comm, np.count_nonzero(split))):
        split[longest[split[edges].any(axis=1)]] = 1
        if mesh.comm.size > 1:
            shared, copy = plex.getPointSF(), split.copy()
            shared.reduceBegin(MPI.INT, copy, split, MPI.MAX)
            shared.reduceEnd(MPI.INT, copy, split, MPI.MAX)
            copy = split.copy()
            shared.bcastBegin(MPI.INT, copy, split, MPI.REPLACE)
            shared.bcastEnd(MPI.INT, copy, split, MPI.REPLACE)
    return split
