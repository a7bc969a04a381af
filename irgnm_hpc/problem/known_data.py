"""The parts of a weak form that are known functions of position, as functions that NumPy can evaluate anywhere."""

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

_STRUCTURE = ("Indexed", "IndexSum", "ComponentTensor", "ListTensor", "MultiIndex")
_NUMBERS = (ufl.constantvalue.ConstantValue, fd.Constant)


class KnownTerm:
    """A scalar expression in the position, constants and sampled fields."""

    def __init__(self, expression: Any) -> None:
        self._nodes = list(unique_post_traversal(expression))
        formula = any(isinstance(node, ufl.SpatialCoordinate) for node in self._nodes)
        spacings = [node.source.spacing for node in self._nodes if isinstance(node, Sample)]
        self.spacing = 0.0 if formula else min(spacings, default=np.inf)  # the size of its finest possible detail

    def at(self, points: Array) -> Array:
        """The values at points, one to a row, with 0 where the term is not finite."""
        values: dict[Any, Any] = {}
        last_use = {operand: node for node in self._nodes for operand in node.ufl_operands}
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for node in self._nodes:
                values[node] = _value(node, [values[operand] for operand in node.ufl_operands], points)
                for operand in node.ufl_operands:
                    if last_use[operand] is node:
                        values.pop(operand, None)
        result = np.broadcast_to(values[self._nodes[-1]], len(points))
        return np.where(np.isfinite(result), result, 0.0)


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


def known_parts(expression: Any) -> Iterator[Any]:
    """The largest scalar parts of an expression that vary with the position and with nothing unknown."""
    known: dict[Any, bool] = {}
    varies: dict[Any, bool] = {}
    expression = expand_derivatives(expression)
    for node in unique_post_traversal(expression):
        name, operands = type(node).__name__, node.ufl_operands
        leaf = isinstance(node, ufl.SpatialCoordinate | Sample)
        supported = leaf or isinstance(node, _NUMBERS) or name in OPERATIONS or name in _STRUCTURE
        known[node] = supported and all(known[operand] for operand in operands)
        varies[node] = leaf or any(varies[operand] for operand in operands)
    waiting, seen = [expression], set()
    while waiting:
        node = waiting.pop()
        if node in seen or not varies[node] or isinstance(node, ufl.SpatialCoordinate):
            continue
        seen.add(node)
        if known[node] and isinstance(node, ufl.classes.Condition):
            yield expand_indices(ufl.conditional(node, 1.0, 0.0))
        elif known[node] and not node.ufl_free_indices:
            yield from (expand_indices(node[index] if index else node) for index in np.ndindex(node.ufl_shape))
        else:
            waiting += node.ufl_operands
