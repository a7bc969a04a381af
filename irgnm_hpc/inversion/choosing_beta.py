"""The step whose linearised misfit lies in a band, or why there is none."""

from dataclasses import dataclass

from ..adaptivity.control import Demand
from ..method.bands import Band
from ..method.beta import Search, newton_update, search_beta
from ..step.gauss_newton import Step
from .run import Run

USUAL_GROWTH = 5.0  # of beta in a step, per squared factor that the misfit is to fall by; more suggests a coarse mesh
LARGEST_GROWTH = 1e4  # from one step to the next: beyond it a step is far outside the linearisation
FIRST_RANGE = 1e8  # either side of beta's scale, which is only a rough guess


@dataclass(frozen=True)
class Chosen:
    step: Step


@dataclass(frozen=True)
class Unresolved:
    """The band is out of reach, and the mesh may be to blame."""

    demand: Demand


@dataclass(frozen=True)
class OutOfReach:
    """No beta gains enough. `best` is the step that fits most closely."""

    best: Step


def choose_beta(run: Run, band: Band) -> Chosen | Unresolved | OutOfReach:
    """A huge beta is costly, so the mesh is questioned before beta may grow by more than is usual."""
    old, rules = run.iterate, run.rules
    if band.beta and (step := old.step(band.beta)).I2 <= max(band.high, min(old.I3, rules.noise.stop_level)):
        return Chosen(step)
    usual, largest = (_highest(run, growth) for growth in (USUAL_GROWTH * (old.I3 / band.target) ** 2, LARGEST_GROWTH))
    search = _search(run, band, highest := min(usual, largest))
    while not search.reached:
        best = search.trial
        limit = max((best.I2 - band.high) / 2, rules.eta1_limit(best, old.I3) / 2)
        if demand := run.first_unmet(Demand(old.step_estimator(best).eta1, limit)):
            return Unresolved(demand)
        if not highest <= best.beta < largest:
            reachable = rules.beta.band_above(best.I2, old.I3)
            return Chosen(_search(run, reachable, largest).trial) if reachable else OutOfReach(best)
        search = _search(run, band, highest := largest, after=best)
    return Chosen(search.trial)


def _highest(run: Run, growth: float) -> float:
    last, scale = run.course.last_regular, run.course.beta_scale
    return scale * FIRST_RANGE if last is None else max(last.beta, scale) * growth


def _search(run: Run, band: Band, highest: float, after: Step | None = None) -> Search[Step]:
    """It goes on from the trial `after`, or from the last step."""
    last, scale, context = after or run.course.last_regular, run.course.beta_scale, run.iterate.level.context
    start = scale
    if last is not None and last.beta > 1e-3 * scale and last.dI2_dbeta is not None:
        start = newton_update(last.beta, last.I2, last.dI2_dbeta, band.target)
    start = run.planned_beta if run.planned_beta and not after else start
    lowest = scale / (FIRST_RANGE if context.problem.quadratic_penalty else LARGEST_GROWTH)
    with context.ledger.phase("step"):
        return search_beta(run.iterate.step, band, start, lowest, highest)
