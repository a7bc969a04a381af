"""The candidates that, one after another, take most off the goals' variances.

Candidate c gains the sum over the goals g of cov(c, g)^2 / (var(c) + sigma^2). One linearised solve for each goal gives
the covariances of all candidates, but each variance takes an adjoint solve. So only contenders are *examined*. What those
explain of another's variance is a lower bound on it (Nyström's approximation), and so bounds its gain from above.
"""

from collections.abc import Iterator

import numpy as np

from ..parallel import Array, on_root
from .goals import Goals
from .outlook import Derivative
from .posterior import Posterior

BATCH = 16
SLACK = 0.01  # by which a candidate that was not examined may be better than the chosen one
ROUNDING = 1e-10  # of a variance


class Greedy:
    """Arrays over the candidates are whole on every rank, and rank 0 decides. `noise` is each one's variance."""

    def __init__(self, posterior: Posterior, goals: Goals, candidates: Derivative, noise: Array) -> None:
        self._posterior, self._candidates, self._noise, self._comm = posterior, candidates, noise, posterior.level.comm
        self._with_goals = candidates(goals.covariances)
        self._factor, self._chosen = np.empty((2, 0, len(noise)))  # rows of roots: of the covariance, and of its fall
        self._variances, self._examined = np.zeros(len(noise)), np.zeros(len(noise), dtype=bool)
        self._room, self._random = (
            posterior.level.context.rows_in_budget(4 * len(noise) * self._comm.size),
            np.random.default_rng(0),
        )

    def choices(self, count: int) -> Iterator[tuple[int, float]]:
        """Each with its gain."""
        free = np.ones(len(self._noise), dtype=bool)
        for _ in range(count):
            while True:
                left = np.maximum(self._variances - np.sum(self._chosen**2, axis=0), 0) + self._noise
                gains = np.where(free, np.sum(self._with_goals**2, axis=0) / left, -1.0)
                best, contenders = self._comm.bcast(self._leaders(gains))
                if not len(contenders):
                    break
                self._examine(contenders)
            column = (self._columns(np.array([best]))[0] - self._chosen[:, best] @ self._chosen) / left[best] ** 0.5
            self._with_goals -= np.outer(self._with_goals[:, best] / left[best] ** 0.5, column)
            self._chosen, free[best] = np.vstack([self._chosen, column]), False
            yield best, float(gains[best])

    def _leaders(self, gains: Array) -> tuple[int, Array]:
        """The best of those examined, and some that may beat it. The highest bounds are neighbours, which would tell
        little more than one of them, so the others are drawn at random."""
        sure = np.where(self._examined, gains, -1.0)
        contenders = np.flatnonzero(~self._examined & (gains > max((1 + SLACK) * sure.max(), -0.5)))
        ranks = self._random.random(len(contenders)) * (gains[contenders] < gains[contenders].max(initial=0))
        return int(sure.argmax()), contenders[np.argsort(ranks)[:BATCH]]

    def _columns(self, chosen: Array) -> Array:
        """The covariances of these with all candidates, before any is chosen."""
        return self._candidates(self._posterior.covariances(self._candidates.of(chosen)))

    def _examine(self, chosen: Array) -> None:
        columns = self._columns(chosen)
        exact = np.maximum(columns[np.arange(len(chosen)), chosen], 0)
        if len(self._factor) + len(chosen) <= self._room:
            rest = columns - self._factor[:, chosen].T @ self._factor
            rows = on_root(self._comm, lambda: _inverse_root(rest[:, chosen], exact)) @ rest
            self._factor = np.vstack([self._factor, rows])
            self._variances += np.sum(rows**2, axis=0) * ~self._examined
        self._variances[chosen], self._examined[chosen] = exact, True


def _inverse_root(block: Array, variances: Array) -> Array:
    """Of a covariance, without the directions that the solves' errors decide. Those show in its asymmetry."""
    scales = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    block = scales[:, None] * block * scales
    values, vectors = np.linalg.eigh((block + block.T) / 2)
    kept = values > ROUNDING + 10 * np.linalg.norm(block - block.T, 2)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scales
