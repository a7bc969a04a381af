"""Reductions, and work that one rank does for all."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .errors import InputError
from .geometry import Array as Array

Value = TypeVar("Value")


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


def on_root(comm: MPI.Comm, work: Callable[[], Value]) -> Value:
    """Do `work` on the first rank. Every rank gets its result, or its InputError or OSError."""
    result: Any = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except (InputError, OSError) as error:
            failure = error
    result, shared_failure = comm.bcast((result, failure))
    if shared_failure is not None:
        raise failure or shared_failure
    return result
