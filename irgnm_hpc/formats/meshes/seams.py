"""Join parts of a mesh that each have their own vertices."""

import numpy as np

from ...geometry import Array


def joined(points: Array, parts: Array, tolerance: float) -> Array:
    """For each point the first that lies at its place. `parts` numbers the part of each, or is -1 to keep it apart.

    Points stay apart where one part has two at a place: that is a crack, and nothing tells which side is meant.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    target = np.arange(len(points))
    free = np.flatnonzero((parts >= 0) & np.isfinite(points).all(axis=1))
    if len(np.unique(parts[free])) < 2:
        return target
    pairs = free[KDTree(points[free]).query_pairs(tolerance, output_type="ndarray")]
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    places = csgraph.connected_components(graph, directed=False)[1]
    cracked = np.isin(places, places[pairs[parts[pairs[:, 0]] == parts[pairs[:, 1]], 0]])
    return np.where(cracked, target, np.unique(places, return_index=True)[1][places])
