"""Teams of ranks that solve side by side, where a matrix is too small to keep all ranks busy.

The mesh and all fields stay spread over all ranks. The loads of a call, for one matrix or for several, are lined up and
cut into equal runs, one for each team. A team gets a copy of each matrix that its run meets, and keeps its solver. So
many matrices go to different teams, and the many loads of one matrix to all of them.

A team is a run of ranks. Each of its members is the *host* of a run of all ranks, its *guests*, and takes over their
rows, so the unknowns keep their numbers.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, reduced

Solve = Callable[[Array, bool], Array]  # for rows of loads, and whether the matrix is transposed

UNKNOWNS_PER_RANK = 10_000  # with fewer, messages take a large part of a solve's time
FACTOR_NUMBERS = {1: 15, 2: 70, 3: 700}  # of a matrix with its factor, for each unknown, by dimension: a guess
WORTH_A_FACTORISATION = 8  # loads; fewer stay with the teams that have their matrix


def team_count(ranks: int, unknowns: int, loads: int) -> int:
    """As many as there are loads to solve for at a time, of no more ranks than one solve can use."""
    return max(min(ranks // -(-unknowns // UNKNOWNS_PER_RANK), loads), 1)


class Teams:
    """`count` teams, for the arrays of which this rank has `size` entries. This rank's is number `own`, on `comm`.

    Unless they are to serve `always`, they leave alone the matrices that `cholesky.py` factorises on all ranks.
    """

    def __init__(self, everyone: MPI.Comm, count: int, size: int, *, always: bool = True) -> None:
        self.everyone, self.count, self.always = everyone, count, always
        rank, ranks = everyone.rank, everyone.size
        firsts = _runs(ranks, count)
        self.own = int(np.searchsorted(firsts, rank, "right")) - 1
        self.comm = _split(everyone, count, self.own)
        self._hosts = firsts[:-1] + rank * np.diff(firsts) // ranks  # of this rank, by team
        self._guests = np.flatnonzero(np.arange(ranks) * self.comm.size // ranks == self.comm.rank)
        self._size, self._guest_sizes = size, np.array(everyone.allgather(size))[self._guests]

    def hosted(self, part: Any, teams: Sequence[int]) -> list[Any]:
        """Hand this rank's part of something to these teams. Their members get those of their guests."""
        hosts = set(self._hosts[list(teams)])
        parts = self.everyone.alltoall([part if rank in hosts else None for rank in range(self.everyone.size)])
        return [parts[guest] for guest in self._guests] if self.own in teams else []

    def hosted_rows(self, matrix: PETSc.Mat, teams: Sequence[int]) -> list[Any]:
        return self.hosted((*matrix.getValuesCSR(), matrix.getLocalSize()[1]), teams)

    def copy_of(self, matrix: PETSc.Mat, parts: list[Any]) -> PETSc.Mat:
        """Within a team, from the matrix's `hosted_rows`."""
        PETSc.garbage_cleanup(self.comm)
        starts, columns, entries, widths = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, starts)])).astype(PETSc.IntType)
        sizes, rows = ((len(ends) - 1, None), (sum(widths), None)), (ends, *map(np.concatenate, (columns, entries)))
        return PETSc.Mat().createAIJ(sizes, matrix.getBlockSizes(), csr=rows, comm=self.comm)

    def dealt(self, rows: Array, shares: Array) -> Array:
        """Give each team its share of the rows, in their order."""
        theirs, own = self._counts(shares)
        received = np.empty(own.sum())
        self.everyone.Alltoallv([np.ascontiguousarray(rows, float), theirs], [received, own])
        blocks = zip(np.split(received, np.cumsum(own[self._guests])[:-1]), self._guest_sizes, strict=True)
        return np.hstack([block.reshape(shares[self.own], size) for block, size in blocks])

    def collected(self, rows: Array, shares: Array) -> Array:
        """The reverse."""
        theirs, own = self._counts(shares)
        blocks = np.split(rows, np.cumsum(self._guest_sizes)[:-1], axis=1)
        result = np.empty((shares.sum(), self._size))
        self.everyone.Alltoallv([np.concatenate(blocks, axis=None), own], [result, theirs])
        return result

    def _counts(self, shares: Array) -> tuple[Array, Array]:
        """By rank, the numbers that it gets as this one's host, and that this one gets as its host."""
        theirs, own = np.zeros((2, self.everyone.size), dtype=int)
        theirs[self._hosts], own[self._guests] = shares * self._size, shares[self.own] * self._guest_sizes
        return theirs, own


class Copies:
    """A matrix, and the teams that have a copy of it. `solver_for` makes a team's solver from its own."""

    def __init__(self, teams: Teams, matrix: PETSc.Mat, solver_for: Callable[[PETSc.Mat], Solve]) -> None:
        self.teams, self._matrix, self._solver_for = teams, matrix, solver_for
        self.holders: list[int] = []
        self._parts: list[Any] = []  # of this team's copy, until it is first used
        self._solve: Solve | None = None

    def extend_to(self, teams: Sequence[int]) -> None:
        if new := [team for team in teams if team not in self.holders]:
            self.holders = sorted(self.holders + new)
            self._parts += self.teams.hosted_rows(self._matrix, new)

    def solve(self, loads: Array, transposed: bool) -> Array:
        return solve_in_teams([self], [loads], [transposed])[0]

    def solve_share(self, loads: Array, transposed: bool) -> Array:
        """Within this rank's team."""
        if self._parts:
            self._solve, self._parts = self._solver_for(self.teams.copy_of(self._matrix, self._parts)), []
            if not len(loads):  # factorise while the others do, and not later while they wait
                with suppress(SolveError):
                    self._solve(np.zeros((1, loads.shape[1])), transposed)
        return self._solve(loads, transposed) if self._solve and len(loads) else loads


def solve_in_teams(matrices: Sequence[Copies], loads: Sequence[Array], transposed: Sequence[bool]) -> list[Array]:
    """For each matrix, one load or rows of them. If any team fails, all ranks raise its error."""
    teams, rows = matrices[0].teams, [np.atleast_2d(own) for own in loads]
    counts, alone = [len(own) for own in rows], len(matrices) == 1
    if alone and not matrices[0].holders:
        matrices[0].extend_to(range(teams.count))
    takers = matrices[0].holders if alone and counts[0] < WORTH_A_FACTORISATION else list(range(teams.count))
    table = np.zeros((teams.count, len(matrices)), dtype=int)
    table[takers] = shares_of(counts, len(takers))
    for matrix, column in zip(matrices, table.T, strict=True):
        matrix.extend_to(np.flatnonzero(column).tolist())

    work = teams.dealt(rows[0] if alone else np.concatenate(rows), table.sum(axis=1))
    failure: Exception | None = None
    try:
        for matrix, block, flag in zip(matrices, _cut(work, table[teams.own]), transposed, strict=True):
            block[:] = matrix.solve_share(block, flag)
    except (SolveError, PETSc.Error) as error:
        failure = error
    _raise_together(teams.everyone, failure)
    solutions = _cut(teams.collected(work, table.sum(axis=1)), counts)
    return [own.reshape(load.shape) for own, load in zip(solutions, loads, strict=True)]


def shares_of(counts: Sequence[int], teams: int) -> Array:
    """How many of each matrix's loads fall to each team, by team and matrix."""
    ends = np.cumsum([0, *counts])
    cuts = _runs(int(ends[-1]), teams)[:, None]
    return np.maximum(np.minimum(cuts[1:], ends[1:]) - np.maximum(cuts[:-1], ends[:-1]), 0)


def _runs(count: int, parts: int) -> Array:
    return -(-count * np.arange(parts + 1) // parts)


def _cut(rows: Array, counts: Any) -> list[Array]:
    return np.split(rows, np.cumsum(counts)[:-1])


def _raise_together(comm: MPI.Comm, failure: Exception | None) -> None:
    first = reduced(comm, np.array([comm.size if failure is None else comm.rank]), MPI.MIN)[0]
    if first < comm.size:
        raise comm.bcast(failure, first)


def _split(everyone: MPI.Comm, count: int, own: int) -> MPI.Comm:
    """MPI has few communicators to give, so all meshes share these for as long as `everyone` lives."""
    if count == everyone.size:
        return MPI.COMM_SELF
    known: Any = everyone.Get_attr(_key())
    if known is None:
        everyone.Set_attr(_key(), known := {})
    if count not in known:
        known[count] = everyone.Split(own, everyone.rank)
    return known[count]


@cache
def _key() -> int:
    def free(_: MPI.Comm, __: int, known: dict[int, MPI.Comm]) -> None:
        for comm in known.values():
            comm.Free()

    return MPI.Comm.Create_keyval(delete_fn=free)
