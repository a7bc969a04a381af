"""Which eigenpairs precondition a KKT solve: fresh ones where those are cheap, else old ones while they pay."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..forward.level import Level
from ..forward.state import State
from ..linalg.blocks import BlockSolver
from ..parallel import Array, on_root, reduced
from .range_space import RangeSpace
from .spectrum import THRESHOLD, Eigenpairs, Inverse, adjoint_count, gram_pairs, krylov_pairs

ROOT_THRESHOLD = 0.003  # of beta lambda: a new edge can make a direction about a hundred times cheaper
CHEAP_READINGS = 500  # the Gram matrix of this many costs less than SLEPc's search


def _nothing() -> None:
    """A weak reference to nothing."""


class Preconditioner:
    """Keeps the eigenpairs of one level from solve to solve. With a `range_space` the level needs none of its own."""

    def __init__(self, level: Level, pairs: Eigenpairs | None = None, range_space: RangeSpace | None = None) -> None:
        self.level, self.pairs, self.range_space = level, pairs, range_space
        self._exact_state: Callable[[], Any] = _nothing
        self._exact_metric: Callable[[], Any] = _nothing
        self._exact_weights: Array | None = None
        self._factor: Array | None = None
        self._informed: Array | None = None  # as rows, combinations of the readings beyond which the rest matter little
        self._combined: tuple[Array, Array] | None = None  # weights, and those combinations of the rows of T
        self._root: tuple[Eigenpairs, Array] | None = None

    def refined(self, level: Level, embedding: Callable[[Array], Array]) -> "Preconditioner":
        """For a finer mesh."""
        # Pairs that take up much of a space are shaped by its mesh, and are of little use on the next.
        if self.pairs is None or not _reuses_pairs(level) or 4 * len(self.pairs.values) > self.level.parameter.count:
            return Preconditioner(level)
        count = level.rows_in_budget(level.parameter.count)
        finer = Preconditioner(level, self.pairs.leading(count).mapped(embedding))
        finer._factor = self._factor
        return finer

    def enriched(self, level: Level, state: State, beta: float, rough: bool = False) -> "Preconditioner":
        """For the enriched step beside the one that has just been solved at `state`. If that may be `rough`, a robust
        misfit gives way to the weighted squares that touch it there."""
        context = level.context
        if not (context.quadratic or (rough and context.trimmed and context.constant_metric)):  # R'' and W change
            enriched = Preconditioner(level)
            if self.pairs is not None and state.sensitivities is not None and uses_gram(level):
                informed = self.pairs.vectors[beta * self.pairs.values > ROOT_THRESHOLD]
                enriched._informed = (
                    self._images(state, informed) if 0 < 2 * len(informed) < len(state.residuals) else None
                )
            return enriched
        return Preconditioner(level, range_space=RangeSpace(partial(self._data_factor, state, beta)))

    def get(self, state: State, weights: Array, metric: BlockSolver, beta: float) -> tuple[Inverse, int | None]:
        """An inverse and, if its pairs are old, the number of iterations that cost as much as fresh ones."""
        if self._reweighs:
            pairs, images = self.with_images(state, metric, beta)
            return pairs.inverse(metric, beta, images, weights), None
        pairs, patience = self._pairs(state, weights, metric, beta)
        return pairs.inverse(metric, beta), patience

    @property
    def _reweighs(self) -> bool:
        """Whether only W changes within a step, so that the pairs for a misfit of squares span all that is needed."""
        context = self.level.context
        return context.constant_metric and not context.quadratic and uses_gram(self.level)

    def _pairs(self, state: State, weights: Array, metric: BlockSolver, beta: float) -> tuple[Eigenpairs, int | None]:
        if not self.level.context.quadratic and (pairs := self._from_root(state, weights, metric, beta)):
            return pairs, max(self._fresh_cost(pairs) // 4, 25)
        if self.pairs is not None and self._exact_for(state, weights, metric):
            if beta * self.pairs.floor > 1:
                with self.level.context.ledger.phase("spectrum"):
                    self.pairs = krylov_pairs(state, weights, metric, beta, self.pairs)
            return self.pairs, None
        if self.pairs is not None and _reuses_pairs(self.level) and beta * self.pairs.floor <= 10:
            return self.pairs, max(self._fresh_cost(self.pairs) // 4, 15)
        return self.refresh(state, weights, metric, beta), None

    def refresh(self, state: State, weights: Array, metric: BlockSolver, beta: float) -> Eigenpairs:
        self.pairs = self._factor = self._root = self._informed = None  # two sets need not be in memory at once
        with self.level.context.ledger.phase("spectrum"):
            if uses_gram(self.level):
                self.pairs = gram_pairs(state.find_sensitivities(), weights, metric)
            else:
                self.pairs = krylov_pairs(state, weights, metric, beta)
        self._exact_state, self._exact_metric = weakref.ref(state.linearisation), weakref.ref(metric)
        self._exact_weights = weights
        if not (self.level.context.quadratic or self._reweighs):
            self._root = self.pairs, np.sqrt(self.pairs.values)[:, None] * metric.apply(self.pairs.vectors)
        return self.pairs

    def _from_root(self, state: State, weights: Array, metric: BlockSolver, beta: float) -> Eigenpairs | None:
        """Within one convex step mostly the penalty's Hessian changes. The last fresh pairs give a root of T* W T with
        few rows, and the pairs of that against the new Hessian take no PDE solve."""
        if self._informed is not None:
            return self._from_informed(state, weights, metric)
        if self._root is None or not self._weighed_alike(state, weights):
            return None
        fresh, root = self._root
        count = np.count_nonzero(beta * fresh.values > ROOT_THRESHOLD)
        if not count or beta > 4 * fresh.highest_beta:
            return None
        with self.level.context.ledger.phase("spectrum"):
            return gram_pairs(root[:count], np.ones(count), metric)

    def _from_informed(self, state: State, weights: Array, metric: BlockSolver) -> Eigenpairs | None:
        assert self._informed is not None
        with self.level.context.ledger.phase("spectrum"):
            if self._combined is None or not np.array_equal(self._combined[0], weights):
                root = np.sqrt(weights)
                basis = on_root(self.level.comm, lambda: np.linalg.qr((self._informed * root).T)[0].T)
                self._combined = weights, (basis * root) @ state.find_sensitivities()
            return gram_pairs(self._combined[1], np.ones(len(self._combined[1])), metric)

    def exact(self, state: State, weights: Array, metric: BlockSolver, beta: float) -> Eigenpairs:
        """The pairs of just this system, as far as they matter at this beta."""
        if self.pairs is None or not self._exact_for(state, weights, metric):
            return self.refresh(state, weights, metric, beta)
        if self.pairs.highest_beta < beta:
            self.pairs = krylov_pairs(state, weights, metric, beta, self.pairs)
        return self.pairs

    def with_images(self, state: State, metric: BlockSolver, beta: float) -> tuple[Eigenpairs, Array]:
        """The exact pairs for a misfit of squares, and T times each vector as rows."""
        pairs = self.exact(state, np.full(len(state.residuals), 2.0), metric, beta)
        if pairs.images is None:
            self.pairs = pairs = replace(pairs, images=self._images(state, pairs.vectors))
        self._factor = images = pairs.images
        assert images is not None
        return pairs, images

    def _images(self, state: State, vectors: Array) -> Array:
        if state.sensitivities is not None:
            return reduced(self.level.comm, vectors @ state.sensitivities.T)
        with self.level.context.ledger.phase("spectrum"):
            return np.reshape([state.derivative(vector) for vector in vectors], (-1, len(state.residuals)))

    def _data_factor(self, state: State, beta: float, fresh: bool) -> Array:
        """T times the eigenvectors. Where that takes multigrid solves, an old one serves unless `fresh` is set."""
        assert self.pairs is not None
        if state.sensitivities is not None:
            count = max(np.count_nonzero(beta * self.pairs.values > ROOT_THRESHOLD), 1)
            self._factor = self._images(state, self.pairs.vectors[:count])
        elif fresh or self._factor is None or self.level.strategy.direct:
            count = self.level.rows_in_budget(len(state.reading_slope) * self.level.comm.size)
            count = min(count, max(int(np.sum(beta * self.pairs.values > THRESHOLD)), 1))
            self._factor = self._images(state, self.pairs.vectors[:count])
        return self._factor

    def _exact_for(self, state: State, weights: Array, metric: BlockSolver) -> bool:
        return self._exact_metric() is metric and self._weighed_alike(state, weights)

    def _weighed_alike(self, state: State, weights: Array) -> bool:
        same = self._exact_state() is state.linearisation
        return same and self._exact_weights is not None and np.array_equal(self._exact_weights, weights)

    def _fresh_cost(self, pairs: Eigenpairs) -> int:
        """In solves for all states, two of which make a KKT iteration."""
        if uses_gram(self.level):
            return adjoint_count(self.level) // len(self.level.equations)
        return 4 * len(pairs.values)


def uses_gram(level: Level) -> bool:
    choice, readings = level.context.solver.spectrum, len(level.context.problem.data)
    if choice != "auto":
        return choice == "gram"
    sizes = level.parameter.count, readings * level.comm.size  # the rows of T, and the whole Gram matrix
    fits = readings <= min(level.rows_in_budget(size) for size in sizes)
    # In time, one sweep carries all these adjoints, while each of SLEPc's products takes two.
    cheap = max(CHEAP_READINGS * len(level.groups), 2 * len(level.equations))  # a product solves for each state twice
    return fits and (level.evolves or adjoint_count(level) <= cheap)


def _reuses_pairs(level: Level) -> bool:
    """A direct solver does the Gram matrix's block of solves faster than old pairs would iterate."""
    return level.context.quadratic and not (uses_gram(level) and (level.strategy.direct or level.evolves))
