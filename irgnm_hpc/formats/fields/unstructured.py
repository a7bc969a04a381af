"""Values at scattered points or on a mesh of their own. Just outside, the nearest value on the outline holds."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from ...errors import InputError
from ...parallel import Array
from ...problem.cell_search import search_cells
from .base import ROUNDING, FileField

# How far beyond their hull scattered samples hold: the larger of these two.
REACH_IN_SPACINGS = 3
REACH_IN_DIAGONALS = 0.25
# Two meshes of one curved domain differ at the boundary by the smaller of these two.
BULGE_OF_FACET = 0.1
BULGE_OF_DOMAIN = 0.02

_FACETS_TRIED = 12
_PAIRS_AT_ONCE = 1_000_000


class _Outline:
    """The outer facets of a field: their corners' coordinates and values, by facet and corner."""

    def __init__(self, corners: Array, values: Array, inner_points: Array) -> None:
        edges = corners[:, 1:] - corners[:, :1]
        normals = edges[:, 0, ::-1] * (1, -1) if corners.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1])
        normals *= np.sign(np.sum(normals * (corners[:, 0] - inner_points), axis=1, keepdims=True))
        lengths = np.linalg.norm(normals, axis=1)
        proper = lengths > 1e-12 * np.linalg.norm(edges, axis=2).prod(axis=1)
        self.corners, self.values = corners[proper], values[proper]
        self.normals = normals[proper] / lengths[proper, None]

    def nearest(
        self, points: Array, candidates: Callable[[Array], tuple[Array, Array]], most: int
    ) -> tuple[Array, ...]:
        """Each point's nearest facet, the value at its nearest place there, and the distance.

        `candidates` gives pairs of a point and a facet to try, at least one and at `most` that many for each point.
        """
        found, rows = [], max(_PAIRS_AT_ONCE // most, 1)
        for start in range(0, len(points), rows):
            point, facet = candidates(points[start : start + rows])
            weights, distance = _nearest_on_simplex(self.corners[facet], points[start + point])
            order = np.lexsort((distance, point))
            best = order[np.unique(point[order], return_index=True)[1]]
            found.append((facet[best], np.sum(weights[best] * self.values[facet[best]], axis=1), distance[best]))
        return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def _nearest_on_simplex(corners: Array, points: Array) -> tuple[Array, Array]:
    """For each point and its segment or triangle: the nearest place's barycentric coordinates, and the distance."""
    count, tried = corners.shape[1], []
    for a, b in combinations(range(count), 2):
        edge, weights = corners[:, b] - corners[:, a], np.zeros(corners.shape[:2])
        weights[:, b] = np.clip(np.sum((points - corners[:, a]) * edge, axis=1) / np.sum(edge**2, axis=1), 0, 1)
        weights[:, a] = 1 - weights[:, b]
        tried.append(weights)
    offsets = corners - points[:, None]
    if count == 3:
        areas = np.cross(np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1))
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        weights = np.einsum("pca,pa->pc", areas, normals) / np.sum(normals**2, axis=1, keepdims=True)
        tried.append(np.where(np.all(weights >= 0, axis=1, keepdims=True), weights, tried[0]))
    distances = np.linalg.norm(np.einsum("tpc,pca->tpa", tried, offsets), axis=2)
    best = distances.argmin(axis=0), np.arange(len(points))
    return np.array(tried)[best], distances[best]


def _smallest_cell(corners: Array) -> float:
    return float(np.ptp(corners, axis=1).max(axis=1).min())


class ScatteredField(FileField):
    """Samples at distinct points, linear on their Delaunay triangulation."""

    continuous = True

    def __init__(self, name: str, points: Array, values: Array) -> None:
        self.name, self.values, self.content = name, values, (points, values)
        self.kind = f"{len(values):,} scattered values"
        self.low, self.high = points.min(axis=0), points.max(axis=0)
        points = points - self.low  # map coordinates would cost Qhull its precision
        try:
            volume, triangulation = ConvexHull(points).volume, Delaunay(points)
        except QhullError:
            flat, body = ("line", "an area") if points.shape[1] == 2 else ("plane", "a volume")
            raise InputError(f"{name}: its points lie in one {flat}. Give values that span {body}.") from None
        self._interpolate = LinearNDInterpolator(triangulation, values)
        facets = triangulation.convex_hull
        self._outline = _Outline(points[facets], values[facets], points.mean(axis=0))
        self.spacing = _smallest_cell(points[triangulation.simplices])
        diagonal, mean_spacing = (
            float(np.linalg.norm(self.high - self.low)),
            (volume / len(points)) ** (1 / points.shape[1]),
        )
        self.rounding = ROUNDING * float(np.min(self.high - self.low))
        self._reach = max(REACH_IN_SPACINGS * mean_spacing, REACH_IN_DIAGONALS * diagonal)

    def look_up(self, points: Array) -> tuple[Array, Array]:
        points = points - self.low
        values, beyond = self._interpolate(points), np.zeros(len(points))
        if (outside := np.isnan(values)).any():
            most = len(self._outline.corners)
            _, values[outside], beyond[outside] = self._outline.nearest(points[outside], self._facing, most)
        return np.where(beyond <= self._reach, values, np.nan), beyond

    def _facing(self, points: Array) -> tuple[Array, Array]:
        """The nearest place of a convex hull is on a facet that faces the point."""
        normals = self._outline.normals
        heights = points @ normals.T - np.sum(normals * self._outline.corners[:, 0], axis=1)
        point, facet = np.nonzero(heights >= np.minimum(heights.max(axis=1, keepdims=True), 0) - 1e-9 * self._reach)
        return point, facet


class MeshField(FileField):
    """Triangles or tetrahedra with a value at each vertex, or if not `at_vertices` in each cell."""

    def __init__(self, name: str, points: Array, cells: Array, values: Array, *, at_vertices: bool) -> None:
        self.name, self.values, self.content = name, values, (points, cells, values)
        self.kind = f"values {'at the vertices of' if at_vertices else 'in'} {len(cells):,} cells"
        self.low, self.high = points.min(axis=0), points.max(axis=0)
        # Programs write a function that jumps with each cell's own copies of the vertices.
        places, place = np.unique(points, axis=0, return_inverse=True)
        self.continuous = at_vertices and len(np.unique(np.column_stack([place, values]), axis=0)) == len(places)
        by_corner = values[cells] if at_vertices else np.repeat(values[:, None], cells.shape[1], axis=1)
        known = ~np.isnan(by_corner).any(axis=1)
        if not known.any():
            raise InputError(f"{name} has no cell with all its values. Fill them in.")
        self._corners, self._by_corner = points[cells[known]], by_corner[known]
        self.spacing = _smallest_cell(self._corners)
        self.rounding = min(ROUNDING * float(np.min(self.high - self.low)), self.spacing / 4)

        cell, omitted = _outer_facets(place.ravel()[cells[known]])
        kept = np.array([np.delete(np.arange(cells.shape[1]), corner) for corner in range(cells.shape[1])])[omitted]
        facets = cell[:, None], kept
        self._outline = _Outline(self._corners[facets], self._by_corner[facets], self._corners[cell, omitted])
        sizes = np.linalg.norm(np.ptp(self._outline.corners, axis=1), axis=1)
        self._reach = np.minimum(BULGE_OF_FACET * sizes, BULGE_OF_DOMAIN * np.max(self.high - self.low))
        middles = self._outline.corners.mean(axis=1)
        self._tree = KDTree(middles)
        probes = np.vstack(
            [middles + 2 * self._reach[:, None] * self._outline.normals, points[cells[~known]].mean(axis=1)]
        )
        self._gaps = probes[np.isnan(self.at(probes))]

    def look_up(self, points: Array) -> tuple[Array, Array]:
        cell, reference, distance = search_cells(self._corners, points)
        first, others = self._by_corner[cell, 0], self._by_corner[cell, 1:]
        values, beyond = first + np.sum(reference * (others - first[:, None]), axis=1), np.zeros(len(points))
        if (outside := distance > 1e-9).any():
            facet, nearest, beyond[outside] = self._outline.nearest(points[outside], self._near, _FACETS_TRIED)
            values[outside] = np.where(beyond[outside] <= self._reach[facet], nearest, np.nan)
        return values, beyond

    def _near(self, points: Array) -> tuple[Array, Array]:
        count = min(_FACETS_TRIED, self._tree.n)
        return np.repeat(np.arange(len(points)), count), self._tree.query(points, count)[1].ravel()

    def gaps(self) -> Array:
        return self._gaps


def _outer_facets(cells: Array) -> tuple[Array, Array]:
    """The cell, and the corner that it omits, of each facet that has only one cell."""
    sides = np.concatenate([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
    _, first, counts = np.unique(np.sort(sides, axis=1), axis=0, return_index=True, return_counts=True)
    omitted, cell = np.divmod(first[counts == 1], len(cells))
    return cell, omitted
