"""How the equations of a group of states depend on the parameter: A_q, and the terms that the estimators add to it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..parallel import Array
from .by_parameter import OperatorDerivative, ParameterJacobian
from .equation import Equation

MANY_STATES = 8  # for fewer, a matrix each is as fast and takes little memory


class Coupling:
    """By a matrix for each state. The states u, and all others that the methods take, are rows."""

    def __init__(self, equations: list[Equation], q: Array, u: Array, few_products: bool = False) -> None:
        self._equations, self._q, self._u, self._few_products = equations, q, u, few_products

    @cached_property
    def _matrices(self) -> list[ParameterJacobian]:
        pairs = zip(self._equations, self._u, strict=True)
        return [equation.parameter_jacobian(self._q, u, self._few_products) for equation, u in pairs]

    def __call__(self, dq: Array) -> Array:
        return np.array([matrix(dq) for matrix in self._matrices])

    def transposed(self, v: Array) -> Array:
        return np.sum([matrix.transposed(row) for matrix, row in zip(self._matrices, v, strict=True)], axis=0)

    def subtract_combined(self, rows: Array, adjoints: Array, weights: scipy.sparse.csr_array) -> None:
        """Take from the rows, for each state, its block of the weights' columns times the images of the adjoints under
        its A_q*."""
        if self._few_products:
            return Coupling(self._equations, self._q, self._u).subtract_combined(rows, adjoints, weights)
        for state, matrix in enumerate(self._matrices):
            own = weights[:, state * len(adjoints) : (state + 1) * len(adjoints)]
            touched, used = np.flatnonzero(np.diff(own.indptr)), np.unique(own.indices)
            rows[touched] -= own[touched][:, used] @ matrix.transposed(adjoints[used])

    def second_order(self, dq: Array, w: Array, v: Array) -> Array:
        rows = zip(self._equations, self._u, w, v, strict=True)
        return np.array([equation.second_order(self._q, u, dq, *others) for equation, u, *others in rows])

    def cell_residuals(self, v: Array) -> Array:
        rows = zip(self._equations, self._u, v, strict=True)
        return np.sum([equation.cell_residuals(self._q, u, weight) for equation, u, weight in rows], axis=0)


class SharedCoupling(Coupling):
    """For many states under one linear operator, whose sources are free of the parameter."""

    def __init__(self, equations: list[Equation], q: Array, u: Array, derivative: OperatorDerivative) -> None:
        super().__init__(equations, q, u)
        self.derivative = derivative

    def __call__(self, dq: Array) -> Array:
        return self.derivative.times(dq, self._u)

    def transposed(self, v: Array) -> Array:
        return self.derivative.by_weight(v, self._u)

    def subtract_combined(self, rows: Array, adjoints: Array, weights: scipy.sparse.csr_array) -> None:
        touched: Any = np.flatnonzero(np.diff(weights.indptr))
        touched = slice(None) if len(touched) == len(rows) else touched
        rows[touched] -= OperatorDerivative.combined([self.derivative], np.ones(1), adjoints, self._u, weights[touched])

    def second_order(self, dq: Array, w: Array, v: Array) -> Array:
        return self.derivative.times(dq, v, transposed=True)

    def cell_residuals(self, v: Array) -> Array:
        if (operator := self._equations[0].operator_by_cell(self._q)) is None:
            return super().cell_residuals(v)
        cells, at_rest = operator.by_weight(v, self._u), np.zeros(v.shape[1])
        for equation in dict.fromkeys(self._equations):
            if equation.has_source:
                own = v[[other is equation for other in self._equations]].sum(axis=0)
                cells += equation.cell_residuals(self._q, at_rest, own)
        return cells


def coupling_for(equations: list[Equation], q: Array, u: Array, few_products: bool) -> Coupling:
    """For a group of states that share the operator A_u."""
    many = len(equations) >= MANY_STATES and not any(equation.source_has_parameter for equation in equations)
    derivative = equations[0].operator_derivative(q) if many else None
    return (
        Coupling(equations, q, u, few_products) if derivative is None else SharedCoupling(equations, q, u, derivative)
    )
