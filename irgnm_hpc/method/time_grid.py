"""Time steps, and the Runge-Kutta method that takes them.

The method is Alexander's singly diagonally implicit one of order 3 (SIAM J. Numer. Anal. 14, 1977). It is L-stable
and stiffly accurate: the last stage is the new state, so algebraic constraints hold there. Its stages share one matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry import Array

GAMMA = 0.43586652150845900  # the root of 6 g^3 - 18 g^2 + 9 g - 1 for which the method is A-stable
_TABLEAU = np.array([
    [GAMMA, 0, 0],
    [(1 - GAMMA) / 2, GAMMA, 0],
    [-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4, GAMMA],
])  # fmt: skip
STAGES = len(_TABLEAU)
STAGE_TIMES = _TABLEAU.sum(axis=1)  # as shares of a step
# Stage i has the rate (U_i - base_i) / (GAMMA k), where base_i = FROM_START[i] u + FROM_STAGES[i] U.
FROM_STAGES = np.tril(-GAMMA * np.linalg.inv(_TABLEAU), -1)
FROM_START = 1 - FROM_STAGES.sum(axis=1)

SAME_TIME = 1e-11  # of the whole span: closer times differ by rounding
MOST_TIME_STEPS = 20_000
INTERPOLATION_NODES = 4  # a cubic keeps the method's order between the nodes

_WEIGHTS = _TABLEAU[-1]
# From a function's mean over a step, its first moment and its last value, to the stage values that have the same.
_FROM_MOMENTS = np.linalg.inv([_WEIGHTS, _WEIGHTS * STAGE_TIMES, np.eye(STAGES)[-1]])


class StageTime(float):
    """The time of a stage, which knows its step. Steps of different lengths that end together have different ones."""

    __slots__ = ("begin", "end", "stage")
    begin: float
    end: float
    stage: int

    def __hash__(self) -> int:
        return hash((float(self), self.begin))

    def __eq__(self, other: object) -> bool:
        return float(self) == other if not isinstance(other, StageTime) else hash(self) == hash(other)


def stage_values(edges: Array, before: Array, after: Array, low: float, high: float) -> Array:
    """What the stages take for a function that is straight between these shares of the step: its Radau projection.

    Point values would alias whatever is shorter than the step. These give slow modes of the state the exact integral
    and first moment, and fast ones the exact last value. Zhang and Shu's limiter keeps them between `low` and `high`.
    """
    left, right = edges[:-1], edges[1:]
    mean = (right - left) @ (before + after) / 2
    before, after = before - mean, after - mean
    moment = (right - left) @ (before * (2 * left + right) + after * (left + 2 * right)) / 6
    swings = _FROM_MOMENTS @ [0.0, moment, after[-1]]
    rooms = [(high - mean if swing > 0 else low - mean) / swing for swing in swings if swing]
    return np.clip(mean + min([1.0, *rooms]) * swings, low, high)


def rounding_between(start: float, end: float) -> float:
    """Times that are closer count as one. On a clock that is far from 0, a hundredth of that must still show."""
    return max(SAME_TIME * (end - start), 200 * np.spacing(max(abs(start), abs(end))))


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The `breaks` are the start, the times at which a source switches, and the end. They are among the `nodes`.

    Each step is a piece between two breaks, divided by a whole number. So few lengths occur, and few matrices.
    """

    nodes: Array
    breaks: Array

    def __len__(self) -> int:
        return len(self.nodes) - 1

    @cached_property
    def pieces(self) -> Array:
        """That of each step."""
        return np.searchsorted(self.breaks, (self.nodes[:-1] + self.nodes[1:]) / 2) - 1

    @cached_property
    def lengths(self) -> Array:
        """Free of rounding, so that equal steps have equal lengths."""
        spans = np.array([float(f"{span:.12g}") for span in np.diff(self.breaks)])[self.pieces]
        return spans / np.round(spans / np.diff(self.nodes))

    @cached_property
    def stage_times(self) -> Array:
        """By step and stage. The last of a piece is just before its end, where its sources still hold."""
        times = self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * STAGE_TIMES
        times[:, -1] = self.nodes[1:] - np.diff(self.pieces, append=-1).astype(bool) * self._rounding / 100
        return times

    @cached_property
    def stages(self) -> Array:
        """The same as objects of `StageTime`."""
        stages, nodes = np.empty(self.stage_times.shape, dtype=object), self.nodes.tolist()
        for (step, stage), time in np.ndenumerate(self.stage_times):
            stages[step, stage] = own = StageTime(time)
            own.begin, own.end, own.stage = nodes[step], nodes[step + 1], stage
        return stages

    @property
    def _rounding(self) -> float:
        return rounding_between(self.breaks[0], self.breaks[-1])

    def steps_at(self, times: Array) -> Array:
        """The step that holds each time. One at a node belongs to the step that ends there."""
        return np.clip(np.searchsorted(self.nodes, times - self._rounding) - 1, 0, len(self) - 1)

    def interpolation(self, times: Array) -> tuple[Array, Array]:
        """Nodes and weights, by time. They stay within a piece, and avoid its start, where the state may jump."""
        steps, slots = self.steps_at(times), np.arange(INTERPOLATION_NODES)
        first, last = (np.searchsorted(self.pieces, self.pieces[steps], side) for side in ("left", "right"))
        first = np.minimum(first + 1, steps)
        nodes = np.maximum(np.minimum(steps - 1, last - slots[-1]), first)[:, None] + slots
        used, nodes = nodes <= last[:, None], np.minimum(nodes, last[:, None])
        at, weights = self.nodes[nodes], used.astype(float)
        for slot in slots:
            with np.errstate(all="ignore"):
                factors = (times - at[:, slot])[:, None] / (at - at[:, [slot]])
            weights *= np.where(used & used[:, [slot]] & (slots != slot), factors, 1.0)
        return nodes, np.where(np.abs(weights) > 1e-13, weights, 0.0)

    def differentiation(self, times: Array) -> Array:
        """The weights of the same nodes in the interpolant's slope."""
        nodes, slots = self.interpolation(times)[0], np.arange(INTERPOLATION_NODES)
        used, lengths = np.diff(nodes, prepend=-1) > 0, self.lengths[self.steps_at(times), None]
        powers = ((self.nodes[nodes] - times[:, None]) / lengths)[:, None] ** slots[:, None]
        return np.linalg.inv(np.where(used[:, None] & used[:, :, None], powers, np.eye(len(slots))))[:, :, 1] / lengths

    def with_nodes(self, nodes: list[float]) -> "TimeGrid":
        """A stored refinement of this grid. A run that failed at its start has none."""
        return TimeGrid(np.array(nodes), self.breaks) if nodes else self

    def divided(self, parts: Array | int) -> "TimeGrid":
        """With each step in this many equal ones."""
        parts = np.broadcast_to(parts, len(self))
        inner = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(self.nodes, self.nodes[1:], parts, strict=False)]
        return TimeGrid(np.concatenate([self.nodes[:1], *inner]), self.breaks)

    def halved(self, marks: Array) -> "TimeGrid":
        """And others, until no step is over twice its neighbour in the piece, which keeps interpolation stable."""
        grid = self
        while marks.any():
            grid = grid.divided(1 + marks)
            ratios = np.where(np.diff(grid.pieces) == 0, grid.lengths[1:] / grid.lengths[:-1], 1.0)
            marks = np.append(ratios < 0.4, False) | np.append(False, ratios > 2.5)
        return grid

    def as_fine_as(self, other: "TimeGrid") -> "TimeGrid":
        """With no step much longer than the other's there. After its end they may grow in proportion to the time."""
        grid = self
        while True:
            middles = (grid.nodes[:-1] + grid.nodes[1:]) / 2
            growth = np.maximum((middles - other.nodes[0]) / np.ptp(other.nodes), 1)
            allowed = other.lengths[other.steps_at(middles)] * growth
            if not (marks := grid.lengths > 2**0.5 * allowed).any():
                return grid
            grid = grid.halved(marks)

    def graded(self, times: Array) -> "TimeGrid":
        """So that no reading lies in a step that is longer than half the time since the last break."""
        grid, times = self, times[times > self.nodes[0] + self._rounding]
        while True:
            steps, marks = grid.steps_at(times), np.zeros(len(grid), dtype=bool)
            marks[steps[2 * grid.lengths[steps] > 1.001 * (times - grid.breaks[grid.pieces[steps]])]] = True
            if not (marks := marks & grid.divisible).any():
                return grid
            grid = grid.halved(marks)

    @property
    def divisible(self) -> Array:
        return self.lengths > 100 * self._rounding

    def refined_for(self, indicators: Array, wanted: float) -> "TimeGrid":
        """So that the sum of the steps' indicators may fall to the share `wanted` of what it is."""
        sizes, halvings = np.abs(indicators) * self.divisible, np.zeros(len(self), dtype=int)
        goal = wanted * sizes.sum()
        while sizes.sum() > goal and (gains := sizes / 2**halvings * (halvings < 3)).any():
            chosen = gains >= gains.max() / 2
            sizes, halvings = np.where(chosen, sizes / 5, sizes), halvings + chosen  # between orders 2 and 3
        grid = self
        for done in range(halvings.max()):
            parents = np.searchsorted(self.nodes, (grid.nodes[:-1] + grid.nodes[1:]) / 2) - 1
            grid = grid.halved((halvings[parents] > done) & (grid.lengths > 0.9 * self.lengths[parents] / 2**done))
        return grid
