"""The sizes of beta and of the penalty's smoothing that suit a problem, whatever its units."""

from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..forward.state import State
from ..parallel import dot, largest
from ..step.regulariser import Regulariser, h1_metric

SMOOTHING_SHARE = 0.05  # of the size of a first guess at p: small beside an edge, and large enough for Newton's method


class Insensitive(SolveError):
    """No change of the parameter changes the misfit, to first order."""


@dataclass(frozen=True)
class Scales:
    beta: float  # below it a step stays near the prior
    smoothing: float | None  # None for a smooth penalty


def find_scales(state: State) -> Scales:
    """Both come from an exact line search along the misfit's gradient in H1.

    That step has the units of p, and at the returned beta its penalty equals its gain.
    """
    level, loss, penalty = state.level, state.level.context.loss, state.level.context.problem.penalty
    residuals = state.residuals if state.residuals.any() else np.ones(len(state.residuals))
    slope = loss.gradient(residuals)
    gradient = state.adjoint(slope)
    direction = h1_metric(level).solve(gradient)
    curvature = float(loss.curvature(residuals, 0 * slope) @ state.derivative(direction) ** 2)
    if not curvature > 0:
        raise Insensitive
    descent = dot(level.comm, gradient, direction)
    step = -descent / curvature * direction
    smoothing = penalty.smoothing or SMOOTHING_SHARE * largest(level.comm, step) if penalty.nonsmooth else None
    regulariser = Regulariser(level, penalty, smoothing)
    cost = regulariser.value(step) - regulariser.value(0 * step)
    if not cost > 0:
        raise SolveError("the penalty does not grow away from p = 0")
    return Scales(cost / (descent**2 / curvature / 2), smoothing)
