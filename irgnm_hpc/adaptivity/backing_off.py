"""Steps that fail, and steps that gain nothing."""

from ..errors import SolveError
from ..solvers.step import Step
from .iterate import Iterate
from .run import Run, Stop

MOST_HALVINGS = 8
TRUST = 0.25  # the share of the predicted gain that a step must bring
STALL = 0.02  # of the misfit


def back_off(old: Iterate, step: Step, *, by_objective: bool) -> tuple[Iterate | None, float, int]:
    """Halve the step until the PDE can be solved and the merit falls. The new iterate is None if it never falls.

    The merit is the misfit, or the objective S + R / beta where the step is no direction of descent for the misfit.
    """

    def merit(iterate: Iterate) -> float:
        return iterate.objective(step.beta) if by_objective else iterate.I3

    start, predicted, failure = merit(old), step.I1 if by_objective else step.I2, None
    for halvings in range(MOST_HALVINGS + 1):
        length = 0.5**halvings
        try:
            new, failure = old.after(step, length), None
        except SolveError as error:
            failure = error
            continue
        if merit(new) <= start - TRUST * length * (start - predicted):
            return new, length, halvings
    if failure is not None:
        raise Stop("forward_failed", f"even 1/{2**MOST_HALVINGS} of the step left the PDE unsolvable ({failure})")
    return None, 0.0, MOST_HALVINGS


def stalled(run: Run, new: Iterate) -> bool:
    """Whether this step and the last, on the same mesh, each gained little of the misfit and of the way to the stop."""

    def gains_little(before: float, after: float) -> bool:
        return before - after < min(STALL * before, 0.1 * (before - run.rules.stop_level))

    last = run.last
    same_mesh = last is not None and last.state_dofs == new.level.state_dofs
    return bool(last and same_mesh and gains_little(last.I3, last.I4) and gains_little(run.iterate.I3, new.I3))
