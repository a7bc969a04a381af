"""Block-diagonal matrices, with one block for each of several unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import Array
from .algebra import Operator
from .sparse import diagonal_matrix, scaled, stacked


class SparseSolver(Protocol):
    """As `LinearSolver`. Where the matrix itself is dense, the `operator` is a sparse one that is close to it."""

    @property
    def operator(self) -> Operator: ...
    def apply(self, values: Array) -> Array: ...
    def solve(self, loads: Array) -> Array: ...


@dataclass(frozen=True)
class DiagonalSolver:
    """As `LinearSolver`, for a diagonal matrix."""

    diagonal: Array
    fixed: Array

    def apply(self, values: Array) -> Array:
        return np.where(self.fixed, 0.0, self.diagonal * values)

    def solve(self, loads: Array) -> Array:
        return np.where(self.fixed, 0.0, loads / self.diagonal)


@dataclass(frozen=True)
class Block:
    """`weight` times the solver's matrix, on the entries at `place` of each rank's array."""

    place: slice
    solver: SparseSolver | DiagonalSolver
    weight: float = 1.0

    def apply(self, values: Array) -> Array:
        return self.weight * self.solver.apply(values)

    def solve(self, loads: Array) -> Array:
        return self.solver.solve(loads) / self.weight

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        """Without the weight."""
        own = self.solver
        return diagonal_matrix(comm, own.diagonal) if isinstance(own, DiagonalSolver) else own.operator.matrix


class BlockSolver:
    def __init__(self, comm: MPI.Comm, blocks: Sequence[Block]) -> None:
        self.comm, self.blocks = comm, blocks
        self._whole = blocks[0].solver if len(blocks) == 1 and blocks[0].weight == 1 else None

    def apply(self, values: Array) -> Array:
        if self._whole is not None:
            return self._whole.apply(values)
        return np.concatenate([block.apply(values[..., block.place]) for block in self.blocks], axis=-1)

    def solve(self, loads: Array) -> Array:
        """For one load, or for each row of `loads`."""
        if self._whole is not None:
            return self._whole.solve(loads)
        return np.concatenate([block.solve(loads[..., block.place]) for block in self.blocks], axis=-1)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """It is regular: an entry that is fixed keeps a diagonal."""
        sizes = [block.place.stop - block.place.start for block in self.blocks]
        matrices = {(n, n): scaled(block.matrix(self.comm), block.weight) for n, block in enumerate(self.blocks)}
        return stacked(self.comm, matrices, sizes, sizes)
