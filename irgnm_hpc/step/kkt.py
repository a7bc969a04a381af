"""The KKT system of a Newton step, in the parameter q, the linearised states w and their adjoints v.

    | R / beta    0       A_q* |  | q |     | load |
    |    0      C* W C    A_u* |  | w |  =  | C* d |
    |   A_q      A_u       0   |  | v |     |  0   |

PETSc's conjugate gradients solve it, preconditioned by the full block factorisation with the Schur block
R / beta + T* W T replaced by R / beta plus its leading eigenpairs. The factorisation's forward sweep clears the
residuals of both PDE rows, and they stay clear, so it runs once. Every iterate then satisfies the PDEs, the system
is positive on such iterates, and the natural norm is the energy norm of the error in q: no block can hide behind the
scale of another.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..errors import SolveError
from ..linalg.algebra import Shell
from ..parallel import Array
from .kkt_matrix import KKTMatrix, KKTVector
from .preconditioner import Preconditioner
from .spectrum import Eigenpairs

MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class KKT(KKTMatrix):
    """The system with its solver. `iterations` gains one count per solve."""

    preconditioner: Preconditioner
    iterations: list[int]

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> KKTVector:
        """Stop once the error in q, in the energy norm, has fallen by `rtol` or is below `atol`."""
        if self.preconditioner.range_space is not None:
            return self.preconditioner.range_space.solve(self, load, data_load, rtol, atol, self.iterations)
        state, zero = self.state, np.zeros_like(self.state.u)
        x = KKTVector(0 * load, zero, zero if data_load is None else -state.adjoint_state(data_load))
        load = np.where(state.level.parameter.fixed, 0.0, load)
        system = state, self.weights, self.metric.solver, self.beta
        pairs, patience = self.preconditioner.get(*system)
        self.iterations.append(0)
        x, converged = self._iterate(x, load, pairs, rtol, atol, patience or MAX_ITERATIONS)
        if not converged and patience:
            x, converged = self._iterate(x, load, self.preconditioner.refresh(*system), rtol, atol, MAX_ITERATIONS)
        if not converged:
            raise SolveError(f"the KKT system at beta = {self.beta:.3g} did not converge")
        return x

    def _iterate(
        self, x: KKTVector, load: Array, pairs: Eigenpairs, rtol: float, atol: float, limit: int
    ) -> tuple[KKTVector, bool]:
        state = self.state
        residual = load - self.metric.exact(x.q) / self.beta - state.coupling_transposed(x.v)
        failures: list[SolveError] = []

        def back_substitute(stacked: Array) -> Array:
            try:
                dq = pairs.inverse(self.metric.solver, self.beta, self._split(stacked).q)
                w = state.linearised_state(dq)
                return _stack(KKTVector(dq, w, state.adjoint_state(self.weights * state.observe(w))))
            except SolveError as failure:  # an exception must not cross PETSc, which would print its stack
                failures.append(failure)
                return np.full_like(stacked, np.nan)

        def multiply(stacked: Array) -> Array:
            return _stack(self.times(self._split(stacked)))

        matrix = Shell(multiply).matrix(state.level.comm, len(load) + 2 * state.u.size)
        correction, right_side = matrix.createVecs()
        right_side.array_w[:] = _stack(KKTVector(residual, 0 * x.w, 0 * x.v))
        ksp = PETSc.KSP().create(state.level.comm)
        ksp.setOptionsPrefix("kkt_")
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        Shell(back_substitute).precondition(ksp)
        ksp.setTolerances(rtol=rtol, atol=atol, divtol=1e100, max_it=limit)
        ksp.setConvergenceHistory()
        ksp.setFromOptions()
        ksp.solve(right_side, correction)
        self.iterations[-1] += ksp.getIterationNumber()
        reason, norms = ksp.getConvergedReason(), ksp.getConvergenceHistory()
        x = x.plus(self._split(correction.array_r))
        for handle in (ksp, matrix, correction, right_side):
            handle.destroy()
        if failures:
            raise failures[0]
        # Near the PDE solver's own accuracy, its errors can turn the sign of the tiny products that CG forms.
        indefinite = reason in (ksp.ConvergedReason.DIVERGED_INDEFINITE_PC, ksp.ConvergedReason.DIVERGED_INDEFINITE_MAT)
        at_rounding = indefinite and len(norms) > 0 and norms[-1] <= max(1e-3 * norms[0], 10 * atol)
        return x, reason > 0 or at_rounding

    def _split(self, stacked: Array) -> KKTVector:
        size = len(self.state.q)
        w, v = stacked[size:].reshape(2, *self.state.u.shape)
        return KKTVector(stacked[:size], w, v)


def _stack(x: KKTVector) -> Array:
    return np.concatenate([x.q, x.w.ravel(), x.v.ravel()])
