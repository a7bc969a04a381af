"""The failures that callers tell apart."""

from collections.abc import Sequence


class InputError(ValueError):
    """The input is wrong. Raised on every rank alike, with a message that names the place and the cure."""


class SolveError(RuntimeError):
    """A PDE or a linear system could not be solved. Raised on every rank alike."""


def require_one_of(key: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")


def require_positive(key: str, value: float | None) -> None:
    """None stands for a default."""
    if value is not None and not 0 < value < float("inf"):
        raise InputError(f"{key} must be positive, not {value}.")
