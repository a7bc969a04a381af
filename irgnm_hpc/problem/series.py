"""Measured series as known functions of the time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError, require_one_of, shown
from ..method.time_grid import StageTime, stage_values
from ..parallel import Array
from .dates import COUNT_THEM, unix_seconds
from .known_data import KnownTerm
from .symbols import Clock, Signal, Symbol


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A measured input. Calling it with `t` gives an expression, for a source, a load, a boundary value or an option.

    It may also be called with a shifted or scaled time, such as `t / 3600`. Numbers give numbers.

    Args:
        times: Increasing numbers, on the clock of `t`. They must cover the run.
        values: One number for each time.
        between: `"linear"`, or `"steps"`, where each value holds until the next time.
        name: What to call it in messages.
    """

    times: Any
    values: Any
    between: str = "linear"
    name: str = field(default="A TimeSeries", kw_only=True)

    def __post_init__(self) -> None:
        require_one_of(f"{self.name}: between", self.between, ("linear", "steps"))
        for key in ("times", "values"):
            object.__setattr__(self, key, self._numbers(key))
        if len(self.times) != len(self.values):
            raise InputError(f"{self.name} has {len(self.times)} times, but {len(self.values)} values.")
        for row in np.flatnonzero(np.diff(self.times) <= 0):
            raise InputError(
                f"{self.name} needs increasing times, but entry {row + 1} is {self.times[row + 1]:.12g}, after "
                f'{self.times[row]:.12g}. Sort them. For values that jump, use between="steps".'
            )

    def _numbers(self, key: str) -> Array:
        given = getattr(self, key)
        try:
            if np.asarray(given).dtype.kind not in "biuf":
                raise ValueError
            numbers: Array = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
        except (TypeError, ValueError):
            cure = "" if unix_seconds(given) is None else f" {COUNT_THEM}"
            raise InputError(f"{self.name} needs real numbers as its {key}, not {shown(given)}.{cure}") from None
        if numbers.ndim != 1 or not len(numbers):
            raise InputError(f"{self.name} needs a list of {key}, not an array of shape {numbers.shape}.")
        for row in np.flatnonzero(~np.isfinite(numbers)):
            raise InputError(f"{self.name} has {numbers[row]} as entry {row} of its {key}. Leave out the gaps.")
        return numbers

    def __call__(self, t: Any) -> Any:
        if not isinstance(t, ufl.core.expr.Expr):
            return self.at(t)
        clock, lag, rate = self._on_clock(t)
        if (key := (self._content, lag, rate)) not in clock.signals:
            moved = self if (lag, rate) == (0, 1) else replace(self, times=(self.times - lag) / rate)
            clock.signals[key] = Signal(moved, clock)
        return clock.signals[key]

    def _on_clock(self, argument: Any) -> tuple[Clock, float, float]:
        """The argument as lag + rate * clock."""
        leaves = [node for node in unique_post_traversal(argument) if not node.ufl_operands]
        varying = [
            node
            for node in leaves
            if isinstance(node, Symbol) or not isinstance(node, ufl.constantvalue.ConstantValue | ufl.classes.Label)
        ]
        if len(varying) == 1 and isinstance(clock := varying[0], Clock) and not argument.ufl_shape:
            slope = ufl.algorithms.expand_derivatives(
                ufl.diff(ufl.replace(argument, {clock: (time := ufl.variable(clock))}), time)
            )
            lag, rate = (KnownTerm(own, clock).at(np.empty((1, 0)))[0] for own in (argument, slope))
            if rate > 0 and not any(node is clock for node in unique_post_traversal(slope)):
                return clock, lag, rate
        raise InputError(
            f"{self.name} must be called with the time t, which may be shifted or scaled by known numbers, as in "
            "(t - 60) / 3600. The problem must be time-dependent."
        )

    def at(self, times: Any) -> Any:
        """The values as numbers. The first and the last hold beyond the ends."""
        if self.between == "linear":
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

    def in_stage(self, time: StageTime) -> float:
        """What a stage takes for the series, so that its step gets the effect of all the rows within it."""
        if (step := (time.begin, time.end)) not in self._by_step:
            self._by_step[step] = stage_values(*self.pieces(*step), *self.limits)
        return self._by_step[step][time.stage]

    def pieces(self, begin: float, end: float) -> tuple[Array, Array, Array]:
        """The straight pieces between two times: their edges as shares of the span, their first and last values."""
        rounding = 4 * np.spacing(max(abs(begin), abs(end))) + 1e-9 * (end - begin)
        first, last = np.searchsorted(self.times, [begin + rounding, end - rounding])
        edges = np.concatenate([[begin], self.times[first:last], [end]])
        if self.between == "steps":
            before = after = self.at((edges[:-1] + edges[1:]) / 2)
        else:
            before, after = (values := self.at(edges))[:-1], values[1:]
        return (edges - begin) / (end - begin), before, after

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.values.min(), self.values.max()

    @cached_property
    def _content(self) -> tuple[Any, ...]:
        """A function may make the same series anew in each call."""
        return self.times.tobytes(), self.values.tobytes(), self.between

    @cached_property
    def _by_step(self) -> dict[tuple[float, float], Array]:
        return {}
