"""The choice of beta: each rule names a band in which the step's linearised misfit I2 should lie.

Beta is the inverse of the usual regularisation weight, so a larger beta fits more closely.
"""

from dataclasses import dataclass

from .settings import Method
from .stopping import NoiseLevel

HALF_WIDTH = 0.15  # of a practical band, relative to its target: about that of the default band, 0.3 to 0.4
LEAST_GAIN = 0.01  # of the misfit: a linearised misfit that falls by less is not worth a step
ASKED_SHARE = 0.65  # of the gain within reach, as a usual step asks for 1 - 0.35 of the misfit
TIKHONOV_REDUCTION = 30.0  # of the misfit by each beta: far more than one step can trust, since several follow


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
class BetaChoice:
    """The paper's rule: theta_low I3 <= I2 <= theta_up I3, where I3 is the misfit before the step."""

    method: Method

    def band(self, I3: float, noise: NoiseLevel, last_length: float = 1.0) -> Band:
        """`last_length` is the share of the last step that the line search accepted."""
        low, high = self.method.theta_low * I3, self.method.theta_up * I3
        return Band(low, (low + high) / 2, high)

    def fallback(self, band: Band, I3: float, best_I2: float) -> Band | None:
        """What to ask for if no beta reaches the band, or None if nothing less will do."""
        return None


class PracticalChoice(BetaChoice):
    """The same reduction, but never beyond the noise level, and less after a step that had to be shortened."""

    def band(self, I3: float, noise: NoiseLevel, last_length: float = 1.0) -> Band:
        target, final = super().band(I3, noise).target, final_band(noise)
        usual = Band((1 - HALF_WIDTH) * target, target, (1 + HALF_WIDTH) * target)
        return (final if target <= final.target else usual).eased(I3, last_length)

    def fallback(self, band: Band, I3: float, best_I2: float) -> Band | None:
        if best_I2 > (1 - LEAST_GAIN) * I3:
            return None
        return band.eased(I3, ASKED_SHARE * (I3 - best_I2) / (I3 - band.target))


class TikhonovChoice(PracticalChoice):
    """Few, large increases of beta, each of which is followed by a minimisation."""

    def band(self, I3: float, noise: NoiseLevel, last_length: float = 1.0) -> Band:
        target, final = I3 / TIKHONOV_REDUCTION, final_band(noise)
        return final if target <= final.target else Band(target / 2, target, 2 * target)


def final_band(noise: NoiseLevel) -> Band:
    """Around the noise level, and clear of the stop however close tau is to 1."""
    target = min(noise.delta_squared, 0.98 * noise.stop_level)
    width = min(HALF_WIDTH * target, 0.75 * (noise.stop_level - target))
    return Band(target - width, target, target + width)
