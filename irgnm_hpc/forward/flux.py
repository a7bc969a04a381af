"""The correction that makes a flux through a Dirichlet boundary converge twice as fast as the state's gradient.

Test the PDE with a function psi that does not vanish on that boundary. What the exact state leaves is the integral of
its flux times psi, so the difference of the two, the *defect*, may be added to any quantity. We choose psi so that the
sum no longer depends on the normal derivative of u. See Giles and Suli, Acta Numerica 11 (2002), section 4.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..integrals.assembler import Assembler
from ..integrals.program import NeedsKernel, Program
from ..linalg import cellwise
from ..linalg.algebra import assign
from ..linalg.linear import LinearSolver
from ..linalg.strategy import Strategy
from ..parallel import Array, dot, reduced
from ..problem.simplex import is_plain_lagrange
from .equation import Equation
from .forms import Variables

Piece = tuple[Any, list[int], int]  # a tag or "everywhere", the components that are fixed there, and a sign
MOST_COMPONENTS = 4  # UFL inverts no larger matrix


class FluxCorrection:
    """psi lies in `space`, which is of the plain degree on every level: all then have the same quantity."""

    @classmethod
    def of(cls, form: ufl.Form, equation: Equation, x: Variables, space: Any, degree: int) -> "FluxCorrection | None":
        """None if the integral `form` has no normal derivative on a Dirichlet boundary, or the defect is unknown."""
        slopes = [own for own in expand_derivatives(form).integrals() if own.integral_type() == "exterior_facet"]
        if not any(node.ufl_operands[0] is x.u for own in slopes for node in extract_type(own, ufl.classes.Grad)):
            return None
        residual = expand_derivatives(equation.stated_form)
        if not (is_plain_lagrange(space) and _has_plain_flux(residual, list(equation.fixed_components), x)):
            return None
        test, pieces = fd.TestFunction(space), list(_pieces(equation.fixed_components))
        fluxes = [_flux(residual, component) for component in range(space.value_size)]
        weights = [
            sign * weight * _entry(test, component) * _ds(shared, x)
            for tag, components, sign in pieces
            for integral in slopes
            if (shared := _shared(tag, integral.subdomain_id())) is not None
            for component, weight in _weights(integral.integrand(), fluxes, components, x).items()
        ]
        if not weights:
            return None
        defect = ufl.replace(equation.form, {residual.arguments()[0]: test})
        return cls(sum(weights), defect - sum(_reactions(residual, fluxes, pieces, test, x)), pieces, x, degree)

    def __init__(self, weights: ufl.Form, defect: ufl.Form, pieces: Sequence[Piece], x: Variables, degree: int) -> None:
        (test,) = weights.arguments()
        space = test.function_space()
        trial, self._comm = fd.TrialFunction(space), space.mesh().unique().comm
        products = (sign * _entry(trial, c) * _entry(test, c) * _ds(tag, x) for tag, own, sign in pieces for c in own)
        mass = Assembler(sum(products), degree).operator()
        self._mass = LinearSolver(
            mass, mass.diagonal() <= 0, Strategy("flux_", space.mesh().unique().geometric_dimension)
        )
        self._weights, self._defect = Assembler(weights, degree), Assembler(defect, degree)
        self._psi, self._missing = fd.Function(space), fd.Function(space)
        # The correction is stationary in those two, so its derivatives are this form's, with both held.
        self.form = ufl.replace(weights, {test: self._missing}) + ufl.replace(defect, {test: self._psi})

    def update(self, loads: Array | float) -> float:
        """The correction at the values that the variables hold, under these point loads. `form` is then for those."""
        weights = self._weights.vector()
        psi, missing = self._mass.solve(np.array([weights, self._defect.vector() - loads]))
        assign(self._psi, psi)
        assign(self._missing, missing)
        return dot(self._comm, weights, missing)


def _has_plain_flux(residual: ufl.Form, dirichlet_tags: list[Any], x: Variables) -> bool:
    """Whether the PDE is of second order, and its tags name separate parts of the outer boundary."""
    mesh, (v,) = x.u.function_space().mesh().unique(), residual.arguments()
    if any(node.ufl_operands[0] == ufl.classes.Grad(v) for node in extract_type(residual, ufl.classes.Grad)):
        return False
    marks, fixed = cellwise.marks(mesh), [tag for tag in dirichlet_tags if tag != "all"]
    loaded = [own.subdomain_id() for own in residual.integrals_by_type("exterior_facet")]
    tagged = marks["facet_tags"]
    tagged = tagged[np.isin(tagged[:, 2], [tag for tag in (*fixed, *loaded) if tag != "everywhere"])]
    facets, outer = (4 * own[:, 0] + own[:, 1] for own in (tagged, marks["boundary"]))
    faults = len(facets) - len(set(facets)) + np.sum(np.isin(tagged[:, 2], fixed) & ~np.isin(facets, outer))
    return not reduced(mesh.comm, int(faults))


def _pieces(fixed: dict[Any, list[int]]) -> Iterator[Piece]:
    """Their signed sum is the Dirichlet boundary."""
    everywhere = fixed.get("all", [])
    if everywhere:
        yield "everywhere", everywhere, 1
    for tag, own in fixed.items():
        if not set(own) <= set(everywhere):
            yield tag, sorted({*own, *everywhere}), 1
            yield from [(tag, everywhere, -1)] if everywhere else []


def _shared(tag: Any, other: Any) -> Any:
    return other if tag == "everywhere" else tag if other in ("everywhere", tag) else None


def _ds(tag: Any, x: Variables) -> ufl.Measure:
    return fd.ds(tag, domain=x.u.function_space().mesh().unique())


def _entry(function: Any, component: int) -> Any:
    shape = function.ufl_shape
    return function[tuple(map(int, np.unravel_index(component, shape)))] if shape else function


def _with(integrand: Any, function: Any, component: int, value: Any, gradient: Any) -> Any:
    """The integrand for a `function` that has this value and gradient in one component, and is zero in the others."""
    shape = function.ufl_shape

    def tensor(own: Any) -> Any:
        entries = np.full((int(np.prod(shape)), *own.ufl_shape), ufl.zero(), dtype=object)
        for index in np.ndindex(own.ufl_shape):
            entries[(component, *index)] = own[index] if index else own
        return ufl.as_tensor(entries.reshape(*shape, *own.ufl_shape).tolist()) if shape else own

    return ufl.replace(integrand, {function: tensor(ufl.as_ufl(value)), ufl.classes.Grad(function): tensor(gradient)})


def _normal(function: Any) -> Any:
    return fd.FacetNormal(function.function_space().mesh().unique())


def _flux(residual: ufl.Form, component: int) -> Any:
    """The boundary term that integration by parts leaves of the cell integrals."""
    (v,), terms = residual.arguments(), []
    for integral in residual.integrals_by_type("cell"):
        term = _with(integral.integrand(), v, component, 0, _normal(v))
        if (tag := integral.subdomain_id()) != "everywhere":
            within = fd.Function(fd.FunctionSpace(mesh := v.function_space().mesh().unique(), "DG", 0))
            within.dat.data_with_halos[within.cell_node_map().values_with_halo[mesh.cell_subset(tag).indices, 0]] = 1
            term = within * term
        terms.append(term)
    return sum(terms)


def _by_normal_slope(expression: Any, component: int, x: Variables) -> Any:
    change = expand_derivatives(ufl.derivative(expression, x.u, x.w))
    return expand_derivatives(_with(change, x.w, component, 0, _normal(x.u)))


def _vanishes(expression: Any, x: Variables) -> bool:
    with suppress(NeedsKernel):
        return not Program([expression], len(_normal(x.u))).outputs
    return False


def _weights(integrand: Any, fluxes: list[Any], fixed: list[int], x: Variables) -> dict[int, Any]:
    """psi by component, where those are `fixed`."""
    fixed = [c for c in fixed if not _vanishes(_by_normal_slope(fluxes[c], c, x), x)]
    slopes = [_by_normal_slope(integrand, c, x) for c in fixed]
    if len(fixed) > MOST_COMPONENTS or all(_vanishes(own, x) for own in slopes):
        return {}
    matrix = ufl.as_matrix([[_by_normal_slope(fluxes[d], c, x) for d in fixed] for c in fixed])
    if len(fixed) == 1:
        determinant, psi = matrix[0, 0], [slopes[0] / matrix[0, 0]]
    else:
        determinant, psi = ufl.det(matrix), ufl.inv(matrix) * ufl.as_vector(slopes)
    return {c: ufl.conditional(ufl.eq(determinant, 0), 0, psi[i]) for i, c in enumerate(fixed)}


def _reactions(
    residual: ufl.Form, fluxes: list[Any], pieces: Sequence[Piece], test: Any, x: Variables
) -> Iterator[Any]:
    """The terms of what the exact state leaves of the PDE on the Dirichlet boundary."""
    (v,) = residual.arguments()
    for tag, components, sign in pieces:
        for component in components:
            own = _entry(test, component)
            yield sign * fluxes[component] * own * _ds(tag, x)
            for integral in residual.integrals_by_type("exterior_facet"):
                if (shared := _shared(tag, integral.subdomain_id())) is not None:
                    yield sign * _with(integral.integrand(), v, component, own, ufl.grad(own)) * _ds(shared, x)
