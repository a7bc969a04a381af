"""The convex penalty R on p = q - q0."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..errors import require_one_of, require_positive, settle_numbers
from .user_code import require_function

KINDS = ("h1", "l2", "tv", "l1")


@dataclass(frozen=True)
class Penalty:
    """R(p), integrated over the place where the parameter lives.

    l2: p^2.  h1: p^2 + length^2 |grad p|^2.  l1: sqrt(p^2 + s^2) - s.
    tv: sqrt(length^2 |grad p|^2 + (p / 100)^2 + s^2) - s.
    `length` defaults to a tenth of the domain's size, and the `smoothing` s to a small share of the size of p.
    `kind` may also be a function from p to a convex, twice differentiable UFL functional that is least at p = 0.
    """

    kind: str | Callable[[Any], Any] = "h1"
    _: KW_ONLY
    length: float | None = None
    smoothing: float | None = None

    def __post_init__(self) -> None:
        if callable(self.kind):
            require_function("penalty.kind", self.kind, "a function of p, such as lambda p: p**2 * dx")
        else:
            require_one_of("penalty.kind", self.kind, KINDS)
        settle_numbers(self, "penalty", optional=("length", "smoothing"))
        require_positive("penalty.length", self.length)
        require_positive("penalty.smoothing", self.smoothing)

    @property
    def nonsmooth(self) -> bool:
        return self.kind in ("tv", "l1")

    @property
    def quadratic(self) -> bool:
        return self.kind in ("l2", "h1")
