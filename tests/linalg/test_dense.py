"""The ranks' shared dense algebra, against NumPy's on one."""

import numpy as np
import pytest
from mpi4py import MPI

from irgnm_hpc.linalg import dense

on_any_ranks = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["alone", "together"]
)


def own_columns(comm, count):
    """Uneven, and none for the first of several ranks."""
    ends = count * np.arange(comm.size) ** 2 // max(comm.size - 1, 1) ** 2 if comm.size > 1 else [count]
    return slice(ends[comm.rank - 1] if comm.rank else 0, ends[comm.rank])


@on_any_ranks
@pytest.mark.parametrize(("size", "rank"), [(1, 0), (1, 1), (2, 2), (5, 0), (5, 1), (5, 2), (300, 120), (300, 300)])
def test_eigenpairs_over_ten_decades_are_those_that_the_matrix_was_made_of(comm, size, rank):
    values = np.logspace(4, -6, rank)
    vectors = np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0][:rank]
    upper = np.triu(vectors.T * values @ vectors) + np.tril(np.full((size, size), 7.0), -1)
    found, directions = dense.positive_eigenpairs(comm, upper if comm.rank == 0 else 0 * upper)
    assert found == pytest.approx(values, rel=1e-4)
    assert np.abs(directions @ vectors.T) == pytest.approx(np.eye(rank), abs=1e-4)
    assert all(np.array_equal(directions, theirs) for theirs in comm.allgather(directions))


@on_any_ranks
def test_principal_axes_leave_out_what_the_rows_repeat(comm):
    rows = np.random.default_rng(0).standard_normal((4, 9))[[0, 1, 2, 3, 1]]
    values, axes = dense._principal_axes(comm, rows)
    _, singular, right = np.linalg.svd(rows)
    assert values == pytest.approx(singular[:4] ** 2)
    assert np.abs(axes @ right[:4].T) == pytest.approx(np.eye(4), abs=1e-12)


@on_any_ranks
@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (dense.ROWS_AT_ONCE + 5, 11)])
def test_products(comm, shape):
    rng, own = np.random.default_rng(0), own_columns(comm, shape[1])
    (left, right), weights = rng.standard_normal((2, *shape)), rng.random(shape[1])
    assert np.allclose(dense.row_products(comm, left, weights), left * weights @ left.T)
    assert np.allclose(dense.column_products(comm, left[:, own]), left.T @ left)
    triangle = comm.bcast(dense.upper_triangle(comm, left[:, own], right[:, own]))
    assert np.allclose(np.triu(triangle), np.triu(left @ right.T))
