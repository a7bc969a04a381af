"""When the misfit will not fall: blame the mesh, find another way down, or stop with evidence."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..adaptivity.control import Demand
from ..errors import SolveError
from ..forward.level import Level
from ..forward.solution import solve_state
from ..iterates.constant_fit import ConstantTrial, best_constants
from ..iterates.iterate import Discretisation, Iterate
from ..iterates.priors import ROUGH_FIT, shift_directions, with_shifted_priors
from ..method.history import UNNAMED
from ..method.trust import TrustRegion
from ..parallel import reduced
from ..step.gauss_newton import Step
from .checking import demand_of
from .descent import Damped, LostPositivity, descend
from .run import Run, Stop

WORTHWHILE = 0.05  # of the misfit: the least gain that keeps a run going once its trust region has collapsed
STATIONARY = 0.1  # of the misfit: if the linearised one falls by more, it is the nonlinearity that stops the run
FLOOR = 0.01  # of a positive prior: the lower bound that a coefficient gets if steps keep making it negative


def find_way_down(run: Run, step: Step, floor: float, failure: SolveError | None = None) -> None:
    """The misfit will not fall below `floor`. Refine if the mesh could explain half of what is missing, or move to a
    better iterate, or else raise Stop. `failure` is why a longer step was not solvable."""
    rules, I3 = run.rules, run.iterate.I3
    if I3 <= rules.noise.stop_level:  # nothing is missing
        run.settle()
        return
    missing = floor - rules.next_goal(I3, floor)
    limit = max(missing / 2, rules.eta3_limit(I3) / 4)  # a narrow miss must not send the refinement after nothing
    doubts = (
        Demand(run.iterate.eta3, limit),
        Demand(run.iterate.step_estimator(step).eta1, max(missing / 2, rules.eta1_limit(step, I3) / 2)),
    )
    if demand := run.first_unmet(*doubts):
        return run.refine(demand)
    if not (rules.certified or run.iterate.level.context.problem.states_prior):  # neither allows these ways
        if restart := from_shifted_prior(run, jammed=failure is not None):
            return run.restart(restart)
        target = max(TrustRegion.of(rules.constants.method).target(I3, None), rules.noise.delta_squared)
        if move := descend(Damped(run.iterate, step.beta, target, _enough(run)))[0]:
            return run.accept(move, [run.misfit_demand])
        if isinstance(failure, LostPositivity) and (restart := _kept_positive(run)):
            return run.restart(restart)
    if not all(own.met for own in doubts):
        raise Stop("mesh_limit", floor=floor)
    finer = run.solve_on_finer_mesh()
    doubt = 4 * finer.disagreement  # half of a first-order error, squared
    if demand := demand_of(run, finer, doubt, limit):
        return run.refine(demand)
    if doubt > limit:
        raise Stop("mesh_limit", floor=floor)
    before = run.iterate
    run.review_suspects(stuck=True)
    if run.iterate is not before:
        return None
    if failure is not None:
        raise Stop("forward_failed", f"every step that would help leaves the PDE unsolvable ({failure})")
    raise Stop("cannot_fit", floor=floor, stationary=step.I2 > (1 - STATIONARY) * I3)


def _enough(run: Run) -> float:
    return max((1 - WORTHWHILE) * run.iterate.I3, run.rules.noise.stop_level)


def from_shifted_prior(run: Run, jammed: bool) -> Iterate | None:
    """The prior plus a constant, if that fits better than all the steps so far.

    If those have `jammed` where the PDE ceases to be solvable, it need only fit better than the prior.
    """
    level = run.iterate.level
    if level.context.problem.data.reference is None and not level.context.problem.states_prior:
        with suppress(SolveError), level.context.ledger.phase("state"):
            given, directions = (
                solve_state(level, level.parameter.within_bounds(level.parameter.prior)),
                shift_directions(level),
            )
            constants, best = best_constants(ConstantTrial(0.0, given, directions[0]), directions, ROUGH_FIT)
            enough = (1 - WORTHWHILE) * given.misfit if jammed else _enough(run)
            if constants.any() and best.misfit <= enough:
                level = with_shifted_priors(level, constants, "The steps from the prior led nowhere")
                return Iterate(Discretisation(level, run.iterate.smoothing), level.parameter.prior, best.u)
    return None


def _kept_positive(run: Run) -> Iterate | None:
    """The same iterate under a lower bound on each parameter that has none and seems to be a positive coefficient."""
    old, context, bounded = run.iterate, run.iterate.level.context, {}
    for part in old.level.parameter.in_model:
        least, now = (
            reduced(part.comm, own.min(initial=np.inf), MPI.MIN) for own in (part.prior, old.state.q[part.place])
        )
        suspect = part.name == UNNAMED or now < least / 2
        if suspect and least > 0 and not (part.stated.bounded or part.stated.degree > 1 or part.offset is not None):
            subject = "the parameter" if part.name == UNNAMED else part.name
            bounded[part.name] = replace(part.stated, lower=FLOOR * least)
            context.ledger.warn(
                f"Steps kept making a coefficient negative, so {subject} is held above {FLOOR * least:.3g}. "
                f"Set {part.key}.lower to choose that bound, or write the coefficient as exp(q)."
            )
    if not bounded:
        return None
    named = context.problem.parameters
    problem = replace(context.problem, **{"parameters": {**named, **bounded}} if named else bounded)  # type: ignore[arg-type]
    level = Level(replace(context, problem=problem), old.level.mesh, old.level.times)
    return Iterate(Discretisation(level, old.smoothing), old.state.q, old.state.u, persistent=True)
