"""Which eigenpairs precondition a KKT solve: fresh ones where they are cheap, else older ones for as long as they pay."""

import weakref

import numpy as np

from ..parallel import Array
from .algebra import Operator
from .level import Level
from .linear import LinearSolver
from .spectrum import Pairs, adjoint_count, gram_pairs, krylov_pairs, rows_in_budget, sensitivities
from .state import State

CHEAP_READINGS = 500  # the Gram matrix of this many costs less than SLEPc's search
BLOCK_SPEEDUP = 4  # of a direct solver on many loads at once


class Preconditioner:
    """Keeps the eigenpairs of one level from solve to solve."""

    def __init__(self, level: Level, pairs: Pairs | None = None, *, borrowed: bool = False) -> None:
        """`borrowed` pairs come from the same parameter on a poorer space, and are tried even if fresh ones are cheap."""
        self.level, self.pairs, self._borrowed = level, pairs, borrowed
        self._state = self._metric = lambda: None  # weak references to what the pairs are exact for
        self._weights: Array | None = None
        self._rows: Array | None = None
        self._rows_state = lambda: None

    def mapped(self, level: Level, embedding: Operator) -> "Preconditioner":
        """For a finer or an enriched level."""
        if self.pairs is None or not (level.enriched or not _always_fresh(level)):
            return Preconditioner(level)
        count = rows_in_budget(level, level.parameter_space.dim())
        kept = Pairs(self.pairs.values[:count], self.pairs.vectors[:count], self.pairs.floor)
        return Preconditioner(level, kept.mapped(embedding), borrowed=level.enriched)

    def get(self, state: State, weights: Array, metric: LinearSolver, beta: float) -> tuple[Pairs, int | None]:
        """Pairs, and the number of iterations after which fresh ones would have been cheaper, if they are not."""
        if self._exact_for(state, weights, metric):
            assert self.pairs is not None
            if beta * self.pairs.floor > 1:
                self.pairs = krylov_pairs(state, weights, metric, beta, self.pairs)
            return self.pairs, None
        usable = self.pairs is not None and (self._borrowed or beta * self.pairs.floor <= 10)
        reusable = self.level.setup.quadratic and (self._borrowed or not _always_fresh(self.level))
        if usable and reusable:
            assert self.pairs is not None
            return self.pairs, max(self._fresh_cost() // 2, 15)
        return self.refresh(state, weights, metric, beta), None

    def refresh(self, state: State, weights: Array, metric: LinearSolver, beta: float) -> Pairs:
        self.pairs = None  # two sets need not be in memory at once
        with self.level.setup.ledger.phase("spectrum"):
            if uses_gram(self.level):
                self.pairs = gram_pairs(np.sqrt(weights)[:, None] * self.sensitivities(state), metric)
            else:
                self.pairs = krylov_pairs(state, weights, metric, beta)
        self._state, self._metric, self._weights = weakref.ref(state), weakref.ref(metric), weights  # type: ignore[assignment]
        return self.pairs

    def sensitivities(self, state: State) -> Array:
        if self._rows is None or self._rows_state() is not state:
            self._rows = None
            self._rows, self._rows_state = sensitivities(state), weakref.ref(state)  # type: ignore[assignment]
        return self._rows

    def _exact_for(self, state: State, weights: Array, metric: LinearSolver) -> bool:
        same = self._state() is state and self._metric() is metric
        return same and self._weights is not None and np.array_equal(self._weights, weights)

    def _fresh_cost(self) -> int:
        """In solves for all states, two of which make a KKT iteration."""
        if uses_gram(self.level):
            direct = self.level.strategy.from_linear is None
            solves = adjoint_count(self.level) / (BLOCK_SPEEDUP if direct else 1)
            return int((solves + len(self.level.setup.problem.data) / (3 * BLOCK_SPEEDUP)) / len(self.level.equations))
        return 4 * (0 if self.pairs is None else len(self.pairs.values))


def uses_gram(level: Level) -> bool:
    choice, readings = level.setup.solver.spectrum, len(level.setup.problem.data)
    if choice != "auto":
        return choice == "gram"
    fits = readings <= min(
        rows_in_budget(level, size) for size in (level.parameter_space.dim(), readings * level.comm.size)
    )
    return fits and (readings <= CHEAP_READINGS or adjoint_count(level) <= CHEAP_READINGS)


def _always_fresh(level: Level) -> bool:
    return uses_gram(level) and level.strategy.from_linear is None
