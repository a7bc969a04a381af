"""The priors that a run will use: fitted where that is asked for, and shifted by a constant where they are far off."""

import numpy as np
from mpi4py import MPI

from ..errors import SolveError
from ..forward.level import Level
from ..forward.solution import solve_state
from ..forward.state import State
from ..forward.unknowns import ModelUnknown, Numbers
from ..method.history import OFFSETS, UNNAMED
from ..parallel import Array, reduced
from .constant_fit import ConstantFit, ConstantTrial, best_constants, raw_residuals

# A prior is shifted if one constant explains this share of its misfit, and the map's slope there differs by this
# factor: Gauss-Newton steps, which are drawn towards the prior, cannot bridge an order of magnitude safely.
EXPLAINED, NONLINEARITY = 0.8, 10.0
BLIND = 30.0  # if the slope there is this much steeper than at the prior, explaining a fifth is enough
# Whatever the slope, it is shifted if it is this much further from the data than a constant is, by enough readings.
REMOTE, ENOUGH_READINGS = 30.0, 10
ROUGH_FIT, EXACT_FIT = 1e-2, 1e-10  # shares of the misfit that the search for a constant may leave


def settled_priors(level: Level) -> tuple[Level, State]:
    """The level with those priors, and a state near them. Raises SolveError."""
    parts, data = level.parameter.in_model, level.context.problem.data
    directions, to_fit = shift_directions(level), np.array([_is_fitted(part) for part in parts])
    first = np.array([_first_constant(part) if _is_fitted(part) else 0.0 for part in parts])
    moved, given = _solvable(level, level.parameter.prior + first @ directions, to_fit | (data.reference is None))
    unsolvable, stated = moved[~to_fit].any(), level.context.problem.states_prior
    if not (to_fit.any() or unsolvable):
        if stated or (data.noise_is_known and given.misfit <= 2 * level.context.loss.noise_level(len(data))):
            return _with_offsets(level, given.state)
    constants, best = best_constants(given, directions, EXACT_FIT if to_fit.any() else ROUGH_FIT)
    constants += first + moved + _clipping(level) * ~to_fit * (moved == 0)
    for part, constant in zip(parts, constants, strict=True):
        if _is_fitted(part):
            level = level.in_context(level.context.having_found(part.name, fitted_prior=float(constant)))
    trials = ([ConstantTrial(0.0, state, own) for state in (given.state, best)] for own in directions[~to_fit])
    if unsolvable:
        level = with_shifted_priors(level, constants * ~to_fit, "The PDE cannot be solved at the prior")
    elif stated or not any(_is_far(*pair) for pair in trials):
        best = best if to_fit.all() else solve_state(level, level.parameter.prior) if to_fit.any() else given.state
    elif data.reference is None:
        level = with_shifted_priors(level, constants * ~to_fit, "The prior is far from what the data ask for")
    else:  # the prior defines what the differences mean, so it stays
        best = given.state
        for part, constant in zip(parts, constants * ~to_fit, strict=True):
            if constant:
                level.context.ledger.warn(
                    f"The reference readings ask for a prior that differs by {constant:+.3g}, and the differences are "
                    f'scaled wrongly without it. Correct the prior, or set {part.key}.prior = "fit".'
                )
    return _with_offsets(level, best)


def shift_directions(level: Level) -> Array:
    """For each of the model's parameters, the change of q that adds 1 to its prior."""
    parameter = level.parameter
    return np.array([parameter.only(part, ~part.held | _is_fitted(part)) for part in parameter.in_model])


def with_shifted_priors(level: Level, constants: Array, why: str) -> Level:
    context = level.context
    for part, constant in zip(level.parameter.in_model, constants, strict=True):
        if constant and not isinstance(part, Numbers):  # whose prior is only a start
            prior = "it" if part.name == UNNAMED else f"that of {part.name}"
            context.ledger.warn(
                f"{why}, so {constant:.4g} was added to {prior}. Add that to {part.key}.prior to start from there."
            )
        if constant:
            context = context.having_found(
                part.name, prior_shift=context.found_for(part.name).prior_shift + float(constant)
            )
    return level.in_context(context)


def _is_fitted(part: ModelUnknown) -> bool:
    return isinstance(part.stated.prior, str) and part.context.found_for(part.name).fitted_prior is None


def _first_constant(part: ModelUnknown) -> float:
    start = part.start[~part.fixed]
    mean = np.divide(*reduced(part.comm, np.array([start.sum(), len(start)])))
    return float(np.clip(mean, part.stated.lower, part.stated.upper) if part.stated.bounded else mean)


def _clipping(level: Level) -> Array:
    """For each parameter, the least constant that brings any of its prior within the bounds."""
    outside = level.parameter.within_bounds(level.parameter.prior) - level.parameter.prior
    ranges = [
        reduced(level.comm, np.array([own.max(initial=-np.inf), -own.min(initial=np.inf)]), MPI.MAX)
        for own in (outside[part.place] for part in level.parameter.in_model)
    ]
    return np.array([np.clip(0, -lowest, highest) for highest, lowest in ranges])


def _solvable(level: Level, q: Array, movable: Array) -> tuple[Array, ConstantTrial]:
    """The state at q. Failing that, at any shift of one of the `movable` parameters, or of them all."""
    directions = shift_directions(level)
    try:
        state = solve_state(level, level.parameter.within_bounds(q))
        return np.zeros(len(directions)), ConstantTrial(0.0, state, directions[0])
    except SolveError:
        choices = [*np.eye(len(directions))[movable], *([1.0 * movable] if movable.sum() > 1 else [])]
        for weights in choices:
            if (found := ConstantFit(level, q, weights @ directions).solvable()) is not None:
                return found.constant * weights, found
        raise


def _is_far(given: ConstantTrial, best: ConstantTrial) -> bool:
    if best.misfit > (1 - EXPLAINED) * given.misfit:
        return best.misfit < EXPLAINED * given.misfit and best.sensitivity >= BLIND * given.sensitivity
    level = given.state.level
    if not (level.linear or level.parameter.functions):  # a number's prior is only a start, and steps are dear here
        return True
    slopes = sorted((given.sensitivity, best.sensitivity))
    remote = given.misfit > REMOTE**2 * best.misfit and len(given.residuals) >= ENOUGH_READINGS
    return slopes[1] >= NONLINEARITY * slopes[0] or (remote and _has_plain_background(level))


def _has_plain_background(level: Level) -> bool:
    """With l1 the prior is the exact background, and a given start says that the prior is meant as it is."""
    problem = level.context.problem
    sparse = any("l1" in penalty.kinds for penalty in problem.penalties)
    return not sparse and all(own.start is None for own in problem.unknowns.values())


def _with_offsets(level: Level, state: State) -> tuple[Level, State]:
    if (offsets := level.parameter.offsets) is None:
        return level, state
    best = -offsets.best_for(raw_residuals(state), state.reading_slope)
    return level.in_context(level.context.having_found(OFFSETS, fitted_prior=best.tolist())), state
