"""The driver for a prior whose standard deviation is stated. That fixes beta, and the answer is the most probable q.

While a step at that beta would ask for more than the trust region allows, smaller ones are chosen as usual.
"""

import math

from ..method.evidence import SIGNIFICANT
from ..step.gauss_newton import Step
from .choosing_beta import Chosen, choose_beta
from .descent import AlongStep, descend
from .driver import resolve_misfit, try_step
from .impasse import find_way_down
from .run import Run

MINIMISED = 0.01  # of the error that the mesh may leave in the objective
SAME_BETA = 0.1  # as a share: with the noise level, beta is found anew at each iterate
IMPLAUSIBLE = 3.1  # standard normal deviates: once in a thousand runs


def drive_to_most_probable(run: Run) -> None:
    resolve_misfit(run)
    while not run.finished:
        run.prepare_step()
        band, optimum = run.rules.beta.band(run.progress), run.rules.optimum
        step = run.iterate.step(optimum.beta if optimum else 1 / _variance(run))
        choice = choose_beta(run, band) if max(step.I2, run.rules.noise.stop_level) < band.low else None
        if isinstance(choice, Chosen) and choice.step.beta < step.beta:
            try_step(run, choice.step, band)
        else:
            _minimise(run, step)
        resolve_misfit(run)
    _question_prior(run)


def _variance(run: Run) -> float:
    return run.rules.noise.delta_squared / len(run.iterate.state.residuals)


def _minimise(run: Run, step: Step) -> None:
    """One Gauss-Newton iteration. Its gain is the squared distance from the minimiser, in standard deviations."""
    old, last, optimum = run.iterate, run.course.last, run.rules.optimum
    tolerance = MINIMISED * (optimum.tolerance if optimum else SIGNIFICANT * _variance(run))
    arrived = last is not None and math.isclose(last.beta, step.beta, rel_tol=SAME_BETA) and not run.course.owes_step
    if arrived and old.objective(step.beta) - step.I1 <= tolerance + step.problem.accuracy * step.I1:
        return find_way_down(run, step, old.I3)  # which lets it stand if it fits the data
    demands = [] if run.estimates_late else [run.step_demand(step)]
    if demand := run.first_unmet(*demands):
        return run.refine(demand, step)
    move, failure = descend(AlongStep(old, step, by_objective=True), estimated=bool(demands))
    if move is None:
        return find_way_down(run, step, old.I3, failure)
    return run.accept(move, [run.misfit_demand, *demands] if demands else [])


def _question_prior(run: Run) -> None:
    """The objective has a chi-square distribution, whose cube root is about normal (Wilson and Hilferty)."""
    beta, count = run.course.last_beta, len(run.iterate.state.residuals)
    spread, ratio = 2 / 9 / count, beta * run.iterate.objective(beta) / count
    if ratio ** (1 / 3) > 1 - spread + IMPLAUSIBLE * spread**0.5:
        run.ledger.warn(
            "The data are most improbable under the stated prior, so the error bars are likely too small. Check the "
            "prior's mean, std and range, or leave penalty.std out to have it found."
        )
