"""The paper's Algorithm 1. After a refinement the loop starts over, since a new mesh changes I2 and I3."""

from contextlib import suppress

from .adaptivity.backing_off import back_off
from .adaptivity.rescue import rescues
from .adaptivity.run import BETA_GROWTH, Run, Stop
from .errors import SolveError
from .method.rules import Band
from .solvers.step import Step

USUAL_GROWTH = 5.0  # of beta in a step, at most, per squared factor that the misfit is to fall by
LEAST_GAIN = 0.01  # of I3: a linearised misfit that falls by less is not worth a step
STATIONARY = 0.1  # of I3: if the linearised misfit falls by more, it is the nonlinearity that stops the run


def irgnm(run: Run) -> None:
    """Iterate until the discrepancy principle holds on a mesh that resolves the misfit, or raise Stop."""
    while needs_step(run):
        _newton_step(run)


def needs_step(run: Run) -> bool:
    """Refine until condition (C) holds and the check agrees, and then ask the discrepancy principle."""
    run.safe_point()
    while run.refines_for(run.iterate.eta3, run.rules.eta3_limit(run.iterate.I3)) or _fails_check(run):
        run.safe_point()
    if run.iterate.I3 <= run.rules.stop_level and not run.owes_step:
        return False
    run.require_steps_left()
    return True


def _fails_check(run: Run) -> bool:
    """Check an answer, and refine if it does not hold up. Once a check has failed, every iterate gets one."""
    I3, rules = run.iterate.I3, run.rules
    if run.iterate.eta3.size > rules.eta3_limit(I3):  # the mesh may not be refined, and is known to be too coarse
        return False
    if I3 <= rules.stop_level and not run.owes_step:
        opinion = run.second_opinion()
        run.confirmed = opinion.highest_misfit <= rules.checked_level
        return run.refines_for_check(opinion, opinion.highest_misfit - I3, rules.checked_level - I3)
    if run.check_has_disagreed and not run.mesh_is_final:
        opinion = run.second_opinion()
        return run.refines_for_check(opinion, opinion.disagreement, 2 * rules.eta3_limit(I3))
    return False


def _newton_step(run: Run) -> None:
    """Take one step, or refine."""
    old, rules = run.iterate, run.rules
    band = rules.band(old.I3)
    if run.last and not rules.certified:
        band = band.eased(old.I3, run.last.step_length)
    step = step_in_band(run, band)
    if step is None:
        return

    error = old.step_error(step)
    accuracy = [(error.eta1, rules.eta1_limit(step.I1, old.I3))]  # condition (A)
    if rules.certified:
        accuracy += [(error.eta2, band.eta2_limit(step.I2)), (error.eta_dI2, abs(step.dI2_dbeta) / 2)]
    if any(run.refines_for(estimate, limit) for estimate, limit in accuracy):
        return

    move = back_off(old, step, by_objective=run.setup.trimmed or old.I3 <= rules.stop_level)
    if run.stalls(move):
        refine_or_give_up(run, step, old.I3, move.failure)
        return
    estimates = [old.eta3, *(estimate for estimate, _ in accuracy)]
    if rules.certified and move.new:
        with suppress(SolveError):  # only the audit uses eta4
            estimates.append(error.eta4(move.new.error, move.length))
    run.advance(step, move, estimates, band)


def step_in_band(run: Run, band: Band) -> Step | None:
    """Algorithm 3. None if the band was out of reach and the mesh has been refined for that."""
    old = run.iterate
    highest = run.highest_beta(min(USUAL_GROWTH * (old.I3 / band.target) ** 2, BETA_GROWTH))
    search = run.search(band, highest)  # a huge beta is costly, so the mesh is questioned first
    while not search.reached:
        best = search.trial
        limit = max((best.I2 - band.high) / 2, run.rules.eta1_limit(best.I1, old.I3) / 2)
        if run.refines_for(old.step_error(best).eta1, limit):
            return None
        if not highest <= best.beta < run.highest_beta():
            return _short_of_band(run, band, best)
        search = run.search(band, highest := run.highest_beta(), after=best)
    return search.trial


def _short_of_band(run: Run, band: Band, best: Step) -> Step | None:
    """No beta reaches the band. Practical mode settles for a part of what the best one gains."""
    I3 = run.iterate.I3
    if run.rules.certified or best.I2 > (1 - LEAST_GAIN) * I3:
        refine_or_give_up(run, best, best.I2)
        return None
    return run.search(band.eased(I3, 0.65 * (I3 - best.I2) / (I3 - band.target)), run.highest_beta()).trial


def refine_or_give_up(run: Run, step: Step, floor: float, failure: SolveError | None = None) -> None:
    """The misfit will not fall below `floor`. Refine if the mesh could explain half of what is missing, or find
    another way down, or else stop. `failure` is why a longer step was not solvable."""
    rules, I3 = run.rules, run.iterate.I3
    if I3 <= rules.stop_level:  # nothing is missing
        run.owes_step = False
        return
    missing = floor - (rules.band(I3).high if rules.certified and floor < I3 else rules.stop_level)
    limit = max(missing / 2, rules.eta3_limit(I3) / 4)  # a narrow miss must not send the refinement after nothing
    suspects = [
        (run.iterate.eta3, limit),
        (run.iterate.step_error(step).eta1, max(missing / 2, rules.eta1_limit(step.I1, I3) / 2)),
    ]
    if any(run.refines_for(estimate, own_limit) for estimate, own_limit in suspects) or rescues(run, step):
        return
    if any(estimate.size > own_limit for estimate, own_limit in suspects):
        raise Stop("mesh_limit", floor=floor)
    opinion = run.second_opinion()
    doubt = 4 * opinion.disagreement  # half of a first-order error, squared
    if run.refines_for_check(opinion, doubt, limit):
        return
    if doubt > limit:
        raise Stop("mesh_limit", floor=floor)
    if failure is not None:
        raise Stop("forward_failed", f"every step that would help leaves the PDE unsolvable ({failure})")
    raise Stop("cannot_fit", floor=floor, stationary=step.I2 > (1 - STATIONARY) * I3)
