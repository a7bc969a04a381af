"""Solving a level's PDE, of whichever kind it is."""

from ..parallel import Array
from .level import Level
from .state import State
from .steady import SteadyState
from .transient import TransientState


def solve_state(level: Level, q: Array, guess: Array | None = None, *, persistent: bool = False) -> State:
    """As `State.solved`, with readings that are finite. In time, the state's own level may have shorter steps."""
    level.context.ledger.safe_point(level.comm)
    kind: type[State] = TransientState if level.evolves else SteadyState
    return kind.solved(level, q, guess, persistent=persistent).observable()
