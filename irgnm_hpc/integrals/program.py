"""An integrand as a list of NumPy operations on scalars, each of which is an array over quadrature points and cells."""

from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from ..problem.pointwise import OPERATIONS
from .pieces import Entry, LookUp


class NeedsKernel(Exception):  # noqa: N818
    """Only Firedrake can integrate this, or say what is wrong with it."""


class Derivative(NamedTuple):
    """Of one component of a function, along axes of the reference cell. Without axes it is the value.

    For a look-up in an argument, the component is further on by the numbers in the slot `intervals`.
    """

    function: Any
    component: int
    axes: tuple[int, ...]
    intervals: int | None = None


class Geometry(NamedTuple):
    """One entry of a geometric quantity, which is constant in a cell."""

    kind: type
    entry: tuple[int, ...]


Linear = dict[tuple[Derivative, ...], int]  # by the derivatives of the test and trial functions, their factor's slot
Value = int | Linear  # a slot, or something linear in those functions

_GEOMETRY = (classes.FacetNormal, classes.CellVolume, classes.CellDiameter)


class Program:
    """The sum of integrands that have been through UFL's `expand_derivatives`. Creating one may raise NeedsKernel.

    It takes values for its `inputs`, and gives the factor of each product of derivatives of the form's arguments.
    """

    def __init__(self, integrands: Iterable[Any], dimension: int) -> None:
        self._dimension = dimension
        self._slots: dict[Any, int] = {}  # by number, input or operation, so that nothing is computed twice
        self._known: dict[Hashable, Value] = {}
        self._zero, self._one = self._slot(0.0), self._slot(1.0)  # the first slots
        total = self._sum(self._of(integrand, (), {}) for integrand in integrands)
        terms: Linear = total if isinstance(total, dict) else {(): total}
        self.outputs = {key: slot for key, slot in terms.items() if slot != self._zero}
        self.inputs: dict[Any, int] = {}
        self._start: list[Any] = [None] * len(self._slots)
        self._steps: list[tuple[int, Callable[..., Any], list[int], list[int]]] = []
        self._intervals = {what.intervals for key in self.outputs for what in key if what.intervals is not None}
        needed = {*self.outputs.values(), *self._intervals}
        for what, slot in reversed(self._slots.items()):
            if slot not in needed:
                continue
            if isinstance(what, float):
                self._start[slot] = what
            elif isinstance(what, Derivative | Geometry):
                self.inputs[what] = slot
            else:
                operation, *operands = what
                self._steps.append((slot, operation, operands, list({*operands} - needed)))
                needed.update(operands)
        self._steps.reverse()

    def __len__(self) -> int:
        return len(self._steps) + len(self.inputs) + len(self.outputs)

    def __call__(self, value_of: Callable[[Any], Any]) -> dict[Any, Any]:
        values = self._start.copy()
        for what, slot in self.inputs.items():
            values[slot] = value_of(what)
        for slot, operation, operands, spent in self._steps:
            values[slot] = operation(*[values[own] for own in operands])
            for own in spent:
                values[own] = None
        self.intervals = {slot: values[slot] for slot in self._intervals}  # of this call
        return {key: values[slot] for key, slot in self.outputs.items()}

    def _slot(self, what: Hashable) -> int:
        return self._slots.setdefault(what, len(self._slots))

    def _of(self, node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Value:
        """One entry of a tensor, with its free indices at the given values."""
        if (key := (id(node), entry, *(indices[count] for count in node.ufl_free_indices))) not in self._known:
            self._known[key] = self._translate(node, entry, indices)
        return self._known[key]

    def _translate(self, node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Value:
        parts = node.ufl_operands
        match node:
            case classes.Indexed():
                chosen = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in parts[1])
                return self._of(parts[0], tuple(chosen), indices)
            case classes.Product():
                return self._product(self._of(parts[0], (), indices), self._of(parts[1], (), indices))
            case classes.Sum():
                return self._sum(self._of(part, entry, indices) for part in parts)
            case classes.IndexSum():
                count = parts[1][0].count()
                return self._sum(self._of(parts[0], entry, indices | {count: at}) for at in range(node.dimension()))
            case classes.ComponentTensor():
                return self._of(parts[0], (), indices | {i.count(): at for i, at in zip(parts[1], entry, strict=True)})
            case classes.ListTensor():
                return self._of(parts[entry[0]], entry[1:], indices)
            case classes.Conj() | classes.Real() | classes.Variable():
                return self._of(parts[0], entry, indices)
            case classes.Division():
                above, below = self._of(parts[0], entry, indices), self._scalar(parts[1], indices)
                return self._each(above, lambda own: self._slot((np.divide, own, below)))
            case classes.Conditional() if look_up := LookUp.of(node):
                return self._looked_up(look_up, indices)
            case classes.Conditional():
                return self._choice(self._scalar(parts[0], indices), *(self._of(p, entry, indices) for p in parts[1:]))
            case classes.Zero():
                return self._zero
            case classes.RealValue():
                return self._slot(float(node))
            case classes.Identity():
                return self._one if entry[0] == entry[1] else self._zero
            case _ if type(node) in _GEOMETRY:
                return self._slot(Geometry(type(node), entry))
            case classes.Grad() | classes.Terminal():
                return self._derivative(node, entry, ())
        if (operation := OPERATIONS.get(type(node).__name__)) is None:
            raise NeedsKernel
        return self._slot((operation, *(self._scalar(part, indices, entry) for part in parts)))

    def _looked_up(self, look_up: LookUp, indices: dict[int, int]) -> Value:
        if look_up.vector is None:
            return self._zero
        intervals = self._slot((look_up.knots.intervals_at, self._scalar(look_up.argument, indices)))
        if isinstance(look_up.vector, classes.Argument):
            return {(Derivative(look_up.vector, look_up.offset, (), intervals),): self._one}
        return self._slot((Entry(look_up.vector, look_up.offset), intervals))

    def _derivative(self, node: Any, entry: tuple[int, ...], axes: tuple[int, ...]) -> Value:
        """By the chain rule, which has no further terms on straight cells."""
        if isinstance(node, classes.Grad):
            return self._sum(
                self._product(
                    self._slot(Geometry(classes.JacobianInverse, (axis, entry[-1]))),
                    self._derivative(node.ufl_operands[0], entry[:-1], tuple(sorted((*axes, axis)))),
                )
                for axis in range(self._dimension)
            )
        component = int(np.ravel_multi_index(entry, node.ufl_shape)) if entry else 0
        derivative = Derivative(node, component, axes)
        return {(derivative,): self._one} if isinstance(node, classes.Argument) else self._slot(derivative)

    def _scalar(self, node: Any, indices: dict[int, int], entry: tuple[int, ...] = ()) -> int:
        if isinstance(value := self._of(node, entry, indices), dict):
            raise NeedsKernel
        return value

    def _each(self, value: Value, change: Callable[[int], int]) -> Value:
        """Apply a linear map."""
        if isinstance(value, dict):
            return {key: change(own) for key, own in value.items()}
        return self._zero if value == self._zero else change(value)

    def _product(self, left: Value, right: Value) -> Value:
        factor, other = (right, left) if isinstance(left, dict) else (left, right)
        if isinstance(factor, dict):
            assert isinstance(other, dict)
            return self._sum(
                self._product(slot, {tuple(sorted(key + more, key=lambda own: own.function.number())): further})
                for key, slot in factor.items()
                for more, further in other.items()
            )
        if factor in (self._zero, self._one):
            return other if factor == self._one else self._zero
        return self._each(
            other, lambda own: factor if own == self._one else self._slot((np.multiply, *sorted((factor, own))))
        )

    def _sum(self, summands: Iterable[Value]) -> Value:
        def add(left: int, right: int) -> int:
            return max(left, right) if self._zero in (left, right) else self._slot((np.add, left, right))

        return reduce(lambda left, right: self._pairwise(left, right, add), summands)

    def _choice(self, condition: int, yes: Value, no: Value) -> Value:
        return self._pairwise(yes, no, lambda left, right: self._slot((np.where, condition, left, right)))

    def _pairwise(self, left: Value, right: Value, combine: Callable[[int, int], int]) -> Value:
        if not isinstance(left, dict) and not isinstance(right, dict):
            return combine(left, right)
        left, right = ({} if own == self._zero else own for own in (left, right))
        if not isinstance(left, dict) or not isinstance(right, dict):  # a term lacks the arguments
            raise NeedsKernel
        return {key: combine(left.get(key, self._zero), right.get(key, self._zero)) for key in left | right}
