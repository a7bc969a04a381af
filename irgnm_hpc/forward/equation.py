"""One experiment's PDE on one mesh. UFL derives every operator here from the user's residual."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..integrals.assembler import Assembler
from ..integrals.cell_forms import CellForm, MatrixAssembler, quadrature_degree
from ..integrals.integrands import Unsupported
from ..integrals.many_states import WeightedOperator
from ..linalg.algebra import Operator
from ..linalg.sparse import scaled, summed
from ..parallel import Array, largest
from ..problem.model import Dirichlet
from .boundary import BoundaryValues
from .by_parameter import OperatorDerivative, ParameterJacobian
from .forms import Variables, sampled_at_quadrature_points


def derivative(form: Any, *arguments: Any) -> Any:
    return form if form.empty() else expand_derivatives(fd.derivative(form, *arguments))


class Equation:
    """A(q, u)(v) = 0, with u equal to its `lift` on the `fixed` degrees of freedom."""

    def __init__(self, form: Any, variables: Variables, dirichlet: Dirichlet, quadrature_degree: int) -> None:
        self._variables, self._degree = variables, quadrature_degree
        self.boundary = BoundaryValues(dirichlet, variables)
        self.stated_form = form
        self.form = form = sampled_at_quadrature_points(form, variables, quadrature_degree)
        self.state_form = derivative(form, variables.u)
        self.parameter_forms = [derivative(form, q) for q in variables.q]
        self.linear = variables.u not in self.state_form.coefficients()

    def expressions(self) -> Iterator[tuple[Any, str, Any]]:
        """Each integrand and each boundary value, with the integral type and the tags of the place where it acts."""
        for integral in self.form.integrals():
            yield integral.integrand(), integral.integral_type(), integral.subdomain_id()
        for value, tag in self.boundary.expressions:
            yield value, "exterior_facet", "everywhere" if tag == "all" else tag

    @cached_property
    def fixed_components(self) -> dict[Any, list[int]]:
        """By the tag of their Dirichlet values."""
        values = self.boundary.by_tag
        return {tag: [i for i, value in enumerate(own) if value is not None] for tag, own in values.items()}

    @property
    def fixed(self) -> Array:
        return self.boundary.fixed

    def lift(self, q: Array) -> Array:
        """The Dirichlet values, and zero elsewhere."""
        return self.boundary.values(q) if self.boundary.unknowns else self._known_lift

    @cached_property
    def _known_lift(self) -> Array:
        return self.boundary.values()

    def lifted(self, q: Array, u: Array) -> Array:
        return np.where(self.fixed, self.lift(q), u)

    def residual(self, q: Array, u: Array) -> Array:
        self._variables.set(q=q, u=u)
        return np.where(self.fixed, 0.0, self._residual.vector())

    def cell_residuals(self, q: Array, u: Array, v: Array) -> Array:
        """Each of this rank's cells' part of A(q, u)(v)."""
        self._variables.set(q=q, u=u, v=v)
        return self._cell_residuals.vector()

    def state_jacobian(self, q: Array, u: Array) -> Operator:
        """A_u, without boundary conditions."""
        self._variables.set(q=q, u=u)
        return self._state_jacobian.operator()

    def null_tests(self, q: Array, u: Array) -> Iterator[Operator]:
        """The matrices that must all map a mode to zero, if the PDE leaves it free."""
        yield self.state_jacobian(q, u)

    def parameter_jacobian(self, q: Array, u: Array, few_products: bool = False) -> ParameterJacobian:
        """A_q. Its fixed rows mean nothing, unless the Dirichlet values g depend on q. They are then those of u - g,
        and the other rows gain A_u g'."""
        x = self._variables
        x.set(q=q, u=u)
        few_products &= not self.boundary.unknowns
        assemble = MatrixAssembler.for_few_products if few_products else MatrixAssembler.operator
        matrices: list[Any] = [own and assemble(own) for own in self._parameter_jacobians]
        if self.boundary.unknowns:
            matrices = [own and Operator(scaled(own.matrix, ~self.fixed)) for own in matrices]
        for number, slope in self.boundary.slopes(q):
            x.set(w=slope)
            column = np.where(self.fixed, -slope, self._state_action.vector())[:, None]
            # The function is the same at all its nodes, so the first can stand for it.
            added = Operator.from_rows(x.parameter.comm, np.zeros(column.shape, int), column, x.q[number].dof_dset.size)
            matrices[number] = Operator(summed(own.matrix, added.matrix)) if (own := matrices[number]) else added
        return ParameterJacobian(x.parameter, matrices, len(u), x.now)

    def uses(self, number: int) -> bool:
        """Whether it depends on this one of the model's parameters."""
        return not self.parameter_forms[number].empty() or number in self.boundary.unknowns

    @property
    def has_parameter(self) -> bool:
        return any(map(self.uses, range(len(self.parameter_forms))))

    @property
    def operator_has_parameter(self) -> bool:
        return self._variables.has_parameter(self.state_form)

    @property
    def affine(self) -> bool:
        """Whether it is linear in the state and the parameter together."""
        curved = any(map(self._variables.has_parameter, self.parameter_forms)) or self.boundary.unknowns
        return self.linear and not self.operator_has_parameter and not curved

    @cached_property
    def has_source(self) -> bool:
        """Of a linear equation."""
        return not self._at_rest(self.form).empty()

    @cached_property
    def driven(self) -> bool:
        """False only for a linear equation without a source or a boundary value."""
        comm = self._variables.u.function_space().mesh().unique().comm
        return (
            not self.linear or self.has_source or bool(self.boundary.unknowns) or largest(comm, self._known_lift) != 0
        )

    @cached_property
    def source_has_parameter(self) -> bool:
        """Of a linear equation."""
        return bool(self.boundary.unknowns) or not all(self._at_rest(form).empty() for form in self.parameter_forms)

    def operator_derivative(self, q: Array) -> OperatorDerivative | None:
        """A_uq of a linear equation, with the change of q as the weight. None if that is no `CellForm`."""
        return self._weighted(q, self._operator_derivative)

    def _weighted(self, q: Array, forms: list[CellForm | None] | None) -> OperatorDerivative | None:
        self._variables.set(q=q)
        return None if forms is None else OperatorDerivative(self._variables.parameter, forms)

    def operator_by_cell(self, q: Array) -> WeightedOperator | None:
        """A_u of a linear equation, with a weight for each cell. None if that is no `CellForm`."""
        self._variables.set(q=q)
        return None if self._operator_by_cell is None else WeightedOperator(self._operator_by_cell)

    def second_order(self, q: Array, u: Array, dq: Array, w: Array, v: Array) -> Array:
        """A_uu(w, .)(v) + A_qu(dq, .)(v)."""
        if self._second_order is None:
            return np.zeros_like(u)
        self._variables.set(q=q, u=u, dq=dq, w=w, v=v)
        return self._second_order.vector()

    @cached_property
    def _residual(self) -> Assembler:
        return Assembler(self.form, self._degree)

    @cached_property
    def _cell_residuals(self) -> Assembler:
        v = self._variables.v
        in_cell = fd.TestFunction(fd.FunctionSpace(v.function_space().mesh().unique(), "DG", 0))
        return Assembler(ufl.replace(self.form, {self.form.arguments()[0]: in_cell * v}), self._degree)

    @cached_property
    def _state_jacobian(self) -> MatrixAssembler:
        return MatrixAssembler(self.state_form, self._degree)

    @cached_property
    def _state_action(self) -> Assembler:
        return Assembler(ufl.action(self.state_form, self._variables.w, True), self._degree)

    @cached_property
    def _parameter_jacobians(self) -> list[MatrixAssembler | None]:
        return [None if form.empty() else MatrixAssembler(form, self._degree) for form in self.parameter_forms]

    @cached_property
    def _operator_derivative(self) -> list[CellForm | None] | None:
        return self._by_each_parameter(self.state_form)

    def _by_each_parameter(self, operator: Any) -> list[CellForm | None] | None:
        """None stands for a derivative of zero, and for the whole list if any other is no `CellForm`."""
        forms = [derivative(operator, q) for q in self._variables.q]
        found = list(map(self._cell_form, forms))
        return found if all(own or form.empty() for own, form in zip(found, forms, strict=True)) else None

    @cached_property
    def _operator_by_cell(self) -> CellForm | None:
        v = self.state_form.arguments()[0]
        in_cell = fd.Argument(fd.FunctionSpace(v.function_space().mesh().unique(), "DG", 0), 2)
        return self._cell_form(
            ufl.Form([own.reconstruct(in_cell * own.integrand()) for own in self.state_form.integrals()])
        )

    def _cell_form(self, form: Any) -> CellForm | None:
        with suppress(Unsupported):
            return None if form.empty() else CellForm(form, quadrature_degree(form.integrals(), self._degree))
        return None

    def _at_rest(self, form: Any) -> Any:
        rest = {own: ufl.zero(own.ufl_shape) for own in (self._variables.u, self._variables.u_t)}
        return form if form.empty() else expand_derivatives(ufl.replace(expand_derivatives(form), rest))

    def _along_dq(self, start: Any = 0) -> Any:
        """`start` plus A_q dq."""
        pairs = zip(self.parameter_forms, self._variables.dq, strict=True)
        return sum((ufl.action(form, dq, True) for form, dq in pairs if not form.empty()), start)

    @cached_property
    def _second_order(self) -> Assembler | None:
        x = self._variables
        linearised = self._along_dq(ufl.action(self.state_form, x.w, True))
        form = derivative(ufl.action(linearised, x.v, True), x.u)
        return None if form.empty() else Assembler(form, self._degree)
