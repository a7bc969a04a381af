"""Marking by reductions, and refinement that leaves the ranks even."""

from collections.abc import Callable
from typing import Protocol, Self

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..internals import mesh_in_place
from ..parallel import Array, largest, reduced
from .balance import balanced, current_coordinates
from .bisection import Simplices
from .skeleton import PlexCells, split_cells

ERROR_ORDER = 2  # in a cell's width: that of the step's error with a linear parameter, and the misfit's is higher
MOST_ROUNDS = 8  # of bisection, for one estimate


class Bisected(Protocol):
    """A rank's cells, after some rounds of bisection."""

    @property
    def inherited(self) -> Array:
        """The value that each has from its ancestor in the first mesh."""

    @property
    def shares(self) -> Array:
        """Of that ancestor's volume."""

    def bisected(self, marks: Array) -> Self: ...

    def mesh(self) -> fd.MeshGeometry: ...


# By `refinement.engine`: from a mesh and a value for each cell.
ENGINES: dict[str, Callable[[fd.MeshGeometry, Array], Bisected]] = {"auto": Simplices.of, "petsc": PlexCells.of}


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


def refine(mesh: fd.MeshGeometry, marks: Array, engine: str = "auto") -> fd.MeshGeometry:
    """Split the marked cells in about four, and others as conformity needs."""
    if reduced(mesh.comm, np.count_nonzero(marks == 0)) == 0:
        return balanced(refine_uniformly(balanced(mesh)))
    if mesh.geometric_dimension == 2:
        return split_cells(mesh, marks)
    once = _cells(mesh, marks, engine).bisected(marks)  # a split in eight would add more cells than an estimate needs
    return once.bisected(once.inherited).mesh()


def refine_for(
    mesh: fd.MeshGeometry, indicators: Array, fraction: float, wanted: float, engine: str = "auto"
) -> fd.MeshGeometry:
    """Refine so that the sum of the indicators may fall to the share `wanted` of what it is.

    Triangles are cheap, and those that hold `fraction` of it are split once. Tetrahedra are bisected in rounds, each
    for the indicators that the last should have left, until they have gained enough or as much as that split would.
    Intervals cost far less than an estimate does, so their rounds go all the way.
    """
    comm, first, dimension = mesh.comm, np.abs(indicators), mesh.geometric_dimension
    if dimension == 2 or not (total := reduced(comm, first.sum())):
        return refine(mesh, mark(comm, first, fraction), engine)
    cells, sizes = _cells(mesh, first, engine), first
    goal = total * (max(wanted, 1 - 0.75 * fraction) if dimension == 3 else min(wanted, 1 - 0.75 * fraction))
    for _ in range(MOST_ROUNDS):
        cells = cells.bisected(mark(comm, sizes, min(1 - goal / total, fraction / 2) if dimension == 3 else 0.9))
        sizes = cells.inherited * cells.shares ** (1 + ERROR_ORDER / dimension)
        if (total := reduced(comm, sizes.sum())) <= 1.1 * goal:
            break
    return cells.mesh()


def _cells(mesh: fd.MeshGeometry, values: Array, engine: str) -> Bisected:
    return ENGINES[engine if mesh.geometric_dimension == 3 else "auto"](mesh, values)


def refine_uniformly(mesh: fd.MeshGeometry, times: int = 1) -> fd.MeshGeometry:
    """Halve every edge."""
    for _ in range(times):
        with current_coordinates(mesh) as plex:
            plex.setRefinementUniform(True)
            fine = plex.refine()
        mesh = mesh_in_place(fine, mesh)
    return mesh
