"""The failures that callers tell apart, and the checks of single arguments."""

import math
import reprlib
from collections.abc import Sequence
from contextlib import suppress
from numbers import Complex, Integral, Real
from typing import Any

SPLIT_COMPLEX = (
    "Give each reading as two real ones: its real and imaginary parts, as two components of the state, or its "
    "amplitude and phase, as two quantities. The manual's page on quantities shows both."
)


class InputError(ValueError):
    """The input is wrong. Raised on every rank alike, with a message that names the place and the cure."""


class SolveError(RuntimeError):
    """A PDE or a linear system could not be solved. Raised on every rank alike."""


class Interrupted(Exception):  # noqa: N818
    """The run was asked to stop, and has come to a safe point. Raised on every rank alike."""


class OwnWarning(UserWarning):
    """Something that the user should know. The command prints these, and ignores the libraries' warnings."""


def shown(value: Any) -> str:
    """A value in a message: itself if it is plain, and else its type."""
    if value is None or isinstance(value, str | Complex | list | tuple | dict):
        return reprlib.repr(value)
    if shape := getattr(value, "ufl_shape", None) or getattr(value, "shape", None):
        return f"a value of type {type(value).__name__} and shape {shape}"
    return f"the class {value.__name__}" if isinstance(value, type) else f"a value of type {type(value).__name__}"


def require_type(key: str, value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {wanted}, not {shown(value)}.")


def require_one_of(key: str, value: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}, not {shown(value)}.")


def require_positive(key: str, value: float | None) -> None:
    """None stands for a default."""
    if value is not None and not 0 < as_number(key, value) < math.inf:
        raise InputError(f"{key} must be positive, not {value}.")


def as_number(key: str, value: Any) -> float:
    """Python's own number for one of NumPy's, or for a scalar Constant."""
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    if not isinstance(value, str | bytes | bool) and not getattr(value, "ufl_shape", ()):
        with suppress(Exception):  # UFL has many ways to say that an expression is no number
            return float(value)
    raise InputError(f"{key} must be a number, not {shown(value)}.")


def as_whole(key: str, value: Any, least: int = 0) -> int:
    number = as_number(key, value)
    if number % 1 != 0:
        raise InputError(f"{key} must be a whole number, not {number}.")
    if number < least:
        raise InputError(f"{key} must be at least {least}, not {number}.")
    return int(number)


def settle_numbers(settings: Any, table: str, *, required: Sequence[str] = (), optional: Sequence[str] = ()) -> None:
    """Make these fields of a frozen dataclass plain numbers. The `optional` ones may be None."""
    for name in (*required, *(name for name in optional if getattr(settings, name) is not None)):
        object.__setattr__(settings, name, as_number(f"{table}.{name}", getattr(settings, name)))
