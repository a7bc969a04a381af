"""When the iteration may stop."""

import math
from dataclasses import dataclass
from typing import Protocol

from .history import StepRecord

# An answer holds up if its exact misfit is within this factor of tau delta: 1.15 delta at the usual tau of 1.1.
STOP_SLACK = 1.045
PRACTICAL_TAU = 1.1  # the usual choice for Morozov's principle, where there are enough readings
CERTIFIED_TAU = 3.5  # the theorem needs 2.8 with the default constants; this leaves the mesh a third of the room


@dataclass(frozen=True)
class NoiseLevel:
    """delta^2, the misfit of the noise alone, and the safety factor tau on delta."""

    delta_squared: float
    tau: float

    @property
    def stop_level(self) -> float:
        """The largest misfit that noise explains."""
        return self.tau**2 * self.delta_squared

    @property
    def checked_level(self) -> float:
        """The most that an answer's misfit may be without discretisation error."""
        return STOP_SLACK**2 * self.stop_level

    def over_noise(self, misfit: float) -> float:
        return math.sqrt(misfit / self.delta_squared)


def practical_tau(readings: int) -> float:
    """The noise's own misfit is chi-square distributed, and the stop lies at least two standard deviations above it."""
    return max(PRACTICAL_TAU, math.sqrt(1 + 2 * math.sqrt(2 / readings)))


class StoppingRule(Protocol):
    def is_met(self, misfit: float, noise: NoiseLevel, last: StepRecord | None) -> bool:
        """Whether an iterate with this misfit is the answer. `last` is the step that led to it, if there was one."""


class DiscrepancyPrinciple:
    """Morozov's rule: stop at the first iterate whose misfit noise can explain."""

    def is_met(self, misfit: float, noise: NoiseLevel, last: StepRecord | None) -> bool:
        return misfit <= noise.stop_level
