"""From the elements in a mesh file to a checked mesh of intervals, triangles or tetrahedra."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...parallel import Array
from .tags import MeshTags, Tags

UNTAGGED = -1


class Shape(NamedTuple):
    dimension: int
    corners: int
    plural: str
    faces: Sequence[Sequence[int]] = ()  # of solids that are split, each going round its outward normal


NO_CELLS = (
    "it has no 2D or 3D cells, and is no line along the x axis either. In Gmsh, mesh in 2D or 3D, and give the domain "
    "a physical group too: only such groups are saved."
)
SHAPES = {
    "vertex": Shape(0, 1, "points"),
    "line": Shape(1, 2, "lines"),
    "triangle": Shape(2, 3, "triangles"),
    "quad": Shape(2, 4, "quadrilaterals"),
    "tetra": Shape(3, 4, "tetrahedra"),
    "pyramid": Shape(3, 5, "pyramids", ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    "wedge": Shape(3, 6, "prisms", ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": Shape(
        3, 8, "hexahedra", ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))
    ),
}


class Block(NamedTuple):
    """Elements of one shape, corners first. An element with several tags is listed once for each."""

    shape: Shape
    nodes: Array
    tags: Array


@dataclass
class Elements:
    """What a mesh file holds."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)  # (dimension, name) -> tag
    warnings: tuple[str, ...] = ()
    why_untagged: str | None = None  # if the file shows that its tags were lost


@dataclass
class Simplices:
    points: Array
    cells: Array
    regions: dict[int, Array]  # tag -> rows of `cells`
    boundaries: dict[int, Array]  # tag -> the vertices of each facet
    tags: MeshTags


def simplices(elements: Elements) -> Simplices:
    """Split the cells, and drop what no cell uses. The messages of its errors follow the file's name."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dimension = max((block.shape.dimension for block in blocks), default=0)
    if not dimension:
        raise InputError(NO_CELLS)
    blocks = [block for block in blocks if block.shape.dimension >= dimension - 1]
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(elements.points) for block in blocks):
        raise InputError("an element refers to a vertex that does not exist. Save the mesh again.")
    solid = [block for block in blocks if block.shape.dimension == dimension]
    used = np.unique(np.concatenate([block.nodes[:, : block.shape.corners].ravel() for block in solid]))
    points = _coordinates(elements.points[used], dimension)
    renumbered = np.full(len(elements.points), -1)
    renumbered[used] = np.arange(len(used))

    def split(of_dimension: int) -> tuple[Array, Array]:
        pieces = [(np.empty((0, of_dimension + 1), dtype=int), np.empty(0, dtype=int))]
        for shape, nodes, tags in blocks:
            if shape.dimension == of_dimension:
                parts, parents = _split(shape, renumbered[nodes[:, : shape.corners]], points)
                pieces.append((parts, tags[parents]))
        return np.concatenate([parts for parts, _ in pieces]), np.concatenate([tags for _, tags in pieces])

    listed_cells, cell_tags = split(dimension)
    first, cell_numbers = _distinct(listed_cells)
    cells = _oriented(listed_cells[first], points)
    facets, facet_tags = split(dimension - 1)
    facets, facet_tags = facets[facet_tags != UNTAGGED], facet_tags[facet_tags != UNTAGGED]
    attached, pieces = _connections(cells, facets, points)
    regions = {tag: np.unique(rows) for tag, rows in _by_tag(cell_numbers, cell_tags).items()}
    boundaries = _by_tag(facets[attached], facet_tags[attached])

    def tags(kind: str, numbers: Sequence[int], of_dimension: int) -> Tags:
        names = {name: tag for (own, name), tag in elements.names.items() if own == of_dimension and tag in numbers}
        return Tags(kind, tuple(numbers), names, elements.why_untagged)

    warnings = elements.warnings + _warnings(solid, np.unique(facet_tags[~attached]), pieces)
    found = MeshTags(tags("region", [*regions], dimension), tags("boundary", [*boundaries], dimension - 1), warnings)
    return Simplices(points, cells, regions, boundaries, found)


def _warnings(blocks: Sequence[Block], loose_tags: Array, pieces: int) -> tuple[str, ...]:
    warnings = []
    split = sorted({shape.plural for shape, _, _ in blocks if shape.corners > shape.dimension + 1})
    if split:
        warnings.append(f"The mesh's {' and '.join(split)} are split into simplices, which PETSc can refine.")
    if any(nodes.shape[1] > shape.corners for shape, nodes, _ in blocks):
        warnings.append("The mesh has cells of higher order. Only their corners are used, so curved sides go straight.")
    if len(loose_tags):
        tags = ", ".join(map(str, loose_tags))
        warnings.append(f"Some facets tagged {tags} are no side of any cell, and are left out. In Gmsh, embed them.")
    if pieces > 1:
        warnings.append(f"The mesh falls into {pieces} pieces that share no facet. Merge double vertices to join them.")
    return tuple(warnings)


def _by_tag(rows: Array, tags: Array) -> dict[int, Array]:
    if len(tags) and not UNTAGGED <= tags.min() <= tags.max() < 2**31:
        raise InputError(f"its tags run from {tags.min()} to {tags.max()}. Use numbers from 0 to {2**31 - 1}.")
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    groups = zip(numbers.tolist(), np.split(rows[order], starts[1:]), strict=False)
    return {tag: group for tag, group in groups if tag != UNTAGGED}


def _coordinates(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise InputError("a vertex has a coordinate that is not finite. Save the mesh again.")
    extent = np.ptp(points, axis=0)
    if points.shape[1] < dimension or np.any(extent[dimension:] > 1e-9 * extent.max()):
        if dimension == 1:
            raise InputError(NO_CELLS)
        cure = "Lay a 2D mesh in a plane of constant z. For a body, mesh its volume and give that a physical group."
        raise InputError(f"it is a surface in space, without cells that fill a volume. {cure}")
    return np.ascontiguousarray(points[:, :dimension], dtype=float)


def _volumes(cells: Array, points: Array) -> Array:
    """Signed, and relative to the product of the edges at the first vertex, so that no length scale matters."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    lengths = np.linalg.norm(edges, axis=2, keepdims=True)
    return np.linalg.det(edges / np.where(lengths > 0, lengths, 1))


def _refuse(wrong: Array, vertices: Array, points: Array, why: str) -> None:
    if wrong.any():
        centre = ", ".join(f"{value:.10g}" for value in points[vertices[np.argmax(wrong)]].mean(axis=0))
        raise InputError(f"near ({centre}), {why}")


def _from_lowest(polygons: Array) -> Array:
    turns = polygons.argmin(axis=1)[:, None] + np.arange(polygons.shape[1])
    return np.take_along_axis(polygons, turns % polygons.shape[1], axis=1)


def _split(shape: Shape, cells: Array, points: Array) -> tuple[Array, Array]:
    """Simplices, and the row of `cells` that each came from.

    In 3D each face is cut through its lowest vertex, on which its two cells agree, and each cell is the cone from its
    own lowest vertex over the faces that do not touch it.
    """
    rows = np.arange(len(cells))
    if shape.corners == shape.dimension + 1:
        return cells, rows
    if shape.dimension == 2:
        cells = _from_lowest(cells)
        if points.shape[1] == 2:  # no neighbour cares which diagonal is cut, so cut the widest angle
            cells = np.where(_second_diagonal_is_better(cells, points)[:, None], np.roll(cells, 1, axis=1), cells)
        parts, parents = np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]]), np.tile(rows, 2)
    else:
        faces = [_from_lowest(cells[:, face]) for face in shape.faces]
        triangles = [face[:, [0, k, k + 1]] for face in faces for k in range(1, face.shape[1] - 1)]
        parts = np.concatenate([np.column_stack([cells.min(axis=1), triangle]) for triangle in triangles])
        parents = np.tile(rows, len(triangles))
    proper = np.all(np.diff(np.sort(parts, axis=1), axis=1) != 0, axis=1)  # also mends cells with a repeated corner
    parts, parents = parts[proper], parents[proper]
    if shape.dimension == points.shape[1]:
        signs = np.sign(_volumes(parts, points))
        mixed = np.abs(np.bincount(parents, signs, len(cells))) < np.bincount(parents, minlength=len(cells))
        _refuse(mixed, cells, points, f"one of the {shape.plural} is too distorted to split. Mesh with simplices.")
    return parts, parents


def _second_diagonal_is_better(quadrilaterals: Array, points: Array) -> Array:
    corners = points[quadrilaterals] - points[quadrilaterals[:, :1]]
    sides = np.diff(corners[..., 0] + 1j * corners[..., 1], axis=1, append=0)
    turns = np.angle(sides * np.roll(sides, 1, axis=1).conj())
    turns *= np.sign(turns.sum(axis=1, keepdims=True))
    return turns[:, 1::2].min(axis=1) < turns[:, 0::2].min(axis=1) - 1e-6


def _oriented(cells: Array, points: Array) -> Array:
    volumes = _volumes(cells, points)
    _refuse(np.abs(volumes) < 1e-13, cells, points, "a cell is flat. Mesh the domain again.")
    # For PETSc a triangle runs anticlockwise, and so does a tetrahedron's first face, seen from outside.
    inverted = volumes < 0 if points.shape[1] < 3 else volumes > 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def _distinct(entities: Array) -> tuple[Array, Array]:
    """One row for each distinct set of vertices, and for every row the number of its set."""
    keys = np.sort(entities, axis=1)
    order = np.lexsort(keys.T)
    new = np.concatenate([[True], np.any(np.diff(keys[order], axis=0) != 0, axis=1)])
    numbers = np.empty(len(keys), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def _connections(cells: Array, facets: Array, points: Array) -> tuple[Array, int]:
    """Which facets are sides of cells, and into how many pieces the mesh falls."""
    from scipy.sparse import coo_array, csgraph

    corners = cells.shape[1]
    sides = np.concatenate([cells[:, side] for side in itertools.combinations(range(corners), corners - 1)])
    first, numbers = _distinct(np.concatenate([sides, facets]))
    side_numbers = numbers[: len(sides)]
    neighbours = np.bincount(side_numbers, minlength=len(first))
    _refuse(neighbours[side_numbers] > 2, sides, points, "cells overlap. Mesh each part of the domain once.")
    owners = np.tile(np.arange(len(cells)), corners)
    graph = coo_array((np.ones(len(sides)), (owners, first[side_numbers] % len(cells))), shape=(len(cells),) * 2)
    return neighbours[numbers[len(sides) :]] > 0, csgraph.connected_components(graph, directed=False)[0]
