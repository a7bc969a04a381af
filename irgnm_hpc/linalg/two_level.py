"""Solves in an enriched space, which need only be accurate beside the error of the plain space within it.

The plain solution is the start, so what conjugate gradients gain from there is that discretisation error. They stop
when a small share of it is left. Their preconditioner is the plain level's own factorisation between two Gauss-Seidel
sweeps, so nothing has to be set up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import Array, dot
from .algebra import Operator

LEFT_OVER = 1e-3  # of the discretisation error's energy: 3% of its norm
MOST_ITERATIONS = 40  # three are usual; more are needed on stretched cells, and in nearly incompressible solids


@dataclass(frozen=True)
class PlainLevel:
    """The embedding of a plain space, and the solver of the same equation there."""

    up: Operator
    solve: Callable[[Array], Array]


class TwoLevel:
    """For a symmetric matrix that is positive on the loads that it is given."""

    def __init__(self, operator: Operator, plain: PlainLevel) -> None:
        self._operator, self._plain, self._comm = operator, plain, operator.matrix.comm.tompi4py()
        self._solution, self._load = operator.matrix.createVecs()

    def solve(self, load: Array) -> Array | None:
        """None if the iteration is too slow, or the matrix turns out not to be positive."""
        solution = self._in_plain_space(load)
        residual, direction = load - self._operator(solution), np.zeros_like(load)
        product = last_gain = np.inf
        gained, rounding = 0.0, 1e-24 * dot(self._comm, load, solution)
        for _ in range(MOST_ITERATIONS):
            correction = self._preconditioned(residual)
            product, last_product = dot(self._comm, residual, correction), product
            if abs(product) <= rounding:
                return solution
            direction = correction + product / last_product * direction
            image = self._operator(direction)
            if not min(product, curvature := dot(self._comm, direction, image)) > 0:
                return None
            solution += product / curvature * direction
            residual -= product / curvature * image
            gain = product**2 / curvature
            gained += gain
            # If the gains go on falling at this rate, gain^2 / (last_gain - gain) is left.
            if gain < gained and gain**2 <= LEFT_OVER * gained * (last_gain - gain):
                return solution
            last_gain = gain
        return None

    def _in_plain_space(self, load: Array) -> Array:
        return self._plain.up(self._plain.solve(self._plain.up.transposed(load)))

    def _preconditioned(self, residual: Array) -> Array:
        matrix, sweeps = self._operator.matrix, PETSc.Mat.SORType
        self._load.array_w[:] = residual
        matrix.SOR(self._load, self._solution, sortype=sweeps.LOCAL_FORWARD_SWEEP | sweeps.ZERO_INITIAL_GUESS)
        correction = self._in_plain_space(residual - self._operator(self._solution.array_r))
        self._solution.array[:] += correction
        matrix.SOR(self._load, self._solution, sortype=sweeps.LOCAL_BACKWARD_SWEEP)
        return self._solution.array_r.copy()
