"""Which readings lie next to each other, so that their errors may be alike."""

from weakref import WeakKeyDictionary

import numpy as np

from ..geometry import Array, distinct_rows
from .data import Data, Electrodes, Points, Sensors

_found: WeakKeyDictionary[Data, Array] = WeakKeyDictionary()  # every step asks, and an image takes a second


def neighbouring_pairs(data: Data) -> Array:
    """Each row holds the numbers of two readings of one kind, the smaller first. In a time series they follow
    one another."""
    if data not in _found:
        _found[data] = _all_pairs(data)
        _found[data].flags.writeable = False
    return _found[data]


def _all_pairs(data: Data) -> Array:
    if data.times is not None:
        order = np.lexsort((data.times, series := data.series_numbers))
        following = np.column_stack([order[:-1], order[1:]])[np.diff(series[order]) == 0]
        if len(following):
            return np.sort(following, axis=1)
    firsts = np.cumsum([0, *map(len, data.groups)])
    pairs = [first + _pairs(group) for first, group in zip(firsts, data.groups, strict=False)]
    return distinct_rows(np.sort(np.concatenate(pairs), axis=1))[0]


def _pairs(group: Sensors) -> Array:
    """A point's nearest, the next reading between the same electrodes, or else the next reading in the list."""
    if isinstance(group, Electrodes):
        kinds = np.column_stack([group.m, group.n])
    else:
        kinds = np.column_stack([group.experiment, group.component])
    pairs, kind_numbers = [np.empty((0, 2), dtype=int)], distinct_rows(kinds)[1]
    for members in (np.flatnonzero(kind_numbers == kind) for kind in np.unique(kind_numbers)):
        if isinstance(group, Points) and len(members) > 1:
            from scipy.spatial import KDTree

            points = group.coordinates[members]
            pairs.append(members[KDTree(points).query(points, k=2)[1]])
        else:
            pairs.append(np.column_stack([members[:-1], members[1:]]))
    return np.concatenate(pairs)


def are_clustered(data: Data, wild: Array) -> bool:
    """Whether more of these point readings lie next to each other than chance would put there."""
    from scipy.spatial import KDTree

    if len(wild) < 3 or not isinstance(data.groups[0], Points) or len(data.groups) > 1 or data.times is not None:
        return False
    points, count = data.groups[0].coordinates, min(5, len(data))
    neighbours = KDTree(points).query(points[wild], k=count)[1]
    paired = np.count_nonzero(np.isin(neighbours, wild).sum(axis=1) > 1)
    return bool(paired >= 3 and paired > 1.5 * len(wild) * (count - 1) * len(wild) / len(data))
