"""Functions of position, in the coordinates s that run from 0 to 1 across a box.

Each shape holds every variant of its kind, most with amplitude 0, and its numbers are one Constant. So all the problems
of a family share their compiled kernels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Constant, conditional, exp, sin


@dataclass(frozen=True, eq=False)
class Box:
    origin: np.ndarray
    extent: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.extent)

    def place(self, s: np.ndarray) -> np.ndarray:
        return self.origin + self.extent * s


def formula(box: Box, shape: Callable[..., Any], **numbers: Any) -> Callable[[Any], Any]:
    """The function x -> shape(s, **numbers). A number may be a list."""
    groups = {"origin": box.origin, "extent": box.extent, **numbers}
    packed = Constant(np.hstack(list(groups.values())).astype(float))
    places = iter(range(packed.ufl_shape[0]))
    symbols = {
        name: [packed[next(places)] for _ in group] if np.ndim(group) else packed[next(places)]
        for name, group in groups.items()
    }
    origin, extent = symbols.pop("origin"), symbols.pop("extent")
    return lambda x: shape([(x[i] - origin[i]) / extent[i] for i in range(box.dimension)], **symbols)


def gaussian(s: Sequence[Any], centre: Sequence[Any], width: Any) -> Any:
    return exp(-sum((own - middle) ** 2 for own, middle in zip(s, centre, strict=True)) / width**2)


def inside(s: Sequence[Any], centre: Sequence[Any], reach: Sequence[Any]) -> Any:
    """1 within `reach` of the centre along every axis, and 0 elsewhere."""
    indicator = 1
    for own, middle, half in zip(s, centre, reach, strict=True):
        indicator *= conditional(abs(own - middle) < half, 1, 0)
    return indicator


def spot(s: Sequence[Any], uniform: Any, peak: Any, plateau: Any, centre: Sequence[Any], width: Any) -> Any:
    """A uniform part, a Gaussian, and a square patch whose side is `width`."""
    return uniform + peak * gaussian(s, centre, width) + plateau * inside(s, centre, [width / 2] * len(s))


def spot_along_x(s: Sequence[Any], **numbers: Any) -> Any:
    return spot(s[:1], **numbers)


def spot_along_y(s: Sequence[Any], **numbers: Any) -> Any:
    return spot(s[1:2], **numbers)


def layering(
    s: Sequence[Any], normal: Sequence[Any], at: Any, width: Any, trend: Any, ridge: Any, wave: Any, jump: Any
) -> Any:
    """A positive factor: a smooth trend, times a ridge, a wave and a jump across the direction `normal`."""
    across = sum(own * share for own, share in zip(s, normal, strict=True)) - at
    return (
        exp(trend * sin(3 * s[0] + 2 * s[1] ** 2))
        * (1 + ridge * exp(-((across / width) ** 2)))
        * (1 + wave * sin(across / width))
        * (1 + jump * conditional(across > 0, 1, 0))
    )


def zones(s: Sequence[Any], lines: Sequence[Any], values: Sequence[Any]) -> Any:
    return conditional(s[0] < lines[0], values[0], conditional(s[1] < lines[1], values[1], values[2]))
