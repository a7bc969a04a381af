"""Solves with one sparse matrix: direct while that is fastest, by multigrid beyond."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import SolveError
from ..parallel import Array, dot, first_index, reduced
from .algebra import Operator, Shell, by_rows
from .cholesky import Cholesky, Factoriser
from .costs import DIRECT_LIMIT, FEW_RANKS
from .nullspace import Nullspace
from .teams import Copies, Solve, Teams, solve_in_teams
from .two_level import PlainLevel, TwoLevel

ENRICHED_DIRECT_LIMIT = {2: 50_000, 3: 10_000}  # lower, since an enriched matrix serves few loads
BLOCK_STATES = 100  # on one matrix: their block solves are worth the memory of factors for twice the unknowns
LOADS_AT_ONCE = 16  # in an iterative solve, which holds several vectors for each
MUMPS_MINIMUM_FILL = 2
MOST_CORRECTIONS = 40  # of a solve with the user's options; each must at least halve the residual


@contextmanager
def petsc_options(options: Mapping[str, Any], *, defaults: bool = False) -> Iterator[None]:
    """Put options in PETSc's database for a while. As `defaults` they give way to those that are there."""
    database = PETSc.Options()
    before = {key: database.getString(key) if key in database else None for key in options}
    for key, value in options.items():
        if not (defaults and before[key] is not None):
            database[key] = value
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                del database[key]
            else:
                database[key] = value


@contextmanager
def quiet_petsc() -> Iterator[None]:
    """PETSc's errors are raised as usual, and print nothing."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def solve_rows(ksp: PETSc.KSP, loads: Array, transposed: bool = False) -> Array:
    """As one block, which a factorisation takes several times as fast as one row after another."""
    loads = np.ascontiguousarray(loads)
    solutions, sizes = np.zeros_like(loads), ((loads.shape[1], None), (None, len(loads)))
    blocks = [PETSc.Mat().createDense(sizes, array=rows.T, comm=ksp.comm) for rows in (loads, solutions)]
    (ksp.matSolveTranspose if transposed else ksp.matSolve)(*blocks)
    for block in blocks:
        block.destroy()
    return solutions


def has_options(prefix: str) -> bool:
    return any(key.startswith(prefix) for key in PETSc.Options().getAll())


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
        self.operator, self._fixed, self._strategy = operator, fixed, strategy
        self._nullspace, self._count, self._plain = nullspace, count, plain
        self._has_options = has_options(strategy.prefix)
        self.comm = operator.matrix.comm.tompi4py()
        diagonal = operator.diagonal()
        total = reduced(self.comm, np.array([np.abs(diagonal).sum(), len(diagonal)]))
        if not np.isfinite(total[0]):
            raise SolveError("a matrix has entries that are not finite")
        self._typical = total[0] / total[1] or 1.0
        self.positive = reduced(self.comm, diagonal[~fixed].min(initial=1.0), MPI.MIN) > 0
        rows = (first_index(self.comm, len(fixed)) + np.flatnonzero(fixed)).astype(PETSc.IntType)
        operator.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        operator.matrix.zeroRowsColumns(rows, self._typical)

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
        transposed = transposed and not self.symmetric
        solve = self._solve_as_asked if self._has_options else self._solve
        return self._finished(solve(self.admitted(loads, transposed), transposed), transposed)

    @staticmethod
    def solve_each(
        solvers: Sequence["LinearSolver"], loads: Iterable[Array], *, transposed: bool = False
    ) -> Iterable[Array]:
        """`solve` for several matrices of one strategy. Teams take them side by side; else each waits until it is
        asked for."""
        pairs = zip(solvers, loads, strict=True)
        if not all(own.in_teams for own in solvers):
            return (own.solve(rows, transposed=transposed) for own, rows in pairs)
        flags, admitted = [transposed and not own.symmetric for own in solvers], []
        for (own, rows), flag in zip(pairs, flags, strict=True):
            own._count(int(np.prod(rows.shape[:-1])))
            admitted.append(own.admitted(rows, flag))
        solutions = solve_in_teams([own._copies for own in solvers], admitted, flags) if solvers else []
        return [own._finished(rows, flag) for own, rows, flag in zip(solvers, solutions, flags, strict=True)]

    def admitted(self, loads: Array, transposed: bool) -> Array:
        """Without the reactions of the fixed values and of a null space's constraint."""
        loads = np.where(self._fixed, 0.0, loads) if self._fixed.any() else loads
        return loads if self._nullspace is None else self._nullspaces[transposed].compatible(loads)

    def _finished(self, solutions: Array, transposed: bool) -> Array:
        if not np.isfinite(reduced(self.comm, solutions.sum())):
            raise SolveError("a linear system is singular")
        return self.centred(solutions, transposed)

    def centred(self, solutions: Array, transposed: bool) -> Array:
        """Zero where they are fixed, and free of the null space. It may work in place."""
        solutions[..., self._fixed] = 0
        return solutions if self._nullspace is None else self._nullspaces[transposed].centred(solutions)

    @property
    def in_teams(self) -> bool:
        """A user's options are meant for all ranks, and so is a plain level. All ranks must ask together."""
        if (teams := self._strategy.teams) is None or self._has_options:
            return False
        return (teams.always or self._cholesky is None) if self._strategy.direct else self._plain is None

    @cached_property
    def _copies(self) -> Copies:
        assert self._strategy.teams is not None
        return Copies(self._strategy.teams, self.regular, partial(_team_solver, self._strategy.within_team))

    @cached_property
    def _nullspaces(self) -> tuple[Nullspace, Nullspace]:
        """Of the matrix and of its transpose. A load on a pin's spring moves the state along a null vector."""
        own = self._nullspace
        assert own is not None
        if self.symmetric:
            return own, own
        solve = self._solve_as_asked if self._has_options else self._solve
        left, right = (solve(own.pins, transposed) for transposed in (True, False))
        return own.with_vectors(left, right), own.with_vectors(right, left)

    def _solve_as_asked(self, loads: Array, transposed: bool) -> Array:
        """With the user's options, and iterative refinement until that is accurate. Failing that, without them."""
        matrix = Operator(self.regular)
        solutions, residuals, last = np.zeros_like(loads), loads, np.inf
        with suppress(SolveError, PETSc.Error), quiet_petsc(), np.errstate(all="ignore"):
            for _ in range(MOST_CORRECTIONS):
                solutions = solutions + self._solve(residuals, transposed)
                residuals = loads - (matrix.transposed(solutions) if transposed else matrix(solutions))
                left, load, solution = np.sqrt(reduced(self.comm, np.sum(np.square([residuals, loads, solutions]), -1)))
                excess = np.max(left / (self._strategy.rtol * load + 1e-14 * self._typical * solution + 1e-300))
                if excess <= 1:
                    return solutions
                if not excess < last / 2:
                    break
                last = excess
        asked, self._strategy = self._strategy, replace(self._strategy, prefix="default_")
        self._has_options = False
        vars(self).pop("_ksp", None)
        vars(self).pop("_cholesky", None)
        solutions = self._solve(loads, transposed)
        asked.warn(
            f"With the PETSc options that start with {asked.prefix}, a linear system was not solved accurately. "
            "The default solver took over there. Correct or remove those options."
        )
        return solutions

    def _solve(self, loads: Array, transposed: bool) -> Array:
        if self.in_teams:
            return solve_in_teams([self._copies], [loads], [transposed])[0]
        if self._strategy.direct and self._cholesky is not None:
            return self._cholesky.solve(loads)
        if (solutions := self._beside_plain(loads)) is not None:
            return solutions
        ksp = self._ksp
        if loads.ndim == 2 and len(loads) > 1 and ksp.getType() == "preonly" and not (transposed and self._has_options):
            return solve_rows(ksp, loads, transposed)

        def checked(load: PETSc.Vec, solution: PETSc.Vec) -> None:
            (ksp.solveTranspose if transposed else ksp.solve)(load, solution)
            if ksp.getConvergedReason() < 0:
                raise SolveError(
                    f"the solver {ksp.getOptionsPrefix()} failed (PETSc reason {ksp.getConvergedReason()})"
                )

        try:
            return by_rows(checked, loads, *self._vectors)
        except SolveError:
            if self._strategy.direct or self._has_options:
                raise
        # Multigrid is for definite problems. A factorisation serves the others, if more slowly.
        self._strategy = replace(self._strategy, from_linear=None, algebraic=False)
        del self._ksp
        return self._solve(loads, transposed)

    def _beside_plain(self, loads: Array) -> Array | None:
        if self._plain is None or self._strategy.direct or self._has_options or not (self.symmetric and self.positive):
            return None
        method, rows = TwoLevel(self.operator, self._plain), np.atleast_2d(loads)
        solutions = np.empty(rows.shape)
        for start in range(0, len(rows), LOADS_AT_ONCE):
            if (block := method.solve(rows[start : start + LOADS_AT_ONCE])) is None:
                self._plain = None
                return None
            solutions[start : start + LOADS_AT_ONCE] = block
        return solutions.reshape(loads.shape)

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.operator.matrix.createVecs()

    @cached_property
    def symmetric(self) -> bool:
        probe = np.random.default_rng(self.comm.rank).standard_normal(len(self._fixed))
        product = self.operator(probe)
        skew = product - self.operator.transposed(probe)
        return dot(self.comm, skew, skew) <= 1e-26 * dot(self.comm, product, product)

    @cached_property
    def regular(self) -> PETSc.Mat:
        """With a spring at each pin of a null space, which stays slack under a compatible load."""
        matrix = self.operator.matrix
        if self._nullspace is not None:
            matrix, springs = matrix.copy(), matrix.createVecLeft()
            springs.array_w[:] = self._typical * self._nullspace.pins.sum(axis=0)
            matrix.setDiagonal(springs, PETSc.InsertMode.ADD_VALUES)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        return matrix

    @cached_property
    def _cholesky(self) -> Cholesky | None:
        return self._factorised(self.regular, self._strategy.prefix)

    def _factorised(self, matrix: PETSc.Mat, prefix: str) -> Cholesky | None:
        """None leaves the matrix to PETSc, as does any option that the user has set for this solver."""
        if not (self.symmetric and self.positive) or has_options(prefix):
            return None
        return self._strategy.factoriser(matrix)

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        attempts: list[Callable[[PETSc.KSP], dict[str, Any]]] = []
        attempts += [self._multigrid] if self.positive and not self._strategy.direct else []
        attempts += [partial(self._direct, definite=True)] if self.symmetric and self.positive else []
        attempts += [partial(self._direct, definite=False)]
        for configure in attempts:
            ksp = PETSc.KSP().create(self.comm)
            ksp.setOptionsPrefix(self._strategy.prefix)
            ksp.setOperators(self.regular)
            options = {self._strategy.prefix + key: value for key, value in configure(ksp).items()}
            options |= self._krylov_for_own_preconditioner()
            with petsc_options(options, defaults=True):
                ksp.setFromOptions()
                ksp.setUp()
            if not reduced(self.comm, int(ksp.getPC().getFailedReason() != 0)):
                return ksp
        raise SolveError("a linear system is singular")

    def _krylov_for_own_preconditioner(self) -> dict[str, Any]:
        """One application of a preconditioner is no solve, unless it is a factorisation."""
        prefix = self._strategy.prefix
        if PETSc.Options(prefix).getString("pc_type", "lu") in ("lu", "cholesky"):
            return {}
        method = "cg" if self.symmetric and self.positive else "gmres"
        options = {"ksp_type": method, "ksp_rtol": self._strategy.rtol / 10, "ksp_atol": 0, "ksp_max_it": 2000}
        return {prefix + key: value for key, value in options.items()}

    def _direct(self, _: PETSc.KSP, *, definite: bool) -> dict[str, Any]:
        options = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
        if definite and self.comm.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
            return {**options, "pc_factor_mat_solver_type": "cholmod"}
        # In 2D, MUMPS's nested dissection takes several times as long as the factorisation that it shortens.
        ordering = {"mat_mumps_icntl_7": MUMPS_MINIMUM_FILL} if self._strategy.dimension == 2 else {}
        return {**options, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60, **ordering}

    def _multigrid(self, ksp: PETSc.KSP) -> dict[str, Any]:
        """Set the levels up, and return the other settings as options."""
        if self._strategy.from_linear is None:
            return {
                **self._algebraic(self.regular),
                "ksp_type": "cg",
                "ksp_rtol": self._strategy.rtol,
                "ksp_max_it": 200,
            }
        prolongation, pc = self._strategy.from_linear().matrix, ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        matrix, coarse = self.regular.ptap(prolongation), pc.getMGCoarseSolve()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        coarse.setOperators(matrix)
        prefix = self._strategy.prefix + "mg_coarse_"
        large = matrix.getSize()[0] > DIRECT_LIMIT[self._strategy.dimension]
        coarse_options: dict[str, Any] = {}
        if not large and (factors := self._factorised(matrix, prefix)) is not None:
            Shell(factors.solve).precondition(coarse)
        elif large or (self.comm.size > FEW_RANKS and not has_options(prefix)):
            coarse_options = self._algebraic(matrix)
        else:
            coarse_options = self._direct(coarse, definite=self.symmetric)
        return {
            "ksp_type": "cg" if self.symmetric else "gmres",
            "ksp_rtol": self._strategy.rtol,
            "ksp_atol": 0,
            "ksp_max_it": 200,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor" if self.symmetric else "bjacobi",
            **{f"mg_coarse_{key}": value for key, value in coarse_options.items()},
        }

    def _algebraic(self, matrix: PETSc.Mat) -> dict[str, Any]:
        """One cycle of GAMG, whose aggregates must hold the modes of least energy."""
        if self._strategy.rigid_modes is not None:
            modes = self._strategy.rigid_modes()
            matrix.setBlockSize(self.operator.matrix.getBlockSize())
            orthonormal = np.linalg.solve(np.linalg.cholesky(reduced(self.comm, modes @ modes.T)), modes)
            vectors = [matrix.createVecRight() for _ in modes]
            for vector, mode in zip(vectors, orthonormal, strict=True):
                vector.array_w[:] = mode
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))
        return {"ksp_type": "preonly", "pc_type": "gamg"}


def _team_solver(strategy: Strategy, matrix: PETSc.Mat) -> Solve:
    solver = LinearSolver(Operator(matrix), np.zeros(matrix.getLocalSize()[0], dtype=bool), strategy)
    return lambda loads, transposed: solver.precondition(loads, transposed=transposed)
