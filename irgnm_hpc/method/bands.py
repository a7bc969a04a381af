"""The choice of beta: each rule names a band in which the step's linearised misfit I2 should lie.

Beta is the inverse of the usual regularisation weight, so a larger beta fits more closely.
"""

import math
from dataclasses import dataclass, replace

from .settings import Method
from .stopping import NoiseLevel, Progress
from .trust import TrustRegion

HALF_WIDTH = 0.15  # of a practical band, relative to its target: about that of the default band, 0.3 to 0.4
TIKHONOV_REDUCTION = 30.0  # of the misfit by each beta: far more than one step can trust, since several follow


@dataclass(frozen=True)
class Band:
    """Where the linearised misfit I2 should lie."""

    low: float
    target: float
    high: float
    beta: float | None = None  # to be taken if its I2 is not above the band

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def eta2_limit(self, I2: float) -> float:
        """The error in I2 may neither hide the side on which the target lies nor exceed half the band."""
        return max(abs(I2 - self.target), self.high - self.low) / 2


def band_around(target: float, misfit: float) -> Band:
    """It is the wider the more the step asks for, and stays clear of the `misfit` before the step."""
    if not target:
        return Band(0.0, 0.0, 0.0)
    width = min(HALF_WIDTH * max(math.log(misfit / target), 1) * target, target / 2, (misfit - target) / 4)
    return Band(target - width, target, target + width)


@dataclass(frozen=True)
class BetaChoice:
    """The paper's rule: theta_low I3 <= I2 <= theta_up I3, where I3 is the misfit before the step."""

    method: Method

    def band(self, progress: Progress) -> Band:
        low, high = self.method.theta_low * progress.misfit, self.method.theta_up * progress.misfit
        return Band(low, (low + high) / 2, high)

    def band_above(self, floor: float, misfit: float) -> Band | None:
        """What to ask for if no beta fits below `floor`, or None if nothing less will do."""
        return None


class PracticalChoice(BetaChoice):
    """As much as the trust region allows, down to the last band."""

    def band(self, progress: Progress) -> Band:
        region, misfit = TrustRegion.of(self.method), progress.misfit
        target = region.target(misfit, progress.last)
        if misfit <= progress.noise.stop_level:  # a step is then judged by the objective, and the misfit is no guide
            target = min(target, region.target(misfit, None))
        return _or_final(band_around(target, misfit), progress)

    def band_above(self, floor: float, misfit: float) -> Band | None:
        target = TrustRegion.of(self.method).target_above(floor, misfit)
        return None if target is None else band_around(target, misfit)


class TikhonovChoice(PracticalChoice):
    """Few, large increases of beta, each of which is followed by a minimisation."""

    def band(self, progress: Progress) -> Band:
        target = progress.misfit / TIKHONOV_REDUCTION
        return _or_final(Band(target / 2, target, 2 * target), progress)


def _or_final(usual: Band, progress: Progress) -> Band:
    """The last band is that of the noise level, unless the evidence asks for a closer fit."""
    final, optimum = final_band(progress.noise), progress.optimum
    if optimum is None or optimum.floored or optimum.misfit > progress.noise.aim:
        return final if usual.low <= final.target else usual
    return replace(final, beta=optimum.beta) if usual.low <= optimum.misfit else usual


def final_band(noise: NoiseLevel) -> Band:
    """Around the noise level, and clear of the stop however close tau is to 1."""
    target = min(noise.aim, 0.98 * noise.stop_level)
    width = min(HALF_WIDTH * target, 0.75 * (noise.stop_level - target))
    return Band(target - width, target, target + width)
