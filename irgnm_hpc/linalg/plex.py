"""PETSc's mesh from arrays that are spread over the ranks, without gathering them."""

import ctypes
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import Array, reduced


def plex_from_cells(comm: MPI.Comm, cells: Array, positions: Array) -> PETSc.DMPlex:
    """From each rank's cells, in global vertex numbers, and its run of the vertices. petsc4py lacks these calls."""
    library, whole = ctypes.CDLL(PETSc.__file__), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    cells, positions = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(positions, PETSc.RealType)
    plex, owners = PETSc.DMPlex().create(comm=comm), ctypes.c_void_p()
    plex.setDimension(cells.shape[1] - 1)

    def call(name: str, *arguments: Any) -> None:
        if code := getattr(library, name)(*arguments):
            raise PETSc.Error(code)

    sizes = map(whole, (len(cells), len(positions), reduced(comm, len(positions)), cells.shape[1]))
    handle = ctypes.c_void_p(plex.handle)
    call("DMPlexBuildFromCellListParallel", handle, *sizes, cells.ctypes, ctypes.byref(owners), None)
    plex.interpolate()
    handle, axes = ctypes.c_void_p(plex.handle), whole(positions.shape[1])
    call("DMPlexBuildCoordinatesFromCellListParallel", handle, axes, owners, positions.ctypes)
    call("PetscSFDestroy", ctypes.byref(owners))
    return plex
