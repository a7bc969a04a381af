"""A scalar expression at points within cells, by NumPy. It may be linear in one argument, as a derivative is."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..linalg.algebra import cell_dofs
from ..parallel import Array
from ..problem.simplex import cell_vertices, is_plain_lagrange, scalar_element
from .patches import Patch, Rule
from .pieces import spelt_out
from .program import Derivative, Geometry, NeedsKernel, Program


class PointExpression:
    """Creating one raises NeedsKernel unless its functions are of Lagrange's kind. All methods are collective.

    Points are given by their `cells`, which may be ghosts, and their `reference` coordinates there.
    """

    def __init__(self, expression: Any, mesh: fd.MeshGeometry) -> None:
        self._mesh, self._program = mesh, Program([spelt_out(expand_derivatives(expression))], mesh.geometric_dimension)
        self.vanishes = not self._program.outputs
        for what in self._program.inputs:
            if isinstance(what, Geometry) and what.kind is ufl.FacetNormal:
                raise NeedsKernel
            if isinstance(what, Derivative) and not isinstance(what.function, fd.Constant):
                self._source(what)

    def values(self, cells: Array, reference: Array) -> Array:
        return self._factors(cells, reference).get((), 0.0) + np.zeros(len(cells))

    def rows(self, cells: Array, reference: Array) -> tuple[Array, Array]:
        """By point: global degrees of freedom of the argument, which may repeat, and their factors."""
        columns, entries = [], []
        for (what,), factor in self._factors(cells, reference).items():
            space, part, column = self._source(what)
            columns.append(self._dofs[part][cells, :, column])
            entries.append(np.reshape(factor, (-1, 1)) * _table(space, what.axes, reference))
        return np.hstack(columns), np.hstack(entries)

    @cached_property
    def _dofs(self) -> list[Array]:
        return cell_dofs(next(iter(self._program.outputs))[0].function.function_space())

    def _holder(self, what: Derivative) -> Any:
        return self._mesh.coordinates if isinstance(what.function, ufl.SpatialCoordinate) else what.function

    def _source(self, what: Derivative) -> tuple[Any, int, int]:
        """The space, the part and the column in which a component lies."""
        holder = self._holder(what)
        if not isinstance(holder, fd.Function | ufl.Argument):
            raise NeedsKernel
        parts = enumerate(holder.function_space())
        source = [(space, part, column) for part, space in parts for column in range(space.value_size)][what.component]
        if not is_plain_lagrange(source[0]):
            raise NeedsKernel
        return source

    @np.errstate(all="ignore")  # the caller looks at the result
    def _factors(self, cells: Array, reference: Array) -> dict[Any, Any]:
        patch = Patch(Rule(self._mesh.geometric_dimension, 0), cells, cell_vertices(self._mesh)[cells])

        def value_of(what: Derivative | Geometry) -> Any:
            if isinstance(what, Geometry):
                return patch.geometry(what)
            if isinstance(what.function, fd.Constant):
                return what.function.values()[what.component]
            space, part, column = self._source(what)
            nodal = tuple(self._holder(what).dat)[part].data_ro_with_halos.reshape(-1, space.block_size)[:, column]
            return np.einsum("np,pn->p", nodal[patch.nodes(space)], _table(space, what.axes, reference))

        return self._program(value_of)


def _table(space: Any, axes: tuple[int, ...], reference: Array) -> Array:
    """A derivative of the basis, by point and node."""
    element = scalar_element(space)
    if not len(reference):
        return np.empty((0, element.space_dimension()))
    return element.tabulate(len(axes), reference)[tuple(map(axes.count, range(reference.shape[1])))].T
