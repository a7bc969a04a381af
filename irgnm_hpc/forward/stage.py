"""One experiment's time-dependent PDE A(q, u, u_t, t)(v) = 0, within a stage of a time step.

There u_t = shift (u - base) for a known base, so the stage's matrix is K + shift M, with K = A_u and M = A_{u_t}.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..integrals.assembler import Assembler
from ..integrals.cell_forms import CellForm, MatrixAssembler
from ..linalg.algebra import Operator
from ..parallel import Array
from ..problem.model import Dirichlet
from ..problem.symbols import follows
from .by_parameter import OperatorDerivative
from .equation import Equation, derivative
from .forms import Variables

FEW_DIRECTIONS = 3  # for more, one matrix is cheaper than a vector for each


class StageEquation(Equation):
    """The methods of an `Equation` work at the time, the rate and the shift that `at` has set."""

    def __init__(self, form: Any, variables: Variables, dirichlet: Dirichlet, quadrature_degree: int) -> None:
        super().__init__(form, variables, dirichlet, quadrature_degree)
        self.stiffness_form, self.mass_form = self.state_form, derivative(self.form, variables.u_t)
        if not self.mass_form.empty():
            self.state_form = self.stiffness_form + variables.shift * self.mass_form
        self.linear = {variables.u, variables.u_t}.isdisjoint(self.state_form.coefficients())
        self.invariant = self.linear and not self._has_time(self.state_form)
        self._values_by_time: dict[float, Array] = {}

    def at(self, time: float, rate: Array, shift: float = 0.0) -> "StageEquation":
        self._variables.t.assign(time)
        self._variables.shift.assign(shift)
        self._variables.set(u_t=rate)
        return self

    @cached_property
    def form_has_time(self) -> bool:
        return self._has_time(self.form)

    @cached_property
    def boundary_has_time(self) -> bool:
        return self.boundary.uses(self._variables.t)

    def _has_time(self, form: Any) -> bool:
        constants = fd.tsfc_interface.extract_firedrake_constants(form)
        return any(follows(own, self._variables.t) for own in constants) or self._variables.has_series(form)

    def boundary_values(self, time: float, q: Array) -> Array:
        """At the fixed degrees of freedom."""
        time = time if self.boundary_has_time or self.boundary.unknowns else self._variables.t.start
        if self.boundary.unknowns or time not in self._values_by_time:
            self._variables.t.assign(time)
            self._values_by_time[time] = self.boundary.values(q)[self.fixed]
        return self._values_by_time[time]

    def mass(self, q: Array, u: Array) -> Operator:
        """M, without boundary conditions."""
        self._variables.set(q=q, u=u)
        return self._constant_mass or self._mass.operator()

    @cached_property
    def _constant_mass(self) -> Operator | None:
        x = self._variables
        varies = self._has_time(self.mass_form) or not {*x.q, x.u, x.u_t}.isdisjoint(self.mass_form.coefficients())
        return None if varies else self._mass.operator()

    def null_tests(self, q: Array, u: Array) -> Iterator[Operator]:
        yield self.at(self._variables.t.start, 0 * u).mass(q, u)
        yield self.state_jacobian(q, u)

    def matrix_derivatives(self, q: Array) -> tuple[OperatorDerivative, OperatorDerivative] | None:
        """Those of K and M by q, if the equation is linear and both are cell integrals."""
        stiffness, mass = (self._weighted(q, forms) for forms in self._matrix_derivatives)
        return (stiffness, mass) if stiffness and mass else None

    def change(self, q: Array, u: Array, dq: Array) -> Array:
        """A_q times each row of dq."""
        if len(dq) > FEW_DIRECTIONS or self.boundary.unknowns:
            return self.parameter_jacobian(q, u)(dq)
        changes = np.empty((len(dq), len(u)))
        for change, row in zip(changes, dq, strict=True):
            self._variables.set(q=q, u=u, dq=row)
            change[:] = self._change.vector()
        return changes

    def gradient(self, q: Array, u: Array, v: Array) -> Array:
        """The transpose of A_q, times v."""
        if self.boundary.unknowns:
            return self.parameter_jacobian(q, u).transposed(v)
        (x := self._variables).set(q=q, u=u, v=v)
        return x.parameter.from_loads([own and own.vector() for own in self._gradients], (), x.now)  # type: ignore[misc]

    @cached_property
    def _mass(self) -> MatrixAssembler:
        return MatrixAssembler(self.mass_form, self._degree)

    @cached_property
    def _matrix_derivatives(self) -> list[list[CellForm | None] | None]:
        return [self._by_each_parameter(form) for form in (self.stiffness_form, self.mass_form)]

    @cached_property
    def _change(self) -> Assembler:
        return Assembler(self._along_dq(), self._degree)

    @cached_property
    def _gradients(self) -> list[Assembler | None]:
        tested = ufl.replace(self.form, {self.form.arguments()[0]: self._variables.v})
        forms = [derivative(tested, q) for q in self._variables.q]
        return [None if form.empty() else Assembler(form, self._degree) for form in forms]
