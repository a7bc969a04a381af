"""A sparse Cholesky factorisation on a few ranks: CHOLMOD within each, and a dense one where they meet.

The interface G holds the unknowns that are coupled to a lower rank's. Each rank factorises its other unknowns I with
their neighbours in G last, and a diagonal D in place of the block that it does not own:

    | A_II  A_IG |                                        -1
    | A_GI   D   |  =  L L*,   so that   A_GI  A_II    A_IG  =  D - L_GG L_GG*.

That gives the Schur complement on G without a solve. A solve is then one sweep with L and one with L*, as on one
rank, and one reduction of the size of G between them.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import Array, first_index, reduced

try:
    from sksparse.cholmod import CholmodNotPositiveDefiniteError, analyze
except ImportError:  # it is optional, and releases from 0.5 have another interface
    analyze = None

# Every rank holds and factorises the interface's dense matrix, so that must be small, or no burden beside its own L.
SMALL_INTERFACE, LARGEST_INTERFACE = 500, 3000
DENSE_PER_SPARSE = 16  # entries of that matrix for each of a rank's own


def joins(interface_size: int, own_entries: float) -> bool:
    """Whether ranks with this many entries of a matrix each can afford a dense one on their interface."""
    return bool(interface_size <= np.clip((DENSE_PER_SPARSE * own_entries) ** 0.5, SMALL_INTERFACE, LARGEST_INTERFACE))


class Factoriser:
    """Factorises the matrices of one space, and orders the unknowns again only if their pattern changes."""

    def __init__(self, dimension: int) -> None:
        self._ordering = "amd" if dimension < 3 else "default"  # which tries METIS too, worth its time only in 3D
        self._pattern: EliminationPattern | None = None

    def __call__(self, matrix: PETSc.Mat) -> "Cholesky | None":
        """None if the symmetric matrix is not positive definite, or is better left to MUMPS."""
        comm = matrix.comm.tompi4py()
        if analyze is None:
            return None
        starts, columns, entries = matrix.getValuesCSR()
        if self._pattern is None or reduced(comm, int(not self._pattern.matches(starts, columns))):
            self._pattern = EliminationPattern(comm, starts, columns, self._ordering)
        self._pattern.comm = comm  # PETSc frees its communicator with the last object on it
        if self._pattern.symbolic is None:
            return None
        try:
            return Cholesky(self._pattern, entries)
        except np.linalg.LinAlgError:
            return None


class EliminationPattern:
    """The interface, the order of this rank's unknowns, and where each entry of its rows belongs.

    `shared` are this rank's unknowns on the interface, and `shared_places` their numbers in it. `inner` are its
    others, in the order of elimination, and `neighbours` the interface's that those are coupled to. The entries
    `among_interface` go to the places `block` of A_GG. `symbolic` is None if the interface is too large.
    """

    def __init__(self, comm: MPI.Comm, starts: Array, columns: Array, ordering: str) -> None:
        self.comm, self._starts, self._columns = comm, starts, columns
        self.symbolic: Any = None
        size = len(starts) - 1
        first, rows = first_index(comm, size), np.repeat(np.arange(size, dtype=columns.dtype), np.diff(starts))
        self.shared = np.unique(rows[columns < first])
        self.interface_size = reduced(comm, len(self.shared))
        if not joins(self.interface_size, reduced(comm, len(columns)) / comm.size):
            return
        parts = comm.allgather(first + self.shared)
        interface = np.concatenate(parts)
        self.shared_places = sum(map(len, parts[: comm.rank])) + np.arange(len(self.shared))

        inner = np.ones(size, dtype=bool)
        inner[self.shared] = False
        crossing = np.flatnonzero(np.isin(columns, interface))
        places = np.searchsorted(interface, columns[crossing])
        from_inside = inner[rows[crossing]]
        self.among_interface = crossing[~from_inside]
        self.block = self.shared_places[np.searchsorted(self.shared, rows[self.among_interface])], places[~from_inside]
        self.neighbours, among_neighbours = np.unique(places[from_inside], return_inverse=True)

        # One triangle of A_II gives the ordering.
        inside = inner[rows] & (columns >= first + rows) & (columns < first + size)
        inside[crossing] = False
        sources, number = np.flatnonzero(inside), np.cumsum(inner) - 1
        ends = rows[sources], columns[sources] - first
        count = size - len(self.shared)
        graph = _lower_triangle(np.ones(len(sources)), number[ends[0]], number[ends[1]], count)
        self.inner = np.flatnonzero(inner)[analyze(graph, "simplicial", ordering).P()]

        # The local matrix in that order, with positions in the rows' entries and in D standing for its values.
        number[self.inner] = np.arange(count)
        last = count + np.arange(len(self.neighbours))
        self._local = _lower_triangle(
            np.concatenate([sources, crossing[from_inside], len(columns) + last - count]).astype(float),
            np.concatenate([number[ends[0]], number[rows[crossing[from_inside]]], last]),
            np.concatenate([number[ends[1]], count + among_neighbours, last]),
            count + len(last),
        )
        self._sources = self._local.data.astype(columns.dtype)
        self.symbolic = analyze(self._local, "auto", "natural")
        self.gather, self.scatter = np.pad(self.inner, (0, len(last))), np.where(inner, number, 0)

    def factorise(self, entries: Array, diagonal: Array) -> Any:
        """This rank's L, or None if its matrix is not positive definite."""
        self._local.data = np.concatenate([entries, diagonal])[self._sources]
        try:
            factor = self.symbolic.cholesky(self._local)
            # A small factor starts as L D L*, where a negative pivot passes until it is first used as L L*.
            factor.solve_L(np.empty((len(self.gather), 0)), use_LDLt_decomposition=False)
        except CholmodNotPositiveDefiniteError:
            return None
        return factor

    def matches(self, starts: Array, columns: Array) -> bool:
        return np.array_equal(starts, self._starts) and np.array_equal(columns, self._columns)


def _lower_triangle(entries: Array, rows: Array, columns: Array, size: int) -> scipy.sparse.csc_matrix:
    return scipy.sparse.csc_matrix((entries, (np.maximum(rows, columns), np.minimum(rows, columns))), (size, size))


class Cholesky:
    """The factors of one matrix. Creating them raises LinAlgError on all ranks if it is not positive definite."""

    def __init__(self, pattern: EliminationPattern, entries: Array) -> None:
        self._pattern, comm, neighbours = pattern, pattern.comm, pattern.neighbours
        schur = np.zeros((pattern.interface_size, pattern.interface_size))
        schur[pattern.block] = entries[pattern.among_interface]
        diagonal = 2 * reduced(comm, np.abs(schur).sum(axis=1))[neighbours]  # above A_GG, which keeps it definite
        self._factor = pattern.factorise(entries, diagonal)
        if reduced(comm, int(self._factor is None)):
            raise np.linalg.LinAlgError
        if not pattern.interface_size:
            return
        count = len(pattern.inner)
        # L_GG. scikit-sparse gives it only with a passing copy of all of L.
        self._corner = self._factor.L()[count:, count:].toarray() if len(neighbours) else np.empty((0, 0))
        schur[np.ix_(neighbours, neighbours)] += self._corner @ self._corner.T - np.diag(diagonal)
        self._schur, failure = scipy.linalg.lapack.dpotrf(reduced(comm, schur).T, overwrite_a=True)
        if reduced(comm, int(failure != 0)):
            raise np.linalg.LinAlgError

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        """For one load, or for each row of `loads`."""
        pattern, rows, count = self._pattern, np.atleast_2d(loads), len(self._pattern.inner)
        local = _columns(rows, pattern.gather)
        if not pattern.interface_size:
            return _columns(self._factor.solve_LDLt(local.T).T, pattern.scatter).reshape(loads.shape)
        local[:, count:] = 0
        local = self._factor.solve_L(local.T, use_LDLt_decomposition=False).T

        between = np.zeros((len(rows), pattern.interface_size))
        between[:, pattern.shared_places] = rows[:, pattern.shared]
        between[:, pattern.neighbours] += local[:, count:] @ self._corner.T
        between = scipy.linalg.lapack.dpotrs(self._schur, reduced(pattern.comm, between).T)[0].T

        local[:, count:] = between[:, pattern.neighbours] @ self._corner
        local = self._factor.solve_Lt(local.T, use_LDLt_decomposition=False).T
        solutions = _columns(local, pattern.scatter) if count else np.empty(rows.shape)
        solutions[:, pattern.shared] = between[:, pattern.shared_places]
        return solutions.reshape(loads.shape)


def _columns(rows: Array, indices: Array) -> Array:
    return rows.take(indices, axis=1, mode="clip")  # several times as fast as indexing
