"""Look-ups in a UFL expression: the entry of a vector that belongs to the interval in which a scalar lies.

UFL has no such operator. One is written as `conditional(scalar < marker, vector[offset], 0)`, which has the right
derivatives: none by the scalar, and the same look-up by the vector. NumPy then finds the entry by a search, so a spline
costs the same however many knots it has. For a compiled kernel it is `spelt_out`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..method.spline import Knots
from ..parallel import Array


class Table(fd.Function):
    """A vector that is the same everywhere. Whoever sets it also sets its `entries`, on every rank."""

    entries: Array


def spline(knots: Knots, coefficients: Table, argument: Any) -> Any:
    """As `Spline.at`, for a UFL scalar."""
    marker = fd.Constant(1e300)
    marker.knots = knots

    def piece(vector: Any, offset: int = 0) -> Any:
        return ufl.conditional(ufl.lt(argument, marker), vector[offset], 0.0)

    def known(entries: Array) -> Any:
        vector = fd.Constant(entries)
        vector.entries = entries
        return piece(vector)

    x = ufl.min_value(ufl.max_value(argument, float(knots.places[0])), float(knots.places[-1]))
    first, middle, last = (piece(coefficients, offset) for offset in range(3))
    falling, _, rising = map(known, knots.local_basis(knots.with_middles[1::2], 2)[1] / 2)
    after, before = x - known(knots.places[:-1]), known(knots.places[1:]) - x
    return middle + (first - middle) * (falling * before * before) + (last - middle) * (rising * after * after)


class LookUp(NamedTuple):
    """`vector` is None for the gradient of one, which vanishes."""

    knots: Knots
    argument: Any
    vector: Any
    offset: int

    @classmethod
    def of(cls, node: Any) -> "LookUp | None":
        if not isinstance(node, classes.Conditional):
            return None
        condition, entry, _ = node.ufl_operands
        if (knots := getattr(condition.ufl_operands[-1], "knots", None)) is None:
            return None
        if not isinstance(entry, classes.Indexed) or len(entry.ufl_operands[1]) > 1:
            return cls(knots, condition.ufl_operands[0], None, 0)
        return cls(knots, condition.ufl_operands[0], entry.ufl_operands[0], int(entry.ufl_operands[1][0]))


@dataclass(frozen=True)
class Entry:
    """The NumPy operation of a look-up in a `Table`, or in a Constant that has `entries` too."""

    vector: Any
    offset: int

    def __call__(self, intervals: Array) -> Array:
        return self.vector.entries[self.offset :][intervals]


class _SpellingOut(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, *operands: Any) -> Any:
        found = LookUp.of(node := self.reuse_if_untouched(node, *operands))
        if found is None or found.vector is None:
            return node

        def search(first: int, end: int) -> Any:
            if (middle := (first + end) // 2) == first:
                return found.vector[first + found.offset]
            below = ufl.lt(found.argument, float(found.knots.places[middle]))
            return ufl.conditional(below, search(first, middle), search(middle, end))

        return search(0, len(found.knots))


def spelt_out(form: Any) -> Any:
    """A form or an expression, with each look-up as a tree of comparisons."""
    if not isinstance(form, ufl.Form | classes.Expr) or not has_look_ups(form):
        return form
    return map_integrands(lambda integrand: map_expr_dag(_SpellingOut(), integrand), form)


def has_look_ups(form: Any) -> bool:
    return any(hasattr(own, "knots") for own in ufl.algorithms.analysis.extract_type(form, fd.Constant))
