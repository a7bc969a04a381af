"""When the misfit is checked on a finer mesh, and what the check demands."""

from ..adaptivity.check import FinerSolve
from ..adaptivity.control import Demand
from .run import Run


def check_is_due(run: Run) -> bool:
    """Every answer is checked, unless its mesh is known to be too coarse. After one failure, every iterate is."""
    return run.misfit_demand.met and (run.finished or (run.course.check_has_failed and run.can_refine))


def check_misfit(run: Run) -> Demand | None:
    """Solve on a finer mesh. Returns what to refine for, if that disagrees."""
    finer, I3 = run.solve_on_finer_mesh(), run.iterate.I3
    if not run.finished:
        return demand_of(run, finer, finer.disagreement, 2 * run.rules.eta3_limit(I3))
    return demand_of(run, finer, finer.highest_misfit - I3, run.rules.noise.checked_level - I3)


def demand_of(run: Run, finer: FinerSolve, doubt: float, limit: float) -> Demand | None:
    """The cells to blame take an adjoint solve, so they are found only if they will be refined."""
    return Demand(finer.estimate(doubt), limit) if doubt > limit and run.can_refine else None
