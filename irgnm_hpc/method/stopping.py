"""When the iteration may stop."""

import math
from dataclasses import dataclass
from typing import Protocol

from .evidence import Optimum
from .history import StepRecord

# An answer holds up if its exact misfit is within this factor of tau delta: 1.15 delta at the usual tau of 1.1.
STOP_SLACK = 1.045
PRACTICAL_TAU = 1.1  # the usual choice for Morozov's principle, where there are enough readings
CERTIFIED_TAU = 3.5  # the theorem needs 2.8 with the default constants; this leaves the mesh a third of the room
BETA_TOLERANCE = 1.5  # the error of the answer changes by about a per cent over this factor
NEAR_THE_END = 3.0  # times the noise's misfit: from here on the evidence is weighed
MOST_STEPS_WITHIN_NOISE = 6  # two or three are usual; more mean that beta or the iterates swing about the optimum


@dataclass(frozen=True)
class NoiseLevel:
    """delta^2, the misfit of the noise alone, and the safety factor tau on delta."""

    delta_squared: float
    tau: float
    drawn: float = 0.0  # the misfit of this draw of correlated noise, which may by chance lie well above delta^2

    @property
    def aim(self) -> float:
        return max(self.delta_squared, self.drawn)

    @property
    def stop_level(self) -> float:
        """The largest misfit that noise explains."""
        return max(self.tau**2 * self.delta_squared, STOP_SLACK**2 * self.drawn)

    @property
    def checked_level(self) -> float:
        """The most that an answer's misfit may be without discretisation error."""
        return STOP_SLACK**2 * self.stop_level

    def over_noise(self, misfit: float) -> float:
        return math.sqrt(misfit / self.delta_squared)


def practical_tau(readings: float) -> float:
    """The noise's own misfit is chi-square distributed, and the stop lies at least two standard deviations above it."""
    return max(PRACTICAL_TAU, math.sqrt(1 + 2 * math.sqrt(2 / readings)))


@dataclass(frozen=True)
class Progress:
    """What a stopping rule may go by."""

    misfit: float
    noise: NoiseLevel
    last: StepRecord | None  # the step that led here
    steps_within_noise: int  # how many in a row have ended at a misfit that noise explains
    optimum: Optimum | None  # what the evidence says here, if the rule `uses_evidence`


class StoppingRule(Protocol):
    uses_evidence: bool

    def is_met(self, progress: Progress) -> bool:
        """Whether this iterate is the answer."""


class DiscrepancyPrinciple:
    """Morozov's rule: stop at the first iterate whose misfit noise can explain."""

    uses_evidence = False

    def is_met(self, progress: Progress) -> bool:
        return progress.misfit <= progress.noise.stop_level


class MaximumEvidence:
    """Go on from there, until a step has been taken at the most probable beta and has kept its promise.

    A floor under the noise level stands for errors of the model, which are not to be fitted: there it is Morozov's.
    """

    uses_evidence = True

    def is_met(self, progress: Progress) -> bool:
        last, optimum, noise = progress.last, progress.optimum, progress.noise
        if optimum is None or progress.misfit > noise.stop_level:
            return False
        if optimum.floored or not optimum.significant or progress.steps_within_noise >= MOST_STEPS_WITHIN_NOISE:
            return True
        if last is None or last.damped or last.beta < optimum.beta / BETA_TOLERANCE:
            return False
        if last.I3 > NEAR_THE_END * noise.stop_level:  # its mesh was not held to the posterior's spread
            return False
        if optimum.misfit > noise.aim:  # the stated noise asks for a closer fit than the evidence
            return True
        as_predicted = last.step_length == 1 and abs(last.I4 - last.I2) <= optimum.misfit_tolerance
        return as_predicted and last.beta <= BETA_TOLERANCE * optimum.beta


class MostProbable:
    """Under a stated prior no misfit ends the run. Its driver does, once a step would gain nothing."""

    uses_evidence = True

    def is_met(self, progress: Progress) -> bool:
        return False


STOPPING_RULES: dict[str, type[StoppingRule]] = {"evidence": MaximumEvidence, "discrepancy": DiscrepancyPrinciple}
