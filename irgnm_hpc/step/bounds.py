"""Bounds on the parameter, by a primal-dual interior point method."""

import numpy as np
from mpi4py import MPI

from ..forward.level import Level
from ..parallel import Array, largest, reduced

TO_BOUNDARY = 0.995  # of the way to a bound that an iteration may go, as is usual in such methods


class Barrier:
    """An entry for each finite bound. It costs nothing until `engage`, which waits until a step would cross one."""

    def __init__(self, level: Level, anchor: Array) -> None:
        self._level, self._anchor, parameter = level, anchor, level.parameter
        self._bounded = level.context.problem.bounded
        bounds = parameter.bounds if self._bounded else np.empty((2, 0))
        side, self._entries = np.nonzero(np.isfinite(bounds) & ~parameter.fixed[: bounds.shape[1]])
        self._signs, self._bounds = 1 - 2 * side, bounds[side, self._entries]
        self._multipliers: Array | None = None
        self._mu = 0.0

    @property
    def engaged(self) -> bool:
        return self._multipliers is not None

    def violated(self, p: Array) -> bool:
        return self._bounded and self._least(self._slack(p)) < 0

    def engage(self, p: Array, change: Array, objective: float) -> Array:
        """A point near p, well inside the bounds, from which to go on."""
        (lower, upper), units = self._level.parameter.bounds, self._level.parameter.units
        size = units * max(largest(self._level.comm, own / units) for own in (p, p + change))
        margin = 0.03 * np.minimum(upper - lower, size)[self._entries]
        p = p + self._spread(self._signs * np.maximum(margin - self._slack(p), 0))
        self._count = reduced(self._level.comm, self._slack(p).size)
        self._mu = 0.1 * objective / self._count
        self._multipliers = self._mu / self._slack(p)
        return p

    def value(self, p: Array) -> float:
        return -self._mu * reduced(self._level.comm, np.log(self._slack(p)).sum()) if self.engaged else 0.0

    def gradient(self, p: Array) -> Array | float:
        return self._spread(-self._signs * self._mu / self._slack(p)) if self.engaged else 0.0

    def diagonal(self, p: Array, factor: float) -> Array | None:
        return None if self._multipliers is None else factor * self._spread(self._multipliers / self._slack(p))

    def longest_step(self, p: Array, change: Array) -> float:
        return self._reach(self._slack(p), self._signs * change[self._entries]) if self.engaged else 1.0

    def advance(self, p: Array, change: Array, length: float, enough: float) -> bool:
        """Update the multipliers and mu after the step from p. Tells whether the duality gap is below `enough`."""
        if self._multipliers is None:
            return True
        slack = self._slack(p)
        update = (self._mu - self._multipliers * (slack + self._signs * change[self._entries])) / slack
        dual_length = self._reach(self._multipliers, update)
        self._multipliers = self._multipliers + dual_length * update
        gap = reduced(self._level.comm, np.sum(self._multipliers * self._slack(p + length * change)))
        centring = max(0.05, (1 - min(length, dual_length)) ** 2 * 0.8)
        self._mu = min(self._mu, max(centring * gap, enough / 4) / self._count)
        return gap <= enough

    def _slack(self, p: Array) -> Array:
        return self._signs * ((self._anchor + p)[self._entries] - self._bounds)

    def _spread(self, values: Array) -> Array:
        return np.bincount(self._entries, values, len(self._anchor)).astype(float)

    def _least(self, values: Array) -> float:
        return float(reduced(self._level.comm, values.min(initial=np.inf), MPI.MIN))

    def _reach(self, positive: Array, change: Array) -> float:
        falling = change < 0
        return min(1.0, TO_BOUNDARY * self._least(-positive[falling] / change[falling]))
