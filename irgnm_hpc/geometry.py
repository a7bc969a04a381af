"""Simplices as NumPy arrays, for the solvers and the report alike. Nothing here starts MPI."""

from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

REMOTE = -1  # in place of the number of a point electrode that is infinitely far away
AXES = ("x", "y", "z")


def measures(vertices: Array, simplices: Array) -> Array:
    """The lengths, areas or volumes of segments, triangles or tetrahedra. A point counts as 1."""
    if simplices.shape[1] == 1:
        return np.ones(len(simplices))
    coordinates = [*vertices.T, *np.zeros((2, len(vertices)))][:3]
    edges = [[values[corner] - values[simplices[:, 0]] for values in coordinates] for corner in simplices.T[1:]]
    span = edges[0]
    if len(edges) > 1:
        span = [span[i - 2] * edges[1][i - 1] - span[i - 1] * edges[1][i - 2] for i in range(3)]
    if len(edges) > 2:
        span = [sum(a * b for a, b in zip(span, edges[2], strict=True))]
    return np.sqrt(sum(part**2 for part in span)) / factorial(len(edges))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The sorted rows without repeats, and each row's number among them: as from `np.unique`, but faster."""
    order = np.lexsort(rows.T[::-1])
    ordered, is_new = rows[order], np.zeros(len(rows), dtype=bool)
    is_new[:1] = True
    for column in ordered.T:
        is_new[1:] |= column[1:] != column[:-1]
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(is_new) - 1
    return ordered[is_new], numbers


def on_facets(by_corner: Array, facets: Array) -> Array:
    """From entries by cell and corner, those by facet and corner. A facet is a cell and the corner that it omits."""
    count = by_corner.shape[1]
    kept = by_corner[facets[:, 0]][np.arange(count) != facets[:, 1:2]]
    return kept.reshape(len(facets), count - 1, *by_corner.shape[2:])


def electrode_distances(positions: Array, abmn: Array) -> Array:
    """For each reading, from a to m and n, and from b to m and n. NaN for a remote electrode."""
    places = np.where((abmn == REMOTE)[:, :, None], np.nan, positions[abmn])
    return np.linalg.norm(places[:, :2, None] - places[:, None, 2:], axis=3).reshape(-1, 4)
