"""Readings that have not been taken: predictions, and candidates for new sensors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, as_whole
from ..method.time_grid import rounding_between
from ..parallel import Array
from .data import Data, Sensors
from .dates import COUNT_THEM, unix_seconds

AT_ONCE = 1e-9  # of the data's last time


@dataclass(frozen=True, eq=False)
class Planned:
    """Readings without values: what is to be predicted, or where one might measure.

    Args:
        sensors: As for `Data`. They may be in experiments that have no data.
        sigma: For candidates of `design`, the noise that each would have: one number, or one for each.
        times: When each would be taken, in a time-dependent problem. That may be after the last reading.
        samples: For predictions, how many draws from the posterior give the quantiles where the linearisation fails.
            With 0 the linearisation is not tested.
        source: The name of their file, for messages.
        lines: Each one's line in that file.
        table: That file's header and rows as text, to be written again.
        names: What to call each one's sensor.
    """

    sensors: Sensors | Sequence[Sensors]
    sigma: Any = None
    _: KW_ONLY
    times: Any = None
    samples: int = 100
    source: str | None = None
    lines: Any = None
    table: Sequence[Sequence[str]] | None = field(default=None, repr=False)
    names: Sequence[str | None] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", as_whole("predictions.samples", self.samples, 0))
        groups = self.sensors if isinstance(self.sensors, list | tuple) else [self.sensors]
        count = sum(len(group) for group in groups if isinstance(group, Sensors))
        checked = Data(self.sensors, np.zeros(count), self.sigma, source=self.source, lines=self.lines)
        object.__setattr__(self, "sensors", checked.groups)
        object.__setattr__(self, "sigma", None if self.sigma is None else checked.sigma)

    def __len__(self) -> int:
        return sum(map(len, self.sensors))  # type: ignore[arg-type]

    @property
    def order(self) -> Array:
        """The readings' numbers, in the order of their table."""
        return np.arange(len(self)) if self.lines is None else np.argsort(self.lines, kind="stable")

    def like(self, data: Data, start: float = 0.0) -> Data:
        """As data that are read in the same way as these, and whose residuals are the values themselves."""
        times, source = self.times, self.source or "The planned readings"
        if (times is None) != (data.times is None):
            raise InputError(f"{source} must have times if the problem is time-dependent, and only then.")
        if unix_seconds(times) is not None:
            raise InputError(f"{source} have dates as their times. {COUNT_THEM}")
        if times is not None and np.all(np.equal(times, start)):  # a sweep needs a step
            times = start + max(AT_ONCE * (data.times.max() - start), 10 * rounding_between(start, data.times.max()))
        same = {name: getattr(data, name) for name in ("transform", "combination", "finer_combinations")}
        same["names"] = {kind: own for kind, own in (data.names or {}).items() if kind != "sensor"}
        same["names"] |= {"sensor": self.names} if self.names else {}
        return Data(self.sensors, np.zeros(len(self)), 1.0, times=times, source=source, lines=self.lines, **same)
