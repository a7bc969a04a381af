"""What users' functions get for the time and the unknowns: symbols, whose passing values must not be taken out."""

from typing import Any, NoReturn, Protocol

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..method.time_grid import StageTime
from ..parallel import Array


class _NoNumber:
    """Firedrake would hand `math` or NumPy the value of the moment, which would then hold for the whole run."""

    def __float__(self, *arguments: Any) -> NoReturn:
        raise TypeError("a symbol is no real number")

    evaluate = __complex__ = __float__


class Symbol(_NoNumber, fd.Constant):
    """One number that changes."""


class Unknown(_NoNumber, fd.Function):
    """A parameter."""


class Record(Protocol):
    """A measured function of the time."""

    def __call__(self, t: Any) -> Any: ...

    def at(self, times: Any) -> Any: ...

    def in_stage(self, time: StageTime) -> float: ...


class Clock(Symbol):
    """The time t. Setting it also sets its `signals`."""

    def __init__(self, start: float = 0.0) -> None:
        super().__init__(start)
        self.start, self.signals = start, dict[Any, Signal]()

    def assign(self, time: float) -> "Clock":
        for signal in self.signals.values():
            signal.assign(signal.at(time))
        return super().assign(float(time))

    def at(self, times: Any) -> Any:
        return times


class Signal(Symbol):
    """The value of a record at its clock's time. So forms are the same, however many rows the record has."""

    def __init__(self, record: Record, clock: Clock) -> None:
        super().__init__(record.at(clock.values()[0]))
        self.record, self.clock = record, clock

    def __call__(self, argument: Any, *more: Any) -> Any:
        """A series that is an option arrives as its signal, which the model may still call with the time."""
        return self.record(argument) if isinstance(argument, Expr) else super().__call__(argument, *more)

    def at(self, times: Array | float) -> Any:
        """The times may be those of stages: one, or an array of such objects."""
        if isinstance(times, StageTime):
            return self.record.in_stage(times)
        if isinstance(times, np.ndarray) and times.dtype == object:
            return np.vectorize(self.at, otypes=[float])(times)
        return self.record.at(times)


def follows(node: Any, clock: Any) -> bool:
    """Whether this node of an expression is the clock, or one of its signals."""
    return node is clock or (isinstance(node, Signal) and node.clock is clock)
