"""Derivatives of an equation by q, put together from those by each of its parts. None stands for a part's zero."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..integrals.cell_forms import CellForm
from ..integrals.many_states import WeightedOperator
from ..linalg.algebra import Operator
from ..parallel import Array
from .parameter import DiscreteParameter


class ParameterJacobian:
    """A_q at one state and one time. The state has `size` entries on this rank."""

    def __init__(self, parameter: DiscreteParameter, matrices: Sequence[Any], size: int, time: float) -> None:
        self._parameter, self.matrices, self._size, self._time = parameter, matrices, size, time

    def __call__(self, dq: Array) -> Array:
        pairs = zip(self.matrices, self._parameter.in_spaces(dq, self._time), strict=True)
        return sum((matrix(own) for matrix, own in pairs if matrix), np.zeros((*dq.shape[:-1], self._size)))

    def transposed(self, v: Array) -> Array:
        loads = [matrix and matrix.transposed(v) for matrix in self.matrices]
        return self._parameter.from_loads(loads, v.shape[:-1], self._time)


class OperatorDerivative:
    """The derivative of a linear operator, as a form in (v, u, dq). Its methods are those of `WeightedOperator`."""

    def __init__(self, parameter: DiscreteParameter, forms: Sequence[CellForm | None]) -> None:
        self._parameter, self._parts = parameter, [WeightedOperator(form) if form else None for form in forms]

    @property
    def vanishes(self) -> bool:
        return not any(self._parts)

    def times(self, dq: Array, u: Array, *, transposed: bool = False) -> Array:
        products = [part.times(own, u, transposed=transposed) for part, own in self._with(dq)]
        return sum(products[1:], products[0]) if products else np.zeros_like(u)

    def matrices(self, dq: Array) -> list[Operator]:
        """Their sum is the operator's change."""
        return [part.matrix(own) for part, own in self._with(dq)]

    def by_weight(self, v: Array, u: Array) -> Array:
        return self._gradients(lambda part: part.by_weight(v, u))

    @staticmethod
    def combined(
        derivatives: Sequence["OperatorDerivative"],
        factors: Array,
        v: Array,
        u: Array,
        combinations: scipy.sparse.csr_array,
    ) -> Array:
        by_part = zip(*(own._parts for own in derivatives), strict=True)
        loads = [WeightedOperator.combined(own, factors, v, u, combinations) if any(own) else None for own in by_part]
        return derivatives[0]._parameter.from_loads(loads, combinations.shape[:1])

    def pair_sums(self, v: Array, u: Array) -> Array:
        return self._gradients(lambda part: part.pair_sums(v, u), u.shape[1], v.shape[1])

    def _with(self, dq: Array) -> list[tuple[WeightedOperator, Array]]:
        return [(part, own) for part, own in zip(self._parts, self._parameter.in_spaces(dq), strict=True) if part]

    def _gradients(self, of_part: Callable[[WeightedOperator], Array], *rows: int) -> Array:
        return self._parameter.from_loads([None if part is None else of_part(part) for part in self._parts], rows)
