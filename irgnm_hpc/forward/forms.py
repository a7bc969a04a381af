"""From the user's model to a weak form on one mesh."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.map_integrands import map_integrands

from ..errors import InputError
from ..linalg.algebra import assign
from ..parallel import Array, dot
from ..problem.arguments import arguments_of, given
from ..problem.fields import Sample, SampledField, expression
from ..problem.model import Model
from ..problem.named import Named
from ..problem.simplex import quadrature_points
from ..problem.symbols import Clock, Symbol
from .context import Context
from .parameter import DiscreteParameter


class Variables:
    """The functions that a level's forms are written in. Arrays are copied into them before each assembly."""

    def __init__(self, parameter: DiscreteParameter, state_space: Any, start: float = 0.0) -> None:
        self.parameter = parameter
        self.quadrature_samples: dict[tuple[SampledField, int], Sample] = {}
        self.q, self.dq = ([part.new_function() for part in parameter.in_model] for _ in range(2))
        self.u, self.u_t, self.w, self.v = (fd.Function(state_space) for _ in range(4))
        self.zero, self.t = fd.Constant(0.0), Clock(start)
        self.shift = fd.Constant(0.0)  # the derivative of u_t by u, within a stage of a time step
        # What stands for a constant or a series in the Dirichlet values, by its number.
        self.on_boundary = {number: Symbol(0.0) for number, part in enumerate(parameter.in_model) if part.uniform}

    @property
    def now(self) -> float:
        return float(self.t.dat.data_ro.item())

    @cached_property
    def for_model(self) -> dict[str, Any]:
        return {
            part.name: part.for_model(own, self.t) for part, own in zip(self.parameter.in_model, self.q, strict=True)
        }

    def set_on_boundary(self, q: Array) -> None:
        for number, constant in self.on_boundary.items():
            constant.assign(dot(self.parameter.comm, self.parameter.value_gradient(number, self.now), q))

    def set(self, **arrays: Array) -> None:
        for name, values in arrays.items():
            if name in ("q", "dq"):
                for part, function in zip(self.parameter.in_model, getattr(self, name), strict=True):
                    part.assign(function, values[part.place], self.now)
            else:
                assign(getattr(self, name), values)

    def has_series(self, form: Any) -> bool:
        return any(
            part.timed and own in form.coefficients() for part, own in zip(self.parameter.in_model, self.q, strict=True)
        )

    def has_parameter(self, form: Any) -> bool:
        return not set(self.q).isdisjoint(form.coefficients())


def model_parameter(context: Context, variables: Variables, on_boundary: bool = False) -> Any:
    """The q that the user's functions get."""
    values, parts = dict(variables.for_model), variables.parameter.in_model
    for number, constant in variables.on_boundary.items() if on_boundary else ():
        values[parts[number].name] = parts[number].for_model(constant, variables.t)
    return Named(values) if context.problem.parameters else next(iter(values.values()))


def on_mesh(option: Any, mesh: fd.MeshGeometry) -> Any:
    """A model's option, with the functions of position in it made expressions."""
    if isinstance(option, list | tuple):
        return type(option)(on_mesh(entry, mesh) for entry in option)
    return expression(option, mesh) if callable(option) else option  # UFL expressions are callable too


def projection_form(initial: Any, variables: Variables, parameter: Any) -> ufl.Form:
    """The equation that makes u the L2 projection of an initial state. One scalar serves every component."""
    u, space = variables.u, variables.u.function_space()
    value = expression(given(initial, q=parameter, t=variables.t), space.mesh().unique())
    entries = [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value] * space.value_size
    if len(entries) != space.value_size:
        raise InputError(f"The initial state has {len(entries)} components, but the state has {space.value_size}.")
    value = fd.as_tensor(np.array(entries, dtype=object).reshape(u.ufl_shape)) if u.ufl_shape else entries[0]
    return fd.inner(u - value, fd.TestFunction(space)) * fd.dx


def residual_form(model: Model, variables: Variables, parameter: Any, options: Mapping[str, Any]) -> ufl.Form:
    arguments = parameter, variables.u, fd.TestFunction(variables.u.function_space())
    try:
        form = model.residual(*arguments, **options)
    except ValueError as error:
        # A plain zero drops its term, which may make the PDE linear. But UFL refuses an integral of zero alone.
        defaults = {name: own.default for name, own in arguments_of(model.residual).items()}
        zeros = {
            name: _symbolic(value, variables.zero) for name, value in {**defaults, **options}.items() if _is_zero(value)
        }
        if not zeros or "integration domain" not in str(error):
            raise
        form = model.residual(*arguments, **{**options, **zeros})
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError("The residual must return a UFL form that is linear in v, such as (u - q) * v * dx.")
    return one_sided_parameters(form, variables)


def one_sided_parameters(form: ufl.Form, variables: Variables) -> ufl.Form:
    continuous = {q for q in variables.q if q.ufl_element().family() == "Lagrange"}
    between_cells = any(own.integral_type() == "interior_facet" for own in form.integrals())
    return map_integrands(partial(_one_sided, continuous), form, ["interior_facet"]) if between_cells else form


def _one_sided(functions: set[Any], node: Any) -> Any:
    """UFL lets a continuous function stand under dS without a side, but not the derivative by it."""
    if node in functions:
        return node("+")
    if isinstance(node, ufl.classes.Restricted | ufl.classes.Derivative) or not node.ufl_operands:
        return node
    return node._ufl_expr_reconstruct_(*(_one_sided(functions, operand) for operand in node.ufl_operands))


def sampled_at_quadrature_points(form: ufl.Form, variables: Variables, default_degree: int) -> ufl.Form:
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
            points = quadrature_points(mesh.geometric_dimension, degree)
            for known in chosen:
                if (known.source, degree) not in samples:
                    samples[known.source, degree] = known.source.sample(mesh, element, points)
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
