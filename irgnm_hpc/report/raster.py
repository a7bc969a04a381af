"""Triangles as pixels, so that the cost of a picture hardly depends on the mesh.

Matplotlib's own triangle plots take a minute for a million cells, and blend colours instead of values.
"""

import numpy as np

from ..geometry import Array


def _runs(first: Array, last: Array) -> tuple[Array, Array]:
    """Every whole number from first[i] to last[i], each with its i."""
    counts = np.maximum(last - first + 1, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _between(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    slack = 1e-7  # a pixel on a shared edge must not be missed by both sides
    return _runs(np.ceil(low - slack).clip(0, size).astype(int), np.floor(high + slack).clip(-1, size - 1).astype(int))


def rasterise(x: Array, y: Array, shape: tuple[int, int], depth: Array | None = None) -> tuple[Array, Array, Array]:
    """The covered pixels' flat numbers, with each one's triangle and barycentric weights. The least `depth` wins.

    x and y have a row for each triangle, in units that put the pixels' centres at whole numbers.
    """
    lowest, highest = np.minimum(np.minimum(y[:, 0], y[:, 1]), y[:, 2]), np.maximum(np.maximum(*y.T[:2]), y[:, 2])
    triangle, row = _between(lowest, highest, shape[0])
    x, y = x[triangle].T, y[triangle].T - row

    # Along a row, each corner's weight is linear in the column, and the triangle is where none is negative.
    after, before = [1, 2, 0], [2, 0, 1]
    offset, slope = x[after] * y[before] - x[before] * y[after], y[after] - y[before]
    area = offset.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        offset, slope = offset / area, slope / area
        root = -offset / slope
    steep = 1e-12
    left = np.where(slope > steep, root, -np.inf).max(axis=0)
    right = np.where(slope < -steep, root, np.inf).min(axis=0)
    flat = np.abs(area) < 1e-9
    span, column = _between(np.where(flat, np.inf, left), np.where(flat, -np.inf, right), shape[1])

    pixels, triangle = row[span] * shape[1] + column, triangle[span]
    weights = (offset[:, span] + slope[:, span] * column).T
    if depth is not None:
        order = np.argsort(np.einsum("pc,pc->p", weights, depth[triangle]), kind="stable")
        nearest = order[np.unique(pixels[order], return_index=True)[1]]
        return pixels[nearest], triangle[nearest], weights[nearest]
    return pixels, triangle, weights
