"""Solves in an enriched space, which need only be accurate beside the error of the plain space within it.

The plain solution is the start, so what conjugate gradients gain from there is that discretisation error. They stop
when a small share of it is left. Their preconditioner is the plain level's own factorisation between two Gauss-Seidel
sweeps, so nothing has to be set up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..parallel import Array, reduced
from .algebra import Operator

LEFT_OVER = 1e-3  # of the discretisation error's energy: 3% of its norm
LOADS_AT_ONCE = 16  # each holds several vectors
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

    def solve(self, loads: Array, transposed: bool = False) -> Array | None:
        """For one load, or for each row. None if the iteration is too slow, or the matrix is not positive after all."""
        rows = np.atleast_2d(loads)
        solutions = np.empty(rows.shape)
        for start in range(0, len(rows), LOADS_AT_ONCE):
            if (block := self._iterated(rows[start : start + LOADS_AT_ONCE])) is None:
                return None
            solutions[start : start + LOADS_AT_ONCE] = block
        return solutions.reshape(loads.shape)

    def _iterated(self, loads: Array) -> Array | None:
        solutions = self._in_plain_space(loads)
        residuals, directions = loads - self._operator(solutions), np.zeros_like(loads)
        going, rounding = np.arange(len(loads)), 1e-24 * self._dots(loads, solutions)
        gained, (products, last_gains) = np.zeros(len(loads)), np.full((2, len(loads)), np.inf)
        for iteration in range(MOST_ITERATIONS):
            corrections = self._preconditioned(residuals)
            products, last_products = self._dots(residuals, corrections), products
            exact = np.abs(products) <= rounding
            directions = corrections + (products / last_products)[:, None] * directions
            images = self._operator(directions)
            curvatures = np.where(exact, np.inf, self._dots(directions, images))
            if not np.all(exact | (np.minimum(products, curvatures) > 0)):
                return None
            lengths = products / curvatures
            solutions[going] += lengths[:, None] * directions
            residuals -= lengths[:, None] * images
            gained += (gains := lengths * products)
            # If the gains go on falling at this rate, gain^2 / (last gain - gain) is left.
            left = ~exact & (gains**2 > LEFT_OVER * gained * (last_gains - gains) if iteration else True)
            if not left.any():
                return solutions
            each: tuple[Array, ...] = going, residuals, directions, products, gains, gained, rounding
            going, residuals, directions, products, last_gains, gained, rounding = (
                each if left.all() else (own[left] for own in each)
            )
        return None

    def _dots(self, left: Array, right: Array) -> Array:
        return reduced(self._comm, np.einsum("sn,sn->s", left, right))

    def _in_plain_space(self, load: Array) -> Array:
        return self._plain.up(self._plain.solve(self._plain.up.transposed(load)))

    def _preconditioned(self, residuals: Array) -> Array:
        sweeps, corrections = PETSc.Mat.SORType, np.zeros_like(residuals)
        self._sweep(residuals, corrections, sweeps.LOCAL_FORWARD_SWEEP | sweeps.ZERO_INITIAL_GUESS)
        corrections += self._in_plain_space(residuals - self._operator(corrections))
        self._sweep(residuals, corrections, sweeps.LOCAL_BACKWARD_SWEEP)
        return corrections

    def _sweep(self, loads: Array, solutions: Array, kind: int) -> None:
        for load, solution in zip(loads, solutions, strict=True):
            self._load.placeArray(load)
            self._solution.placeArray(solution)
            self._operator.matrix.SOR(self._load, self._solution, sortype=kind)
            self._load.resetArray()
            self._solution.resetArray()
