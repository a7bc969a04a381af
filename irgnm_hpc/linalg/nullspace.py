"""States that are fixed only up to a constant or a rigid motion, as under pure Neumann conditions.

The state is made orthogonal to those modes in L2. What a load lacks of compatibility is taken up by a uniform sink.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, reduced


@dataclass(frozen=True, eq=False)
class Nullspace:
    """Each row of `pins` marks one degree of freedom; holding all of those removes the modes."""

    comm: MPI.Comm
    modes: Array
    sinks: Array
    pins: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, comm: MPI.Comm, modes: Array, weights: Array) -> "Nullspace":
        """The `weights` are the mass matrix times the modes."""
        sinks = np.linalg.solve(reduced(comm, modes @ weights.T), weights)
        return cls(comm, modes, sinks, _pins(comm, modes), modes, modes)

    def compatible(self, loads: Array) -> Array:
        return loads - reduced(self.comm, loads @ self.left.T) @ self.sinks

    def centred(self, states: Array) -> Array:
        return states - reduced(self.comm, states @ self.sinks.T) @ self.right

    def with_vectors(self, left: Array, right: Array) -> "Nullspace":
        """For a matrix that is not symmetric, whose null vectors on one side are not the modes themselves."""
        try:
            left, right = (np.linalg.solve(reduced(self.comm, own @ self.sinks.T), own) for own in (left, right))
        except np.linalg.LinAlgError:
            raise SolveError("a linear system is singular") from None
        return replace(self, left=left, right=right)


def _pins(comm: MPI.Comm, modes: Array) -> Array:
    """By Gaussian elimination with pivoting."""
    pins, remaining = np.zeros(modes.shape), modes.copy()
    for pin, mode in zip(pins, remaining, strict=True):
        own = int(np.abs(mode).argmax()) if mode.size else 0
        winner = int(np.argmax(comm.allgather(np.abs(mode).max(initial=0))))
        column = comm.bcast(remaining[:, own].copy() if comm.rank == winner else None, winner)
        pivot = comm.bcast(mode[own] if comm.rank == winner else None, winner)
        if comm.rank == winner:
            pin[own] = 1
        remaining -= np.outer(column / pivot, mode)
    return pins
