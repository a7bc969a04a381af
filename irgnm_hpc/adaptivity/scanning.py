"""Find the cells in which a mesh does not resolve the known data: sources, coefficients and boundary values.

Quadrature of any degree can miss a narrow feature altogether, and then no estimator hears of it. So each known term
is evaluated on a lattice that is far finer than the mesh, and compared with its best quadratic fit in each cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms.analysis import extract_type

from ..forward.level import Level
from ..geometry import measures
from ..linalg.transfer import from_parents
from ..parallel import Array, reduced
from ..problem.fields import bounding_box
from ..problem.known_data import KnownTerm, known_parts
from ..problem.simplex import cell_vertices, inward, opposite_corners, physical_points
from .jumps import RoughTerm, cut_along_jumps, kink_at
from .refinement import refine

# Of the domain's extent, by dimension: a ball this wide is sure to be hit.
SMALLEST_FEATURE = {1: 1 / 10_000, 2: 1 / 500, 3: 1 / 50}
COVERING_RADIUS = {1: 0.5, 2: 3**-0.5, 3: (3 / 8) ** 0.5}  # of a simplex lattice, in its spacings
OSCILLATION = 0.03  # of a term's size: a cell in which it strays further from a quadratic does not resolve it
UNSEEN = 0.25  # of a term's range in a cell: a feature is hidden if that much lies beyond the values at the corners
BESIDE = 0.25  # of a cell's height: a point load this far outside still counts as in it
MOMENTS = 8  # at which a term is scanned that moves, and so is no product of functions of position and of time
_POINTS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Resolved:
    """A refined mesh. It is `complete` if no feature is left hidden."""

    mesh: fd.MeshGeometry
    complete: bool


@dataclass
class _Place:
    """A term, with the cells or facets on which the model uses it."""

    term: KnownTerm
    integral_type: str
    tags: Any
    time: float
    size: tuple[float, float] | None = None  # its range, and its mean magnitude if it comes near zero
    rough: bool = False  # on any mesh so far

    def negligible(self, least: Array, most: Array) -> Array:
        """How far the term may stray, where it takes these values."""
        assert self.size is not None
        (whole_range, floor), magnitude = self.size, np.maximum(most, -least)
        return np.maximum(OSCILLATION * np.minimum(np.maximum(magnitude, floor), whole_range), 1e-9 * magnitude)


class DataScan:
    """The known terms of a problem, which serve on all its meshes."""

    def __init__(self, level: Level) -> None:
        self._comm, self._dimension = level.comm, level.mesh.geometric_dimension
        low, high = bounding_box(level.mesh)
        self._extent, self._feature = high - low, SMALLEST_FEATURE[self._dimension]
        found = {
            (part, integral_type, tags): x.t if x is level.experiments.variables and level.evolves else None
            for x, equation in level.distinct_equations
            for expression, integral_type, tags in equation.expressions()
            for part in known_parts(expression, x.t if x is level.experiments.variables else None)
        }
        time = level.experiments.variables.t if level.evolves else None
        for expression, *place in level.pde.quantities.expressions() if level.pde.quantities else ():
            found |= {(part, place[0], place[1]): time for part in known_parts(expression, time)}
        terms = [(KnownTerm(part, t), integral_type, tags) for (part, integral_type, tags), t in found.items()]
        moments = (np.arange(MOMENTS) + 0.5) / MOMENTS * (np.ptp(level.times.nodes) if level.times else 0)
        moments += level.context.problem.start
        self._places = [
            _Place(term, integral_type, tags, time)
            for term, integral_type, tags in terms
            if np.isfinite(term.spacing) and (integral_type == "cell" or self._dimension > 1)  # a point hides nothing
            for time in (moments if term.varies_in_time else [0.0])
        ]
        self._loads, self._engine = level.context.plan.singular_points, level.context.engine
        self._kinks = {load.position[0] for load in level.context.plan.placed} if self._dimension == 1 else set()
        self._bears_thin_cells = not uses_cell_sizes(level)

    @property
    def smallest_feature(self) -> float | None:
        """The length that is sure to be seen. None if nothing known varies with the position."""
        return self._feature * float(self._extent.max()) if self._places else None

    def resolved(self, mesh: fd.MeshGeometry, most_cells: float, sharpening: int = 0) -> Resolved:
        """Refine until the vertices see every feature, and then `sharpening` times more where a term is still rough.

        About `most_cells` are added at most, and only a quarter of those for sharpening.
        """
        first_count = reduced(self._comm, mesh.cell_set.size)
        rounds_left = np.full(mesh.cell_set.size, sharpening)
        suspects = np.ones(mesh.cell_set.size, dtype=bool)
        while self._places or self._loads:
            rough, hidden = self._survey(mesh, suspects)
            marks = hidden | (rough & (rounds_left > 0))
            cells, all_marked, all_hidden = reduced(self._comm, np.array([len(marks), marks.sum(), hidden.sum()]))
            added, children = cells - first_count, 2**self._dimension
            if added + children * all_marked > most_cells / 4:
                marks, all_marked = hidden, all_hidden
            if not all_marked or added + children * all_marked > most_cells:
                return Resolved(mesh, not all_hidden)
            coarse, mesh = mesh, refine(mesh, marks, self._engine)
            inherited = from_parents(coarse, mesh)
            suspects, rounds_left = inherited(marks) > 0, inherited(rounds_left - (marks & ~hidden))
        return Resolved(mesh, True)

    def following_jumps(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Cut along those that stand still, in the cell integrals' terms that `resolved` has found rough."""
        terms = [
            RoughTerm(own.term.at, own.negligible)
            for own in self._places
            if own.rough and own.integral_type == "cell" and not own.term.varies_in_time
        ]
        terms += [kink_at(place) for place in sorted(self._kinks)]
        return cut_along_jumps(mesh, terms) if self._bears_thin_cells else mesh

    def _survey(self, mesh: fd.MeshGeometry, suspects: Array) -> tuple[Array, Array]:
        """Which of the suspect cells are rough, and which of those hide a feature from their corners."""
        rough, hidden = np.zeros((2, len(suspects)), dtype=bool)
        for place in self._places:
            cells, corners = _simplices(mesh, place.integral_type, place.tags)
            cells, corners = cells[suspects[cells]], corners[suspects[cells]]
            diameters = _diameters(corners / self._extent)
            spacing = max(self._feature / COVERING_RADIUS[self._dimension], place.term.spacing / self._extent.max()) / 2
            least, most, magnitude, oscillation, unseen = _statistics(place, corners, diameters / spacing)
            if place.size is None:
                place.size = self._size(corners, least, most, magnitude)
            own = oscillation > place.negligible(least, most)
            place.rough |= bool(reduced(self._comm, np.count_nonzero(own)))
            rough[cells[own]] = True
            hidden[cells[own & (unseen > UNSEEN * (most - least)) & (diameters > self._feature / 2)]] = True
        return rough, hidden | self._between_loads_and_sensors(mesh)

    def _between_loads_and_sensors(self, mesh: fd.MeshGeometry) -> Array:
        """The cells by a point load that are too wide to part it from its nearest sensor. There, no degree would
        come near the singular state, so two degrees could agree."""
        corners = cell_vertices(mesh)[: mesh.cell_set.size]
        found, widths, centres = np.zeros(len(corners), dtype=bool), _diameters(corners), corners.mean(axis=1)
        for position, gap in self._loads:
            wide = np.flatnonzero(widths > gap)
            near = wide[np.linalg.norm(centres[wide] - position, axis=1) < 0.7 * widths[wide]]
            edges = (corners[near, 1:] - corners[near, :1]).transpose(0, 2, 1)
            along = np.linalg.solve(edges, (position - corners[near, 0])[:, :, None])[:, :, 0]
            found[near] |= np.minimum(along.min(axis=1), 1 - along.sum(axis=1)) > -BESIDE
        return found

    def _size(self, corners: Array, least: Array, most: Array, magnitude: Array) -> tuple[float, float]:
        """A coefficient counts against its local size. A term that comes near zero, as a source does, has no such."""
        count, per_simplex, dimension = corners.shape
        volumes = measures(corners.reshape(-1, dimension), np.arange(count * per_simplex).reshape(count, per_simplex))
        integral, volume = reduced(self._comm, np.array([volumes @ magnitude, volumes.sum()]))
        top, bottom = reduced(self._comm, np.array([most.max(initial=-np.inf), -least.min(initial=np.inf)]), MPI.MAX)
        mean = integral / volume if volume else 0.0
        vanishes = max(-bottom, -top) <= 1e-12 * mean
        return float(top + bottom), float(mean if vanishes else 0.0)


def uses_cell_sizes(level: Level) -> bool:
    """Whether a form knows more of the mesh than positions and normals, as a stabilisation or a DG penalty does."""
    harmless = {ufl.SpatialCoordinate(level.mesh), ufl.FacetNormal(level.mesh)}
    return any(
        not extract_type(expression, ufl.classes.GeometricQuantity) <= harmless
        for _, equation in level.distinct_equations
        for expression, _, _ in equation.expressions()
    )


def _simplices(mesh: fd.MeshGeometry, integral_type: str, tags: Any) -> tuple[Array, Array]:
    """The cells or facets of a measure: the own cell that each belongs to, and its corners."""
    vertices, own = cell_vertices(mesh), mesh.cell_set.size
    chosen = mesh.measure_set(integral_type, tags)
    indices = chosen.indices if tags != "everywhere" else np.arange(chosen.total_size)
    if integral_type == "cell":
        return indices[indices < own], vertices[indices[indices < own]]
    facets = mesh.exterior_facets if integral_type == "exterior_facet" else mesh.interior_facets
    cells, omitted = facets.facet_cell[indices].ravel(), facets.local_facet_dat.data_ro_with_halos[indices].ravel()
    omitted = opposite_corners(mesh, omitted)
    cells, omitted = cells[(cells >= 0) & (cells < own)], omitted[(cells >= 0) & (cells < own)]
    dimension = mesh.geometric_dimension
    return cells, vertices[cells][np.arange(dimension + 1) != omitted[:, None]].reshape(-1, dimension, dimension)


def _diameters(corners: Array) -> Array:
    edges = [corners[:, a] - corners[:, b] for a, b in combinations(range(corners.shape[1]), 2)]
    return np.linalg.norm(edges, axis=2).max(axis=0)


def _statistics(place: _Place, corners: Array, intervals: Array) -> Array:
    """Rows by simplex: the least and the largest value, the mean magnitude, the largest distance from the quadratic
    fit, and how far the values go beyond those at the corners. `intervals` is how many each edge needs.

    A corner that lies on a jump sees both its sides.
    """
    result = np.zeros((5, len(corners)))
    for members, (lattice, at_corners, basis) in _batches(corners.shape[1] - 1, intervals):
        just_outside = 2 * lattice[at_corners].round() - lattice[at_corners]
        points = physical_points(corners[members], np.vstack([lattice, just_outside]))
        sampled = place.term.at(points.reshape(-1, points.shape[2]), place.time).reshape(points.shape[:2])
        values, outside = np.split(sampled, [len(lattice)], axis=1)
        least, most, seen = values.min(axis=1), values.max(axis=1), np.hstack([values[:, at_corners], outside])
        oscillation = np.abs(values - (values @ basis) @ basis.T).max(axis=1)
        unseen = np.maximum(most - seen.max(axis=1), seen.min(axis=1) - least)
        result[:, members] = least, most, np.abs(values).mean(axis=1), oscillation, unseen
    return result


def _batches(dimension: int, intervals: Array) -> Iterator[tuple[Array, tuple[Array, Array, Array]]]:
    """Simplices that share a lattice. Counts are rounded up to a few values, so that batches are large."""
    counts = np.ceil(1.2 ** np.ceil(np.log(np.maximum(intervals, 4)) / np.log(1.2))).astype(int)
    for count in np.unique(counts):
        members, lattice = np.flatnonzero(counts == count), _lattice(dimension, int(count))
        rows = max(_POINTS_AT_ONCE // len(lattice[0]), 1)
        for start in range(0, len(members), rows):
            yield members[start : start + rows], lattice


@cache
def _lattice(dimension: int, intervals: int) -> tuple[Array, Array, Array]:
    """Points in the reference simplex, which of them are its corners, and an orthonormal basis of the quadratics."""
    steps = np.indices((intervals + 1,) * dimension).reshape(dimension, -1).T
    steps = steps[steps.sum(axis=1) <= intervals]
    points, corners = inward(steps / intervals), np.flatnonzero((steps % intervals == 0).all(axis=1))
    powers = [own for own in product(range(3), repeat=dimension) if sum(own) <= 2]
    return points, corners, np.linalg.qr(np.column_stack([np.prod(points**own, axis=1) for own in powers]))[0]
