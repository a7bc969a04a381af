"""Flat views of a mesh: the mesh itself in 2D, and slices or sights of a surface in 3D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry import AXES, Array
from .raster import rasterise

PIXELS = 400  # along each side of a square view
MOST_STRETCH = 6  # a longer and thinner view is not drawn to scale
_CREASE = np.cos(np.radians(30))

# By the number of a tetrahedron's corners below a plane, the edges that the plane cuts, in order around the cut.
# The corners are sorted by height.
_CUT_EDGES = {1: [(0, 1), (0, 2), (0, 3)], 2: [(0, 2), (0, 3), (1, 3), (1, 2)], 3: [(0, 3), (1, 3), (2, 3)]}


@dataclass(frozen=True)
class Plane:
    """Where a view looks: `basis` holds the directions of its two axes, and in 3D then that of its depth."""

    basis: Array
    labels: tuple[str, str]
    title: str = ""
    depth: float | None = None  # of a flat view in 3D
    oblique: bool = False

    def project(self, points: Array) -> Array:
        return points @ self.basis[:2].T

    def distance(self, points: Array) -> Array:
        return np.zeros(len(points)) if self.depth is None else np.abs(points @ self.basis[2] - self.depth)


def across(axis: int, depth: float) -> Plane:
    """The plane on which this coordinate is constant."""
    first, second = (other for other in range(3) if other != axis)
    return Plane(np.eye(3)[[first, second, axis]], (AXES[first], AXES[second]), f"{AXES[axis]} = {depth:.3g}", depth)


@dataclass(frozen=True)
class View:
    """Triangles in a plane. Each corner lies at a `share` of the way from one vertex of the mesh to another."""

    plane: Plane
    vertices: Array
    cells: Array  # the number of each triangle's cell or facet
    start: Array
    end: Array | None = None
    share: Array | None = None
    seam: Array | None = None  # whether a triangle's last side only halves a quadrilateral
    window: tuple[float, float, float, float] | None = None  # the extent, if only a part is shown

    def _at_corners(self, values: Array) -> Array:
        if self.end is None or self.share is None:
            return values[self.start]
        return (1 - self.share) * values[self.start] + self.share * values[self.end]

    @cached_property
    def _corners(self) -> list[Array]:
        return [self._at_corners(coordinate) for coordinate in self.plane.project(self.vertices).T]

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        x, y = self._corners
        return self.window or (x.min(), x.max(), y.min(), y.max())

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.extent
        return (top - bottom) / (right - left)

    @cached_property
    def _shape(self) -> tuple[int, int]:
        aspect = np.clip(self.aspect, 1 / (8 if self.window else 2), 2)
        return round(PIXELS * aspect**0.5), round(PIXELS / aspect**0.5)

    @cached_property
    def _raster(self) -> tuple[Array, Array, Array]:
        (x, y), (left, right, bottom, top), (rows, columns) = self._corners, self.extent, self._shape
        depth = self._at_corners(self.vertices @ self.plane.basis[2]) if self.plane.oblique else None
        x, y = (x - left) * (columns / (right - left)) - 0.5, (y - bottom) * (rows / (top - bottom)) - 0.5
        return rasterise(x, y, self._shape, depth)

    def _image(self, values: Array) -> Array:
        image = np.full(self._shape, np.nan)
        image.flat[self._raster[0]] = values
        return image

    def of_vertices(self, values: Array) -> Array:
        """The image of a field that is linear between the vertices. The first row is the lowest; NaN is outside."""
        _, triangle, weights = self._raster
        return self._image(np.einsum("pc,pc->p", weights, self._at_corners(values)[triangle]))

    def of_cells(self, values: Array) -> Array:
        """The image of a field that is constant in each cell."""
        return self._image(values[self.cells[self._raster[1]]])

    @property
    def shown_cells(self) -> Array:
        return np.unique(self.cells[self._raster[1]])

    def edges(self) -> Array:
        """The cells' outlines, by segment, end and coordinate."""
        corners = np.stack(self._corners, axis=2)
        sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
        return np.concatenate([sides[:, 0], sides[:, 1], sides[slice(None) if self.seam is None else ~self.seam, 2]])

    def creases(self) -> Array:
        """The pixels at which a surface bends sharply or ends."""
        normals = _normals(self.vertices[self.start])
        image = np.stack([self._image(component[self._raster[1]]) for component in normals.T], axis=2)
        inside, image = ~np.isnan(image[..., 0]), np.nan_to_num(image)
        padded = np.pad(image, ((1, 1), (1, 1), (0, 0)))
        neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        return inside & np.any([np.abs((image * other).sum(axis=2)) < _CREASE for other in neighbours], axis=0)


def flat(vertices: Array, triangles: Array) -> View:
    """A mesh in 2D."""
    return View(Plane(np.eye(2), ("x", "y")), vertices, np.arange(len(triangles)), triangles)


def sliced(vertices: Array, tetrahedra: Array, plane: Plane) -> View:
    """The cut of a mesh in 3D with a plane."""
    heights = vertices @ plane.basis[2] - plane.depth
    below = sum((heights < 0).astype(np.int8)[corner] for corner in tetrahedra.T)
    cells, ends, seams = [], [], []
    for count, edges in _CUT_EDGES.items():
        cut = np.flatnonzero(below == count)
        ordered = np.take_along_axis(tetrahedra[cut], np.argsort(heights[tetrahedra[cut]], axis=1), axis=1)
        for triangle in ([0, 1, 2], [2, 3, 0])[: len(edges) - 2]:
            cells.append(cut)
            ends.append(ordered[:, np.array(edges)[triangle]])
            seams.append(np.full(len(cut), len(edges) == 4))
    start, end = np.moveaxis(np.concatenate(ends), 2, 0)
    share = heights[start] / (heights[start] - heights[end])
    return View(plane, vertices, np.concatenate(cells), start, end, share, np.concatenate(seams))


def sights(vertices: Array, triangles: Array) -> list[View]:
    """A surface in 3D: face on if it is flat, and otherwise from two opposite sides."""
    points = vertices[np.unique(triangles)]
    centred = points - points.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    widths, axis = np.ptp(centred @ directions.T, axis=0), int(np.abs(directions[2]).argmax())
    if widths[2] > 1e-6 * widths[0]:
        planes = [_seen_from(np.array([3.0, -4.0, 3.0]) * side) for side in (1, -1)]
    elif np.ptp(points[:, axis]) <= 1e-6 * widths[0]:
        planes = [across(axis, points[0, axis])]
    else:
        planes = [Plane(directions, ("along the surface", "across it"), "", points[0] @ directions[2])]
    return [View(plane, vertices, np.arange(len(triangles)), triangles) for plane in planes]


def _seen_from(eye: Array) -> Plane:
    right = np.cross([0, 0, 1], eye)
    basis = np.array([right, np.cross(eye, right), -eye])
    side = ", ".join("+−"[int(part < 0)] + name for part, name in zip(eye, AXES, strict=True))
    return Plane(basis / np.linalg.norm(basis, axis=1, keepdims=True), ("", ""), f"seen from {side}", oblique=True)


def _normals(corners: Array) -> Array:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def means(values: Array, simplices: Array) -> Array:
    """Each simplex's mean of values at the vertices."""
    return sum(values[corner] for corner in simplices.T) / simplices.shape[1]
