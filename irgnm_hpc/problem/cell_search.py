"""Which of a rank's simplices holds each point.

Firedrake's own search generates its C source anew for every mesh, which costs more than all else that a small mesh
needs. This one sorts the cells into grids, one for each octave of their size, so grading does not slow it.
"""

from functools import reduce
from itertools import product

import numpy as np

from ..parallel import Array
from .simplex import inverses

PADDING = 1e-4  # of a cell's size, for rounding
POINTS_AT_ONCE = 20_000
_HASH = np.array([73_856_093_102_931, 19_349_663_771_017, 83_492_791_551_233])  # collisions only add candidates


def search_cells(vertices: Array, points: Array) -> tuple[Array, Array, Array]:
    """For cells given by (cell, vertex, axis): each point's cell, its reference coordinates there, and by how much
    those lie outside the reference cell, which is infinite where no cell is near."""
    cells, reference, distance = np.zeros(len(points), int), np.zeros(points.shape), np.full(len(points), np.inf)
    if not len(vertices) or not len(points):
        return cells, reference, distance
    low, high = (reduce(extreme, vertices.transpose(1, 0, 2)) for extreme in (np.minimum, np.maximum))
    sizes = reduce(np.maximum, (high - low).T)[:, None]
    low, high = low - PADDING * sizes, high + PADDING * sizes
    origin, octaves = low.min(axis=0), np.ceil(np.log2(1.001 * sizes[:, 0])).astype(int)
    in_reach = np.flatnonzero(((points >= origin) & (points <= high.max(axis=0))).all(axis=1))
    corners, to_reference = vertices[:, 0].copy(), np.ascontiguousarray(inverses(vertices[:, 1:] - vertices[:, :1]))

    for octave in np.unique(octaves):
        members, width = np.flatnonzero(octaves == octave), 2.0 ** (octave - 1)
        keys, owners = _bins(*(np.floor((own[members] - origin) / width) for own in (low, high)))
        keys, starts, counts = np.unique(keys, return_index=True, return_counts=True)
        open_points = in_reach[distance[in_reach] > 0]
        for start in range(0, len(open_points), POINTS_AT_ONCE):
            chunk = open_points[start : start + POINTS_AT_ONCE]
            wanted = _key(np.floor((points.take(chunk, 0) - origin) / width))
            bins = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            found = counts[bins] * (keys[bins] == wanted)
            point = np.repeat(chunk, found)
            cell = members[owners[np.arange(len(point)) + np.repeat(starts[bins] + found - np.cumsum(found), found)]]
            local = np.einsum("pa,pae->pe", points.take(point, 0) - corners.take(cell, 0), to_reference.take(cell, 0))
            outside = reduce(np.maximum, -local.T, np.maximum(reduce(np.add, local.T) - 1, 0))  # short rows are slow
            near = np.flatnonzero((outside < distance[point]) & (outside < 100 * PADDING))
            np.minimum.at(distance, point[near], outside[near])
            best = near[outside[near] == distance[point[near]]]
            best = best[np.diff(point[best], prepend=-1) != 0]  # the first of equals
            cells[point[best]], reference[point[best]] = cell[best], local[best]
    return cells, reference, distance


def nearest_cells(vertices: Array, points: Array) -> tuple[Array, Array, Array]:
    """As `search_cells`, for points outside all cells. The reference coordinates are moved onto the cell."""
    from scipy.spatial import KDTree

    near = KDTree(vertices.mean(axis=1)).query(points, k=range(1, min(12, len(vertices)) + 1))[1]
    corners = vertices[near]
    local = np.einsum(
        "pka,pkae->pke", points[:, None] - corners[:, :, 0], np.linalg.inv(corners[:, :, 1:] - corners[:, :, :1])
    )
    weights = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
    outside = np.maximum(-weights, 0).sum(axis=2)
    best = np.arange(len(points)), outside.argmin(axis=1)
    inside = np.maximum(weights[best], 0)
    return near[best], (inside / inside.sum(axis=1, keepdims=True))[:, 1:], outside[best]


def _key(bins: Array) -> Array:
    return bins.astype(np.int64) @ _HASH[: bins.shape[1]]


def _bins(first: Array, last: Array) -> tuple[Array, Array]:
    """The sorted keys of the bins that each box overlaps, at most three along an axis, and the box of each."""
    keys, owners = [], []
    for offset in product(range(3), repeat=first.shape[1]):
        owners.append(np.flatnonzero(reduce(np.logical_and, (first + offset <= last).T)))
        keys.append(_key(first[owners[-1]] + offset))
    order = np.argsort(np.concatenate(keys))
    return np.concatenate(keys)[order], np.concatenate(owners)[order]
