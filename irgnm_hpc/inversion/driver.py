"""The iteratively regularised Gauss-Newton method, on meshes that adapt. docs/method.md states each rule.

I1 is a step's objective, I2 its linearised misfit, and I3 the misfit before it. eta1 to eta3 estimate their errors.
"""

from ..adaptivity.control import Demand
from ..method.bands import Band
from ..step.gauss_newton import Step
from .checking import check_is_due, check_misfit
from .choosing_beta import Chosen, OutOfReach, Unresolved, choose_beta
from .impasse import find_way_down, stalls
from .line_search import line_search
from .run import Run


def irgnm(run: Run) -> None:
    """Take steps until the stopping rule holds on a mesh that resolves the misfit, or raise Stop."""
    while needs_step(run):  # the Newton loop; a new mesh changes I2 and I3, so it begins the pass anew
        band = run.rules.beta.band(run.progress)
        match choose_beta(run, band):  # the loop over beta
            case Chosen(step):
                try_step(run, step, band)
            case Unresolved(demand):
                run.refine(demand)
            case OutOfReach(best):
                find_way_down(run, best, best.I2)


def needs_step(run: Run) -> bool:
    """Resolve the misfit, and then ask the stopping rule."""
    while True:  # the refinement loop
        run.safe_point()
        if run.estimates_late or not run.first_unmet(run.misfit_demand):
            run.weigh_evidence()  # which may tighten that demand
        if run.estimates_late and not run.finished:
            break
        demand = run.first_unmet(run.misfit_demand) or run.first_unmet(*run.late_demands)
        if demand is None and check_is_due(run):
            demand = check_misfit(run)
        if demand is None:
            break
        run.refine(demand)
    if run.finished:
        return False
    run.prepare_step()
    return True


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
    by_objective = old.level.context.trimmed or old.I3 <= rules.noise.stop_level
    move = line_search(old, step, by_objective=by_objective, estimated=bool(demands))
    if stalls(run, move):
        find_way_down(run, step, old.I3, move.failure)
    else:
        run.accept(step, move, [run.misfit_demand, *demands] if demands else [])
