"""One experiment's time-dependent PDE A(q, u, u_t, t)(v) = 0, within a stage of a time step.

There u_t = shift (u - base) for a known base, so the stage's matrix is K + shift M, with K = A_u and M = A_{u_t}.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..integrals.assembler import Assembler
from ..integrals.cell_forms import CellForm, MatrixAssembler
from ..linalg.algebra import Operator
from ..parallel import Array
from ..problem.model import Dirichlet
from ..problem.symbols import follows
from .by_parameter import OperatorDerivative
from .equation import Equation, derivative
from .forms import Variables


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
        values = [own for own, *_ in self.expressions()][len(self.form.integrals()) :]
        return any(follows(node, self._variables.t) for value in values for node in unique_pre_traversal(value))

    def _has_time(self, form: Any) -> bool:
        return any(follows(own, self._variables.t) for own in fd.tsfc_interface.extract_firedrake_constants(form))

    def boundary_values(self, time: float) -> Array:
        """At the fixed degrees of freedom."""
        time = time if self.boundary_has_time else self._variables.t.start
        if time not in self._values_by_time:
            self._variables.t.assign(time)
            self._values_by_time[time] = self._boundary_now()[1][self.fixed]
        return self._values_by_time[time]

    def mass(self, q: Array, u: Array) -> Operator:
        """M, without boundary conditions."""
        self._variables.set(q=q, u=u)
        return self._mass.operator()

    def null_tests(self, q: Array, u: Array) -> Iterator[Operator]:
        yield self.at(self._variables.t.start, 0 * u).mass(q, u)
        yield self.state_jacobian(q, u)

    def matrix_derivatives(self, q: Array) -> tuple[OperatorDerivative, OperatorDerivative] | None:
        """Those of K and M by q, if the equation is linear and both are cell integrals."""
        stiffness, mass = (self._weighted(q, forms) for forms in self._matrix_derivatives)
        return (stiffness, mass) if stiffness and mass else None

    def change(self, q: Array, u: Array, dq: Array) -> Array:
        """A_q dq."""
        self._variables.set(q=q, u=u, dq=dq)
        return self._change.vector()

    def gradient(self, q: Array, u: Array, v: Array) -> Array:
        """The transpose of A_q, times v."""
        self._variables.set(q=q, u=u, v=v)
        return self._variables.parameter.from_loads([own and own.vector() for own in self._gradients])  # type: ignore[misc]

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
