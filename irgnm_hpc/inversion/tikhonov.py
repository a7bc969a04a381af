"""Adaptive nonlinear Tikhonov regularisation, on the same solvers and estimators as the driver.

The outer loop raises beta towards the noise level, and Gauss-Newton minimises S + R / beta for each.
"""

from ..step.gauss_newton import Step
from .choosing_beta import Chosen, OutOfReach, Unresolved, choose_beta
from .driver import needs_step
from .impasse import find_way_down, stalls
from .line_search import line_search
from .run import Run

MINIMISED = 0.1  # of the functional: a smaller gain is within the mesh's error in it, and ends its minimisation


def tikhonov(run: Run) -> None:
    """Iterate until a minimiser meets the stopping rule on a mesh that resolves it, or raise Stop."""
    while needs_step(run):
        match choose_beta(run, run.rules.beta.band(run.progress)):
            case Chosen(step):
                _minimise(run, step)
            case Unresolved(demand):
                run.refine(demand)
            case OutOfReach(best):
                find_way_down(run, best, best.I2)


def _minimise(run: Run, step: Step) -> None:
    """Gauss-Newton at the step's beta. Only the last iteration's error is estimated: the others do not matter."""
    while True:
        old = run.iterate
        last = old.objective(step.beta) - step.I1 <= MINIMISED * step.I1
        demands = [run.step_demand(step)] if last else []
        if demand := run.first_unmet(*demands):
            run.refine(demand)
        else:
            move = line_search(old, step, by_objective=True, estimated=last)
            if (last or move.new is None) and stalls(run, move):
                find_way_down(run, step, old.I3, move.failure)
                return
            run.accept(step, move, demands)
            if last:
                return
        run.safe_point()
        run.prepare_step()
        step = run.iterate.step(step.beta)
