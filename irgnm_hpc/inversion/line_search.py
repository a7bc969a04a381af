"""The line search along a Gauss-Newton step, which also keeps the PDE solvable."""

from dataclasses import dataclass

from ..errors import SolveError
from ..step.gauss_newton import Step
from .iterate import Iterate

MOST_HALVINGS = 8
TRUST = 0.25  # the share of the predicted gain that a step must bring, as in trust region methods


class LostPositivity(SolveError):
    """A step has made a coefficient of the PDE negative."""


@dataclass(frozen=True)
class Move:
    """Where a step led: nowhere if no length gained anything. `failure` is why a longer one was not solvable."""

    new: Iterate | None
    halvings: int
    failure: SolveError | None

    @property
    def length(self) -> float:
        return 0.5**self.halvings


def line_search(old: Iterate, step: Step, *, by_objective: bool, estimated: bool = True) -> Move:
    """Shorten the step until the PDE can be solved, in the enriched space too if `estimated`, and the merit falls.

    The merit is the misfit, or the objective S + R / beta where the step is no direction of descent for the misfit.
    """

    def merit(iterate: Iterate) -> float:
        return iterate.objective(step.beta) if by_objective else iterate.I3

    start, predicted = merit(old), step.I1 if by_objective else step.I2
    halvings, failure = 0, None
    while halvings <= MOST_HALVINGS:
        try:
            new = old.after(step, 0.5**halvings)
            slack = (
                0 if halvings else step.problem.accuracy * start
            )  # at a minimiser, rounding decides the sign of the gain
            if merit(new) <= start - TRUST * 0.5**halvings * (start - predicted) + slack:
                require_sound(old, new, estimated)
                return Move(new, halvings, failure)
            halvings += 1
        except SolveError as error:  # keep well clear: an iterate at the edge of the solvable region jams there
            halvings, failure = halvings + 2, error
    return Move(None, halvings, failure)


def require_sound(old: Iterate, new: Iterate, estimated: bool = True) -> None:
    """Raise SolveError if the enriched state has no solution, or if the step has made a coefficient negative.

    The equations can then still be solved on each mesh, but their solutions have no limit.
    """
    states = [(old.state, new.state), *([(old.estimator.enriched, new.estimator.enriched)] if estimated else [])]
    if any(before.positive and not after.positive for before, after in states):
        raise LostPositivity("the PDE's operator is no longer positive, as when a conductivity becomes negative")
