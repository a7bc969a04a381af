"""The solvers that are PETSc's own: a factorisation, and multigrid. A user's options act on them."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import Array, reduced
from .algebra import Shell, by_rows
from .costs import DIRECT_LIMIT, FEW_RANKS
from .options import has_options, petsc_options
from .strategy import Matrix, Strategy

MUMPS_MINIMUM_FILL = 2


def solve_rows(ksp: PETSc.KSP, loads: Array, transposed: bool = False) -> Array:
    """As one block, which a factorisation takes several times as fast as one row after another."""
    loads = np.ascontiguousarray(loads)
    solutions, sizes = np.zeros_like(loads), ((loads.shape[1], None), (None, len(loads)))
    blocks = [PETSc.Mat().createDense(sizes, array=rows.T, comm=ksp.comm) for rows in (loads, solutions)]
    (ksp.matSolveTranspose if transposed else ksp.matSolve)(*blocks)
    for block in blocks:
        block.destroy()
    return solutions


class PETScSolver:
    """A subclass gives the defaults of its options."""

    def __init__(self, matrix: Matrix, strategy: Strategy) -> None:
        self._matrix, self._strategy, self._vectors = matrix, strategy, matrix.regular.createVecs()
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix := strategy.prefix)
        self.ksp.setOperators(matrix.regular)
        options = self._defaults()
        if PETSc.Options(prefix).getString("pc_type", "lu") not in ("lu", "cholesky"):  # one application is no solve
            method = "cg" if matrix.definite else "gmres"
            options |= {"ksp_type": method, "ksp_rtol": strategy.rtol / 10, "ksp_atol": 0, "ksp_max_it": 2000}
        with petsc_options({prefix + key: value for key, value in options.items()}, defaults=True):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        self._failed = reduced(matrix.comm, int(self.ksp.getPC().getFailedReason() != 0))

    def _defaults(self) -> dict[str, Any]:
        raise NotImplementedError

    def solve(self, loads: Array, transposed: bool) -> Array | None:
        ksp, reasons = self.ksp, [0]
        if self._failed:
            return None
        in_a_block = loads.ndim == 2 and len(loads) > 1 and ksp.getType() == "preonly"
        if in_a_block and not (transposed and has_options(self._strategy.prefix)):
            return solve_rows(ksp, loads, transposed)

        def solve_one(load: PETSc.Vec, solution: PETSc.Vec) -> None:
            if reasons[-1] >= 0:
                (ksp.solveTranspose if transposed else ksp.solve)(load, solution)
                reasons.append(ksp.getConvergedReason())

        solutions = by_rows(solve_one, loads, *self._vectors)
        return solutions if reasons[-1] >= 0 else None


class PivotedFactors(PETScSolver):
    def _defaults(self) -> dict[str, Any]:
        return _direct(self._matrix, self._strategy, definite=False)


class DefiniteFactors(PETScSolver):
    def _defaults(self) -> dict[str, Any]:
        return _direct(self._matrix, self._strategy, definite=True)


class Multigrid(PETScSolver):
    """In the degree (p-multigrid): one smoothing sweep either side of a solve with degree 1."""

    def _defaults(self) -> dict[str, Any]:
        matrix, strategy = self._matrix, self._strategy
        krylov = {
            "ksp_type": "cg" if matrix.symmetric else "gmres",
            "ksp_rtol": strategy.rtol,
            "ksp_atol": 0,
            "ksp_max_it": 200,
        }
        if strategy.from_linear is None:
            return self._algebraic(matrix.regular) | krylov
        coarse = {f"mg_coarse_{key}": value for key, value in self._coarse(strategy.from_linear().matrix).items()}
        smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
        return krylov | coarse | smoother | {"mg_levels_pc_type": "sor" if matrix.symmetric else "bjacobi"}

    def _coarse(self, prolongation: PETSc.Mat) -> dict[str, Any]:
        """Set the levels up, and return the coarse solver's options."""
        fine, strategy, pc = self._matrix, self._strategy, self.ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        matrix, coarse = fine.regular.ptap(prolongation), pc.getMGCoarseSolve()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, fine.symmetric)
        coarse.setOperators(matrix)
        if matrix.getSize()[0] > DIRECT_LIMIT[strategy.dimension]:
            return self._algebraic(matrix)
        if has_options(strategy.prefix + "mg_coarse_"):
            return _direct(fine, strategy, definite=fine.symmetric)
        if fine.definite and (factors := strategy.factoriser(matrix)) is not None:
            Shell(factors.solve).precondition(coarse)
            return {}
        return (
            self._algebraic(matrix) if fine.comm.size > FEW_RANKS else _direct(fine, strategy, definite=fine.symmetric)
        )

    def _algebraic(self, matrix: PETSc.Mat) -> dict[str, Any]:
        """One cycle of GAMG, whose aggregates must hold the modes of least energy."""
        if self._strategy.rigid_modes is not None:
            modes = self._strategy.rigid_modes()
            matrix.setBlockSize(self._matrix.operator.matrix.getBlockSize())
            orthonormal = np.linalg.solve(np.linalg.cholesky(reduced(self._matrix.comm, modes @ modes.T)), modes)
            vectors = [matrix.createVecRight() for _ in modes]
            for vector, mode in zip(vectors, orthonormal, strict=True):
                vector.array_w[:] = mode
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self._matrix.comm))
        return {"ksp_type": "preonly", "pc_type": "gamg"}


def _direct(matrix: Matrix, strategy: Strategy, *, definite: bool) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if definite else "lu"}
    if definite and matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
        return {**options, "pc_factor_mat_solver_type": "cholmod"}
    # In 2D, MUMPS's nested dissection takes several times as long as the factorisation that it shortens.
    ordering = {"mat_mumps_icntl_7": MUMPS_MINIMUM_FILL} if strategy.dimension < 3 else {}
    return {**options, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60, **ordering}
