"""What was measured, where, and how well."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require_positive
from ..parallel import Array


def _per_reading(name: str, values: ArrayLike, count: int, kind: type) -> Array:
    try:
        numbers = np.broadcast_to(np.asarray(values, dtype=float), (count,))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of the {count} readings.") from None
    if kind is int and np.any(numbers != np.round(numbers)):
        raise InputError(f"{name} must hold whole numbers.")
    return numbers.astype(kind)


class Points:
    """Values of the state at points. `component` counts the state's scalar components, and like `experiment` from 0."""

    def __init__(self, coordinates: ArrayLike, *, component: ArrayLike = 0, experiment: ArrayLike = 0) -> None:
        try:
            self.coordinates = np.array(coordinates, dtype=float)
        except (TypeError, ValueError):
            self.coordinates = np.empty(())
        if self.coordinates.ndim != 2:
            raise InputError("Points need an array with one row per reading and one column per coordinate.")
        self.component = _per_reading("component", component, len(self), int)
        self.experiment = _per_reading("experiment", experiment, len(self), int)

    def __len__(self) -> int:
        return len(self.coordinates)


class Means:
    """Means of the state over tagged cells (`over="region"`) or tagged facets (`over="boundary"`)."""

    def __init__(
        self, tags: ArrayLike, *, over: str = "region", component: ArrayLike = 0, experiment: ArrayLike = 0
    ) -> None:
        if over not in ("region", "boundary"):
            raise InputError(f'Means are taken over "region" or "boundary", not {over!r}.')
        self.over = over
        self.tags = _per_reading("tags", tags, np.size(tags), int)
        self.component = _per_reading("component", component, len(self), int)
        self.experiment = _per_reading("experiment", experiment, len(self), int)

    def __len__(self) -> int:
        return len(self.tags)


class Electrodes:
    """Mean of u on boundary m minus its mean on n, while `current` enters evenly through a and leaves through b."""

    def __init__(self, a: ArrayLike, b: ArrayLike, m: ArrayLike, n: ArrayLike, *, current: ArrayLike = 1.0) -> None:
        count = np.size(a)
        self.a, self.b, self.m, self.n = (
            _per_reading(name, tags, count, int) for name, tags in zip("abmn", (a, b, m, n), strict=True)
        )
        self.current = _per_reading("current", current, count, float)

    def __len__(self) -> int:
        return len(self.a)


Sensors = Points | Means | Electrodes


@dataclass(frozen=True, eq=False)
class Data:
    """Readings with their standard deviations. Every rank holds all of them.

    `sensors` may be a list, whose readings follow one another. With a `reference`, F(q) - F(q0) is fitted to
    values - reference. `transform` maps each linear reading to the measured one, in UFL (`firedrake.ln`, say).
    `delta` is the norm of the noise in units of sigma; by default the misfit's expected value under Gaussian noise.
    `source` and `lines` let messages name a reading's place in a file.
    """

    sensors: Sensors | Sequence[Sensors]
    values: Any
    sigma: Any
    _: KW_ONLY
    reference: Any = None
    transform: Callable[[Any], Any] | None = None
    delta: float | None = None
    source: str | None = None
    lines: Any = None

    def __post_init__(self) -> None:
        if not len(self):
            raise InputError(f"{self.source or 'The data'}: there are no readings.")
        if np.shape(self.values) != (len(self),):
            raise InputError(f"There are {len(self)} sensors, but the values have shape {np.shape(self.values)}.")
        for name in ("values", "sigma", "reference"):
            if getattr(self, name) is not None:
                numbers = _per_reading(name, getattr(self, name), len(self), float)
                self.refuse(~np.isfinite(numbers), f"{name} must be finite. Correct or remove the reading.")
                object.__setattr__(self, name, numbers)
        if self.sigma is None:
            raise InputError("sigma is missing. Give the standard deviation of the noise.")
        self.refuse(self.sigma <= 0, "sigma must be positive. Give the standard deviation of the noise.")
        require_positive("delta", self.delta)

    @property
    def groups(self) -> tuple[Sensors, ...]:
        return (self.sensors,) if isinstance(self.sensors, Sensors) else tuple(self.sensors)

    def __len__(self) -> int:
        return sum(len(group) for group in self.groups)

    def place(self, reading: int) -> str:
        """Where a reading came from, for a message."""
        where = f"reading {reading}" if self.lines is None else f"line {self.lines[reading]}"
        return f"{self.source}, {where}" if self.source else where

    def refuse(self, wrong: Array, why: str) -> None:
        """Raise an InputError that names the first of the `wrong` readings, if there is one."""
        count = np.count_nonzero(wrong)
        if count:
            others = f" (and {count - 1} more)" if count > 1 else ""
            raise InputError(f"{self.place(int(np.argmax(wrong)))}{others}: {why}")
