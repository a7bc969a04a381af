"""Solving a level's PDE, of whichever kind it is."""

from ..parallel import Array
from .level import Level
from .state import State
from .steady import SteadyState
from .transient import TransientState


def solve_state(level: Level, q: Array, guess: Array | None = None, *, persistent: bool = False) -> State:
    """As `State.solved`, with readings that are finite."""
    kind: type[State] = TransientState if level.evolves else SteadyState
    return kind.solved(level, q, guess, persistent=persistent).observable()
