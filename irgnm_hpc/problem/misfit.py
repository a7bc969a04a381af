"""The convex misfit S, a sum over the residuals r in units of sigma."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..errors import InputError, require_one_of, require_positive, settle_numbers
from .additions import added
from .user_code import require_function

KINDS = ("l2", "huber", "l1")


@dataclass(frozen=True)
class Misfit:
    """S, the sum of rho(r) over the residuals r in units of sigma.

    Args:
        kind: `"l2"` is r^2. `"huber"` is r^2 up to the threshold and linear beyond, which tolerates wild readings.
            `"l1"` is sqrt(r^2 + s^2) - s. An even, convex function rho with rho(0) = 0, written in UFL, serves too.
        threshold: That of `huber`. The default keeps 95% of the efficiency under Gaussian noise.
        smoothing: The s of `l1`.
        c_s: The constant in rho(a + b) <= c_s (rho(a) + rho(b)), for certified mode. By default it is found
            numerically.
        wild_beyond: Set a reading aside only if the others contradict it by this many of its stated sigmas, and count
            all the rest in full, in the misfit and the noise level. By default the worst tenth does not count.
    """

    kind: str | Callable[[Any], Any] = "l2"
    _: KW_ONLY
    threshold: float = 1.345
    smoothing: float = 0.1
    c_s: float | None = None
    wild_beyond: float | None = added(None)

    def __post_init__(self) -> None:
        if callable(self.kind):
            require_function("misfit.kind", self.kind, "a function of r, such as lambda r: r**2")
        else:
            require_one_of("misfit.kind", self.kind, KINDS)
        settle_numbers(self, "misfit", required=("threshold", "smoothing"), optional=("c_s", "wild_beyond"))
        require_positive("misfit.wild_beyond", self.wild_beyond)
        require_positive("misfit.threshold", self.threshold)
        require_positive("misfit.smoothing", self.smoothing)
        if self.c_s is not None and not 1 <= self.c_s < float("inf"):
            raise InputError(f"misfit.c_s must be at least 1, not {self.c_s}.")

    @property
    def quadratic(self) -> bool:
        return self.kind == "l2"
