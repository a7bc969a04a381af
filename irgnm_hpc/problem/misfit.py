"""The convex misfit S, a sum over the residuals r in units of sigma."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..errors import InputError, require_one_of, require_positive, settle_numbers
from .user_code import require_function

KINDS = ("l2", "huber", "l1")


@dataclass(frozen=True)
class Misfit:
    """S(r) = sum of rho(r).

    l2: r^2.  huber: r^2 up to `threshold` (1.345), then linear.  l1: sqrt(r^2 + s^2) - s with `smoothing` s (0.1).
    `kind` may also be an even, convex function rho with rho(0) = 0, written in UFL. Its constant `c_s`, with
    rho(a + b) <= c_s (rho(a) + rho(b)), is found numerically unless given.
    """

    kind: str | Callable[[Any], Any] = "l2"
    _: KW_ONLY
    threshold: float = 1.345
    smoothing: float = 0.1
    c_s: float | None = None

    def __post_init__(self) -> None:
        if callable(self.kind):
            require_function("misfit.kind", self.kind, "a function of r, such as lambda r: r**2")
        else:
            require_one_of("misfit.kind", self.kind, KINDS)
        settle_numbers(self, "misfit", required=("threshold", "smoothing"), optional=("c_s",))
        require_positive("misfit.threshold", self.threshold)
        require_positive("misfit.smoothing", self.smoothing)
        if self.c_s is not None and not 1 <= self.c_s < float("inf"):
            raise InputError(f"misfit.c_s must be at least 1, not {self.c_s}.")

    @property
    def quadratic(self) -> bool:
        return self.kind == "l2"
