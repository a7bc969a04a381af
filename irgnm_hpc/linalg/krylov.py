"""PETSc's Krylov methods, for a matrix and a preconditioner that are functions of arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import Array
from .algebra import Guard, Shell

Map = Callable[[Array], Array]
# Of the count, the residual's norm, and what gives the iterate.
Test = Callable[[int, float, Callable[[], Array]], bool]
Reason = PETSc.KSP.ConvergedReason


class Iterated(NamedTuple):
    solution: Array
    iterations: int
    converged: bool


class Krylov:
    """One system. PETSc's options with the `prefix` act on its solves."""

    def __init__(self, comm: MPI.Comm, prefix: str, matrix: Map, preconditioner: Map) -> None:
        self._comm, self._prefix, self._matrix, self._preconditioner = comm, prefix, matrix, preconditioner
        self._guarded = Guard()

    def conjugate_gradients(self, load: Array, rtol: float, atol: float, limit: int) -> Iterated:
        """The tolerances are for the natural norm, which a good preconditioner makes the error's energy norm."""

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=rtol, atol=atol, divtol=1e100, max_it=limit)
            ksp.setFromOptions()

        solution, count, reason, norms = self._run(load, configure)
        # Near the accuracy of the matrix's own products, their errors can turn the sign of the tiny ones that CG forms.
        indefinite = reason in (Reason.DIVERGED_INDEFINITE_PC, Reason.DIVERGED_INDEFINITE_MAT)
        at_rounding = indefinite and len(norms) > 0 and norms[-1] <= max(1e-3 * norms[0], 10 * atol)
        return Iterated(solution, count, reason > 0 or at_rounding)

    def flexible_gmres(self, load: Array, is_done: Test, limit: int) -> Iterated:
        """Until `is_done`, without a restart. The preconditioner may differ from one iteration to the next."""

        def test(ksp: PETSc.KSP, count: int, norm: float) -> int:
            if self._guarded.failures or not np.isfinite(norm):
                return Reason.DIVERGED_BREAKDOWN
            done = count and self._guarded(is_done, True)(count, norm, lambda: ksp.buildSolution().array_r.copy())
            return Reason.CONVERGED_ATOL if done or norm == 0 else Reason.ITERATING

        def configure(ksp: PETSc.KSP) -> None:
            ksp.setType("fgmres")
            ksp.setGMRESRestart(limit + 1)
            ksp.setTolerances(max_it=limit)
            ksp.setFromOptions()
            if ksp.getType() != "fgmres":  # the user's choice is for the definite, reduced system
                ksp.setType("fgmres")
                ksp.setGMRESRestart(limit + 1)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setConvergenceTest(test)

        solution, count, reason, _ = self._run(load, configure)
        return Iterated(solution, count, reason > 0)

    def _run(self, load: Array, configure: Callable[[PETSc.KSP], None]) -> tuple[Array, int, int, Array]:
        matrix = Shell(self._guarded(self._matrix, np.nan)).matrix(self._comm, len(load))
        solution, right_side = matrix.createVecs()
        right_side.array_w[:] = load
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        Shell(self._guarded(self._preconditioner, np.nan)).precondition(ksp)
        ksp.setConvergenceHistory()
        configure(ksp)
        ksp.solve(right_side, solution)
        found = solution.array_r.copy(), ksp.getIterationNumber(), ksp.getConvergedReason(), ksp.getConvergenceHistory()
        ksp.setConvergenceTest(None)  # which refers to the solver
        for handle in (ksp, matrix, solution, right_side):
            handle.destroy()
        if self._guarded.failures:
            raise self._guarded.failures.pop(0)
        return found
