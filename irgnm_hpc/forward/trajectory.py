"""A group of states through time, forwards and backwards, within a share of the memory."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ..parallel import Array
from .schedule import TimeStep
from .stepping import Stages, Stepper


class Trajectory:
    """It keeps all steps if they fit into its `slots`, and else computes them again from checkpoints."""

    def __init__(
        self, stepper: Stepper, steps: Sequence[TimeStep], start: Array, slots: int, known: Sequence[Stages] = ()
    ) -> None:
        self.stepper, self._steps, self._start = stepper, steps, start
        self._fits, self._window = len(steps) <= slots, max(slots // 2, 2)
        self._kept: list[Stages] = list(known)

    def forward(self) -> Iterator[Stages]:
        if self._fits and not self._kept:
            self._kept = list(self._computed(0, len(self._steps), self._start))
        return iter(self._kept) if self._fits else self._computed(0, len(self._steps), self._start)

    def backward(self, end: int | None = None) -> Iterator[Stages]:
        """The steps before node `end`, the last first."""
        end = len(self._steps) if end is None else end
        return reversed(list(self.forward())[:end]) if self._fits else self._recomputed(0, end, self._start)

    def _computed(self, first: int, end: int, u: Array) -> Iterator[Stages]:
        for step in self._steps[first:end]:
            yield (stages := self.stepper.advance(step, u))
            u = stages.end.copy()  # a view would keep all stages alive

    def _recomputed(self, first: int, end: int, u: Array) -> Iterator[Stages]:
        """Each level of this recursion costs one more sweep, and holds a third of a window."""
        if end - first <= self._window:
            yield from reversed(list(self._computed(first, end, u)))
            return
        count = min(self._window, -(-(end - first) // self._window))
        spans, starts = list(pairwise(np.linspace(first, end, count + 1).astype(int))), [u]
        for first, end in spans[:-1]:
            starts.append(starts[-1])
            for stages in self._computed(first, end, starts[-1]):
                starts[-1] = stages.end.copy()
        for first, end in reversed(spans):
            yield from self._recomputed(first, end, starts.pop())
