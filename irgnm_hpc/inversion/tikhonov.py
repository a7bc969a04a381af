"""Adaptive nonlinear Tikhonov regularisation, on the same solvers and estimators as the driver.

The driver's loop raises beta towards the noise level, and Gauss-Newton minimises S + R / beta for each.
"""

from ..method.bands import Band
from ..step.gauss_newton import Step
from .descent import AlongStep, descend
from .impasse import find_way_down
from .run import Run

MINIMISED = 0.1  # of the functional: a smaller gain is within the mesh's error in it, and ends its minimisation


def minimise(run: Run, step: Step, band: Band) -> None:
    """Gauss-Newton at the step's beta. Only the last iteration's error is estimated: the others do not matter."""
    while True:
        old = run.iterate
        last = old.objective(step.beta) - step.I1 <= MINIMISED * step.I1
        demands = [run.step_demand(step)] if last else []
        if demand := run.first_unmet(*demands):
            run.refine(demand)
        else:
            move, failure = descend(AlongStep(old, step, by_objective=True), estimated=last)
            if move is None or (last and run.collapses_with(move)):
                find_way_down(run, step, old.I3, failure)
                return
            run.accept(move, demands)
            if last:
                return
        run.safe_point()
        run.prepare_step()
        step = run.iterate.step(step.beta)
