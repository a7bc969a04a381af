"""What users must know when the PDE leaves a constant or a rigid motion of the state free."""

import numpy as np

from ..errors import InputError
from ..forward.null_modes import is_rotation
from ..forward.state import State
from ..forward.steady import SteadyState
from ..forward.transient import TransientState
from ..parallel import Array, largest, reduced

# The share of a load that may be out of balance. On a first mesh, quadrature alone can cause a tenth.
ROUGH_BALANCE, FINE_BALANCE = 0.2, 0.01

IMBALANCE = (
    "The load is out of balance, so this PDE has no solution as it stands. A uniform sink takes up the excess. "
    "If that is not meant, a boundary condition is missing, or the sources and fluxes do not add up to zero."
)
ARBITRARY_LEVEL = (
    "The readings depend on the level of the state, which the PDE leaves free, so the data must use the same level. "
    'Add a boundary value that fixes it, observe differences, or set data.offsets = "experiment" to fit the level.'
)


def steady_part(state: State) -> SteadyState:
    """In time, only the initial state can have a free level that the readings see."""
    steady = state.initial if isinstance(state, TransientState) else state
    assert isinstance(steady, SteadyState)
    return steady


def _free_states(state: SteadyState) -> list[int]:
    return [index for index in range(len(state.u)) if state.level.nullspace(index) is not None]


def free_level_note(state: SteadyState) -> str | None:
    level = state.level
    if not (free := _free_states(state)):
        return None
    rigid = any(is_rotation(mode, level.comm) for index in free for mode in level.nullspace(index).modes)  # type: ignore[union-attr]
    guessed = level.context.problem.model.guess is not None and not level.linear
    return (
        f"The PDE fixes the state only up to a {'rigid motion' if rigid else 'constant'}. "
        f"Its mean is held at {'that of the first guess' if guessed else 'zero'}."
    )


def free_level_warnings(state: SteadyState, tolerance: float) -> list[str]:
    """`tolerance` is the share of the load that may be out of balance."""
    level, unbalanced, arbitrary = state.level, False, False
    for index in _free_states(state):
        modes, equation = level.nullspace(index).modes, level.equations[index]  # type: ignore[union-attr]
        if equation.driven or level.context.plan.placed:
            points = level.observation.loads[[index]].toarray()[0]
            sink, load = equation.residual(state.q, state.u[index]) - points, _load(state, index) - points
            excess, total = reduced(level.comm, np.array([modes @ sink, np.abs(modes) @ np.abs(load)]))
            unbalanced |= bool(np.any((np.abs(excess) > tolerance * total.max()) & (total.max() > 0)))
        arbitrary |= not level.parameter.offsets and any(_is_observed(state, index, mode) for mode in modes)
    return [warning for warning, holds in ((IMBALANCE, unbalanced), (ARBITRARY_LEVEL, arbitrary)) if holds]


def require_driven(state: SteadyState) -> None:
    """Refuse a problem whose whole load goes into the sink, so that the state is flat whatever the parameter."""
    level = state.level
    if level.experiments.at_start or len(_free_states(state)) < len(state.u) or level.context.plan.loads.nnz:
        return
    for index, equation in enumerate(level.equations):
        load, flat = _load(state, index), equation.lifted(state.q, np.zeros_like(state.u[index]))
        left = level.nullspace(index).compatible(load)  # type: ignore[union-attr]
        coupling = sum(own.matrix.norm() for own in equation.parameter_jacobian(state.q, flat).matrices if own)
        if largest(level.comm, left) > 1e-9 * largest(level.comm, load) or coupling != 0:
            return
    raise InputError(
        "The readings cannot depend on the parameter. No boundary condition fixes the level of the state or lets the "
        "load out, so the state stays flat whatever the parameter is. Add the Dirichlet values, or a balanced load."
    )


def _load(state: SteadyState, index: int) -> Array:
    """The residual of the state's free modes alone, which is minus the load."""
    level, u = state.level, state.u[index]
    flat = u - level.nullspace(index).centred(u)  # type: ignore[union-attr]
    return level.equations[index].residual(
        state.q, flat if not level.linear else level.equations[index].lifted(state.q, 0 * u)
    )


def _is_observed(state: SteadyState, index: int, mode: Array) -> bool:
    """Whether the readings change when the state moves along the mode and still solves the PDE."""
    level, weights = state.level, state.level.context.plan.stacked([index])
    if level.linear:
        readings = weights @ reduced(level.comm, level.observation.functionals @ mode)
    else:  # a coefficient that depends on u passes the level on to differences
        change = np.zeros_like(state.u)
        change[index] = mode
        readings = level.observation(change - state.solve(state.apply(change)))
    return bool(np.abs(readings).max() > 1e-6 * abs(weights).max())
