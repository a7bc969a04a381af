"""The paper's Algorithm 5: adaptive nonlinear Tikhonov regularisation, on the same solvers and estimators.

The outer loop raises beta towards the discrepancy principle, and Gauss-Newton minimises S + R / beta for each.
"""

from .adaptivity.backing_off import back_off
from .adaptivity.run import Run
from .driver import needs_step, refine_or_give_up, step_in_band
from .method.rules import Band
from .solvers.step import Step

REDUCTION = 30.0  # of the misfit, that each new beta aims at
MINIMISED = 0.1  # of the functional: a smaller gain ends its minimisation


def tikhonov(run: Run) -> None:
    """Iterate until a minimiser meets the discrepancy principle on a mesh that resolves it, or raise Stop."""
    while needs_step(run):
        final, target = run.rules.final_band(), run.iterate.I3 / REDUCTION
        step = step_in_band(run, final if target <= final.target else Band(target / 2, target, 2 * target))
        if step is not None:
            _minimise(run, step)


def _minimise(run: Run, step: Step) -> None:
    """Gauss-Newton at the step's beta. Only the last iteration's error is estimated: the others do not matter."""
    while True:
        old = run.iterate
        estimates = []
        last = old.objective(step.beta) - step.I1 <= MINIMISED * step.I1
        if last:
            estimates = [old.step_error(step).eta1]
            last = not run.refines_for(estimates[0], run.rules.eta1_limit(step.I1, old.I3))
        if run.iterate is old:
            move = back_off(old, step, by_objective=True, estimated=last)
            if (last or move.new is None) and run.stalls(move):
                refine_or_give_up(run, step, old.I3, move.failure)
                return
            run.advance(step, move, estimates, None)
        if last:
            return
        run.safe_point()
        run.require_steps_left()
        step = run.iterate.step(step.beta)
