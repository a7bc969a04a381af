"""A block triangular preconditioner for the whole KKT system, from its augmented Lagrangian.

After Alger, Villa, Bui-Thanh and Ghattas (SIAM J. Sci. Comput. 39, 2017). With the lumped mass matrix M, adding
rho |A_q q + A_u w|^2_(M^-1) to the objective changes no solution, and makes -M / rho a good Schur complement for v:

    v = -rho M^-1 r_PDE
    w = (C* W C + rho A_u* M^-1 A_u)^-1 (r_adjoint - 2 A_u* v)
    q = (R / beta + rho A_q* M^-1 A_q)^-1 (r_q - 2 A_q* v - rho A_q* M^-1 A_u w)

The block of w is of fourth order. Where it is too large to factorise, G* M^-1 G stands in for it, with
G = (D M)^1/2 + rho^1/2 A_u and a diagonal D that is close to C* W C. Then multigrid serves every block.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from firedrake.petsc import PETSc

from ..forward.blocks import StateBlocks
from ..forward.jacobian import Sizes
from ..linalg.algebra import Operator
from ..linalg.costs import DIRECT_LIMIT, factorisation_seconds
from ..linalg.linear import LinearSolver
from ..linalg.sparse import diagonal_matrix, from_own_rows, own_rows, scaled, summed, transpose
from ..linalg.strategy import Strategy
from ..method.quadrature import random_signs
from ..parallel import Array, dot, reduced
from .system import System
from .whole import Parts, Whole

INNER_TOLERANCE = 0.03  # of multigrid within a block
SMOOTHING_PASSES = 3  # spread D over the nodes between the readings
# A rho that only balances the two terms in the block of q ties the smooth modes of w too loosely to the PDE. The best
# was measured to be larger by about this factor for each informed wavelength across the domain, and is a flat optimum.
PER_WAVELENGTH, CLOSE_ENOUGH, MOST_TRIALS = 0.12, 2.5, 4
FILL = 4  # of the factors of a fourth-order block, over those of the PDE's matrix
ITERATIONS, SOLVES_IN_A_STEP = 40, 12
SOLVES_IN_AN_ITERATION = {True: 3.0, False: 0.7}  # of the PDE, if that is factorised or not


@dataclass(frozen=True)
class _Blocks:
    """rho, and for it the inverses of the parameter's block and of each state's."""

    rho: float
    parameter: LinearSolver
    inverses: list[Callable[[Array], Array]]

    def solve(self, loads: Array) -> Array:
        return np.stack([inverse(loads[:, row]) for row, inverse in enumerate(self.inverses)], 1)


class Augmented(Whole):
    """With G in the block of w."""

    name, cycle = "block", 120

    def __init__(self, system: System, earlier: Self | None) -> None:
        super().__init__(system, earlier)
        self._mass, self._data_terms = self.blocks.mass.diagonal(), self.blocks.data_terms(system.weights)
        self._operators = [Operator(own.operator) for own in self.blocks.states]
        self._coupled: PETSc.Mat = earlier._coupled if earlier else self._coupling_term()
        self._strategies: tuple[Strategy, Strategy] = earlier._strategies if earlier else self._choose_strategies()
        self._inverse: _Blocks = self._balanced(
            earlier._inverse.rho * earlier.system.beta / system.beta if earlier else None
        )

    @staticmethod
    def seconds(sizes: Sizes) -> float:
        if not sizes.stationary:
            return np.inf
        setup = (
            4 * factorisation_seconds(sizes.dimension, sizes.state_dofs) if sizes.factorised else sizes.solve_seconds
        )
        solve = ITERATIONS * (SOLVES_IN_AN_ITERATION[sizes.factorised] * sizes.solve_seconds + 1e-3)
        return sizes.fill**1.5 * sizes.states * (sizes.systems * setup + (SOLVES_IN_A_STEP + sizes.systems) * solve)

    def approximate(self, residuals: Parts) -> Parts:
        rho, states = self._inverse.rho, self.blocks.states
        v = -rho * residuals.w / self._mass
        w = self._inverse.solve(residuals.v - 2 * self._by_operators(v, transposed=True))
        pull = 2 * v + rho * self._by_operators(w) / self._mass
        loads = residuals.q - sum(own.coupling.transposed(pull[:, row]) for row, own in enumerate(states))
        return Parts(self._inverse.parameter.precondition(loads), w, v)

    @cached_property
    def row_scales(self) -> Array:
        """From the diagonals of the three blocks."""
        rho, diagonals = self._inverse.rho, []
        for number, own in enumerate(self.blocks.states, 1):
            squares = own_rows(transpose(scaled(own.operator, self._mass**-0.5))).power(2).sum(axis=1)
            diagonals.append(self._density(number) * self._mass + rho * squares)
        of_v = np.tile(self._mass / rho, len(diagonals))
        return np.concatenate([self._inverse.parameter.operator.diagonal(), of_v, *diagonals]) ** -0.5

    def _by_operators(self, states: Array, transposed: bool = False) -> Array:
        products = (own.transposed if transposed else own for own in self._operators)
        return np.stack([product(states[:, row]) for row, product in enumerate(products)], 1)

    def _choose_strategies(self) -> tuple[Strategy, Strategy]:
        """For the states' blocks and for the parameter's. They take multigrid if the PDE does."""
        own = replace(self.blocks.strategy, prefix="kkt_state_", rtol=INNER_TOLERANCE, teams=None)
        return own, Strategy(
            "kkt_parameter_", own.dimension, rtol=INNER_TOLERANCE, warn=own.warn, algebraic=not own.direct
        )

    def _coupling_term(self) -> PETSc.Mat:
        """A_q* M^-1 A_q, summed over the states."""
        squares = [own_rows(_squared(scaled(own.coupling.matrix, self._mass**-0.5))) for own in self.blocks.states]
        return from_own_rows(self.comm, sum(squares[1:], squares[0]), len(self.system.jacobian.fixed))

    def _parameter_block(self, rho: float) -> LinearSolver:
        system = self.system
        matrix = summed(scaled(system.precision.matrix, 1 / system.beta), scaled(self._coupled, rho))
        if (0, 0) in self._data_terms:
            matrix = summed(matrix, self._data_terms[0, 0])
        return LinearSolver(Operator(matrix), system.jacobian.fixed, self._strategies[1])

    def _density(self, number: int) -> Array:
        """D over M."""
        if (term := self._data_terms.get((number, number))) is None:
            return np.zeros_like(self._mass)
        neighbours = Operator(from_own_rows(self.comm, abs(own_rows(self.blocks.mass.matrix)), len(self._mass)))
        sums = np.array([Operator(term).diagonal(), self._mass])
        for _ in range(SMOOTHING_PASSES):
            sums = neighbours(sums / self._mass)
        return sums[0] / sums[1]

    def _state_inverse(self, number: int, own: StateBlocks, rho: float) -> Callable[[Array], Array]:
        diagonal = Operator(own.operator).diagonal()
        shift = diagonal_matrix(self.comm, np.sign(diagonal) * np.sqrt(self._density(number)) * self._mass)
        matrix = scaled(own.operator, rho**0.5)
        matrix.axpy(1.0, shift, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        solver = LinearSolver(Operator(matrix), own.fixed, self._strategies[0])
        return lambda loads: solver.precondition(self._mass * solver.precondition(loads, transposed=True))

    def _balanced(self, rho: float | None) -> _Blocks:
        """Find rho from a probe. For random data the block of w gives a state whose detail is as fine as the data
        decide, and that is the scale at which the prior and the coupling should balance."""
        system, blocks = self.system, self.blocks
        if rho is None:
            diagonals = (
                Operator(own).diagonal() * ~system.jacobian.fixed for own in (system.precision.matrix, self._coupled)
            )
            prior, coupling = reduced(self.comm, np.array([own.sum() for own in diagonals]))
            rho = CLOSE_ENOUGH * prior / system.beta / (coupling or 1.0)
        data = np.sqrt(system.weights) * random_signs(1, len(system.weights))
        loads = blocks.adjoint_residuals(data, np.zeros((1, *blocks.shape)))
        for _ in range(MOST_TRIALS):
            found = _Blocks(
                rho, self._parameter_block(rho), [self._state_inverse(*own, rho) for own in enumerate(blocks.states, 1)]
            )
            v = self._by_operators(w := found.solve(loads)) / self._mass
            gradient = blocks.gradients(0 * data, v)
            q = found.parameter.precondition(gradient)
            if not (coupling := dot(self.comm, q, gradient) ** 2 / (dot(self.comm, v, self._mass * v) or 1.0)) > 0:
                break
            wavelengths = abs(dot(self.comm, loads, w)) ** (1 / system.jacobian.sizes.dimension)
            wanted = (
                max(PER_WAVELENGTH * wavelengths, 1)
                * dot(self.comm, q, system.precision.apply(q))
                / system.beta
                / coupling
            )
            if 1 / CLOSE_ENOUGH < wanted / rho < CLOSE_ENOUGH:
                break
            rho = wanted
        return found


class ExactlyAugmented(Augmented):
    """With the block of w factorised as it stands. That also suits mixed states, and readings that lie far apart."""

    @staticmethod
    def seconds(sizes: Sizes) -> float:
        if FILL * sizes.states * sizes.state_dofs > DIRECT_LIMIT[sizes.dimension]:
            return np.inf
        return Augmented.seconds(sizes) * (0.7 if sizes.factorised and sizes.dimension < 3 else FILL)

    def _choose_strategies(self) -> tuple[Strategy, Strategy]:
        of_states, of_parameter = super()._choose_strategies()
        return replace(of_states, from_linear=None), of_parameter

    def _state_inverse(self, number: int, own: StateBlocks, rho: float) -> Callable[[Array], Array]:
        matrix = _squared(scaled(own.operator, np.sqrt(rho / self._mass)))
        if (number, number) in self._data_terms:
            matrix = summed(matrix, self._data_terms[number, number])
        return LinearSolver(Operator(matrix), own.fixed, self._strategies[0]).precondition


def _squared(matrix: PETSc.Mat) -> PETSc.Mat:
    return transpose(matrix).matMult(matrix)
