"""Whether Gaussian error bars can be believed: the PDE is solved at points that the posterior holds plausible."""

from collections.abc import Callable

import numpy as np

from ..errors import SolveError
from ..forward.solution import solve_state
from ..iterates.iterate import Iterate
from ..parallel import Array, reduced
from ..step.laplace import Laplace
from ..step.prior import Prior
from ..step.uncertainty import LocalAverage, Request, default_width

DRAWS = 4
BENT = 0.5  # of the size of the draws: what the linearisation leaves out may move an estimate by this much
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


def bent_fields(answer: Iterate, prior: Prior, request: Request) -> list[str]:
    """Those fields whose local averages would move by too much, if a draw's remainder were fitted as noise is."""
    state, level = answer.state, answer.level
    if not level.parameter.fields:
        return []
    weights = level.context.loss.curvature(state.residuals)

    def ask(question: Callable[[Laplace], Array]) -> Array:
        return answer.linearisation.ask(weights, prior.precision(state.p), request.beta, question, statistical=True)

    draws, bent = request.variance**0.5 * ask(lambda laplace: laplace.samples(prior, DRAWS)), []
    if (left := remainders(answer, draws)) is None:
        return [part.name for part in level.parameter.fields]
    shifts = ask(lambda laplace: laplace.responses(0 * draws, weights * left)[0])
    for part in level.parameter.fields:
        average = LocalAverage(level, part, request.width or default_width(level))
        moved, spread = (np.sum(average(own[:, part.place])[:, ~part.fixed] ** 2, axis=0) for own in (shifts, draws))
        beyond, count = reduced(level.comm, np.array([np.count_nonzero(moved > BENT**2 * spread), len(moved)]))
        bent += [part.name] if beyond > count / 2 else []
    return bent
