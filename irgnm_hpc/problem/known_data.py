"""The parts of a weak form that are known functions of position or time, which NumPy can evaluate anywhere."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from ..parallel import Array
from .fields import Sample
from .pointwise import OPERATIONS
from .symbols import Signal, follows

_STRUCTURE = ("Indexed", "IndexSum", "ComponentTensor", "ListTensor", "MultiIndex")
_SEPARABLE = ("Sum", "Product", "Division", "Conditional", "AndCondition", "OrCondition", *_STRUCTURE)
_SWITCHES = ("LT", "LE", "GT", "GE", "MinValue", "MaxValue", "Abs")
_NUMBERS = (ufl.constantvalue.ConstantValue, fd.Constant)


class KnownTerm:
    """A scalar expression in the position, constants and sampled fields."""

    def __init__(self, expression: Any, time: fd.Constant | None = None) -> None:
        self._time = time
        self._nodes = list(unique_post_traversal(expression))
        self.varies_in_time = any(follows(node, time) for node in self._nodes)
        self.has_series = any(isinstance(node, Signal) for node in self._nodes)
        formula = any(isinstance(node, ufl.SpatialCoordinate) for node in self._nodes)
        spacings = [node.source.spacing for node in self._nodes if isinstance(node, Sample)]
        self.spacing = 0.0 if formula else min(spacings, default=np.inf)  # the size of its finest possible detail

    def at(self, points: Array, times: Array | float = 0.0) -> Array:
        """The values at points, one to a row and each at its time, with 0 where the term is not finite."""
        values = self.exactly_at(points, times)
        return np.where(np.isfinite(values), values, 0.0)

    def exactly_at(self, points: Array, times: Array | float = 0.0) -> Array:
        values: dict[Any, Any] = {}
        last_use = {operand: node for node in self._nodes for operand in node.ufl_operands}
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for node in self._nodes:
                operands = [values[operand] for operand in node.ufl_operands]
                values[node] = node.at(times) if follows(node, self._time) else _value(node, operands, points)
                for operand in node.ufl_operands:
                    if last_use[operand] is node:
                        values.pop(operand, None)
        return np.broadcast_to(values[self._nodes[-1]], len(points))


def _value(node: Any, operands: list[Any], points: Array) -> Any:
    """The axes of a tensor come first, and that of the points last."""
    if isinstance(node, ufl.SpatialCoordinate):
        return np.ascontiguousarray(points.T)
    if isinstance(node, Sample):
        return np.moveaxis(node.source.at(points), 0, -1)
    if isinstance(node, fd.Constant):
        return node.values().reshape(node.ufl_shape)
    if isinstance(node, ufl.classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, ufl.classes.Indexed):
        return operands[0][operands[1]]
    if isinstance(node, ufl.classes.Identity):
        return np.eye(node.ufl_shape[0])
    if isinstance(node, ufl.constantvalue.ConstantValue):
        return np.zeros(node.ufl_shape) if node.ufl_shape else float(node)
    return OPERATIONS[type(node).__name__](*operands)


class _Dependence:
    """Which nodes of an expression are known, and which of those vary in space and in time. Operands come first."""

    def __init__(self, expression: Any, time: fd.Constant | None, formulas_only: bool = False) -> None:
        self.root = expand_derivatives(expression)
        self.known: dict[Any, bool] = {}
        self.in_space: dict[Any, bool] = {}
        self.in_time: dict[Any, bool] = {}
        for node in unique_post_traversal(self.root):
            name, operands = type(node).__name__, node.ufl_operands
            leaf = isinstance(node, ufl.SpatialCoordinate | Sample)
            supported = leaf or isinstance(node, _NUMBERS) or name in OPERATIONS or name in _STRUCTURE
            supported &= not (formulas_only and isinstance(node, Signal))
            self.known[node] = supported and all(self.known[operand] for operand in operands)
            self.in_space[node] = leaf or any(self.in_space[operand] for operand in operands)
            self.in_time[node] = follows(node, time) or any(self.in_time[operand] for operand in operands)

    def largest_parts(self, varies: dict[Any, bool]) -> Iterator[Any]:
        """A product or a sum of functions of position and of time is taken apart."""
        waiting, seen = [self.root], set()
        while waiting:
            node = waiting.pop()
            if node in seen or not varies[node] or isinstance(node, ufl.SpatialCoordinate):
                continue
            seen.add(node)
            mixed = self.in_space[node] and self.in_time[node]
            whole = self.known[node] and not (mixed and type(node).__name__ in _SEPARABLE)
            if whole and isinstance(node, ufl.classes.Condition):
                yield expand_indices(ufl.conditional(node, 1.0, 0.0))
            elif whole and not node.ufl_free_indices:
                yield from (expand_indices(node[index] if index else node) for index in np.ndindex(node.ufl_shape))
            else:
                waiting += node.ufl_operands


def is_known(expression: Any) -> bool:
    """Whether a `KnownTerm` can evaluate it."""
    found = _Dependence(expression, None)
    return found.known[found.root]


def known_parts(expression: Any, time: fd.Constant | None = None) -> Iterator[Any]:
    """The largest scalar parts of an expression that vary with the position and with nothing unknown."""
    found = _Dependence(expression, time)
    return found.largest_parts(found.in_space)


def timed_parts(expression: Any, time: fd.Constant) -> Iterator[Any]:
    """Likewise, those that vary with the time by a formula."""
    found = _Dependence(expression, time, formulas_only=True)
    return found.largest_parts(found.in_time)


def switching_functions(expression: Any, time: fd.Constant) -> Iterator[Any]:
    """Functions of the time alone, at whose changes of sign the expression jumps or has a kink. Inner ones first."""
    found = _Dependence(expression, time)
    for node, known in found.known.items():
        name, operands = type(node).__name__, node.ufl_operands
        if known and found.in_time[node] and not found.in_space[node] and name in _SWITCHES:
            function = operands[0] if name == "Abs" else operands[0] - operands[1]
            if not function.ufl_free_indices and not function.ufl_shape:
                yield expand_indices(function)
