"""The KKT system of a Newton step, in the parameter q, the linearised states w and their adjoints v.

    | R / beta    0       A_q* |  | q |     | load |
    |    0      C* W C    A_u* |  | w |  =  | C* d |
    |   A_q      A_u       0   |  | v |     |  0   |

Eliminating both PDE rows leaves (R / beta + T* W T) q = load + T* d. PETSc's conjugate gradients solve that,
preconditioned by R / beta plus the leading eigenpairs. The natural norm is then the energy norm of the error in q: no
block can hide behind the scale of another. Where the rows of T are at hand, no PDE is solved until w or v is asked for.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolveError
from ..linalg.algebra import Shell
from ..parallel import Array
from .kkt_matrix import KKTMatrix, Solution
from .preconditioner import Preconditioner
from .spectrum import Inverse

MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class KKT(KKTMatrix):
    """The system with its solver. `iterations` gains one count per solve."""

    preconditioner: Preconditioner
    iterations: list[int]

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        """Stop once the error in q, in the energy norm, has fallen by `rtol` or is below `atol`."""
        if self.preconditioner.range_space is not None:
            return self.preconditioner.range_space.solve(self, load, data_load, rtol, atol, self.iterations)
        system = self.state, self.weights, self.metric.solver, self.beta
        inverse, patience = self.preconditioner.get(*system)
        load = np.where(self.state.level.parameter.fixed, 0.0, load)
        if data_load is not None:
            load += self.state.adjoint(data_load)
        self.iterations.append(0)
        q, converged = self._iterate(load, inverse, rtol, atol, patience or MAX_ITERATIONS)
        if not converged and patience:
            inverse = self.preconditioner.refresh(*system).inverse(self.metric.solver, self.beta)
            correction, converged = self._iterate(load - self._reduced(q), inverse, rtol, atol, MAX_ITERATIONS)
            q += correction
        if not converged:
            raise SolveError(f"the KKT system at beta = {self.beta:.3g} did not converge")
        image, w = self.state.derivative_and_states(q)
        return Solution(q, image, self.weights * image - (0.0 if data_load is None else data_load), w)

    def _reduced(self, q: Array) -> Array:
        return self.metric.exact(q) / self.beta + self.state.adjoint(self.weights * self.state.derivative(q))

    def _iterate(self, load: Array, inverse: Inverse, rtol: float, atol: float, limit: int) -> tuple[Array, bool]:
        comm, failures = self.state.level.comm, []

        def guarded(function: Inverse) -> Shell:
            def apply(values: Array) -> Array:
                try:
                    return function(values)
                except SolveError as failure:  # an exception must not cross PETSc, which would print its stack
                    failures.append(failure)
                    return np.full_like(values, np.nan)

            return Shell(apply)

        matrix = guarded(self._reduced).matrix(comm, len(load))
        solution, right_side = matrix.createVecs()
        right_side.array_w[:] = load
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        guarded(inverse).precondition(ksp)
        ksp.setTolerances(rtol=rtol, atol=atol, divtol=1e100, max_it=limit)
        ksp.setConvergenceHistory()
        ksp.setFromOptions()
        ksp.solve(right_side, solution)
        self.iterations[-1] += ksp.getIterationNumber()
        reason, norms, q = ksp.getConvergedReason(), ksp.getConvergenceHistory(), solution.array_r.copy()
        for handle in (ksp, matrix, solution, right_side):
            handle.destroy()
        if failures:
            raise failures[0]
        # Near the PDE solver's own accuracy, its errors can turn the sign of the tiny products that CG forms.
        indefinite = reason in (ksp.ConvergedReason.DIVERGED_INDEFINITE_PC, ksp.ConvergedReason.DIVERGED_INDEFINITE_MAT)
        at_rounding = indefinite and len(norms) > 0 and norms[-1] <= max(1e-3 * norms[0], 10 * atol)
        return q, reason > 0 or at_rounding
