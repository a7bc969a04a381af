"""An unknown inside a comparison. UFL differentiates the two branches and not the switch between them, which is right
only if the integrand does not jump there. That is tested at points, with random numbers for all that is not known."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal
from ufl.utils.stacks import StackDict

from ..errors import InputError
from ..forward.equation import Equation
from ..forward.forms import Variables
from ..forward.level import Level
from ..forward.unknowns import FieldUnknown
from ..problem.fields import bounding_box
from ..problem.symbols import Signal, follows

TRIALS = 12  # since another comparison may hide the jump at some points
SEARCHED = np.sort(np.outer([-1, 1], np.geomspace(1e-2, 1e14, 33)).ravel())  # for where a comparison switches
ORDERINGS = classes.LT | classes.LE | classes.GT | classes.GE
CURE = (
    "Make the switch smooth: in place of conditional(a < b, one, other), write other + (one - other) * "
    "(1 + tanh((b - a) / width)) / 2, with a width that is small beside what the data can resolve."
)


def check_comparisons(level: Level) -> Iterator[str]:
    """A comparison of unknowns with plain numbers may be a guard that the answer never meets, and is let through."""
    problem, numbers = level.context.problem, range(len(level.context.problem.experiments))
    kinds = [level.experiments, level.experiments.initial] if level.evolves else [level.experiments]
    equations = [(own.variables, own.equation(number)) for own in kinds for number in numbers]
    for index, part in enumerate(level.parameter.in_model):
        name = f"q.{part.name}" if problem.parameters else "q"
        cause = f"{name} stands in a comparison at which the model jumps, and the derivative leaves that jump out"
        for x, equation in equations:
            for comparison in _jumps(level, x, equation, x.q[index]):
                unused = all(own.parameter_forms[index].empty() for _, own in equations)
                if unused or _moves(comparison, x):
                    raise InputError(f"The parameter {cause}, so the steps and the error bars would be wrong. {CURE}")
                if isinstance(part, FieldUnknown):
                    yield f"The parameter {cause}. That is harmless only if it stays on one side. {CURE}"


def _moves(comparison: Any, x: Variables) -> bool:
    """Whether the switch depends on the place, the time or the state too."""
    others = set(extract_coefficients(comparison)) - set(x.q) or extract_type(comparison, classes.GeometricQuantity)
    return bool(others) or any(follows(node, x.t) for node in unique_pre_traversal(comparison))


def _jumps(level: Level, x: Variables, equation: Equation, unknown: Any) -> Iterator[Any]:
    for integrand in (integral.integrand() for integral in equation.form.integrals()):
        for node in unique_pre_traversal(integrand):
            if isinstance(node, ORDERINGS) and unknown in extract_coefficients(node):
                points = _Points(level, x, unknown)
                gap, value = points.function(node.ufl_operands[0] - node.ufl_operands[1]), points.function(integrand)
                if level.comm.bcast(any(_jumps_at_root(gap, value) for _ in points.draws())):
                    yield node


def _jumps_at_root(gap: Callable[[float], float], value: Callable[[float], float]) -> bool:
    signs = np.sign([gap(own) for own in SEARCHED])
    for first in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        low, high = SEARCHED[first : first + 2]
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if np.sign(gap(middle)) == signs[first] else (low, middle)
        near, far = (abs(value(high + step * abs(high)) - value(low - step * abs(low))) for step in (1e-14, 1e-11))
        if near > max(far / 2, 1e-14 * abs(value(low))):  # a jump does not shrink with the distance
            return True
    return False


class _Points:
    """Values for all fields and their derivatives at one point, along a line on which only the unknown changes."""

    def __init__(self, level: Level, x: Variables, unknown: Any) -> None:
        self._level, self._t, self._q, self._unknown = level, x.t, set(x.q), unknown
        self._box = bounding_box(level.mesh)
        self._leaves: dict[Any, Any] = {}
        self._lines: dict[Any, tuple[Any, Any]] = {}

    def function(self, expression: Any) -> Callable[[float], float]:
        """Of the place on that line. It is NaN where the expression has no value."""
        plain = self._with_constants(expand_derivatives(expression), "")

        def value(place: float) -> float:
            values = {own: (start + place * slope).tolist() for own, (start, slope) in self._lines.items()}
            with suppress(ArithmeticError, ValueError, TypeError, NotImplementedError):
                return float(plain.evaluate((), values, (), StackDict()))
            return np.nan

        return value

    def draws(self) -> Iterator[int]:
        random, times = np.random.default_rng(0), self._level.context.problem.data.times
        for trial in range(TRIALS):
            for (leaf, _), constant in self._leaves.items():
                start, slope = random.uniform(0.2, 1.2, (2, *leaf.ufl_shape))
                inner = next(node for node in unique_pre_traversal(leaf) if not node.ufl_operands)
                if isinstance(inner, classes.SpatialCoordinate) and leaf.ufl_shape == inner.ufl_shape:
                    start = random.uniform(*self._box)
                elif inner is self._t:
                    start = random.choice(times)
                elif isinstance(inner, Signal):
                    start = inner.at(random.choice(times))
                elif isinstance(inner, fd.Constant):
                    start = np.reshape(inner.values(), leaf.ufl_shape)
                self._lines[constant] = np.asarray(start), slope * (inner is self._unknown)
            yield trial

    def _with_constants(self, node: Any, side: str) -> Any:
        """Each field gets one for each side of a facet, but for the unknowns, which must switch on both."""
        if isinstance(node, classes.Variable | classes.Restricted):
            return self._with_constants(
                node.ufl_operands[0], node.side() if isinstance(node, classes.Restricted) else side
            )
        if isinstance(node, fd.Constant | classes.FormArgument | classes.GeometricQuantity | classes.Grad):
            key = node, "" if isinstance(node, fd.Constant | classes.SpatialCoordinate) or node in self._q else side
            return self._leaves.setdefault(key, ufl.Constant(self._level.mesh, node.ufl_shape))
        operands = [self._with_constants(own, side) for own in node.ufl_operands]
        return node._ufl_expr_reconstruct_(*operands) if operands else node
