"""The readings that a robust fit leaves unexplained."""

import numpy as np
import scipy.special

from ..parallel import Array
from .data import Data, Points

CLUSTER_WARNING = (
    "Several of the outliers are neighbours, so they may be a sharp feature that the robust misfit has set aside. "
    'To see, remove the isolated outliers from the data and solve again with misfit.kind = "l2".'
)


def outliers(r: Array, spread: float) -> Array:
    """The readings that Gaussian noise of this spread would put so far out in fewer than one data set in 100."""
    return np.flatnonzero(np.abs(r) > -scipy.special.ndtri(0.005 / len(r)) * max(spread, 1.0))


def are_clustered(data: Data, wild: Array) -> bool:
    """Whether more of these point readings lie next to each other than chance would put there."""
    from scipy.spatial import KDTree

    if len(wild) < 3 or not isinstance(data.groups[0], Points) or len(data.groups) > 1:
        return False
    points, count = data.groups[0].coordinates, min(5, len(data))
    neighbours = KDTree(points).query(points[wild], k=count)[1]
    paired = np.count_nonzero(np.isin(neighbours, wild).sum(axis=1) > 1)
    return bool(paired >= 3 and paired > 1.5 * len(wild) * (count - 1) * len(wild) / len(data))
