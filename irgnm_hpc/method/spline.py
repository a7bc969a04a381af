"""Quadratic splines in B-spline form, which stand for the unknown series and laws.

They have a continuous slope, as Newton's method and a penalty on the curvature need, and they stay between their least
and their largest coefficient, so bounds on those hold everywhere. Beyond its end knots a spline is constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..geometry import Array

GAUSS_POINTS, GAUSS_WEIGHTS = 0.5 + 0.15**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


@dataclass(frozen=True, eq=False)
class Knots:
    """A spline has a coefficient for each interval between the `places`, and one more at either end."""

    places: Array

    def __len__(self) -> int:
        return len(self.places) - 1

    @property
    def size(self) -> int:
        return len(self.places) + 1

    @property
    def span(self) -> float:
        return float(self.places[-1] - self.places[0])

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.places)

    @cached_property
    def with_middles(self) -> Array:
        return np.append(self.places[:-1, None] + self.lengths[:, None] * [0, 0.5], self.places[-1])

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Points, and weights that give the mean over the span."""
        points = self.places[:-1, None] + np.outer(self.lengths, GAUSS_POINTS)
        return points.ravel(), np.outer(self.lengths / self.span, GAUSS_WEIGHTS).ravel()

    def intervals_at(self, points: Any) -> Array:
        return self.places[1:-1].searchsorted(points, "right")

    def local_basis(self, points: Any, order: int = 0) -> tuple[Array, Array]:
        """The first of the three B-splines at each point, and their values or derivatives along a new first axis."""
        places, first = self.places, self.intervals_at(points)
        left, right, x = places[first], places[first + 1], np.clip(points, places[0], places[-1])
        before, after = places[np.maximum(first - 1, 0)], places[np.minimum(first + 2, len(self))]
        factor = (2 if order else 1) / (right - left)
        falling = factor * (x - right) ** (2 - order) / (right - before)
        rising = factor * (x - left) ** (2 - order) / (after - left)
        return first, np.array([falling, (order == 0) - falling - rising, rising])

    def basis(self, points: Array, order: int = 0) -> scipy.sparse.csr_array:
        """From coefficients to the values, or to a derivative, at the points."""
        first, values = self.local_basis(points, order)
        columns, starts = (first[:, None] + np.arange(3)).ravel(), 3 * np.arange(len(points) + 1)
        return scipy.sparse.csr_array((values.T.ravel(), columns, starts), shape=(len(points), self.size))

    def coefficients_of(self, function: Callable[[Array], Array]) -> Array:
        """A local interpolant, which is exact for a spline on these knots or on some of them. Values may be rows."""
        values = function(self.with_middles)
        inner = 2 * values[..., 1::2] - (values[..., :-1:2] + values[..., 2::2]) / 2
        return np.concatenate([values[..., :1], inner, values[..., -1:]], axis=-1)

    def moved_to(self, other: "Knots", coefficients: Array) -> Array:
        return other.coefficients_of(lambda points: (self.basis(points) @ coefficients.T).T)

    @cached_property
    def to_powers(self) -> Array:
        """From coefficients to the factors of 1, s and each max(s - knot, 0)^2, where s runs from 0 to 1."""
        curvatures = self.span**2 / 2 * self.basis(self.with_middles[1::2], 2).toarray()
        value, slope = (self.basis(self.places[:1], order).toarray() for order in (0, 1))
        return np.vstack([value, self.span * slope, np.diff(curvatures, axis=0, prepend=0)])

    def halved(self, marks: Array | bool = True) -> "Knots":
        middles = self.with_middles[1::2][np.broadcast_to(marks, len(self))]
        return Knots(np.sort(np.concatenate([self.places, middles])))


@dataclass(frozen=True, eq=False)
class Spline:
    knots: Knots
    coefficients: Array

    def at(self, points: Any) -> Array:
        first, values = self.knots.local_basis(np.asarray(points, dtype=float))
        return sum(own * self.coefficients[first + offset] for offset, own in enumerate(values))  # type: ignore[return-value]

    @property
    def stored(self) -> dict[str, list[float]]:
        return {"knots": self.knots.places.tolist(), "coefficients": self.coefficients.tolist()}

    @classmethod
    def restored(cls, stored: dict[str, list[float]]) -> Self:
        return cls(Knots(np.array(stored["knots"])), np.array(stored["coefficients"]))
