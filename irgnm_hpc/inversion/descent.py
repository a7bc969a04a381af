"""From a step to a better iterate: the trust region shrinks until a step within it pays, and keeps the PDE solvable."""

from dataclasses import dataclass
from typing import Protocol

from ..errors import SolveError
from ..iterates.iterate import Iterate
from ..method.bands import band_around
from ..method.beta import search_beta
from ..method.trust import ACCEPTED, GROWTH
from ..step.gauss_newton import Step

SMALLEST = GROWTH**-8  # share of the trust region that is tried
DAMPING_RANGE = 1e-10, 1e2  # of a damped step's beta, over that of the step which it replaces


class LostPositivity(SolveError):
    """A step has made a coefficient of the PDE negative."""


class Descent(Protocol):
    """A family of ever shorter steps from `old`."""

    @property
    def old(self) -> Iterate: ...

    def within(self, share: float) -> tuple[Step, float] | None:
        """The step and its length for this share of the trust region. None if that is too small to be of use."""

    def pays(self, new: Iterate, share: float) -> bool: ...


@dataclass(frozen=True)
class AlongStep:
    """Parts of a Gauss-Newton step. They are judged by the misfit, or else `by_objective` S + R / beta, where the step
    is no direction of descent for the misfit."""

    old: Iterate
    step: Step
    by_objective: bool

    def within(self, share: float) -> tuple[Step, float]:
        return self.step, share

    def pays(self, new: Iterate, share: float) -> bool:
        start, reached = (own.objective(self.step.beta) if self.by_objective else own.I3 for own in (self.old, new))
        predicted = share * (start - (self.step.I1 if self.by_objective else self.step.I2))
        rounding = self.step.problem.accuracy * start * (share == 1)  # at a minimiser it decides the gain's sign
        return start - reached >= ACCEPTED * predicted - rounding


@dataclass(frozen=True)
class Damped:
    """Levenberg-Marquardt steps, of which a short enough one always descends. A Gauss-Newton step may gain next to
    nothing at any length, as the prior pulls on it. These aim at the misfit `target`, and have to reach `enough`."""

    old: Iterate
    beta: float
    target: float
    enough: float

    def within(self, share: float) -> tuple[Step, float] | None:
        misfit = self.old.I3
        band = band_around(misfit * (self.target / misfit) ** share, misfit)
        if band.low > self.enough:
            return None
        lowest, highest = (factor * self.beta for factor in DAMPING_RANGE)
        step = search_beta(self.old.damped_step, band, self.beta, lowest, highest).trial
        return (step, 1.0) if step.I2 <= self.enough else None

    def pays(self, new: Iterate, share: float) -> bool:
        return new.I3 <= self.enough


@dataclass(frozen=True)
class Move:
    """A step of which this `length` was taken, after the trust region had been halved so often."""

    step: Step
    length: float
    new: Iterate
    halvings: int


def descend(descent: Descent, estimated: bool = True) -> tuple[Move | None, SolveError | None]:
    """The first move that pays and leaves the PDE solvable, in the enriched space too if `estimated`. And why a longer
    one was not solvable."""
    halvings, failure = 0, None
    while GROWTH**-halvings >= SMALLEST:
        try:
            if (trial := descent.within(share := GROWTH**-halvings)) is None:
                break
            if descent.pays(new := descent.old.after(*trial), share):
                _require_sound(descent.old, new, estimated)
                return Move(*trial, new, halvings), failure
            halvings += 1
        except SolveError as error:  # keep well clear: an iterate at the edge of the solvable region jams there
            halvings, failure = halvings + 2, error
    return None, failure


def _require_sound(old: Iterate, new: Iterate, estimated: bool) -> None:
    """Raise SolveError if the enriched state has no solution, or if the step has made a coefficient negative.

    The equations can then still be solved on each mesh, but their solutions have no limit.
    """
    states = [(old.state, new.state), *([(old.estimator.enriched, new.estimator.enriched)] if estimated else [])]
    if any(before.positive and not after.positive for before, after in states):
        raise LostPositivity("the PDE's operator is no longer positive, as when a conductivity becomes negative")
