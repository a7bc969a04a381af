"""Whether Gaussian error bars can be believed: the PDE is solved at points that the posterior holds plausible."""

import numpy as np

from ..errors import SolveError
from ..forward.solution import solve_state
from ..parallel import Array
from .iterate import Iterate

BENT = 0.5  # of the spread of the draws: what the linearisation leaves out may move an estimate by this much
WARNING = (
    "The readings are far from linear in {} within the error bars, so those should not be believed. More precise "
    "readings, a logarithm for a positive quantity, or bounds may help."
)


def remainders(answer: Iterate, draws: Array) -> Array | None:
    """For each change of q, what the linearisation leaves out of the residuals. None if the PDE has no solution."""
    state, level = answer.state, answer.level
    points = level.parameter.within_bounds(state.q + draws)
    try:
        with np.errstate(all="ignore"):
            exact = np.array([solve_state(level, q, state.u).residuals for q in points])
    except SolveError:
        return None
    return exact - state.residuals - answer.linearisation.jacobian(points - state.q)
