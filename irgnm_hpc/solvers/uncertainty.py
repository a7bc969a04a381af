"""What the data inform: the spectrum at the answer, and the Laplace approximation's variance of local averages."""

from typing import Any

from .preconditioner import Preconditioner
from .state import State


def analyse(
    state: State, preconditioner: Preconditioner, beta: float | None, std: bool, width: float | None
) -> dict[str, Any]:
    return {}
