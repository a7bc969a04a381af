"""Where a run starts: on a mesh that sees the known data, from a prior that is of the right order of magnitude."""

import numpy as np

from ..adaptivity.control import Demand, Exhausted, MeshControl
from ..adaptivity.enrichment import Estimate
from ..adaptivity.following import following_the_state
from ..adaptivity.scanning import OSCILLATION, DataScan
from ..checks.free_level import ROUGH_BALANCE, free_level_note, free_level_warnings, require_driven, steady_part
from ..errors import SolveError
from ..forward.level import Level
from ..forward.state import State
from ..method.history import History
from ..parallel import largest
from .iterate import Discretisation, Iterate
from .priors import settled_priors
from .units import with_units

CELLS_FOR_DATA = 4000  # that the first mesh may gain; what is left is for the final check to find


def seeing_the_data(level: Level, scan: DataScan, meshes: MeshControl, history: History) -> Level:
    """The level, refined until its vertices see the narrow features of the known data, and cut along their jumps."""
    with level.context.ledger.phase("refinement"):
        if meshes.settings.strategy == "none":
            return level
        if level.times:
            level, records = following_the_state(level, meshes)
            history.refinements += records
        if (mesh := scan.following_jumps(scan.resolved(level.mesh, CELLS_FOR_DATA).mesh)) is level.mesh:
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
        level, at_prior = settled_priors(level)
    start = _solved_start(level, at_prior)
    if note := free_level_note(steady := steady_part(start.state)):
        require_driven(steady)
        context.ledger.note(note)
        for warning in free_level_warnings(steady, ROUGH_BALANCE):
            context.ledger.warn(warning)
    return with_units(start)


def _solved_start(level: Level, at_prior: State) -> Iterate:
    guess = None if level.linear else at_prior.u
    if largest(level.comm, level.parameter.start - level.parameter.prior):
        try:
            return Iterate(Discretisation(level), level.parameter.start, guess, persistent=True)
        except SolveError:
            level.context.ledger.warn("The PDE cannot be solved at parameter.start, so the run starts from the prior.")
    same = at_prior.level is level and not largest(level.comm, at_prior.q - level.parameter.prior)
    return Iterate(
        Discretisation(level), level.parameter.prior, guess, persistent=True, solved=at_prior if same else None
    )
