"""The trust region, which makes every decision on how much a step may ask for.

Its radius is the logarithm of the factor by which a step may ask the misfit to fall. That follows from the last step's
record alone, so a resumed run has the same.
"""

import math
from dataclasses import dataclass

from .history import StepRecord
from .settings import Method

GOOD, POOR, ACCEPTED = 0.85, 0.5, 0.25  # gain ratios: what a step brought, over what was predicted
GROWTH = 2.0  # of the radius after a good step; a poor one divides it by this
LEAST_GAIN = 0.02  # of the misfit: at this gain a step, the default 60 steps would not even quarter it
LEAST_RADIUS = 2 * LEAST_GAIN


@dataclass(frozen=True)
class TrustRegion:
    first: float
    largest: float = math.inf

    @classmethod
    def of(cls, method: Method) -> "TrustRegion":
        """The first step aims at the middle of the band of theta. If the user has changed that, none asks for more."""
        first, usual = -math.log((method.theta_low + method.theta_up) / 2), Method()
        stated = (method.theta_low, method.theta_up) != (usual.theta_low, usual.theta_up)
        return cls(first, first if stated else math.inf)

    def target(self, misfit: float, last: StepRecord | None) -> float:
        """The linearised misfit that the next step may aim at.

        After at least half of a step, what is left of the way to its aim is no longer than what has held. That aim
        stays: a smaller beta would undo the step, and the same one removes its remainder as Newton's method does.
        """
        target = misfit * math.exp(-self.radius_after(last))
        return min(target, last.I2) if last and not last.damped and last.step_length >= 0.5 else target

    def radius_after(self, last: StepRecord | None) -> float:
        if last is None or last.damped or not 0 < last.I2 < math.exp(-LEAST_GAIN) * last.I3 or not last.I4:
            return self.first  # that step says nothing of how far the linearisation holds
        asked, gained = math.log(last.I3 / last.I2), math.log(last.I3 / last.I4)
        if last.step_length < 1 or gained < POOR * asked:
            return max(min(gained, asked / GROWTH), LEAST_RADIUS)
        return min(max(GROWTH * asked, self.first) if gained > GOOD * asked else asked, self.largest)

    def target_above(self, floor: float, misfit: float) -> float | None:
        """If no beta fits more closely than `floor`, the first radius is applied to the part of the misfit above it.
        None if that part is not worth a step."""
        worthwhile = misfit - floor >= LEAST_GAIN / GROWTH * misfit
        return floor + (misfit - floor) * math.exp(-self.first) if worthwhile else None


def has_collapsed(goal: float, *steps: tuple[float, float]) -> bool:
    """Whether all these steps, each from one misfit to another, gained less than the least radius can ask for, and
    under a tenth of what is missing to the `goal`."""
    return all(before - after < min(LEAST_GAIN * before, 0.1 * (before - goal)) for before, after in steps)
