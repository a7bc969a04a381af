"""Reductions, and work that one rank does for all."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .errors import InputError
from .geometry import Array as Array

Value = TypeVar("Value")

_LARGE_PRIME = 1_000_003  # spreads keys that share a factor with the number of ranks


def reduced(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over the ranks, all of which get the result."""
    if comm.size == 1:
        return local
    if np.ndim(local) == 0:
        return comm.allreduce(local, op)
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def dot(comm: MPI.Comm, left: Array, right: Array) -> float:
    """The Euclidean product of two distributed arrays of one shape."""
    return float(reduced(comm, np.sum(left * right)))


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude in a distributed array."""
    return float(reduced(comm, np.abs(values).max(initial=0.0), MPI.MAX))


def first_index(comm: MPI.Comm, size: int) -> int:
    """Where this rank's share of a distributed array begins."""
    return sum(comm.allgather(size)[: comm.rank])


def equal_runs(comm: MPI.Comm, count: int) -> Array:
    """Where each rank's equal share of `count` things begins, and where the last ends."""
    return -(-count * np.arange(comm.size + 1) // comm.size)


def by_rank(comm: MPI.Comm, ranks: Array) -> list[Array]:
    """For each rank, the indices at which `ranks` names it."""
    return np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])


def on_root(comm: MPI.Comm, work: Callable[[], Value]) -> Value:
    """Do `work` on the first rank. Every rank gets its result, or its InputError or OSError."""
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, OSError) as error:
            failure = error
    result, shared_failure = pkl5.Intracomm(comm).bcast((result, failure))  # which copies no large array
    if shared_failure is not None:
        raise failure or shared_failure
    return result


class SharedKeys:
    """Whole numbers that name things which several ranks may hold. A rank lists each of its own once.

    The ranks that hold a key meet at a rank that the key itself names.
    """

    def __init__(self, comm: MPI.Comm, keys: Array) -> None:
        self.comm, self._count = comm, len(keys)
        if comm.size > 1:
            self._sent = by_rank(comm, keys % _LARGE_PRIME % comm.size)
            received = comm.alltoall([keys[own] for own in self._sent])
            self._met, self._places = np.unique(np.concatenate(received), return_inverse=True)
            self._ends = np.cumsum([len(part) for part in received])[:-1]

    def any(self, flags: Array) -> Array:
        """Whether any rank has set each key's flag."""
        return flags if self.comm.size == 1 else self._returned(self._any(flags))

    def numbered(self, flags: Array) -> tuple[Array, int]:
        """Numbers from 0 for the keys that are flagged, on which all ranks agree, and how many those are."""
        met = flags if self.comm.size == 1 else self._any(flags)
        numbers = first_index(self.comm, count := int(met.sum())) + np.cumsum(met) - 1
        return numbers if self.comm.size == 1 else self._returned(numbers), reduced(self.comm, count)

    def _any(self, flags: Array) -> Array:
        met = np.zeros(len(self._met), dtype=bool)
        met[self._places[np.concatenate(self.comm.alltoall([flags[own] for own in self._sent]))]] = True
        return met

    def _returned(self, values: Array) -> Array:
        result = np.empty(self._count, values.dtype)
        result[np.concatenate(self._sent)] = np.concatenate(
            self.comm.alltoall(np.split(values[self._places], self._ends))
        )
        return result
