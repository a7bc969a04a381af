"""Functions of one variable, as series and laws are: stated ones as numbers, and splines as UFL expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..errors import InputError, shown
from ..method.spline import Knots, Spline
from ..parallel import Array
from .known_data import KnownTerm, is_known
from .symbols import Clock

ARGUMENTS = {"series": "t", "law": "u"}  # by kind: what formulas and tables call the variable


class Curve(Spline):
    """A series or a law that a run has found. Called with numbers it gives numbers, and with UFL an expression."""

    def __call__(self, argument: Any) -> Any:
        if not isinstance(argument, ufl.core.expr.Expr):
            return self.at(argument)
        return _in_powers(self.knots, (self.knots.to_powers @ self.coefficients).tolist(), argument)


def _in_powers(knots: Knots, factors: Sequence[Any], argument: Any) -> Any:
    """The spline of a UFL scalar, by the factors of its truncated powers."""
    low, span = float(knots.places[0]), knots.span
    share = ufl.min_value(ufl.max_value((argument - low) / span, 0.0), 1.0)
    beyond = [ufl.max_value(share - float(place - low) / span, 0.0) for place in knots.places[1:-1]]
    powers = [1.0, share, *(own**2 for own in (share, *beyond))]
    terms = [factor * power for factor, power in zip(factors, powers, strict=True)]
    while len(terms) > 1:  # in pairs, since UFL recurses as deep as an expression is
        terms = [sum(terms[first : first + 2]) for first in range(0, len(terms), 2)]
    return terms[0]


def values_of(function: Any, points: Array) -> Array:
    """A number, or a function from one UFL scalar to another, at the points."""
    if isinstance(function, Spline):
        return function.at(points)
    variable = Clock(float(points[0]))
    value = ufl.as_ufl(function(variable) if callable(function) else function)
    if value.ufl_shape or not is_known(value) or ufl.domain.extract_domains(value):
        raise InputError("The value of a series or a law must be a number, or scalar arithmetic in its one variable.")
    return KnownTerm(expand_derivatives(value), variable).exactly_at(np.empty((len(points), 0)), points).astype(float)


def as_argument(value: Any, law: str) -> Any:
    if isinstance(value, int | float) or (isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape):
        return ufl.as_ufl(value)
    given = f"of the shape {value.ufl_shape}" if isinstance(value, ufl.core.expr.Expr) else shown(value)
    raise InputError(f"The law {law} takes one scalar, such as u or u[0], and not something {given}.")
