"""Solves with one sparse matrix. Its solvers are tried in turn, and the first that works is kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolveError
from ..parallel import Array, reduced
from .algebra import Operator
from .ksp import DefiniteFactors, Multigrid, PivotedFactors
from .nullspace import Nullspace
from .options import has_options, quiet_petsc
from .strategy import Matrix, Strategy
from .teams import Copies, Solve, solve_in_teams
from .two_level import PlainLevel, TwoLevel

MOST_CORRECTIONS = 40  # of a solve with the user's options; each must at least halve the residual


class Way(Protocol):
    def solve(self, loads: Array, transposed: bool) -> Array | None:
        """For one load, or for each row. None if this way does not work for the matrix."""


def _ways(matrix: Matrix, strategy: Strategy, plain: PlainLevel | None) -> Iterator[Way]:
    """The fastest first. Each is set up only when the one before has failed."""
    teams = strategy.teams
    if has_options(strategy.prefix):  # they are meant for PETSc's solvers, on all ranks
        yield AsAsked(matrix, strategy, FirstThatWorks(_ways(matrix, replace(strategy, prefix="default_"), plain)))
    if plain and matrix.definite and not strategy.direct:
        yield TwoLevel(matrix.operator, plain)
    if strategy.direct and matrix.definite and not (teams and teams.always):
        yield from filter(None, [strategy.factoriser(matrix.regular)])
    if teams:
        yield Copies(teams, matrix.regular, partial(_team_solver, strategy.within_team))
    if strategy.direct or matrix.positive:
        yield from _petsc_ways(matrix, strategy)
    if not strategy.direct:  # multigrid is for definite problems, and a factorisation serves the others
        yield from _ways(matrix, replace(strategy, from_linear=None, algebraic=False), None)


def _petsc_ways(matrix: Matrix, strategy: Strategy) -> Iterator[Way]:
    if matrix.positive and not strategy.direct:
        yield Multigrid(matrix, strategy)
        return
    if matrix.definite:
        yield DefiniteFactors(matrix, strategy)
    yield PivotedFactors(matrix, strategy)


class FirstThatWorks:
    def __init__(self, ways: Iterator[Way]) -> None:
        self._ways = ways
        self._way: Way | None = None

    @property
    def way(self) -> Way:
        self._way = self._way or next(self._ways, None)
        if self._way is None:
            raise SolveError("a linear system is singular")
        return self._way

    def solve(self, loads: Array, transposed: bool) -> Array:
        while (solutions := self.way.solve(loads, transposed)) is None:
            self._way = None
        return solutions


class AsAsked:
    """With the user's options, and iterative refinement until that is accurate. Failing that, by the `default`."""

    def __init__(self, matrix: Matrix, strategy: Strategy, default: FirstThatWorks) -> None:
        self._matrix, self._strategy, self._default = matrix, strategy, default
        self.asked: FirstThatWorks | None = FirstThatWorks(_petsc_ways(matrix, strategy))

    def solve(self, loads: Array, transposed: bool) -> Array:
        if self.asked and (solutions := self._refined(self.asked, loads, transposed)) is not None:
            return solutions
        self.asked, solutions = None, self._default.solve(loads, transposed)
        self._strategy.warn(
            f"With the PETSc options that start with {self._strategy.prefix}, a linear system was not solved "
            "accurately. The default solver took over there. Correct or remove those options."
        )
        return solutions

    def _refined(self, asked: FirstThatWorks, loads: Array, transposed: bool) -> Array | None:
        matrix, comm = Operator(self._matrix.regular), self._matrix.comm
        solutions, residuals, last = np.zeros_like(loads), loads, np.inf
        with suppress(SolveError, PETSc.Error), quiet_petsc(), np.errstate(all="ignore"):
            for _ in range(MOST_CORRECTIONS):
                solutions = solutions + asked.solve(residuals, transposed)
                residuals = loads - (matrix.transposed(solutions) if transposed else matrix(solutions))
                left, load, solution = np.sqrt(reduced(comm, np.sum(np.square([residuals, loads, solutions]), -1)))
                excess = np.max(left / (self._strategy.rtol * load + 1e-14 * self._matrix.typical * solution + 1e-300))
                if excess <= 1:
                    return solutions
                if not excess < last / 2:
                    break
                last = excess
        return None


class LinearSolver:
    """The inverse of a matrix on the degrees of freedom that are not `fixed`. It takes the matrix over."""

    def __init__(
        self,
        operator: Operator,
        fixed: Array,
        strategy: Strategy,
        nullspace: Nullspace | None = None,
        count: Callable[[int], None] = lambda _: None,
        plain: PlainLevel | None = None,
    ) -> None:
        """With a `plain` level, iterative solves are only accurate beside that level's error."""
        self.operator, self._fixed, self._nullspace, self._count = operator, fixed, nullspace, count
        self.matrix = Matrix(operator, fixed, nullspace.pins if nullspace else None)
        self._solver = FirstThatWorks(_ways(self.matrix, strategy, plain))
        self._has_teams = strategy.teams is not None

    def apply(self, values: Array, *, transposed: bool = False) -> Array:
        product = self.operator.transposed(values) if transposed else self.operator(values)
        product[..., self._fixed] = 0
        return product

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """Solve for one load, or for each row of `loads`."""
        self._count(int(np.prod(loads.shape[:-1])))
        return self.precondition(loads, transposed=transposed)

    def precondition(self, loads: Array, *, transposed: bool = False) -> Array:
        """As `solve`, but as a part of another solve, so that it is not counted."""
        transposed = transposed and not self.matrix.symmetric
        return self._finished(self._solver.solve(self.admitted(loads, transposed), transposed), transposed)

    @staticmethod
    def solve_each(
        solvers: Sequence["LinearSolver"], loads: Iterable[Array], *, transposed: bool = False
    ) -> Iterable[Array]:
        """`solve` for several matrices of one strategy. Teams take them side by side; else each waits until it is
        asked for."""
        pairs = zip(solvers, loads, strict=True)
        if not all(own.in_teams for own in solvers):
            return (own.solve(rows, transposed=transposed) for own, rows in pairs)
        flags, admitted = [transposed and not own.matrix.symmetric for own in solvers], []
        for (own, rows), flag in zip(pairs, flags, strict=True):
            own._count(int(np.prod(rows.shape[:-1])))
            admitted.append(own.admitted(rows, flag))
        solutions = solve_in_teams([own.way for own in solvers], admitted, flags) if solvers else []  # type: ignore[misc]
        return [own._finished(rows, flag) for own, rows, flag in zip(solvers, solutions, flags, strict=True)]

    def admitted(self, loads: Array, transposed: bool) -> Array:
        """Without the reactions of the fixed values and of a null space's constraint."""
        loads = np.where(self._fixed, 0.0, loads) if self._fixed.any() else loads
        return loads if self._nullspace is None else self._nullspaces[transposed].compatible(loads)

    def _finished(self, solutions: Array, transposed: bool) -> Array:
        if not np.isfinite(reduced(self.matrix.comm, solutions.sum())):
            raise SolveError("a linear system is singular")
        return self.centred(solutions, transposed)

    def centred(self, solutions: Array, transposed: bool) -> Array:
        """Zero where they are fixed, and free of the null space. It may work in place."""
        solutions[..., self._fixed] = 0
        return solutions if self._nullspace is None else self._nullspaces[transposed].centred(solutions)

    @property
    def way(self) -> Way:
        """The one in use. All ranks must ask together."""
        return self._solver.way

    @property
    def in_teams(self) -> bool:
        return self._has_teams and isinstance(self.way, Copies)

    @cached_property
    def _nullspaces(self) -> tuple[Nullspace, Nullspace]:
        """Of the matrix and of its transpose. A load on a pin's spring moves the state along a null vector."""
        own = self._nullspace
        assert own is not None
        if self.matrix.symmetric:
            return own, own
        left, right = (self._solver.solve(own.pins, transposed) for transposed in (True, False))
        return own.with_vectors(left, right), own.with_vectors(right, left)


def _team_solver(strategy: Strategy, matrix: PETSc.Mat) -> Solve:
    solver = LinearSolver(Operator(matrix), np.zeros(matrix.getLocalSize()[0], dtype=bool), strategy)
    return lambda loads, transposed: solver.precondition(loads, transposed=transposed)
