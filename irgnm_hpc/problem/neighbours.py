"""Whether wild readings lie next to each other."""

import numpy as np

from ..geometry import Array
from .data import Data, Points


def are_clustered(data: Data, wild: Array) -> bool:
    """Whether more of these point readings lie next to each other than chance would put there."""
    from scipy.spatial import KDTree

    if len(wild) < 3 or not isinstance(data.groups[0], Points) or len(data.groups) > 1 or data.times is not None:
        return False
    points, count = data.groups[0].coordinates, min(5, len(data))
    neighbours = KDTree(points).query(points[wild], k=count)[1]
    paired = np.count_nonzero(np.isin(neighbours, wild).sum(axis=1) > 1)
    return bool(paired >= 3 and paired > 1.5 * len(wild) * (count - 1) * len(wild) / len(data))
