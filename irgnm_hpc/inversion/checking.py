"""When the misfit is checked on a finer mesh, and what the check demands."""

from ..adaptivity.check import FinerSolve
from ..adaptivity.control import Demand
from .run import Run


def check_is_due(run: Run) -> bool:
    """Every answer is checked, unless its mesh is known to be too coarse. After one failure, every iterate is."""
    return run.misfit_demand.met and (run.finished or (run.course.check_has_failed and run.can_refine))


def check_misfit(run: Run) -> Demand | None:
    """Solve on a finer mesh. Returns what to refine for, if that disagrees."""
    finer, I3, rules = run.solve_on_finer_mesh(), run.iterate.I3, run.rules
    doubts = [(finer.highest_misfit - I3, rules.noise.checked_level - I3)] if run.finished else []
    if not run.finished or run.assessment:  # a misfit that is too large by the mesh's error would pass for noise
        doubts.append((finer.disagreement, 2 * rules.eta3_limit(I3)))
    doubt, limit = max(doubts, key=lambda pair: pair[0] / pair[1])
    run.confirmed = run.finished and doubt <= limit
    return demand_of(run, finer, doubt, limit)


def demand_of(run: Run, finer: FinerSolve, doubt: float, limit: float) -> Demand | None:
    """The cells to blame take an adjoint solve, so they are found only if they will be refined."""
    return Demand(finer.estimate(doubt), limit) if doubt > limit and run.can_refine else None
