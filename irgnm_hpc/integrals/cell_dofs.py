"""The unknowns of this rank's own cells, and sums over those cells into distributed arrays and matrices."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..linalg.algebra import Operator, cell_dofs, own_size
from ..parallel import Array

ENTRIES_AT_ONCE = 200_000  # of a work array, so that it stays in the processor's cache
ROWS_AT_ONCE = 1024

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


class CellMatrices:
    """A matrix that is left as its cells' parts. A product costs a few times more, and there is no pattern to find."""

    def __init__(self, rows: CellDofs, columns: CellDofs, cell_matrices: Callable[[Any], Array]) -> None:
        self._rows, self._columns = rows, columns
        self._matrices = np.empty((*rows.numbers.shape, columns.numbers.shape[1]))
        for cells in chunks(len(rows.numbers), rows.numbers.shape[1] * columns.numbers.shape[1]):
            self._matrices[cells] = cell_matrices(cells)

    def __call__(self, values: Array) -> Array:
        return self._product("cij,cj->ci", values, self._columns, self._rows)

    def transposed(self, values: Array) -> Array:
        return self._product("cij,ci->cj", values, self._rows, self._columns)

    def _product(self, formula: str, values: Array, source: CellDofs, target: CellDofs) -> Array:
        products = np.einsum(formula, self._matrices, source.to_local(values[None]).take(source.local))
        result = target.zeros(1)
        np.add.at(result.ravel(), target.local.ravel(), products.ravel())
        return target.summed(result)[0]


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
        tests = np.where(rows.owns(tests), tests - rows.first, rows.size)
        height, width = self._block
        self._starts, self._columns, self._places = _compressed(tests // height, trials // width, rows.size // height)

    def operator(self, cell_matrices: Callable[[Any], Array]) -> Operator:
        """The sum of the cells' matrices, which the function gives for a slice or an array of cells."""
        blocks = np.zeros((len(self._columns) + 1, *self._block))  # the last takes what is not ours
        for cells in chunks(self._cells, int(np.prod([*self._places.shape[1:], *self._block]))):
            self._add(blocks, cells, cell_matrices(cells))
        if self._comm.size > 1:
            lent = [cell_matrices(cells).ravel() if len(cells) else np.empty(0) for cells in self._lent]
            self._add(blocks, slice(self._cells, None), np.concatenate(self._comm.alltoall(lent)))
        starts, columns, entries = self._starts, self._columns, blocks[:-1]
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

    Tests of `row_count` get the place -1. A run of rows is sorted at a time, by keys that hold an
    entry's row, its column and its number as bits.
    """
    (cells, height), width = tests.shape, trials.shape[1]
    order = np.argsort(tests.ravel(), kind="stable")
    rows, column_bits = tests.ravel()[order].astype(np.int64), int(trials.max(initial=0)).bit_length()
    places = np.full((cells * height, width), -1, np.int32 if cells * height * width < 2**31 else np.int64)
    columns, lengths, count = [np.empty(0, trials.dtype)], np.zeros(row_count + 1, dtype=int), 0
    firsts = [*range(0, row_count, ROWS_AT_ONCE), row_count]
    for (first, end), (start, stop) in zip(pairwise(firsts), pairwise(np.searchsorted(rows, firsts)), strict=True):
        keys = (
            trials.take(order[start:stop] // height, axis=0) | (rows[start:stop, None] - first) << column_bits
        ).ravel()
        number_bits = len(keys).bit_length()
        keys = np.sort(keys << number_bits | np.arange(len(keys)))
        entries, new, own = keys >> number_bits, np.ones(len(keys), dtype=bool), np.empty(len(keys), places.dtype)
        np.not_equal(entries[1:], entries[:-1], out=new[1:])
        own[keys & (1 << number_bits) - 1] = np.cumsum(new, dtype=places.dtype) + (count - 1)
        places[order[start:stop]], entries = own.reshape(-1, width), entries.compress(new)
        columns.append((entries & (1 << column_bits) - 1).astype(trials.dtype))
        lengths[first + 1 : end + 1] = np.diff(np.searchsorted(entries, np.arange(end - first + 1) << column_bits))
        count += len(entries)
    return np.cumsum(lengths), np.concatenate(columns), places.reshape(cells, height, width)
