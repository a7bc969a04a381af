"""The iteratively regularised Gauss-Newton method, on meshes that adapt. docs/method.md states each rule.

I1 is a step's objective, I2 its linearised misfit, and I3 the misfit before it. eta1 to eta3 estimate their errors.
"""

from collections.abc import Callable

from ..adaptivity.control import Demand
from ..method.bands import Band
from ..step.gauss_newton import Step
from .checking import check_is_due, check_misfit
from .choosing_beta import Chosen, OutOfReach, Unresolved, choose_beta
from .curves import coarse_laws
from .descent import AlongStep, descend
from .impasse import find_way_down
from .run import Run


def drive(run: Run, advance: Callable[[Run, Step, Band], None]) -> None:
    """Take steps until the stopping rule holds on a mesh that resolves the misfit, or raise Stop."""
    resolve_misfit(run)
    while not run.finished:  # the Newton loop; a new mesh changes I2 and I3, so it begins the pass anew
        run.prepare_step()
        band = run.rules.beta.band(run.progress)
        match choose_beta(run, band):  # the loop over beta
            case Chosen(step):
                advance(run, step, band)
            case Unresolved(demand):
                run.refine(demand)
            case OutOfReach(best):
                find_way_down(run, best, best.I2)
        resolve_misfit(run)


def resolve_misfit(run: Run) -> None:
    """The refinement loop. Afterwards the stopping rule can be asked."""
    while True:
        run.safe_point()
        if run.can_refine and (demand := coarse_laws(run.iterate)):
            run.refine(demand)
            continue
        if run.estimates_late or not run.first_unmet(run.misfit_demand):
            run.weigh_evidence()  # which may tighten that demand
        if run.estimates_late and not run.finished:
            return
        if (numbers := run.iterate.level.parameter.has_numbers) and run.finished:
            run.fit_numbers()
        if (demand := run.first_unmet(run.misfit_demand)) is None:
            run.estimate_skipped_steps()
            demand = run.first_unmet(*run.late_demands)
        if demand is None and numbers and run.finished and run.can_refine:
            demand = run.first_unmet(*run.weigh_numbers().demands())
        if demand is None and check_is_due(run):
            demand = check_misfit(run)
        if demand is not None:
            run.refine(demand)
            continue
        before = run.iterate
        if run.finished and (run.assessment or before.noise.suspects):
            run.review_suspects()
        if run.iterate is before:
            return


def try_step(run: Run, step: Step, band: Band) -> None:
    """Refine if the mesh does not resolve the step. Otherwise take as much of it as pays."""
    old, rules = run.iterate, run.rules
    demands = [] if run.estimates_late else [run.step_demand(step)]
    demands += [
        Demand(getattr(old.step_estimator(step), name), own) for name, own in rules.beta_limits(band, step).items()
    ]
    if demand := run.first_unmet(*demands):
        run.refine(demand, step)
        return
    by_objective = old.level.context.discrepancy is not old.level.context.loss or old.I3 <= rules.noise.stop_level
    move, failure = descend(AlongStep(old, step, by_objective), estimated=bool(demands))
    if move is None or run.collapses_with(move):
        find_way_down(run, step, old.I3, failure)
    else:
        run.accept(move, [run.misfit_demand, *demands] if demands else [])
