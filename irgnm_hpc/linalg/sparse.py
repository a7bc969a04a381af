"""Distributed sparse matrices, put together from blocks. Each rank's entries of one block follow those of another."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import Array, first_index, reduced


def from_own_rows(comm: MPI.Comm, rows: scipy.sparse.csr_array, own_columns: int | None = None) -> PETSc.Mat:
    """`rows` has all columns. PETSc shares those out unless `own_columns` says how many are this rank's."""
    rows.sort_indices()
    csr = np.asarray(rows.indptr, PETSc.IntType), np.asarray(rows.indices, PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (own_columns, rows.shape[1])), csr=csr, comm=comm)


def own_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    starts, columns, entries = matrix.getValuesCSR()
    return scipy.sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def diagonal_matrix(comm: MPI.Comm, values: Array) -> PETSc.Mat:
    size = len(values)
    rows = scipy.sparse.diags_array(
        values, offsets=first_index(comm, size), shape=(size, reduced(comm, size)), format="csr"
    )
    return from_own_rows(comm, rows, size)


def scaled(matrix: PETSc.Mat, rows: Array | float | None = None, columns: Array | None = None) -> PETSc.Mat:
    """A copy, with its rows and its columns multiplied by these."""
    matrix, (right, left) = matrix.copy(), matrix.createVecs()
    left.array_w[:], right.array_w[:] = (1.0 if own is None else own for own in (rows, columns))
    matrix.diagonalScale(left, right)
    return matrix


def summed(first: PETSc.Mat, second: PETSc.Mat) -> PETSc.Mat:
    return from_own_rows(first.comm.tompi4py(), own_rows(first) + own_rows(second), first.getLocalSize()[1])


def transpose(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def stacked(
    comm: MPI.Comm, blocks: Mapping[tuple[int, int], PETSc.Mat], heights: Sequence[int], widths: Sequence[int]
) -> PETSc.Mat:
    """The matrix with these blocks, by row and column. `heights` and `widths` are this rank's sizes of all blocks."""
    all_widths = np.array(comm.allgather(widths))  # by rank and block
    firsts = (np.cumsum(all_widths) - all_widths.ravel()).reshape(all_widths.shape)
    shifts = firsts - (np.cumsum(all_widths, axis=0) - all_widths)
    lines = [scipy.sparse.csr_array((height, all_widths.sum())) for height in heights]
    for (row, column), block in blocks.items():
        own = own_rows(block)
        owners = np.searchsorted(np.cumsum(all_widths[:, column]), own.indices, "right")
        lines[row] += scipy.sparse.csr_array(
            (own.data, own.indices + shifts[owners, column], own.indptr), shape=lines[row].shape
        )
    return from_own_rows(comm, scipy.sparse.vstack(lines, format="csr"), sum(widths))
