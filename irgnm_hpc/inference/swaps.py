"""Neighbouring electrodes whose cables were swapped.

Once one of them is set aside, the other merely seems a little out of place, and the parameter can explain that. So the
swap itself is tried, by solving the PDE for the other wiring.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..checks.problem import first_level
from ..errors import InputError, SolveError
from ..forward.ledger import Ledger
from ..forward.level import Level
from ..forward.solution import solve_state
from ..iterates.iterate import Iterate
from ..method.history import History
from ..problem.data import Data, Electrodes

EXPLAINS = 0.25  # of the misfit of the suspect's readings: the most that a swap may leave


def swapped_with(iterate: Iterate, suspect: int) -> int | None:
    """The origin that was swapped with this one, if any. The iterate is the fit without the suspect's readings."""
    level, origins = iterate.level, iterate.noise.origins
    problem, readings, found = level.context.problem, origins.readings(suspect), None
    least = EXPLAINS * np.sum(iterate.state.plain_residuals[readings] ** 2)
    for other in origins.neighbouring_electrodes(suspect):
        with suppress(InputError, SolveError):
            data = _rewired(problem.data, origins.own_number(suspect), origins.own_number(other))
            first = first_level(replace(problem, data=data), level.context.solver, Ledger(History()))
            rewired = Level(replace(first.context, found=level.context.found), level.mesh, level.times)
            if (left := np.sum(solve_state(rewired, iterate.state.q).plain_residuals[readings] ** 2)) < least:
                found, least = other, left
    return found


def _rewired(data: Data, one: int, other: int) -> Data:
    def swapped(group: Electrodes) -> Electrodes:
        abmn = np.select([group.abmn == one, group.abmn == other], [other, one], group.abmn)
        return Electrodes(*abmn.T, current=group.current, positions=group.positions)

    groups = [swapped(own) if isinstance(own, Electrodes) else own for own in data.groups]
    return replace(data, sensors=groups, correlation="none", covariance=None)
