"""What counts as a large change of each of several unknowns, so that their units do not matter.

That is the change which would move the readings by their own size, or, if it is less, the one over which the map's
slope changes. For the logarithm of a coefficient both are about 1; for a coefficient itself, they are about its value.
"""

from contextlib import suppress

import numpy as np

from ..errors import SolveError
from ..forward.solution import solve_state
from ..forward.state import State
from ..parallel import Array, largest
from ..step.prior import h1_precision
from .constant_fit import less_offsets
from .iterate import Iterate

PROBE = 0.01  # of the first of those changes: the step from which the second is found
NEARLY_LINEAR = 0.1  # a probe is shortened until its remainder is at most this share of its effect
CONFIRMING = 0.71, 0.37  # of that probe. Rounding in a matrix grows with its entries, and one may match by chance.


def with_units(iterate: Iterate) -> Iterate:
    """Itself, unless a scale is found that was missing. That waits until the readings depend on the unknown."""
    level, state = iterate.level, iterate.state
    missing = [part for part in level.parameter.parts if part.scale is None]
    if len(level.parameter.parts) == 1 or not missing:
        return iterate
    context, data = level.context, level.context.problem.data
    with context.ledger.phase("step"):
        # The residuals may be all but orthogonal to what an unknown does, so they get a random part.
        weights = state.residuals + (np.std(state.residuals) or 1.0) * np.random.default_rng(0).standard_normal(
            len(data)
        )
        directions = h1_precision(level).solve(state.adjoint(weights))
        for part in missing:
            size = largest(level.comm, own := directions[part.place])
            if size and (scale := scale_along(state, level.parameter.only(part, own / size), signal_size(state))):
                context = context.having_found(part.name, scale=scale)
    return iterate if context is level.context else iterate.in_context(context)


def signal_size(state: State) -> float:
    """Of the readings, in units of sigma."""
    data = state.level.context.problem.data
    sizes = (np.linalg.norm(less_offsets(state, own / data.sigma)) for own in (data.values, state.prediction))
    return float(max(sizes)) or 1.0


def scale_along(state: State, direction: Array, signal: float) -> float | None:
    """None if no change of any size does what the derivative says, which is then rounding noise."""
    change = state.derivative(direction)
    slope = float(np.linalg.norm(change))

    def remainder(probe: float) -> float:
        moved = solve_state(state.level, state.q + probe * direction, state.u).residuals - state.residuals
        return float(np.linalg.norm(moved - probe * change)) / (probe * slope)

    for probe in PROBE * signal / slope / 10.0 ** np.arange(20) if slope else ():
        with suppress(SolveError), np.errstate(all="ignore"):
            share = remainder(probe)
            if share <= NEARLY_LINEAR and all(remainder(part * probe) <= NEARLY_LINEAR for part in CONFIRMING):
                return float(min(signal / slope, probe / (2 * share or 1e-300)))
    return None
