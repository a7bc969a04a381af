"""What each mode asks of beta, of the mesh and of the stop."""

import math
from dataclasses import dataclass

from .constants import Constants
from .settings import Method

STOP_SLACK = 1.045  # an answer holds up if its misfit on a much finer mesh is within this factor of tau delta


@dataclass(frozen=True)
class Band:
    """Where the linearised misfit I2 should lie."""

    low: float
    target: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def eta2_limit(self, I2: float) -> float:
        """The error in I2 may neither hide the side on which the target lies nor exceed half the band."""
        return max(abs(I2 - self.target), self.high - self.low) / 2

    def eased(self, I3: float, share: float) -> "Band":
        """The band that asks for only this share of the fall from I3."""
        return Band(*(I3 - share * (I3 - edge) for edge in (self.low, self.target, self.high)))


@dataclass(frozen=True)
class PracticalRules:
    """Stop near the noise level, and ask of the mesh what was measured to be enough."""

    constants: Constants
    delta_squared: float
    kinked_penalty: bool = False
    certified = False

    @property
    def stop_level(self) -> float:
        return self.constants.tau**2 * self.delta_squared

    @property
    def checked_level(self) -> float:
        """The most that the misfit may be without discretisation error."""
        return STOP_SLACK**2 * self.stop_level

    def over_noise(self, misfit: float) -> float:
        return math.sqrt(misfit / self.delta_squared)

    def band(self, I3: float) -> Band:
        method = self.constants.method
        target = (method.theta_low + method.theta_up) / 2 * I3
        final = self.final_band()
        return final if target <= final.target else Band(0.85 * target, target, 1.15 * target)

    def final_band(self) -> Band:
        """Around the noise level, and clear of the stop however close tau is to 1."""
        target = min(self.delta_squared, 0.98 * self.stop_level)
        width = min(0.15 * target, 0.75 * (self.stop_level - target))
        return Band(target - width, target, target + width)

    def eta1_limit(self, I1: float, I3: float) -> float:
        # A penalty that grows linearly is flat along edges, so the same error in I1 leaves a larger one in q.
        return max(0.057 * I3, 0.1 * I1) / (2 if self.kinked_penalty else 1)

    def eta3_limit(self, I3: float) -> float:
        limit = 0.083 * max(I3, self.stop_level)
        if I3 <= self.stop_level:
            return min(limit, (self.checked_level - I3) / 2)
        return limit


class CertifiedRules(PracticalRules):
    """The paper's band, and its conditions (A) and (C), as written."""

    certified = True

    def band(self, I3: float) -> Band:
        low, high = self.constants.method.theta_low * I3, self.constants.method.theta_up * I3
        return Band(low, (low + high) / 2, high)

    def eta1_limit(self, I1: float, I3: float) -> float:
        return self.constants.c4 * I3

    def eta3_limit(self, I3: float) -> float:
        return self.constants.c_eta3 * I3


Rules = PracticalRules


def rules_for(
    method: Method, readings: int, delta_squared: float, c_s: float | None = None, *, kinked_penalty: bool = False
) -> Rules:
    """The mode's rules. Raises InputError if certified mode's constants break the theorem."""
    if method.mode == "certified":
        constants = Constants(method, method.tau or 3.5, c_s)
        constants.require_valid()
        return CertifiedRules(constants, delta_squared)
    # Chi-square spreads wider for few data, and the stop must not ask for less than the noise.
    tau = method.tau or math.sqrt(max(1.21, 1 + 2 * math.sqrt(2 / readings)))
    return PracticalRules(Constants(method, tau, c_s), delta_squared, kinked_penalty)
