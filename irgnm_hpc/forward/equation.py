"""One experiment's PDE on one mesh. UFL derives every operator here from the user's residual."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import ufc_simplex
from finat.quadrature import make_quadrature
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ..errors import InputError
from ..linalg.algebra import Assembler, Operator, assign, components, own_size, to_array
from ..linalg.cell_dofs import CellMatrices
from ..linalg.cell_forms import CellForm, MatrixAssembler, quadrature_degree
from ..linalg.integrands import Unsupported
from ..parallel import Array, largest
from ..problem.fields import Sample, SampledField, expression
from ..problem.model import Dirichlet, Model
from .many_states import WeightedOperator


class Variables:
    """The functions that a level's forms are written in. Arrays are copied into them before each assembly."""

    def __init__(self, parameter_space: Any, state_space: Any) -> None:
        self.quadrature_samples: dict[tuple[SampledField, int], Sample] = {}
        self.q, self.dq = (fd.Function(parameter_space) for _ in range(2))
        self.u, self.w, self.v = (fd.Function(state_space) for _ in range(3))
        self.zero = fd.Constant(0.0)

    def set(self, **arrays: Array) -> None:
        for name, values in arrays.items():
            assign(getattr(self, name), values)


def on_mesh(option: Any, mesh: fd.MeshGeometry) -> Any:
    """A model's option, with the functions of position in it made expressions."""
    if isinstance(option, list | tuple):
        return type(option)(on_mesh(entry, mesh) for entry in option)
    return expression(option, mesh) if callable(option) else option  # UFL expressions are callable too


def residual_form(model: Model, variables: Variables, options: Mapping[str, Any], offset: Any = None) -> ufl.Form:
    """The model's residual in these variables. Its parameter is q plus the `offset`."""
    parameter = variables.q if offset is None else variables.q + offset
    arguments = parameter, variables.u, fd.TestFunction(variables.u.function_space())
    try:
        form = model.residual(*arguments, **options)
    except ValueError as error:
        # A plain zero drops its term, which may make the PDE linear. But UFL refuses an integral of zero alone.
        defaults = {name: own.default for name, own in inspect.signature(model.residual).parameters.items()}
        zeros = {
            name: _symbolic(value, variables.zero) for name, value in {**defaults, **options}.items() if _is_zero(value)
        }
        if not zeros or "integration domain" not in str(error):
            raise
        form = model.residual(*arguments, **{**options, **zeros})
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError("The residual must return a UFL form that is linear in v, such as (u - q) * v * dx.")
    return form


def _sampled_at_quadrature_points(form: ufl.Form, variables: Variables, default_degree: int) -> ufl.Form:
    """Look fields up where the cell integrals use them. An interpolant could overshoot, and is alike at all degrees."""
    if not any(isinstance(known, Sample) for known in form.coefficients()):
        return form
    integrals, samples = [], variables.quadrature_samples
    for integral in expand_derivatives(form).integrals():
        degree, mesh = integral.metadata().get("quadrature_degree", default_degree), integral.ufl_domain()
        differentiated = {
            known for node in extract_type(integral, ufl.classes.Grad) for known in extract_coefficients(node)
        }
        chosen = [
            own for own in extract_coefficients(integral) if isinstance(own, Sample) and own not in differentiated
        ]
        if chosen and integral.integral_type() == "cell" and "quadrature_rule" not in integral.metadata():
            element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
            points = make_quadrature(ufc_simplex(mesh.geometric_dimension), degree).point_set.points
            for known in chosen:
                if (known.source, degree) not in samples:
                    samples[known.source, degree] = known.source.sample(mesh, element, np.asarray(points))
            integrand = ufl.replace(integral.integrand(), {known: samples[known.source, degree] for known in chosen})
            integral = integral.reconstruct(integrand=integrand)
        integrals.append(integral)
    return ufl.Form(integrals)


def _is_zero(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_zero, value))
    return isinstance(value, int | float) and not isinstance(value, bool) and value == 0


def _symbolic(value: Any, zero: fd.Constant) -> Any:
    return type(value)(_symbolic(entry, zero) for entry in value) if isinstance(value, list | tuple) else zero


def _derivative(form: Any, *arguments: Any) -> Any:
    return form if form.empty() else expand_derivatives(fd.derivative(form, *arguments))


class Equation:
    """A(q, u)(v) = 0, with u equal to `lift` on the `fixed` degrees of freedom."""

    def __init__(self, form: Any, variables: Variables, dirichlet: Dirichlet, quadrature_degree: int) -> None:
        self._variables, self._degree, self._dirichlet = variables, quadrature_degree, dirichlet
        self.form = form = _sampled_at_quadrature_points(form, variables, quadrature_degree)
        self.state_form = _derivative(form, variables.u)
        self.parameter_form = _derivative(form, variables.q)
        self.linear = variables.u not in self.state_form.coefficients()

    @cached_property
    def boundary(self) -> tuple[Array, Array]:
        """The mask of fixed degrees of freedom, and their values. Single tags win over "all"."""
        space = self._variables.u.function_space()
        fixed, lift = np.zeros(own_size(space), dtype=bool), np.zeros(own_size(space))
        for tag, value in sorted(self._dirichlet.items(), key=lambda entry: entry[0] != "all"):
            parts = list(components(space))
            values = _per_component(value, len(parts), space.mesh().unique())
            for (subspace, place), part in zip(parts, values, strict=True):
                if part is not None:
                    if subspace.value_size > 1:
                        part = fd.as_vector(
                            [
                                0 if own is None else own
                                for (_, at), own in zip(parts, values, strict=True)
                                if at == place
                            ]
                        )
                    nodes = own_boundary_nodes(subspace, tag)
                    fixed[place][nodes] = True
                    lift[place][nodes] = _nodal(part, subspace)[nodes] if isinstance(part, ufl.core.expr.Expr) else part
        return fixed, lift

    def expressions(self) -> Iterator[tuple[Any, str, Any]]:
        """Each integrand and each boundary value, with the integral type and the tags of the place where it acts."""
        for integral in self.form.integrals():
            yield integral.integrand(), integral.integral_type(), integral.subdomain_id()
        space = self._variables.u.function_space()
        for tag, value in self._dirichlet.items():
            for part in _per_component(value, space.value_size, space.mesh().unique()):
                if isinstance(part, ufl.core.expr.Expr):
                    yield part, "exterior_facet", "everywhere" if tag == "all" else tag

    @property
    def fixed(self) -> Array:
        return self.boundary[0]

    def lifted(self, u: Array) -> Array:
        return np.where(self.fixed, self.boundary[1], u)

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

    def parameter_jacobian(self, q: Array, u: Array) -> Operator:
        """A_q, without boundary conditions."""
        self._variables.set(q=q, u=u)
        return self._parameter_jacobian.operator()

    def parameter_jacobian_for_few_products(self, q: Array, u: Array) -> Operator | CellMatrices:
        self._variables.set(q=q, u=u)
        return self._parameter_jacobian.for_few_products()

    @cached_property
    def has_source(self) -> bool:
        """Of a linear equation."""
        return not self._at_rest(self.form).empty()

    @cached_property
    def driven(self) -> bool:
        """False only for a linear equation without a source or a boundary value."""
        comm = self._variables.u.function_space().mesh().unique().comm
        return not self.linear or self.has_source or largest(comm, self.boundary[1]) != 0

    @cached_property
    def source_has_parameter(self) -> bool:
        """Of a linear equation."""
        return not self._at_rest(self.parameter_form).empty()

    def operator_derivative(self, q: Array) -> WeightedOperator | None:
        """A_uq of a linear equation, with the change of q as the weight. None if that is no `CellForm`."""
        self._variables.set(q=q)
        return None if self._operator_derivative is None else WeightedOperator(self._operator_derivative)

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
    def _parameter_jacobian(self) -> MatrixAssembler:
        return MatrixAssembler(self.parameter_form, self._degree)

    @cached_property
    def _operator_derivative(self) -> CellForm | None:
        return self._cell_form(_derivative(self.state_form, self._variables.q))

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
        u = self._variables.u
        return expand_derivatives(ufl.replace(expand_derivatives(form), {u: ufl.zero(u.ufl_shape)}))

    @cached_property
    def _second_order(self) -> Assembler | None:
        x = self._variables
        linearised = ufl.action(self.state_form, x.w, True) + ufl.action(self.parameter_form, x.dq, True)
        form = _derivative(ufl.action(linearised, x.v, True), x.u)
        return None if form.empty() else Assembler(form, self._degree)


def own_boundary_nodes(space: Any, tags: Any) -> Array:
    """This rank's own nodes on the facets with these tags, or on "all" of the boundary."""
    nodes = fd.DirichletBC(space, 0, "on_boundary" if tags == "all" else tags).nodes
    return nodes[nodes < space.node_set.size]


def _per_component(value: Any, count: int, mesh: fd.MeshGeometry) -> list[Any]:
    values = [on_mesh(value, mesh)] if not isinstance(value, list | tuple) else list(on_mesh(value, mesh))
    if len(values) == 1 and getattr(values[0], "ufl_shape", None):
        values = list(values[0])
    return values * count if len(values) == 1 else values


def _nodal(value: Any, subspace: Any) -> Array:
    return to_array(fd.Function(fd.FunctionSpace(subspace.mesh(), subspace.ufl_element())).interpolate(value))
