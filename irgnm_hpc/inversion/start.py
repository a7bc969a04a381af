"""Where a run starts: on a mesh that sees the known data, from a prior that is of the right order of magnitude."""

from dataclasses import replace

import numpy as np

from ..adaptivity.control import Demand, Exhausted, MeshControl
from ..adaptivity.enrichment import Estimate
from ..adaptivity.scanning import OSCILLATION, DataScan
from ..errors import SolveError
from ..forward.free_level import ROUGH_BALANCE, free_level_note, free_level_warnings, require_driven
from ..forward.level import Level
from ..method.history import History
from ..parallel import largest, reduced
from .constant_fit import ConstantFit, ConstantTrial
from .iterate import Discretisation, Iterate

CELLS_FOR_DATA = 4000  # that the first mesh may gain; what is left is for the final check to find
# A prior is shifted if one constant explains this share of its misfit, and the map's slope there differs by this
# factor: Gauss-Newton steps, which are drawn towards the prior, cannot bridge an order of magnitude safely.
EXPLAINED, NONLINEARITY = 0.8, 10.0
BLIND = 30.0  # if the slope there is this much steeper than at the prior, explaining a fifth is enough
# Whatever the slope, it is shifted if it is this much further from the data than a constant is, by enough readings.
REMOTE, ENOUGH_READINGS = 30.0, 10
ROUGH_FIT, EXACT_FIT = 1e-2, 1e-10  # shares of the misfit that the search for a constant may leave


def seeing_the_data(level: Level, scan: DataScan, meshes: MeshControl, history: History) -> Level:
    """The level, refined until its vertices see the narrow features of the known data."""
    with level.context.ledger.phase("refinement"):
        if meshes.settings.strategy == "none" or (mesh := scan.resolved(level.mesh, CELLS_FOR_DATA).mesh) is level.mesh:
            return level
        refined = meshes.move(level, mesh, Demand(Estimate("data", np.empty(0), 1.0, 1.0), OSCILLATION), 0)
    if isinstance(refined, Exhausted):
        return level
    history.refinements.append(refined.record)
    return refined.level


def first_iterate(level: Level) -> Iterate:
    """The start, with the prior fitted if that is asked for, or shifted if it is far off.

    Raises SolveError, or InputError if the readings cannot depend on the parameter.
    """
    context = level.context
    with context.ledger.phase("state"):
        level, at_prior = (_fit_prior if isinstance(context.problem.parameter.prior, str) else _shift_poor_prior)(level)
    start = _solved_start(level, at_prior)
    if note := free_level_note(start.state):
        require_driven(start.state)
        context.ledger.note(note)
        for warning in free_level_warnings(start.state, ROUGH_BALANCE):
            context.ledger.warn(warning)
    return start


def _fit_prior(level: Level) -> tuple[Level, ConstantTrial]:
    fit, first = ConstantFit(level, level.parameter.nodal(0.0)), 0.0
    if level.context.problem.parameter.start is not None:
        start = level.parameter.start[~level.parameter.fixed]
        first = float(np.divide(*reduced(level.comm, np.array([start.sum(), len(start)]))))
    try:
        trial = fit.at(first)
    except SolveError:
        if (solvable := fit.solvable()) is None:
            raise
        trial = solvable
    best = fit.best(trial, EXACT_FIT)
    return level.in_context(replace(level.context, fitted_prior=best.constant)), best


def _shift_poor_prior(level: Level) -> tuple[Level, ConstantTrial]:
    """Returns the level with the prior that the run will use, and the state there."""
    fit, data = ConstantFit(level, level.parameter.prior), level.context.problem.data
    differences = data.reference is not None
    try:
        given = fit.at(0.0)
    except SolveError:
        if differences or (solvable := fit.solvable()) is None:
            raise
        best = fit.best(solvable, ROUGH_FIT)
        return with_shifted_prior(level, best.constant, "The PDE cannot be solved at the prior"), best
    if data.noise_is_known and given.misfit <= 2 * level.context.loss.noise_level(len(data)):
        return level, given
    best = fit.best(given, ROUGH_FIT)
    if not _is_far(given, best):
        return level, given
    if differences:  # the prior defines what the differences mean, so it stays
        level.context.ledger.warn(
            f"The reference readings ask for a prior that differs by {best.constant:+.3g}, and the differences are "
            'scaled wrongly without it. Correct the prior, or set parameter.prior = "fit".'
        )
        return level, given
    return with_shifted_prior(level, best.constant, "The prior is far from what the data ask for"), best


def _is_far(given: ConstantTrial, best: ConstantTrial) -> bool:
    if best.misfit > (1 - EXPLAINED) * given.misfit:
        return best.misfit < EXPLAINED * given.misfit and best.sensitivity >= BLIND * given.sensitivity
    slopes = sorted((given.sensitivity, best.sensitivity))
    remote = given.misfit > REMOTE**2 * best.misfit and len(given.residuals) >= ENOUGH_READINGS
    return slopes[1] >= NONLINEARITY * slopes[0] or (remote and _has_plain_background(given.state.level))


def _has_plain_background(level: Level) -> bool:
    """With l1 the prior is the exact background, and a given start says that the prior is meant as it is."""
    return "l1" not in level.context.problem.penalty.kinds and level.context.problem.parameter.start is None


def with_shifted_prior(level: Level, constant: float, why: str) -> Level:
    context = level.context
    context.ledger.warn(f"{why}, so {constant:.4g} was added to it. Add that to parameter.prior to start from there.")
    return level.in_context(replace(context, prior_shift=context.prior_shift + constant))


def _solved_start(level: Level, at_prior: ConstantTrial) -> Iterate:
    guess = None if level.linear else at_prior.state.u
    if level.context.problem.parameter.start is not None and largest(
        level.comm, level.parameter.start - level.parameter.prior
    ):
        try:
            return Iterate(Discretisation(level), level.parameter.start, guess, persistent=True)
        except SolveError:
            level.context.ledger.warn("The PDE cannot be solved at parameter.start, so the run starts from the prior.")
    return Iterate(Discretisation(level), level.parameter.prior, guess, persistent=True)
