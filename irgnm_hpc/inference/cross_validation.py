"""Whether a map predicts an experiment that it has not seen any better than a uniform parameter does.

The evidence believes the model of the noise. Where the residuals show an error of the model, that is not enough.
"""

import numpy as np

from ..forward.solution import solve_state
from ..iterates.constant_fit import ConstantTrial, best_constants
from ..iterates.iterate import Iterate
from ..iterates.priors import ROUGH_FIT, shift_directions
from ..parallel import Array
from ..step.laplace import LEFT_OUT, Laplace

FEWEST_EXPERIMENTS, MOST_FOLDS = 3, 6


def left_out_misfits(answer: Iterate, beta: float) -> tuple[float, float] | None:
    """The plain misfit of the linearised fits that each leave some experiments out, and that of the prior plus the best
    constants. None if the experiments are too few. Raises SolveError."""
    state, level, origins = answer.state, answer.level, answer.noise.origins
    experiments = [own for own in origins.of_kind("experiment") if own not in answer.noise.suspects]
    if len(experiments) < FEWEST_EXPERIMENTS or level.context.problem.data.reference is not None:
        return None
    prior, weights = answer.shared.prior, level.context.loss.curvature(state.residuals, 0 * state.residuals)
    precision, gradient, errors = prior.touching_precision(state.p), prior.gradient(state.p), 0 * state.residuals

    def residuals(laplace: Laplace) -> Array:
        return state.residuals + laplace.step(gradient, state.residuals, lambda _: 0.01 * answer.I3**0.5).image

    for fold in range(min(len(experiments), MOST_FOLDS)):
        readings, own = origins.readings(*experiments[fold::MOST_FOLDS]), weights.copy()
        own[readings] *= LEFT_OUT
        found = answer.linearisation.ask(own, precision, beta, residuals, statistical=True)
        errors[readings] = state.whitening.undone(found)[readings]
    start, directions = (
        solve_state(level, level.parameter.within_bounds(level.parameter.prior)),
        shift_directions(level),
    )
    uniform = best_constants(ConstantTrial(0.0, start, directions[0]), directions, ROUGH_FIT)[1]
    sound = np.delete(np.arange(len(errors)), list(level.context.loss.wild))
    misfits = np.sum(errors[sound] ** 2), np.sum(ConstantTrial(0.0, uniform, directions[0]).residuals[sound] ** 2)
    return level.comm.bcast(tuple(map(float, misfits)))
