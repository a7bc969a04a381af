"""Between Firedrake, PETSc and arrays.

A discrete field is the array of this rank's own degrees of freedom, in PETSc's order; several fields are its rows.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, first_index


def own_size(space: Any) -> int:
    return sum(part.dof_dset.size * part.block_size for part in space)


def to_array(function: fd.Function | fd.Cofunction) -> Array:
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def assign(function: fd.Function, values: Array) -> fd.Function:
    start = 0
    for dat in function.dat:
        own = dat.data_wo
        own[...] = values[start : start + own.size].reshape(own.shape)
        start += own.size
    return function


def to_function(space: Any, values: Array, name: str | None = None) -> fd.Function:
    return assign(fd.Function(space, name=name), values)


def in_one_array(parts: Iterable[tuple[Any, Array]], count: int) -> Array:
    """`count` fields, from blocks of them that each come with their rising numbers. One block is held at a time."""
    whole = None
    for numbers, rows in parts:
        if len(rows) == count:
            return rows
        whole = np.empty((count, rows.shape[1])) if whole is None else whole
        whole[numbers] = rows
    assert whole is not None
    return whole


def for_each(function: Callable[[Array], Array], rows: Array) -> Array:
    """The results as rows. That of a single row, which may be large, is not copied."""
    return function(rows[0])[None] if len(rows) == 1 else np.array([function(row) for row in rows])


def cell_dofs(space: Any) -> list[Array]:
    """For each part of the space, its global indices by (cell, node, component), ghost cells included."""
    size = own_size(space)
    numbers = to_function(space, first_index(space.mesh().unique().comm, size) + np.arange(size))
    return [
        dat.data_ro_with_halos.reshape(-1, part.block_size).astype(PETSc.IntType)[part.cell_node_map().values_with_halo]
        for part, dat in zip(space, numbers.dat, strict=True)
    ]


def components(space: Any) -> Iterator[tuple[Any, slice]]:
    """Each scalar component of the space, as a subspace and as a slice of this rank's array.

    The components of an element such as Raviart-Thomas cannot be told apart, so each gets the whole part.
    """
    start = 0
    for part in space:
        end = start + own_size(part)
        for index in range(part.value_size):
            yield (
                (part.sub(index), slice(start + index, end, part.block_size))
                if part.shape
                else (part, slice(start, end))
            )
        start = end


class Operator:
    """A distributed PETSc matrix that acts on arrays, row by row."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix

    @classmethod
    def from_rows(cls, comm: MPI.Comm, columns: Array, entries: Array, own_columns: int) -> "Operator":
        """This rank's rows, all of one length, by global column. Zero entries are dropped."""
        kept = np.flatnonzero(entries.ravel() != 0)
        starts = np.concatenate([[0], np.cumsum(np.bincount(kept // entries.shape[1], minlength=len(entries)))])
        shape = len(entries), int(columns.max(initial=0)) + 1
        rows = scipy.sparse.csr_array((entries.ravel()[kept], columns.ravel()[kept], starts), shape=shape)
        rows.sort_indices()
        csr = np.asarray(rows.indptr, PETSc.IntType), np.asarray(rows.indices, PETSc.IntType), rows.data
        sizes = (len(columns), None), (own_columns, None)
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.matrix.createVecs()

    def __call__(self, values: Array) -> Array:
        return by_rows(self.matrix.mult, values, *self._vectors)

    def transposed(self, values: Array) -> Array:
        return by_rows(self.matrix.multTranspose, values, *reversed(self._vectors))

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._vectors[1])
        return self._vectors[1].array_r.copy()


def by_rows(apply: Callable[[Any, Any], None], values: Array, source: PETSc.Vec, target: PETSc.Vec) -> Array:
    """Apply a PETSc operation to one array, or to each of its rows."""
    result = np.empty((*values.shape[:-1], target.getLocalSize()))
    for index in np.ndindex(values.shape[:-1]):
        source.array_w[:] = values[index]
        apply(source, target)
        result[index] = target.array_r
    return result


class Guard:
    """An exception must not cross PETSc, which would print its stack. This keeps those of its callbacks for later."""

    def __init__(self) -> None:
        self.failures: list[SolveError] = []

    def __call__(self, function: Callable[..., Any], stand_in: Any = None) -> Callable[..., Any]:
        """After any failure, the function gives way to the `stand_in`."""

        def guarded(*arguments: Any) -> Any:
            try:
                return stand_in if self.failures else function(*arguments)
            except SolveError as failure:
                self.failures.append(failure)
                return stand_in

        return guarded


class Shell:
    """An array function as the context of a Python-type PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def apply(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self._function(source.array_r)

    mult = apply

    def matrix(self, comm: MPI.Comm, size: int) -> PETSc.Mat:
        return PETSc.Mat().createPython(((size, None), (size, None)), self, comm=comm).setUp()

    def precondition(self, ksp: PETSc.KSP) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
