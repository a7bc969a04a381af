"""The unknowns of this rank's own cells, and sums over those cells into distributed arrays and matrices."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..parallel import Array
from .algebra import Operator, cell_dofs, own_size

ENTRIES_AT_ONCE = 200_000  # of a work array, so that it stays in the processor's cache

_NUMBERINGS: WeakKeyDictionary[Any, dict[Any, "CellDofs"]] = WeakKeyDictionary()


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    length = max(ENTRIES_AT_ONCE // entries_each, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


class CellDofs:
    """`numbers` are the global ones by cell, component after component. Several fields at once are the columns of a
    local array, whose rows are this rank's own unknowns and then the other ranks' that its cells touch."""

    def __init__(self, space: Any) -> None:
        mesh = space.mesh().unique()
        self.comm, self.size = mesh.comm, own_size(space)
        self.block_size = space.block_size if len(space) == 1 else 1
        own = [dofs[: mesh.cell_set.size] for dofs in cell_dofs(space)]
        self.numbers = np.hstack([dofs[:, :, component] for dofs in own for component in range(dofs.shape[2])])
        self.firsts = np.cumsum([0, *self.comm.allgather(self.size)])
        self.first = int(self.firsts[self.comm.rank])
        self._patterns: dict[Any, Pattern] = {}
        self._summations: dict[int, list[tuple[slice, Array, Any]]] = {}

    @staticmethod
    def of(space: Any) -> "CellDofs":
        """The one that all users of this space share."""
        known = _NUMBERINGS.setdefault(space.mesh().unique().topology, {})
        if space.ufl_element() not in known:
            known[space.ufl_element()] = CellDofs(space)
        return known[space.ufl_element()]

    def pattern(self, columns: Any) -> "Pattern":
        """Of the matrices from the space `columns` into this one."""
        if columns.ufl_element() not in self._patterns:
            self._patterns[columns.ufl_element()] = Pattern(self, CellDofs.of(columns))
        return self._patterns[columns.ufl_element()]

    @property
    def first_components(self) -> Array:
        return self.numbers[:, : self.numbers.shape[1] // self.block_size]

    def owns(self, numbers: Array) -> Array:
        return (numbers >= self.first) & (numbers < self.first + self.size)

    @cached_property
    def _ghosts(self) -> Array:
        return np.unique(self.numbers[~self.owns(self.numbers)])

    @cached_property
    def _shared(self) -> list[Array]:
        """For each rank, the own unknowns that are its ghosts."""
        return [asked - self.first for asked in self.comm.alltoall(self._by_owner(self._ghosts))]

    def _by_owner(self, ghost_rows: Array) -> list[Array]:
        return np.split(ghost_rows, np.searchsorted(self._ghosts, self.firsts[1:-1]))

    @cached_property
    def local(self) -> Array:
        """`numbers` as rows of a local array."""
        ghosts = self.size + np.searchsorted(self._ghosts, self.numbers)
        return np.where(self.owns(self.numbers), self.numbers - self.first, ghosts)

    def summations(self, entries_each: int) -> list[tuple[slice, Array, Any]]:
        """Chunks of cells, each with its rows of a local array and the matrix that sums its cells' rows into those."""
        if entries_each not in self._summations:
            self._summations[entries_each] = found = []
            for cells in chunks(len(self.local), entries_each):
                rows, places = np.unique(self.local[cells].ravel(), return_inverse=True)
                summing = scipy.sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
                found.append((cells, rows, summing))
        return self._summations[entries_each]

    def zeros(self, fields: int) -> Array:
        return np.zeros((self.size + len(self._ghosts), fields))

    def to_local(self, rows: Array) -> Array:
        local = np.empty((self.size + len(self._ghosts), len(rows)))
        for part in chunks(self.size, len(rows)):  # a transposition at once would miss the cache at every entry
            local[part] = rows[:, part].T
        if self.comm.size > 1:
            local[self.size :] = np.concatenate(self.comm.alltoall([local[shared] for shared in self._shared]))
        return local

    def summed(self, local: Array) -> Array:
        """The rows that the ranks' local arrays add up to."""
        rows = np.empty((local.shape[1], self.size))
        for part in chunks(self.size, len(rows)):
            rows[:, part] = local[part].T
        if self.comm.size > 1:
            for shared, theirs in zip(
                self._shared, self.comm.alltoall(self._by_owner(local[self.size :])), strict=True
            ):
                rows[:, shared] += theirs.T
        return rows


class Pattern:
    """Where each entry of each cell's matrix belongs in this rank's rows of a sparse matrix, by blocks of components.

    Firedrake finds that by a hash table, and again for every matrix, which takes several times as long as the entries.
    """

    def __init__(self, rows: CellDofs, columns: CellDofs) -> None:
        self._comm, self._cells = rows.comm, len(rows.numbers)
        self._sizes, self._block = ((rows.size, None), (columns.size, None)), (rows.block_size, columns.block_size)
        # A cell that touches another rank's rows counts there too.
        cell, node = np.nonzero(~rows.owns(rows.numbers))
        owner = np.searchsorted(rows.firsts, rows.numbers[cell, node], "right") - 1
        self._lent = [np.unique(cell[owner == rank]) for rank in range(self._comm.size)]
        tests, trials = (
            np.concatenate([own, *self._comm.alltoall([own[lent] for lent in self._lent])])
            for own in (rows.first_components, columns.first_components)
        )
        tests = np.where(rows.owns(tests), tests - rows.first, rows.size)  # a spare last row takes what is not ours
        height, width = self._block
        self._starts, self._columns, self._places = _compressed(
            tests // height, trials // width, rows.size // height + 1
        )

    def operator(self, cell_matrices: Callable[[Any], Array]) -> Operator:
        """The sum of the cells' matrices, which the function gives for a slice or an array of cells."""
        blocks = np.zeros((len(self._columns), *self._block))
        for cells in chunks(self._cells, int(np.prod([*self._places.shape[1:], *self._block]))):
            self._add(blocks, cells, cell_matrices(cells))
        if self._comm.size > 1:
            lent = [cell_matrices(cells).ravel() if len(cells) else np.empty(0) for cells in self._lent]
            self._add(blocks, slice(self._cells, None), np.concatenate(self._comm.alltoall(lent)))
        starts, columns, entries = self._starts[:-1], self._columns[: self._starts[-2]], blocks[: self._starts[-2]]
        if self._block != (1, 1):
            shape = self._sizes[0][0], self._block[1] * (int(columns.max(initial=0)) + 1)
            whole = scipy.sparse.bsr_array((entries, columns, starts), shape=shape).tocsr()
            starts, columns, entries = whole.indptr, whole.indices, whole.data
        rows = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), entries.ravel()
        return Operator(PETSc.Mat().createAIJ(self._sizes, self._block, csr=rows, comm=self._comm))

    def _add(self, blocks: Array, cells: slice, matrices: Array) -> None:
        places, (height, width) = self._places[cells], self._block
        if self._block != (1, 1):
            within = np.arange(height * width).reshape(height, 1, width, 1)
            places = places[:, None, :, None] * np.int64(within.size) + within
        np.add.at(blocks.ravel(), places.ravel(), matrices.ravel())


def _compressed(tests: Array, trials: Array, row_count: int) -> tuple[Array, Array, Array]:
    """The rows' starts and sorted columns, and the place among those of each (cell, test, trial).

    Transposing a sparse matrix is a counting sort, so the entries are listed by column and then transposed.
    """
    (cells, height), width = tests.shape, trials.shape[1]
    whole = np.int32 if cells * height * width < 2**31 else np.int64
    order = np.argsort(trials.ravel(), kind="stable").astype(whole)
    cell, trial = np.divmod(order, width)
    labels = (cell * height * width + trial)[:, None] + width * np.arange(height, dtype=whole)
    starts = height * np.arange(len(order) + 1, dtype=whole)
    listed = labels.ravel(), tests.take(cell, axis=0).ravel(), starts
    by_row = scipy.sparse.csr_array(listed, shape=(len(order), row_count)).tocsc()
    del labels, listed
    columns = trials.ravel()[order][by_row.indices]
    new = np.ones(len(columns) + 1, dtype=bool)
    np.not_equal(columns[1:], columns[:-1], out=new[1:-1])
    new[by_row.indptr] = True
    ranks = np.cumsum(new, dtype=whole)
    ranks -= 1
    places = np.empty(len(columns), dtype=whole)
    places[by_row.data] = ranks[:-1]
    return ranks[by_row.indptr], columns[new[:-1]], places.reshape(cells, height, width)
