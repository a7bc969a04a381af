"""The sizes of beta and of the penalty's smoothing that suit a problem, whatever its units."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..errors import SolveError
from ..forward.state import State
from ..parallel import Array, dot, largest
from ..step.prior import Prior, h1_precision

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
    level, problem = state.level, state.level.context.problem
    residuals = state.residuals if state.residuals.any() else np.ones(len(state.residuals))
    gradient = state.adjoint(level.context.loss.gradient(residuals))
    direction = h1_precision(level).solve(gradient)
    step, gain = _line_search(state, residuals, gradient, direction)
    smoothing = None
    if problem.nonsmooth_penalty and len(level.parameter.parts) == 1:
        smoothing = problem.penalties[0].smoothing or SMOOTHING_SHARE * largest(level.comm, step)
    elif problem.nonsmooth_penalty:  # that step is mostly in the numbers, and says little of the fields
        of_fields = sum(level.parameter.only(part, direction[part.place]) for part in level.parameter.functions)
        smoothing = SMOOTHING_SHARE
        with suppress(Insensitive):
            own = _line_search(state, residuals, gradient, of_fields)[0] / level.parameter.units  # type: ignore[arg-type]
            smoothing *= min(largest(level.comm, own), 1.0)
    prior = Prior(level, smoothing)
    cost = prior.value(step) - prior.value(0 * step)
    if not cost > 0:
        raise SolveError("the penalty does not grow away from p = 0")
    return Scales(cost / gain, smoothing)


def _line_search(state: State, residuals: Array, gradient: Array, direction: Array) -> tuple[Array, float]:
    """The best step along the direction, and its gain."""
    curvature = float(state.level.context.loss.curvature(residuals, 0 * residuals) @ state.derivative(direction) ** 2)
    if not curvature > 0:
        raise Insensitive
    descent = dot(state.level.comm, gradient, direction)
    return -descent / curvature * direction, descent**2 / curvature / 2
