"""Where a run starts: on a mesh that sees the known data, from a prior that is of the right order of magnitude."""

import numpy as np

from ..errors import SolveError
from ..method.history import RefinementRecord
from ..method.settings import Refinement
from ..parallel import largest, reduced
from ..solvers.constant_fit import ConstantFit, ConstantTrial
from ..solvers.free_level import ROUGH_BALANCE, free_level_note, free_level_warnings, require_driven
from ..solvers.level import Level
from .iterate import Iterate
from .refinement import balanced
from .scanning import OSCILLATION, DataScan

CELLS_FOR_DATA = 4000  # that the first mesh may gain; what is left is for the final check to find
# A prior is shifted if one constant explains this share of its misfit, and the map's slope there differs by this
# factor: Gauss-Newton steps, which are drawn towards the prior, cannot bridge an order of magnitude safely.
EXPLAINED, NONLINEARITY = 0.8, 10.0
# Whatever the slope, it is shifted if it is this much further from the data than a constant is, by enough readings.
REMOTE, ENOUGH_READINGS = 30.0, 10
ROUGH_FIT, EXACT_FIT = 1e-2, 1e-10  # shares of the misfit that the search for a constant may leave


def seeing_the_data(level: Level, scan: DataScan, refinement: Refinement) -> Level:
    """The level, refined until its vertices see the narrow features of the known data."""
    if refinement.strategy == "none":
        return level
    with level.setup.ledger.phase("refinement"):
        mesh = scan.resolved(level.mesh, CELLS_FOR_DATA).mesh
        if mesh is level.mesh or (finer := Level(level.setup, balanced(mesh))).state_dofs > refinement.max_dofs:
            return level
    record = RefinementRecord(
        step=0,
        estimator="data",
        reason="the mesh misses a narrow feature of the known data",
        eta=1.0,
        limit=OSCILLATION,
        state_dofs=finer.state_dofs,
        cells=reduced(level.comm, int(mesh.cell_set.size)),
        rebalanced=finer.mesh is not mesh,
    )
    level.setup.history.refinements.append(record)
    return finer


def first_iterate(level: Level) -> Iterate:
    """The start, with the prior fitted if that is asked for, or shifted if it is far off.

    Raises SolveError, or InputError if the readings cannot depend on the parameter.
    """
    setup = level.setup
    with setup.ledger.phase("state"):
        settled = _fit_prior(level) if isinstance(setup.problem.parameter.prior, str) else _shift_poor_prior(level)
    start = _solved_start(level, settled)
    if note := free_level_note(start.state):
        require_driven(start.state)
        setup.history.notes.append(note)
        for warning in free_level_warnings(start.state, ROUGH_BALANCE):
            setup.warn(warning)
    return start


def _fit_prior(level: Level) -> ConstantTrial:
    fit, first = ConstantFit(level, level.nodal(0.0)), 0.0
    if level.setup.problem.parameter.start is not None:
        start = level.start[~level.domain.fixed]
        first = float(np.divide(*reduced(level.comm, np.array([start.sum(), len(start)]))))
    try:
        trial = fit.at(first)
    except SolveError:
        if (solvable := fit.solvable()) is None:
            raise
        trial = solvable
    best = fit.best(trial, EXACT_FIT)
    level.setup.history.fitted_prior = best.constant
    vars(level).pop("prior", None)
    return best


def _shift_poor_prior(level: Level) -> ConstantTrial:
    """Returns the state at the prior that the run will use."""
    fit, differences = ConstantFit(level, level.prior), level.setup.problem.data.reference is not None
    try:
        given = fit.at(0.0)
    except SolveError:
        if differences or (solvable := fit.solvable()) is None:
            raise
        best = fit.best(solvable, ROUGH_FIT)
        shift_prior(level, best.constant, "The PDE cannot be solved at the prior")
        return best
    if given.misfit <= 2 * level.setup.loss.noise_level(len(given.residuals)):
        return given
    best = fit.best(given, ROUGH_FIT)
    if not _is_far(given, best):
        return given
    if differences:  # the prior defines what the differences mean, so it stays
        level.setup.warn(
            f"The reference readings ask for a prior that differs by {best.constant:+.3g}, and the differences are "
            'scaled wrongly without it. Correct the prior, or set parameter.prior = "fit".'
        )
        return given
    shift_prior(level, best.constant, "The prior is far from what the data ask for")
    return best


def _is_far(given: ConstantTrial, best: ConstantTrial) -> bool:
    if best.misfit > (1 - EXPLAINED) * given.misfit:
        return False
    slopes = sorted((given.sensitivity, best.sensitivity))
    remote = given.misfit > REMOTE**2 * best.misfit and len(given.residuals) >= ENOUGH_READINGS
    return slopes[1] >= NONLINEARITY * slopes[0] or (remote and _has_plain_background(given.state.level))


def _has_plain_background(level: Level) -> bool:
    """With l1 the prior is the exact background, and a given start says that the prior is meant as it is."""
    return level.setup.problem.penalty.kind != "l1" and level.setup.problem.parameter.start is None


def shift_prior(level: Level, constant: float, why: str) -> None:
    level.setup.history.prior_shift += constant
    vars(level).pop("prior", None)
    level.setup.warn(f"{why}, so {constant:.4g} was added to it. Add that to parameter.prior to start from there.")


def _solved_start(level: Level, at_prior: ConstantTrial) -> Iterate:
    guess = None if level.linear else at_prior.state.u
    if level.setup.problem.parameter.start is not None and largest(level.comm, level.start - level.prior):
        try:
            return Iterate(level, level.start, guess, persistent=True)
        except SolveError:
            level.setup.warn("The PDE cannot be solved at parameter.start, so the run starts from the prior.")
    return Iterate(level, level.prior, guess, persistent=True)
