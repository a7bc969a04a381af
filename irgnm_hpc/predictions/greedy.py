"""The candidates that take most off the goals' variances, by a greedy choice and one round of exchanges.

Candidate c gains the sum over the goals g of cov(c, g)^2 / (var(c) + sigma^2). One linearised solve for each goal gives
the covariances of all candidates, but each variance takes an adjoint solve. So only contenders are *examined*. What
those explain of another's variance is a lower bound on it (Nyström's approximation), and so bounds its gain from above.
"""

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
        self._factor = np.empty((0, len(noise)))  # rows of a root of the covariance, as far as it is known
        self._variances, self._examined = np.zeros(len(noise)), np.zeros(len(noise), dtype=bool)
        self._room = posterior.level.context.rows_in_budget(4 * len(noise) * self._comm.size)
        self._random, self._of_chosen = np.random.default_rng(0), dict[int, Array]()

    def choices(self, count: int) -> list[tuple[int, float]]:
        """Each with its gain after those before it.

        A near tie at the start can cost the later ones much, so each is chosen once more, given all the others.
        """
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(self._best_after(chosen))
        for _ in range(count - 1):
            chosen = [*chosen[1:], self._best_after(chosen[1:])]
        ordered: dict[int, float] = {}
        while chosen:
            gains = self._gains(*self._after(list(ordered)))[chosen]
            ordered[chosen.pop(self._comm.bcast(gains.argmax()))] = float(gains.max())
        return list(ordered.items())

    def _best_after(self, chosen: list[int]) -> int:
        given, taken = self._after(chosen), np.isin(np.arange(len(self._noise)), chosen)
        while True:
            best, contenders = self._comm.bcast(self._leaders(np.where(taken, -1.0, self._gains(*given))))
            if not len(contenders):
                break
            self._examine(contenders)
        if best not in self._of_chosen:
            self._of_chosen[best] = self._columns(np.array([best]))[0]
        return best

    def _after(self, chosen: list[int]) -> tuple[Array, Array]:
        """With these read: each candidate's squared covariances with the goals, and the fall of its variance."""
        columns = np.reshape([self._of_chosen[number] for number in chosen], (len(chosen), len(self._noise)))
        among = columns[:, chosen] + np.diag(self._noise[chosen])
        root = _inverse_root(among, among.diagonal()) if chosen else among
        roots = root @ columns
        with_goals = self._with_goals - self._with_goals[:, chosen] @ root.T @ roots
        return np.sum(with_goals**2, axis=0), np.sum(roots**2, axis=0)

    def _gains(self, squares: Array, falls: Array) -> Array:
        """Exact for those examined, and upper bounds for the others."""
        return squares / (np.maximum(self._variances - falls, 0) + self._noise)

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
