"""How the systems of one space are to be solved, and a matrix with what its solvers need to know of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, dot, first_index, reduced
from .algebra import Operator
from .cholesky import Factoriser
from .teams import Teams


@dataclass(frozen=True)
class Strategy:
    """How to solve in one space. `from_linear` makes the prolongation from degree 1; without it solves are direct.

    For a state with several components, `rigid_modes` makes their constants and rotations of degree 1, as rows.
    """

    prefix: str
    dimension: int
    from_linear: Callable[[], Operator] | None = None
    rtol: float = 1e-9
    warn: Callable[[str], None] = lambda _: None
    rigid_modes: Callable[[], Array] | None = None
    teams: Teams | None = None
    algebraic: bool = False  # multigrid on the matrix as it is

    @property
    def direct(self) -> bool:
        return self.from_linear is None and not self.algebraic

    @cached_property
    def factoriser(self) -> Factoriser:
        """For the space itself if solves are direct, and else for degree 1."""
        return Factoriser(self.dimension)

    @cached_property
    def within_team(self) -> "Strategy":
        """For a team's copies of the matrices. All ranks must ask for it together."""
        assert self.teams is not None
        if self.from_linear is None:
            return replace(self, teams=None)
        matrix, every = self.from_linear().matrix, range(self.teams.count)
        prolongation = Operator(self.teams.copy_of(matrix, self.teams.hosted_rows(matrix, every)))
        own = replace(self, teams=None, from_linear=lambda: prolongation)
        if self.rigid_modes is None:
            return own
        modes = np.hstack(self.teams.hosted(self.rigid_modes(), every))
        return replace(own, rigid_modes=lambda: modes)


class Matrix:
    """It takes the operator over, and clears its `fixed` rows and columns. Each row of `pins` marks an unknown."""

    def __init__(self, operator: Operator, fixed: Array, pins: Array | None = None) -> None:
        self.operator, self.comm, self._pins = operator, operator.matrix.comm.tompi4py(), pins
        diagonal = operator.diagonal()
        total = reduced(self.comm, np.array([np.abs(diagonal).sum(), len(diagonal)]))
        if not np.isfinite(total[0]):
            raise SolveError("a matrix has entries that are not finite")
        self.typical = total[0] / total[1] or 1.0
        self.positive = reduced(self.comm, diagonal[~fixed].min(initial=1.0), MPI.MIN) > 0
        rows = (first_index(self.comm, len(fixed)) + np.flatnonzero(fixed)).astype(PETSc.IntType)
        operator.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        operator.matrix.zeroRowsColumns(rows, self.typical)

    @cached_property
    def symmetric(self) -> bool:
        probe = np.random.default_rng(self.comm.rank).standard_normal(self.operator.matrix.getLocalSize()[0])
        product = self.operator(probe)
        skew = product - self.operator.transposed(probe)
        return dot(self.comm, skew, skew) <= 1e-26 * dot(self.comm, product, product)

    @property
    def definite(self) -> bool:
        """As far as its diagonal tells."""
        return self.symmetric and self.positive

    @cached_property
    def regular(self) -> PETSc.Mat:
        """With a spring at each pin of a null space, which stays slack under a compatible load."""
        matrix = self.operator.matrix
        if self._pins is not None:
            matrix, springs = matrix.copy(), matrix.createVecLeft()
            springs.array_w[:] = self.typical * self._pins.sum(axis=0)
            matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        return matrix
