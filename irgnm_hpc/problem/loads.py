"""Loads that act at a point."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, as_number, require_type, shown


@dataclass(frozen=True, eq=False)
class PointLoad:
    """`strength` times a Dirac delta, on the right-hand side of the PDE.

    Args:
        at: Its coordinates. It need not lie on a vertex.
        strength: A number, or in a time-dependent problem a function from the time t to a UFL expression. A state with
            several components takes a list, with one of those for each.
    """

    at: Sequence[float]
    strength: Any = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.at, list | tuple | np.ndarray) or np.ndim(np.array(self.at, dtype=object)) != 1:
            raise InputError(f"A point load's at must be a list of coordinates, not {shown(self.at)}.")
        object.__setattr__(self, "at", tuple(_finite("A point load's coordinate", own) for own in self.at))
        listed = isinstance(self.strength, list | tuple) or (
            isinstance(self.strength, np.ndarray) and self.strength.ndim > 0
        )
        strengths = tuple(map(_strength, self.strength if listed else [self.strength]))
        object.__setattr__(self, "strength", strengths if listed else strengths[0])

    @property
    def strengths(self) -> tuple[Any, ...]:
        """By component."""
        return self.strength if isinstance(self.strength, tuple) else (self.strength,)


def _finite(key: str, value: Any) -> float:
    if not np.isfinite(number := float(as_number(key, value))):
        raise InputError(f"{key} must be finite, not {number}.")
    return number


def _strength(value: Any) -> Any:
    function = callable(value) and not isinstance(value, ufl.core.expr.Expr)
    return value if function else _finite("A point load's strength", value)


def as_loads(given: Any) -> tuple[PointLoad, ...] | None:
    if given is None:
        return None
    loads = [given] if isinstance(given, PointLoad) else given
    require_type("loads", loads, Iterable, "a list of PointLoad")
    for load in (loads := tuple(loads)):
        require_type("Each of the loads", load, PointLoad, "a PointLoad(at, strength)")
    return loads
