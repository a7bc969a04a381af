"""What is unknown."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ..errors import InputError, as_number, as_whole, require_one_of, require_positive, require_type, settle_numbers
from ..geometry import AXES
from ..method.history import OFFSETS, UNNAMED
from .additions import added
from .conditions import as_field, as_tags
from .curves import ARGUMENTS
from .fields import Field
from .penalty import Penalty

_RESERVED = (*AXES, "t", "state", "rank", UNNAMED, OFFSETS)  # the results use these for other things


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameter:
    """An unknown: the q of the residual, or one of several.

    Args:
        prior: q0, the best guess without data, as a field. It may jump along the mesh's lines. `"fit"` takes the
            constant that fits best.
        start: The first iterate, as a field. By default the prior.
        lower: A lower bound.
        upper: An upper bound. Bounds need degree 1.
        degree: The polynomial degree of a field.
        boundary: A tag, a list of tags or `"all"`, if q lives on that boundary and not in the domain.
        kind: `"field"` is a continuous piecewise polynomial, `"constant"` one number, and `"zones"` one number for each
            region of the mesh. `"series"` is a function of the time. `"law"` is a function that the model calls with
            one scalar, as in `q.k(u)`. The prior, start and truth of those two are numbers, or functions of that
            one variable.
        fixed: The tags of regions in which it stays at its prior.
        penalty: Its own, in place of the problem's.
        truth: Its own, in place of the problem's.
        scale: How far it may plausibly be from its prior, in its own units. For a constant or zones it is the prior's
            standard deviation, and without it the prior is only a start. For fields only the ratios between several
            parameters matter, and by default the run finds it.
        range: For a law, the least and the largest argument. Beyond them it is constant.
    """

    prior: "Field | Literal['fit']" = 0.0
    start: "Field | None" = None
    lower: float | None = None
    upper: float | None = None
    degree: int = 1
    boundary: int | Sequence[int] | Literal["all"] | None = None
    kind: str = added("field")
    fixed: Sequence[int] = added(())
    penalty: Penalty | None = added(None)
    truth: "Field | None" = added(None)
    scale: float | None = added(None)
    range: Sequence[float] | None = added(None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", as_whole("parameter.degree", self.degree, 1))
        settle_numbers(self, "parameter", optional=("lower", "upper", "scale"))
        require_positive("parameter.scale", self.scale)
        for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            if (bound := getattr(self, name)) == unbounded:
                object.__setattr__(self, name, None)
            elif bound is not None and not math.isfinite(bound):
                raise InputError(f"parameter.{name} must be a finite number, not {bound}.")
        if self.lower is not None and self.upper is not None and not self.lower < self.upper:
            raise InputError(f"parameter.lower ({self.lower}) must be below parameter.upper ({self.upper}).")
        if self.bounded and self.degree > 1:
            raise InputError("Bounds need parameter.degree = 1: a higher degree can leave them between the nodes.")
        if isinstance(self.prior, str) and self.prior != "fit":
            raise InputError(f'parameter.prior must be a number, a function of x or "fit", not {self.prior!r}.')
        if not isinstance(self.prior, str):
            object.__setattr__(self, "prior", as_field("parameter.prior", self.prior))
        for name in ("start", "truth"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_field(f"parameter.{name}", getattr(self, name)))
        if self.boundary is not None:
            tags = as_tags("parameter.boundary", self.boundary)
            several = len(tags) > 1 or isinstance(self.boundary, list | tuple)
            object.__setattr__(self, "boundary", "all" if "all" in tags else tags if several else tags[0])
        regions = self.fixed if isinstance(self.fixed, Iterable) else [self.fixed]
        object.__setattr__(self, "fixed", tuple(as_whole("parameter.fixed", tag) for tag in regions))
        require_type("parameter.penalty", self.penalty, Penalty | None, "a Penalty(...)")
        self._check_kind()
        if self.kind == "constant":
            object.__setattr__(self, "boundary", None)

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def is_curve(self) -> bool:
        """Whether it is a function of one variable: a series or a law."""
        return self.kind in ARGUMENTS

    def _check_range(self) -> None:
        if self.kind != "law":
            if self.range is not None:
                raise InputError('parameter.range belongs to the kind "law". To limit its values, use lower and upper.')
            return
        listed = isinstance(self.range, Iterable) and not isinstance(self.range, str)
        ends = tuple(as_number("parameter.range", own) for own in self.range) if listed else ()  # type: ignore[union-attr]
        if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
            raise InputError("parameter.range must give a law's least and largest argument, as in [0, 1000].")
        object.__setattr__(self, "range", ends)

    def _check_curve(self) -> None:
        for name, unused in (("boundary", None), ("fixed", ()), ("degree", 1)):
            if getattr(self, name) != unused:
                raise InputError(f"parameter.{name} has no meaning for a {self.kind}. Remove it.")
        if self.penalty is not None and any(callable(own) or own == "matern" for own in self.penalty.kinds):
            raise InputError(
                f'parameter.penalty of a {self.kind} must be "h2", "h1", "l2", "tv", "l1" or a sum of those.'
            )

    def _check_kind(self) -> None:
        require_one_of("parameter.kind", self.kind, ("field", "constant", "zones", *ARGUMENTS))
        self._check_range()
        if self.is_curve:
            return self._check_curve()
        if self.kind == "field" and self.penalty is not None and "h2" in self.penalty.kinds:
            raise InputError('penalty.kind "h2" is for a series or a law. For a smooth field, use "matern" or "h1".')
        if self.kind == "constant" and callable(self.prior):
            raise InputError('parameter.prior must be a number or "fit" for a constant.')
        if self.kind == "constant" and self.fixed:
            raise InputError("parameter.fixed needs a field or zones. A constant is the same in every region.")
        if self.kind == "zones" and self.boundary is not None:
            raise InputError("parameter.boundary cannot be divided into zones. Use a constant for each of its tags.")
        if self.kind != "field" and self.penalty is not None and not set(self.penalty.kinds) <= {"l2", "h1"}:
            raise InputError(f'parameter.penalty must be "l2" for the kind {self.kind!r}, or be left out.')


def as_parameters(given: Any) -> dict[str, Parameter]:
    require_type("parameters", given, Mapping, 'a dictionary such as {"storage": Parameter(kind="constant")}')
    if not given:
        raise InputError("parameters must name at least one unknown.")
    for name, parameter in given.items():
        require_name(name, f"parameters.{name}")
        require_type(f"parameters.{name}", parameter, Parameter, "a Parameter(...)")
    return dict(given)


def require_name(name: Any, place: str) -> None:
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()) or name.startswith("_"):
        raise InputError(f"{place}: a model cannot use that name. Use letters, digits and _, starting with a letter.")
    if name in _RESERVED or name.startswith("state_"):
        raise InputError(f"{place}: {name} has another meaning in the results. Choose another name.")
