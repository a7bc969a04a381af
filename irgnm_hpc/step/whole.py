"""The KKT system in q, w and v, solved by PETSc's flexible GMRES. It is sparse, whatever the data inform.

A small residual does not show that q is right: the blocks differ in scale by many orders. The duality gap does. For any
q, and any weights y on the readings,

    |q - exact q|^2_H   <=   |R q / beta + T* y - load|^2_(beta R^-1)  +  |W T q - d - y|^2_(W^-1),

and T q and T* y take one PDE solve each. No iterate is returned that has not passed this test.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..linalg.krylov import Krylov
from ..parallel import Array, reduced
from .laplace import Laplace
from .system import Goal, Solution, System

FINEST = 1e-6  # of the solution's energy norm: the gap overstates an error by up to sqrt(beta lambda), rounding too
ROUNDING = 1e-8  # of the data's load, which near a minimiser the penalty's all but cancels
CHECK_EVERY = 10  # iterations, or sooner if the residual has fallen as far as the gap has to
SHORTEST_CYCLE, MOST_CYCLES = 20, 4
PROGRESS = 0.3  # a cycle that leaves more of the gap has stalled


class Parts(NamedTuple):
    """A batch of vectors. In a residual, `w` has the rows of the PDE and `v` those of its adjoint, so that A_u and its
    transpose stand on the diagonal."""

    q: Array
    w: Array
    v: Array

    def flat(self) -> Array:
        return np.concatenate([part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in self], axis=1)


class Whole(Laplace):
    """A subclass supplies the preconditioner, and the longest `cycle` of iterations that it should need."""

    cycle: int
    serves_enriched = False  # enrichment adds too many informed directions for a few iterations

    def __init__(self, system: System, earlier: Self | None) -> None:
        super().__init__(system, earlier)
        self.blocks = system.jacobian.blocks

    @abstractmethod
    def approximate(self, residuals: Parts) -> Parts:
        """Nearly the inverse. Raises Stalled if it cannot be set up."""

    @property
    @abstractmethod
    def row_scales(self) -> Array:
        """They make the residuals of all rows comparable."""

    def first_guess(self, loads: Parts) -> Parts:
        return Parts(*map(np.zeros_like, loads))

    def solve(self, load: Array, data_load: Array | None = None, *, rtol: float, atol: float = 0.0) -> Solution:
        data_load = np.zeros_like(self.system.weights) if data_load is None else data_load
        return self._counted(load, data_load, lambda x: max(rtol * self._size(x), atol))

    def step(self, gradient: Array, residuals: Array, goal: Goal) -> Solution:
        return self._counted(-gradient / self.system.beta, -self.system.weights * residuals, goal)

    def responses(self, loads: Array, data_loads: Array) -> tuple[Array, Array]:
        solutions = [own for own, _ in self._solved(loads, data_loads, lambda x: 1e-3 * self._size(x))]
        return np.array([own.q for own in solutions]), np.array([own.image for own in solutions])

    def _counted(self, load: Array, data_load: Array, goal: Goal) -> Solution:
        ((solution, count),) = self._solved(load[None], data_load[None], goal)
        self.system.iterations.append(max(count, 1))
        return solution

    def _size(self, x: Solution) -> float:
        system = self.system
        return (
            float(reduced(self.comm, x.q @ system.precision.exact(x.q)) / system.beta + system.weights @ x.image**2)
            ** 0.5
        )

    def parts(self, flat: Array) -> Parts:
        size, shape = len(self.system.jacobian.fixed), self.blocks.shape
        states = flat[:, size:].reshape(len(flat), 2, *shape)
        return Parts(flat[:, :size], states[:, 0], states[:, 1])

    def residuals(self, x: Parts, loads: Array | float, data_loads: Array | float) -> tuple[Parts, Array]:
        """The matrix times x less the right side, and the weights y that belong to x."""
        system, blocks = self.system, self.blocks
        dual = system.weights * blocks.observe(x.q, x.w) - data_loads
        gradient = system.precision.exact(x.q) / system.beta + blocks.gradients(dual, x.v) - loads
        rows = np.where(system.jacobian.fixed, 0.0, gradient), blocks.state_residuals(x.q, x.w)
        return Parts(*rows, blocks.adjoint_residuals(dual, x.v)), dual

    def admissible(self, x: Parts) -> Parts:
        q = np.where(self.system.jacobian.fixed, 0.0, x.q)
        return Parts(q, self.blocks.centred(x.w, False), self.blocks.centred(x.v, True))

    def _judged(self, x: Parts, loads: Array, data_loads: Array, goal: Goal) -> list[tuple[Solution, float]]:
        """Each with its gap's root over its goal. The PDE is solved for corrections, which need few digits."""
        system, blocks = self.system, self.blocks
        residuals, dual = self.residuals(x, loads, data_loads)
        if not np.isfinite(reduced(self.comm, residuals.flat().sum())):
            raise system.stalled()
        w, v = x.w - blocks.solve(residuals.w), x.v - blocks.solve(residuals.v, transposed=True)
        images = blocks.observe(x.q, w)
        gradients = residuals.q + blocks.gradients(0 * dual, v - x.v)
        gaps = system.beta * reduced(self.comm, np.sum(gradients * system.precision.solve(gradients), axis=1))
        gaps += np.sum((system.weights * images - data_loads - dual) ** 2 / system.weights, axis=1)
        solutions = [Solution(*own) for own in zip(x.q, images, dual, w, v, strict=True)]
        floors = ROUNDING * np.sqrt(data_loads**2 @ (1 / system.weights)) + 1e-150
        goals = np.maximum([max(goal(own), FINEST * self._size(own)) for own in solutions], floors)
        return list(zip(solutions, self.comm.bcast(np.sqrt(np.abs(gaps)) / goals), strict=True))

    def _solved(self, loads: Array, data_loads: Array, goal: Goal) -> list[tuple[Solution, int]]:
        """Each with its count of iterations."""
        zero = self.parts(np.zeros((len(loads), len(self.row_scales))))
        guesses = self.first_guess(self.parts(-self.residuals(zero, loads, data_loads)[0].flat()))
        rows = zip(self._judged(guesses, loads, data_loads, goal), guesses.flat(), loads, data_loads, strict=True)
        return [
            (solution, 0) if excess <= 1 else self._iterated(x[None], load[None], data_load[None], goal)
            for (solution, excess), x, load, data_load in rows
        ]

    def _iterated(self, x: Array, load: Array, data_load: Array, goal: Goal) -> tuple[Solution, int]:
        scales, total, before = self.row_scales, 0, np.inf
        krylov = Krylov(
            self.comm,
            "kkt_",
            lambda values: scales * self.residuals(self.parts(values[None]), 0.0, 0.0)[0].flat()[0],
            lambda values: self.admissible(self.approximate(self.parts(values[None] / scales))).flat()[0],
        )
        affordable = self.system.jacobian.rows_in_budget(reduced(self.comm, len(scales)))
        for _ in range(MOST_CYCLES):
            watch = _Watch(lambda change: self._judged(self.parts(x + change), load, data_load, goal)[0])  # noqa: B023
            residual = -scales * self.residuals(self.parts(x), load, data_load)[0].flat()[0]
            change, count, _ = krylov.flexible_gmres(residual, watch, min(self.cycle, max(affordable, SHORTEST_CYCLE)))
            solution, excess = watch.passed or watch.judge(change)
            x, total = x + change, total + count
            if excess <= 1:
                return solution, total
            if not excess < PROGRESS * before:
                break
            before = excess
        raise self.system.stalled()


class _Watch:
    """GMRES's test of convergence. It asks the `judge` seldom, since that costs two solves of the PDE."""

    def __init__(self, judge: Callable[[Array], tuple[Solution, float]]) -> None:
        self.judge, self._promising = judge, np.inf
        self.passed: tuple[Solution, float] | None = None

    def __call__(self, count: int, norm: float, iterate: Callable[[], Array]) -> bool:
        if norm <= self._promising or count % CHECK_EVERY == 0:
            _, excess = verdict = self.judge(iterate())
            self.passed, self._promising = verdict if excess <= 1 else None, norm / max(excess, 2.0)
        return self.passed is not None
