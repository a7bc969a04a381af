"""The constant parameter that fits the data best, or the reference where there is one."""

import numpy as np

from ..errors import SolveError
from .barrier import within_bounds
from .level import Level
from .state import State, solve_state


def best_constant(level: Level) -> float:
    """Gauss-Newton in one unknown. The start may be off by many orders of magnitude, hence the many halvings."""
    data, loss = level.setup.problem.data, level.setup.loss
    wanted, ones = data.values if data.reference is None else data.reference, np.ones(len(level.prior))

    def attempt(constant: float) -> tuple[float, State | None]:
        try:
            state = solve_state(level, constant * ones)
        except SolveError:
            return np.inf, None
        with np.errstate(over="ignore"):
            return loss.value((state.prediction - wanted) / data.sigma), state

    constant = float(within_bounds(level, np.zeros(1))[0])
    state = solve_state(level, constant * ones)
    for _ in range(100):
        residuals, change = (state.prediction - wanted) / data.sigma, state.observe(state.linearised(ones))
        misfit, slope = loss.value(residuals), loss.gradient(residuals) @ change
        step = -slope / (loss.curvature(residuals, 0 * residuals) @ change**2 or np.inf)
        step = float(within_bounds(level, np.array([constant + step]))[0]) - constant
        if -slope * step <= 1e-10 * misfit:
            break
        for _ in range(200):
            value, trial = attempt(constant + step)
            if trial is not None and value < misfit:
                constant, state = constant + step, trial
                break
            step /= 2
        else:
            break
    return constant
