"""A scalar function written in UFL, applied to arrays together with its first two derivatives."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError
from ..parallel import Array
from .symbols import Clock, Signal, Symbol

OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power, "Abs": np.abs,
    "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": scipy.special.erf,
    "Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh,
    "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2,
    "MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where, "Real": np.real, "Conj": np.conj,
    "LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal, "EQ": np.equal, "NE": np.not_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
    "Variable": lambda value, label: value, "Label": lambda: None,
}  # fmt: skip


class Pointwise:
    """`Pointwise(f)(y, order)` is the order-th derivative of f at each entry of y. It maps only the entries
    `where` a mask is true, and leaves the others as they are."""

    def __init__(self, function: Callable[[Any], Any], where: Array | bool = True, *, of_time: bool = False) -> None:
        self._argument, self._where = Clock() if of_time else Symbol(0.0), where
        variable = ufl.variable(self._argument)
        self._derivatives = [expand_derivatives(ufl.as_ufl(function(variable)))]
        for _ in range(2):
            self._derivatives.append(expand_derivatives(ufl.diff(self._derivatives[-1], variable)))

    def __call__(self, argument: Array, order: int = 0) -> Array:
        values: dict[Any, Any] = {}
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            for node in unique_post_traversal(self._derivatives[order]):
                name = type(node).__name__
                if node is self._argument:
                    values[node] = np.asarray(argument, dtype=float)
                elif isinstance(node, Signal):
                    values[node] = node.at(argument)
                elif name in OPERATIONS:
                    values[node] = OPERATIONS[name](*(values[operand] for operand in node.ufl_operands))
                elif isinstance(node, ufl.constantvalue.ConstantValue | fd.Constant) and not node.ufl_shape:
                    values[node] = float(node)
                else:
                    raise InputError(
                        f"A function of one reading, or of the time, must be scalar arithmetic; it cannot use {name}."
                    )
        mapped = np.broadcast_to(values[self._derivatives[order]], np.shape(argument)).astype(float)
        return np.where(self._where, mapped, float(order == 1) if order else np.asarray(argument, dtype=float))
