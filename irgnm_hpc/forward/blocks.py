"""T = -C A_u^-1 A_q + D of a stationary PDE by its sparse blocks, for solvers that keep the states as unknowns.

C reads the states, and D holds what they take from q itself. The methods take batches: q and readings as rows, and
states by load and state.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..integrals.assembler import Assembler
from ..linalg.algebra import Operator, for_each
from ..linalg.linear import LinearSolver
from ..linalg.sparse import from_own_rows, scaled, stacked, transpose
from ..linalg.strategy import Strategy
from ..parallel import Array, reduced
from .steady import SteadyState

WIDEST_READING = 300  # unknowns of the states: C* C would be dense for a reading of more, such as a region's mean


@dataclass(frozen=True)
class StateBlocks:
    """One state's A_u, made regular; its A_q; and its part of C*, whose columns are the readings."""

    operator: PETSc.Mat
    coupling: Operator
    observation: scipy.sparse.csr_array
    fixed: Array


class Blocks:
    def __init__(self, state: SteadyState) -> None:
        self._state, self._level, self.comm = state, state.level, state.level.comm
        self.shape = state.u.shape
        self.solve = state.solve
        by_state = {row: solver for group, solver in state.solvers() for row in group}
        self._solvers: list[LinearSolver] = [by_state[row] for row in range(len(state.u))]

    @property
    def strategy(self) -> Strategy:
        return self._level.solvers.strategy

    def observe(self, q: Array, w: Array) -> Array:
        """C w + D q."""
        return np.array([self._state.observe(own, row) for row, own in zip(q, w, strict=True)])

    def state_residuals(self, q: Array, w: Array) -> Array:
        """A_q q + A_u w."""
        return self._admitted(np.stack([own.coupling(q) for own in self.states], 1), w, False)

    def adjoint_residuals(self, dual: Array, v: Array) -> Array:
        """C* dual + A_u* v."""
        return self._admitted(for_each(self._state.observe_transposed, dual), v, True)

    def gradients(self, dual: Array, v: Array) -> Array:
        """D* dual + A_q* v."""
        total = sum(own.coupling.transposed(v[:, row]) for row, own in enumerate(self.states))
        return total + (self._direct @ dual.T).T

    def centred(self, states: Array, transposed: bool) -> Array:
        """As the PDE's solver leaves its solutions."""
        return np.stack([own.centred(states[:, row], transposed) for row, own in enumerate(self._solvers)], 1)

    def _admitted(self, loads: Array, states: Array, transposed: bool) -> Array:
        for row, solver in enumerate(self._solvers):
            product = solver.apply(states[:, row], transposed=transposed)
            loads[:, row] = solver.admitted(loads[:, row] + product, transposed)
        return loads

    @cached_property
    def states(self) -> list[StateBlocks]:
        level, state, size = self._level, self._state, self.shape[1]
        matrix, parameter = state.observation.matrix, level.parameter
        narrow = reduced(self.comm, np.diff(matrix.indptr)) <= WIDEST_READING  # the others are left to the iteration
        readings = state.whitening.of_columns(scipy.sparse.diags_array(state.reading_slope * narrow) @ matrix).T.tocsr()
        widths, found = [len(part.fixed) for part in parameter.parts], []
        for row, (equation, solver) in enumerate(zip(level.equations, self._solvers, strict=True)):
            by_part = zip(parameter.in_model, equation.parameter_jacobian(state.q, state.u[row]).matrices, strict=True)
            parts = {(0, n): part.matrix_by_values(own.matrix) for n, (part, own) in enumerate(by_part) if own}
            coupling = scaled(stacked(self.comm, parts, [size], widths), ~equation.fixed, ~parameter.fixed)
            own = scipy.sparse.diags_array(1.0 * ~equation.fixed) @ readings[row * size : (row + 1) * size]
            found.append(StateBlocks(solver.matrix.regular, Operator(coupling), own.tocsr(), equation.fixed))
        return found

    @cached_property
    def _direct(self) -> scipy.sparse.csr_array:
        """D*."""
        if (quantities := self._state.linearised_quantities) is None:
            return self._offsets
        plain = scipy.sparse.diags_array(self._state.reading_slope) @ quantities.direct
        return self._offsets + self._state.whitening.of_columns(plain).T

    @cached_property
    def _offsets(self) -> scipy.sparse.csr_array:
        shape, offsets = (len(self._state.q), len(self._state.residuals)), self._level.parameter.offsets
        if offsets is None or self.comm.rank:
            return scipy.sparse.csr_array(shape)
        places = offsets.place.start + offsets.numbers, np.arange(shape[1])
        plain = scipy.sparse.csr_array((self._state.reading_slope, places), shape=shape)
        return self._state.whitening.of_columns(plain.T.tocsr()).T.tocsr()

    def data_terms(self, weights: Array) -> dict[tuple[int, int], PETSc.Mat]:
        """The blocks of (D, C)* W (D, C) that are not zero. Number 0 is q, and the states follow."""
        root = scipy.sparse.diags_array(np.sqrt(weights))
        factors = [self._direct, *(own.observation for own in self.states)]
        read = reduced(self.comm, np.array([np.bincount(own.indices, minlength=len(weights)) for own in factors])) > 0
        left = {n: from_own_rows(self.comm, own @ root) for n, own in enumerate(factors) if read[n].any()}
        right = {n: transpose(own) for n, own in left.items()}
        return {(i, j): left[i].matMult(right[j]) for i in left for j in left if (read[i] & read[j]).any()}

    @cached_property
    def mass(self) -> Operator:
        """Of one state."""
        space = self._level.state_space
        return Assembler(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, None).operator()
