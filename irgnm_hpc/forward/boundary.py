"""An equation's Dirichlet values on one mesh. They may depend on the time, and on unknown constants and series."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..linalg.algebra import components, own_size, to_array
from ..parallel import Array, dot
from ..problem.known_data import KnownTerm, is_known
from ..problem.model import Dirichlet
from ..problem.simplex import cell_vertices, is_plain_lagrange, physical_points, reference_nodes
from ..problem.symbols import follows
from .forms import Variables, on_mesh
from .tags import own_boundary_nodes


class BoundaryValues:
    """Arrays are zero off the `fixed` degrees of freedom, and hold at the time that the variables do."""

    def __init__(self, dirichlet: Dirichlet, variables: Variables) -> None:
        self._dirichlet, self._variables, self._space = dirichlet, variables, variables.u.function_space()

    @cached_property
    def by_tag(self) -> dict[Any, list[Any]]:
        """A value or None for each component."""
        count, mesh = self._space.value_size, self._space.mesh().unique()
        return {tag: _per_component(value, count, mesh) for tag, value in self._dirichlet.items()}

    @cached_property
    def expressions(self) -> list[tuple[Any, Any]]:
        """Each with its tag."""
        return [(own, tag) for tag, values in self.by_tag.items() for own in values if _is_ufl(own)]

    def uses(self, terminal: Any) -> bool:
        return any(follows(node, terminal) for own, _ in self.expressions for node in unique_pre_traversal(own))

    @cached_property
    def unknowns(self) -> list[int]:
        """The numbers of those in the model that the values depend on."""
        x = self._variables
        for part, function in zip(x.parameter.in_model, x.q, strict=True):
            if self.uses(function):
                cure = "For any other, write the condition into the residual, as a Robin or a Nitsche term."
                raise InputError(f"A Dirichlet value uses {part.key}, but can use only a constant or a series. {cure}")
        return [number for number, own in x.on_boundary.items() if self.uses(own)]

    @cached_property
    def fixed(self) -> Array:
        fixed = np.zeros(own_size(self._space), dtype=bool)
        for entries, *_ in self._conditions:
            fixed[entries] = True
        return fixed

    def values(self, q: Array | None = None) -> Array:
        """q is needed only if there are `unknowns`."""
        return self._evaluated(self._values, q)

    def slopes(self, q: Array) -> Iterator[tuple[int, Array]]:
        """For each of the `unknowns`, the derivative by its present value."""
        return ((number, self._evaluated(own, q)) for number, own in self._slopes.items())

    def factors(self, q: Array) -> Iterator[tuple[Array, Array]]:
        """The derivative by q, as a sum of outer products of an array of the state with one like q."""
        x = self._variables
        return ((slope, x.parameter.value_gradient(number, x.now)) for number, slope in self.slopes(q))

    def change(self, q: Array, dq: Array) -> Array:
        comm = self._variables.parameter.comm
        return sum((dot(comm, row, dq) * slope for slope, row in self.factors(q)), np.zeros(len(self.fixed)))

    def _evaluated(self, terms: list[Any], q: Array | None) -> Array:
        if self.unknowns:
            assert q is not None
            self._variables.set_on_boundary(q)
        values = np.zeros(len(self.fixed))
        for (entries, *_), term in zip(self._conditions, terms, strict=True):
            values[entries] = term()
        return values

    @cached_property
    def _conditions(self) -> list[tuple[Array, Any, Array, Any]]:
        """Entries of the state, with their subspace, their nodes there and their value. Single tags win over "all"."""
        found, parts = [], list(components(self._space))
        for tag, values in sorted(self.by_tag.items(), key=lambda entry: entry[0] != "all"):
            for (subspace, place), value in zip(parts, values, strict=True):
                if value is not None:
                    if subspace.value_size > 1:
                        together = [own for (_, at), own in zip(parts, values, strict=True) if at == place]
                        value = fd.as_vector([0 if own is None else own for own in together])
                    nodes = own_boundary_nodes(subspace, tag)
                    found.append((place.start + (place.step or 1) * nodes, subspace, nodes, value))
        return found

    @cached_property
    def _values(self) -> list[Any]:
        return [_at_nodes(*condition[1:]) for condition in self._conditions]

    @cached_property
    def _slopes(self) -> dict[int, list[Any]]:
        return {
            number: [
                _at_nodes(subspace, nodes, _derivative(value, self._variables.on_boundary[number]))
                for _, subspace, nodes, value in self._conditions
            ]
            for number in self.unknowns
        }


def _is_ufl(value: Any) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def _derivative(value: Any, constant: fd.Constant) -> Any:
    variable = ufl.variable(constant)
    return expand_derivatives(ufl.diff(ufl.replace(value, {constant: variable}), variable)) if _is_ufl(value) else 0.0


def _per_component(value: Any, count: int, mesh: fd.MeshGeometry) -> list[Any]:
    values = [on_mesh(value, mesh)] if not isinstance(value, list | tuple) else list(on_mesh(value, mesh))
    if len(values) == 1 and getattr(values[0], "ufl_shape", None):
        values = list(values[0])
    return values * count if len(values) == 1 else values


def _at_nodes(subspace: Any, nodes: Array, value: Any) -> Any:
    """What evaluates the interpolant there. NumPy does that far faster than Firedrake, and in time every stage asks."""
    if not _is_ufl(value) or isinstance(value, ufl.classes.Zero):
        return lambda: 0.0 if _is_ufl(value) else value
    space = fd.FunctionSpace(subspace.mesh(), subspace.ufl_element())
    if value.ufl_shape or extract_coefficients(value) or not (is_plain_lagrange(space) and is_known(value)):
        return lambda: to_array(fd.Function(space).interpolate(value))[nodes]
    by_cell = space.cell_node_map().values_with_halo
    cells = np.isin(by_cell, nodes).any(axis=1)
    points = np.zeros((space.node_set.total_size, space.mesh().geometric_dimension))
    points[by_cell[cells]] = physical_points(cell_vertices(space.mesh())[cells], reference_nodes(space))
    return partial(KnownTerm(expand_indices(expand_derivatives(value))).exactly_at, points[nodes])
