"""Where an integral is taken: cells that share their quadrature points, with their geometry and the bases there."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from math import factorial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.quadrature import make_quadrature
from ufl import classes

from ..parallel import Array
from ..problem.simplex import inverses, opposite_corners, scalar_element, vertex_positions
from .program import Geometry

POINTS_AT_ONCE = 16_000  # so that the arrays stay in the processor's cache


class Measure(NamedTuple):
    integral_type: str
    tags: Any
    degree: int


@dataclass(frozen=True)
class Rule:
    """Firedrake's default quadrature on the reference cell, or on its facet that lies opposite a corner."""

    dimension: int
    degree: int
    facet: int | None = None

    @cached_property
    def weights(self) -> Array:
        return _points_and_weights(self)[1]

    def table(self, space: Any, axes: tuple[int, ...]) -> Array:
        """A derivative of the basis by (point, node), with a single row if it is constant."""
        return _table(self, scalar_element(space), axes)


@cache
def _points_and_weights(rule: Rule) -> tuple[Array, Array]:
    own = make_quadrature(ufc_simplex(rule.dimension - (rule.facet is not None)), rule.degree)
    points = np.asarray(own.point_set.points)
    if rule.facet is not None:
        corners = np.delete(ufc_simplex(rule.dimension).get_vertices(), rule.facet, axis=0)
        points = corners[0] + points @ (corners[1:] - corners[0])
    return points, np.asarray(own.weights)


@cache
def _table(rule: Rule, element: Any, axes: tuple[int, ...]) -> Array:
    orders = tuple(axes.count(axis) for axis in range(rule.dimension))
    table = np.ascontiguousarray(element.tabulate(len(axes), _points_and_weights(rule)[0])[orders].T)
    # Round as Firedrake does, so that a basis function that vanishes on a facet gives exactly 0 there.
    table = np.where(np.abs(table - table.round(1)) < 1e-15 * max(np.abs(table).max(), 1), table.round(1), table)
    return table[:1] if element.degree() <= len(axes) else table


class Patch:
    """Some of a rank's cells. Arrays have those along their last axis, where NumPy is quick."""

    def __init__(self, rule: Rule, cells: Array, vertices: Array) -> None:
        self.rule, self.cells, self._vertices = rule, cells, vertices
        self._nodes: dict[Any, Array] = {}

    def nodes(self, space: Any) -> Array:
        """By (node, cell)."""
        if (numbering := space.cell_node_map()) not in self._nodes:
            self._nodes[numbering] = numbering.values_with_halo.take(self.cells, axis=0).T.astype(np.intp, order="C")
        return self._nodes[numbering]

    @cached_property
    def scale(self) -> Array:
        """The measure of each cell or facet over that of the reference one."""
        return self._determinants if self.rule.facet is None else self._determinants * np.hypot.reduce(self._outward)

    def geometry(self, what: Geometry) -> Array:
        if what.kind is classes.JacobianInverse:
            return self._inverses[what.entry]
        if what.kind is classes.FacetNormal:
            return self._outward[what.entry] / np.hypot.reduce(self._outward)
        if what.kind is classes.CellVolume:
            return self._determinants / factorial(self.rule.dimension)
        edges = [a - b for a, b in combinations(self._vertices.transpose(1, 0, 2), 2)]
        return np.linalg.norm(edges, axis=2).max(axis=0)

    @cached_property
    def _edges(self) -> Array:
        return self._vertices[:, 1:] - self._vertices[:, :1]

    @cached_property
    def _determinants(self) -> Array:
        if self.rule.dimension == 1:
            return np.abs(self._edges[:, 0, 0])
        (a, b, *c), cross = self._edges.transpose(1, 2, 0), lambda u, v, i, j: u[i] * v[j] - u[j] * v[i]
        return np.abs(sum(c[0][i] * cross(a, b, i - 2, i - 1) for i in range(3)) if c else cross(a, b, 0, 1))

    @cached_property
    def _inverses(self) -> Array:
        """By (reference axis, axis, cell)."""
        return np.ascontiguousarray(inverses(self._edges).T)

    @cached_property
    def _outward(self) -> Array:
        """Minus the gradient of the barycentric coordinate that vanishes on the facet."""
        return -self._inverses[self.rule.facet - 1] if self.rule.facet else self._inverses.sum(axis=0)


_patches: WeakKeyDictionary[Any, tuple[Array, dict[Any, list[Patch]]]] = WeakKeyDictionary()


def patches_of(mesh: fd.MeshGeometry, measures: Collection[Measure]) -> list[list[Patch]]:
    """Collective. All forms on a mesh share them, for as long as its vertices stay where they are."""
    positions, known = vertex_positions(mesh), _patches.get(mesh)
    if known is None or not np.array_equal(known[0], positions):
        _patches[mesh] = known = positions.copy(), {}
    found = known[1]
    for measure in (own for own in measures if own not in found):
        nodes = mesh.coordinates.cell_node_map().values_with_halo
        found[measure] = [
            Patch(rule, some, positions.take(nodes.take(some, axis=0), axis=0))
            for rule, cells in own_cells(mesh, measure).items()
            for some in np.array_split(cells, -(-len(cells) * len(rule.weights) // POINTS_AT_ONCE))
        ]
    return [found[measure] for measure in measures]


def own_cells(mesh: fd.MeshGeometry, measure: Measure) -> dict[Rule, Array]:
    """This rank's cells in a measure, by the rule that they take."""
    chosen, dimension = mesh.measure_set(measure.integral_type, measure.tags), mesh.geometric_dimension
    indices = np.arange(chosen.size) if measure.tags == "everywhere" else chosen.indices[: chosen.size]
    if measure.integral_type == "cell":
        return {Rule(dimension, measure.degree): indices} if len(indices) else {}
    facets = mesh.exterior_facets
    cells, numbers = (
        facets.facet_cell[indices].ravel(),
        opposite_corners(mesh, facets.local_facet_dat.data_ro[indices].ravel()),
    )
    return {Rule(dimension, measure.degree, facet): cells[numbers == facet] for facet in np.unique(numbers).tolist()}
