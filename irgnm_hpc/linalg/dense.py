"""Dense algebra among the readings. Its matrices are whole on every rank, and the ranks share the work on them.

What cannot be shared out is done by the first rank alone, so that all ranks get the same signs and the same order.
"""

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..parallel import Array, equal_runs, on_root, reduced

ROWS_AT_ONCE = 256
NEARLY_FULL_RANK = 0.85
NEGLIGIBLE = 1e-14  # of the largest eigenvalue
LAPACK_BLOCK = 64


def row_products(comm: MPI.Comm, rows: Array, weights: Array | None = None) -> Array:
    """rows W rows*, with the `weights` on the diagonal of W."""
    columns = _own_run(comm, rows.shape[1])
    own = rows[:, columns] if weights is None else rows[:, columns] * np.sqrt(weights[columns])
    return reduced(comm, own @ own.T)


def upper_triangle(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """Of left right*, for rows that are distributed arrays.

    Only the first rank gets the sum. Below the diagonal it is not to be used.
    """
    triangle = np.zeros((len(left), len(left)))
    for first in range(0, len(left), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        block = left[rows] @ right[first:].T
        comm.Reduce(*((block, None) if comm.rank else (MPI.IN_PLACE, block)))
        if comm.rank == 0:
            triangle[rows, first:] = block
    return triangle


def column_products(comm: MPI.Comm, rows: Array) -> Array:
    """rows* rows, where the rows are distributed arrays. Each rank collects a share of them."""
    if comm.size == 1:
        return rows.T @ rows
    heights, widths = np.diff(equal_runs(comm, len(rows))), np.array(comm.allgather(rows.shape[1]))
    height = heights[comm.rank]
    received = np.empty(height * widths.sum())
    comm.Alltoallv([np.ascontiguousarray(rows), heights * rows.shape[1]], [received, height * widths])
    parts = np.split(received, height * np.cumsum(widths)[:-1])
    whole = np.hstack([part.reshape(height, width) for part, width in zip(parts, widths, strict=True)])
    return reduced(comm, whole.T @ whole)


def pivoted_root(gram: Array) -> Array:
    """R with R* R = gram, and only as many rows as its rank. It reads the upper triangle."""
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram.T, tol=NEGLIGIBLE * gram.diagonal().max(), lower=True)
    root = triangle.T[:rank]
    for row in range(1, rank):
        root[row, :row] = 0
    return root.take(np.argsort(pivots), axis=1, mode="clip")


def positive_eigenpairs(comm: MPI.Comm, gram: Array) -> tuple[Array, Array]:
    """Descending eigenvalues, and the vectors as rows, from the upper triangle of the first rank's matrix.

    A pivoted Cholesky factor comes first, since combined readings are often far from independent.
    """

    def short_root() -> Array | None:
        root = pivoted_root(gram)
        return root if len(root) <= NEARLY_FULL_RANK * len(gram) else None

    if (root := on_root(comm, short_root)) is not None:
        return _principal_axes(comm, root)
    values, own_vectors = _eigenpairs(comm, gram)
    return values, _all_rows(comm, own_vectors, len(values))


def _principal_axes(comm: MPI.Comm, rows: Array) -> tuple[Array, Array]:
    """The positive eigenvalues of rows* rows, descending, and its vectors as rows. The rows should be few."""
    values, own_vectors = _eigenpairs(comm, row_products(comm, rows))
    own_axes = own_vectors / np.sqrt(values[_own_run(comm, len(values)), None]) @ rows
    return values, _all_rows(comm, own_axes, len(values))


def _eigenpairs(comm: MPI.Comm, matrix: Array) -> tuple[Array, Array]:
    """All eigenvalues that are not negligible, and this rank's share of their vectors.

    The steps are those of LAPACK's dsyevd. The last, back from the tridiagonal matrix, is shared out.
    """
    size = len(matrix)
    if size < 2:
        values = on_root(comm, lambda: matrix.ravel()[matrix.ravel() > 0])
        return values, np.ones((len(values), size))[_own_run(comm, len(values))]

    def tridiagonal_pairs() -> tuple[Array, ...]:
        reflectors, diagonal, beside, factors, _ = scipy.linalg.lapack.dsytrd(matrix.T, True, LAPACK_BLOCK * size)
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        kept = np.flatnonzero(values > NEGLIGIBLE * max(values[-1], 0))[::-1]
        return values[kept], vectors.T[kept], np.asfortranarray(reflectors[1:, :-1]), factors

    values, vectors, reflectors, factors = on_root(comm, tridiagonal_pairs)
    if len(own := vectors[_own_run(comm, len(values))]):
        room = LAPACK_BLOCK * (size + LAPACK_BLOCK + 1)
        own[:, 1:] = scipy.linalg.lapack.dormqr("L", "N", reflectors, factors, own[:, 1:].T, room)[0].T
    return values, own


def _own_run(comm: MPI.Comm, count: int) -> slice:
    return slice(*equal_runs(comm, count)[comm.rank : comm.rank + 2])


def _all_rows(comm: MPI.Comm, own: Array, count: int) -> Array:
    """From each rank's `_own_run` of them."""
    if comm.size == 1:
        return own
    rows = np.empty((count, own.shape[1]))
    comm.Allgatherv(np.ascontiguousarray(own), [rows, own.shape[1] * np.diff(equal_runs(comm, count))])
    return rows
