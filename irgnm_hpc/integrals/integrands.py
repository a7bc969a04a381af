"""An integrand as a sum of terms, each a coefficient times a value or a first derivative of every argument."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .pieces import LookUp

VALUE = -1  # in place of an axis
ONE = ufl.as_ufl(1)


class Factor(NamedTuple):
    """One component of an argument, differentiated along an `axis` or not at all."""

    argument: int
    component: int
    axis: int


Terms = dict[tuple[tuple[Factor, ...], Any], float]  # the sorted factors and a scalar UFL coefficient -> a number


class Unsupported(Exception):  # noqa: N818
    """An argument enters in another way, as through its second derivatives."""


def expanded(integrand: Any) -> Terms:
    """For an integrand that has been through UFL's `expand_derivatives`. Raises Unsupported."""
    return _Expansion(integrand).of(integrand, (), {})


def merged(terms: Terms) -> Terms:
    """The same sum, with one coefficient for each product of factors."""
    sums: dict[tuple[Factor, ...], Any] = defaultdict(int)
    for (factors, coefficient), number in terms.items():
        sums[factors] += number * coefficient
    return dict.fromkeys(sums.items(), 1.0)


class _Expansion:
    def __init__(self, root: Any) -> None:
        self._with_argument: set[Any] = set()
        for node in unique_post_traversal(root):
            if isinstance(node, classes.Argument) or not self._with_argument.isdisjoint(node.ufl_operands):
                self._with_argument.add(node)
        self._known: dict[Any, Terms] = {}

    def of(self, node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Terms:
        """One entry of a tensor, with its free indices at the given values."""
        key = node, entry, tuple(indices[count] for count in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._expand(node, entry, indices)
        return self._known[key]

    def _expand(self, node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Terms:
        parts, linear = node.ufl_operands, node in self._with_argument
        match node:
            case classes.Zero():
                return {}
            case classes.RealValue():
                return {((), ONE): float(node)}
            case classes.Identity():
                return {((), ONE): 1.0} if entry[0] == entry[1] else {}
            case classes.Argument():
                return _factor(node, entry, VALUE)
            case classes.Grad() if isinstance(parts[0], classes.Argument):
                return _factor(parts[0], entry[:-1], entry[-1])
            case classes.Indexed():
                chosen = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in parts[1])
                return self.of(parts[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                return self.of(parts[0], (), indices | {i.count(): at for i, at in zip(parts[1], entry, strict=True)})
            case classes.ListTensor():
                return self.of(parts[entry[0]], entry[1:], indices)
            case classes.Product():
                return _product(self.of(parts[0], (), indices), self.of(parts[1], (), indices))
            case _ if not linear:
                return {((), _scalar(node, entry, indices)): 1.0}
            case classes.Sum():
                return _sum([self.of(part, entry, indices) for part in parts])
            case classes.IndexSum():
                count = parts[1][0].count()
                return _sum([self.of(parts[0], entry, indices | {count: at}) for at in range(node.dimension())])
            case classes.Division():
                return _product(self.of(parts[0], entry, indices), self.of(1 / parts[1], (), indices))
            case classes.Conditional() if not LookUp.of(node):
                yes, no = (self.of(part, entry, indices).items() for part in parts[1:])
                return {(factors, ufl.conditional(parts[0], own, 0)): number for (factors, own), number in yes} | {
                    (factors, ufl.conditional(parts[0], 0, own)): number for (factors, own), number in no
                }
            case classes.Conj() | classes.Real() | classes.Variable():
                return self.of(parts[0], entry, indices)
        raise Unsupported


def _factor(argument: Any, entry: tuple[int, ...], axis: int) -> Terms:
    component = int(np.ravel_multi_index(entry, argument.ufl_shape)) if entry else 0
    return {((Factor(argument.number(), component, axis),), ONE): 1.0}


def _scalar(node: Any, entry: tuple[int, ...], indices: dict[int, int]) -> Any:
    scalar = node[entry] if entry else node
    if not (free := scalar.ufl_free_indices):
        return scalar
    return ufl.as_tensor(scalar, tuple(map(classes.Index, free)))[tuple(indices[count] for count in free)]


def _sum(summands: list[Terms]) -> Terms:
    total: Terms = defaultdict(float)
    for terms in summands:
        for key, number in terms.items():
            total[key] += number
    return {key: number for key, number in total.items() if number}


def _product(left: Terms, right: Terms) -> Terms:
    return _sum(
        [
            {(tuple(sorted(factors + others)), coefficient * other): number * weight}
            for (factors, coefficient), number in left.items()
            for (others, other), weight in right.items()
        ]
    )
