"""The constants of Theorems 1 and 3, and the conditions that tie them together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import InputError
from .settings import Method


@dataclass(frozen=True)
class Constants:
    """`c_s` is None for the squared norm, for which Theorem 1 has a form of its own."""

    method: Method
    tau: float
    c_s: float | None = None

    @property
    def _triangle(self) -> float:
        return 2.0 if self.c_s is None else self.c_s

    @property
    def _noise_share(self) -> float:
        c_tc = self.method.c_tc
        return (1 + c_tc) ** 2 if self.c_s is None else 1 + self.c_s * c_tc**2

    @property
    def _cone_share(self) -> float:
        return (1.0 if self.c_s is None else self.c_s) * self.method.c_tc**2

    @property
    def margin(self) -> float:
        """What the first part of (taucond) or (taucondS) leaves for the discretisation error."""
        return self.method.theta_low - self._triangle * (self._cone_share + self._noise_share / self.tau**2)

    @property
    def contraction(self) -> float:
        """The factor by which the misfit provably falls in a step: the second part of (taucond) or (taucondS)."""
        cone = (self._triangle * self.method.c_tc) ** 2
        return (self._triangle * self.method.theta_up + cone) / (1 - cone) if cone < 1 else math.inf

    @property
    def c4(self) -> float:
        """Condition (A) is |eta1| <= c4 I3."""
        return self.margin / 2

    @property
    def c_eta3(self) -> float:
        """Condition (C) is |eta3| <= c_eta3 I3."""
        c5 = self.margin / (2 * self._triangle * self._cone_share)
        return min(self.method.c1, c5, self.method.c3 / (2 * (1 + self.method.c3)))

    def broken(self) -> list[str]:
        """The conditions that these constants break."""
        suffix = "" if self.c_s is None else "S"
        if self.margin <= 0 or self.contraction >= 1:
            return [f"(taucond{suffix})"]
        return [f"(etacond3{suffix})"] if (1 + self.method.c3) * self.contraction > self.method.c2 else []

    def require_valid(self) -> None:
        if not self.broken():
            return
        cure = self.nearest_valid()
        keys = ("c_tc", "theta_low", "theta_up", "c2", "c3")
        changes = [f"method.tau = {cure.tau:g}"] if cure.tau != self.tau else []
        changes += [
            f"method.{key} = {getattr(cure.method, key):g}"
            for key in keys
            if getattr(cure.method, key) != getattr(self.method, key)
        ]
        given = ", ".join(f"{key} = {getattr(self.method, key):g}" for key in keys)
        raise InputError(
            f"Certified mode needs constants that satisfy {self.broken()[0]}, and tau = {self.tau:g} with {given} "
            f'does not. These work: {", ".join(changes)}. Or set method.mode = "practical".'
        )

    def nearest_valid(self) -> "Constants":
        """Change little: tau if that is enough, else the band, else the assumed cone constant too."""
        candidate = self
        while True:
            method = candidate.method
            room = method.theta_low / self._triangle - candidate._cone_share
            if room > 0 and candidate.contraction < 0.98:
                if (1 + method.c3) * candidate.contraction > method.c2:
                    c3 = _two_digits(0.99 / candidate.contraction - 1, math.floor)
                    candidate = replace(candidate, method=replace(method, c2=0.99, c3=min(c3, method.c3)))
                if candidate.margin <= 0:  # leave a third of the room to the mesh, or (A) would need a huge one
                    candidate = replace(candidate, tau=_two_digits((1.5 * candidate._noise_share / room) ** 0.5))
                if not candidate.broken():
                    return candidate
            low, up = (_two_digits(share / self._triangle, math.floor) for share in (0.6, 0.8))
            if (method.theta_low, method.theta_up) != (low, up):
                candidate = replace(candidate, method=replace(method, theta_low=low, theta_up=up))
            else:
                candidate = replace(candidate, method=replace(method, c_tc=_two_digits(method.c_tc / 2)))


def _two_digits(value: float, rounding: Callable[[float], int] = math.ceil) -> float:
    decimals = 1 - math.floor(math.log10(value))
    return round(rounding(round(value * 10**decimals, 9)) / 10**decimals, decimals)
