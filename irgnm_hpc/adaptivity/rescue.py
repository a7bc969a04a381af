"""Other ways down, which a run tries before it says that the data cannot be fitted."""

from contextlib import suppress

from ..errors import SolveError
from ..solvers.constant_fit import ConstantFit
from ..solvers.level import Level
from ..solvers.step import Step
from .backing_off import Move
from .iterate import Iterate
from .run import Run
from .start import ROUGH_FIT, shift_prior

WORTHWHILE = 0.05  # of the misfit: the least gain that keeps a stalled run going
DAMPING_DECADES = range(2, -11, -1)  # of beta, around that of the step that stalled


def rescues(run: Run, stalled: Step) -> bool:
    """Whether the run has moved to a better iterate. The theorem behind certified mode covers neither way."""
    return not run.rules.certified and (_restarts(run) or _takes_damped_step(run, stalled.beta))


def _enough(run: Run) -> float:
    return max((1 - WORTHWHILE) * run.iterate.I3, run.rules.stop_level)


def _restarts(run: Run) -> bool:
    """From the prior plus a constant, if that fits better than all the steps so far."""
    old = run.iterate.level
    if run.setup.problem.data.reference is not None:
        return False
    with suppress(SolveError), run.setup.ledger.phase("state"):
        fit = ConstantFit(old, old.prior)
        best = fit.best(fit.at(0.0), ROUGH_FIT)
        if best.constant and best.state.misfit <= _enough(run):
            shift_prior(old, best.constant, "The steps from the prior led nowhere")
            level = Level(run.setup, old.mesh)
            run.restart(Iterate(level, level.prior, best.state.u))
            return True
    return False


def _takes_damped_step(run: Run, beta: float) -> bool:
    """A short enough Levenberg-Marquardt step always descends. The usual one need not, as the prior pulls on it."""
    old, enough = run.iterate, _enough(run)
    best: tuple[Step, Iterate] | None = None
    for decade in DAMPING_DECADES:
        with suppress(SolveError):
            step = old.damped_step(beta * 10.0**decade)
            if step.I2 > enough:  # shorter steps promise less still
                break
            new = old.after(step)
            if new.I3 <= enough:
                _ = new.error
                best, enough = (step, new), max(new.I3, run.rules.delta_squared)
    if best is not None:
        run.advance(best[0], Move(best[1], 0, None), [old.eta3], None, damped=True)
    return best is not None
