"""The convex penalty R on p = q - q0."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import InputError, as_number, require_one_of, require_positive, settle_numbers, shown
from .additions import added
from .user_code import require_function

QUADRATIC, NONSMOOTH = ("h1", "l2", "matern", "h2"), ("tv", "l1")

Kind = str | Callable[[Any], Any]


@dataclass(frozen=True)
class Penalty:
    """R(p) for p = q - q0, integrated over the place where the parameter lives.

    Args:
        kind: `"h1"` is p^2 + length^2 |grad p|^2, for smooth answers. `"l2"` is p^2. `"tv"` is length |grad p|, for
            sharp edges. `"l1"` is |p|, for a plain background. A function from p to a convex, twice differentiable
            UFL functional that is least at p = 0 serves too. A list is the sum of its entries: `["tv", "l1"]` suits a
            few inclusions in a plain background. `"matern"` is the Gaussian prior with a Matérn covariance.
            `"h2"` is length^4 times the squared curvature, for a series or a law, whose default it is.
        length: The length in `h1`, `h2` and `tv`. By default a tenth of the domain's size, or of a function's range.
        smoothing: The s in sqrt(t^2 + s^2) - s, which stands for |t| in `tv` and `l1`. By default it follows the size
            of p.
        weights: A positive factor for each entry of a sum. By default all are 1.
        range: For `matern`, the distance at which the correlation has fallen to about 0.14. A list has one for each
            axis. `"estimate"` has the evidence find it.
        angle: By how many degrees those axes are turned anticlockwise, about the z axis in 3D.
        std: For `matern`, the standard deviation of p. It fixes beta. By default the evidence finds it.
    """

    kind: Kind | Sequence[Kind] = "h1"
    _: KW_ONLY
    length: float | None = None
    smoothing: float | None = None
    weights: Sequence[float] | None = None
    range: float | Sequence[float] | str | None = added(None)
    angle: float | None = added(None)
    std: float | None = added(None)

    def __post_init__(self) -> None:
        if isinstance(self.kind, list | tuple):
            object.__setattr__(self, "kind", tuple(self.kind))
        if not self.kinds:
            raise InputError('penalty.kind must name at least one penalty, as in ["tv", "l1"].')
        for kind in self.kinds:
            if callable(kind):
                require_function("penalty.kind", kind, "a function of p, such as lambda p: p**2 * dx")
            else:
                require_one_of("penalty.kind", kind, (*QUADRATIC, *NONSMOOTH))
        settle_numbers(self, "penalty", optional=("length", "smoothing", "angle", "std"))
        self._settle_matern()
        require_positive("penalty.length", self.length)
        require_positive("penalty.smoothing", self.smoothing)
        if self.weights is not None:
            if not isinstance(self.weights, list | tuple | np.ndarray) or len(self.weights) != len(self.kinds):
                wanted = f"a list with a number for each of the {len(self.kinds)} in penalty.kind"
                raise InputError(f"penalty.weights must be {wanted}, not {shown(self.weights)}.")
            object.__setattr__(self, "weights", tuple(as_number("penalty.weights", each) for each in self.weights))
            for weight in self.weights:
                require_positive("penalty.weights", weight)

    def _settle_matern(self) -> None:
        if "matern" not in self.kinds:
            for name in (name for name in ("range", "angle", "std") if getattr(self, name) is not None):
                raise InputError(f'penalty.{name} belongs to a Matérn prior. Set the kind to "matern", or remove it.')
            return
        if len(self.kinds) > 1 or self.weights is not None:
            raise InputError('penalty.kind "matern" is a whole prior, and cannot be part of a sum or have a weight.')
        if self.length is not None:
            raise InputError("penalty.length has no meaning for a Matérn prior. Give its range.")
        if self.range is None or (isinstance(self.range, str) and self.range != "estimate"):
            raise InputError(
                'penalty.range must be given for a Matérn prior: a length, one for each axis, or "estimate".'
            )
        require_positive("penalty.std", self.std)
        if not np.isfinite(self.angle or 0.0):
            raise InputError(f"penalty.angle must be a finite number of degrees, not {self.angle}.")
        if not isinstance(self.range, str):
            listed = isinstance(self.range, list | tuple | np.ndarray)
            ranges = tuple(as_number("penalty.range", own) for own in (self.range if listed else [self.range]))  # type: ignore[union-attr]
            for own in ranges:
                require_positive("penalty.range", own)
            object.__setattr__(self, "range", ranges if listed else ranges[0])
        if self.angle and not isinstance(self.range, tuple):
            raise InputError("penalty.angle turns the axes of a list of ranges. Give one for each axis, or remove it.")

    @property
    def kinds(self) -> tuple[Any, ...]:
        return self.kind if isinstance(self.kind, tuple) else (self.kind,)

    @property
    def terms(self) -> list[tuple[Any, float]]:
        """Each kind with its weight."""
        return list(zip(self.kinds, self.weights or [1.0] * len(self.kinds), strict=True))

    @property
    def nonsmooth(self) -> bool:
        return any(kind in NONSMOOTH for kind in self.kinds)

    @property
    def quadratic(self) -> bool:
        return all(kind in QUADRATIC for kind in self.kinds)
