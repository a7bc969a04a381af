"""An error model from readings that were repeated with the current and the potential electrodes exchanged."""

from dataclasses import dataclass

import numpy as np

from ...geometry import Array
from .survey import in_order

_LEAST_PAIRS = 10
_LEAST_SHARE = 0.1  # of the readings; a few pairs that a sequence holds by chance do not speak for the rest
_LEAST_ERROR = 1e-3
_MEDIAN_OF_NORMAL = 0.6745  # the median of |x| / sigma


@dataclass
class Merged:
    rows: Array  # the readings that stay: the first of each pair, and those without a reciprocal
    resistances: Array
    relative_errors: Array | None
    disagreeing: int  # readings
    note: str


def merge_reciprocals(abmn: Array, resistances: Array) -> Merged | None:
    """Each pair's mean, with the standard deviation a + b |R| of one reading. None if there are too few pairs."""
    ordered, signs, exchanged = in_order(abmn)
    _, first, group = np.unique(ordered, axis=0, return_index=True, return_inverse=True)
    group, way = group.ravel(), exchanged.astype(int)
    counts, sums = np.zeros((2, len(first), 2))
    np.add.at(counts, (group, way), 1)
    np.add.at(sums, (group, way), signs * resistances)
    paired = counts.min(axis=1) > 0
    if paired.sum() < _LEAST_PAIRS or paired[group].mean() < _LEAST_SHARE:
        return None

    normal, reciprocal = (sums[paired] / counts[paired]).T
    means, gaps = (normal + reciprocal) / 2, np.abs(normal - reciprocal)
    sizes, deviations = (np.abs(normal) + np.abs(reciprocal)) / 2, gaps / np.sqrt(2)
    a, b = _fit(sizes, deviations, robust=True)
    wild = (gaps > sizes) | ((gaps > 0.1 * sizes) & (deviations > 5 * (a + b * sizes)))

    values, stays = resistances.copy(), ~paired[group]
    values[first[paired]] = signs[first[paired]] * means
    stays[first[paired][~wild]] = True
    note, errors = f"{np.count_nonzero(~wild):,} reciprocal pairs are merged.", None
    if np.count_nonzero(~wild) >= _LEAST_PAIRS and np.median(gaps / sizes) > 1e-6:  # copies say nothing of the noise
        a, b = _fit(sizes[~wild], deviations[~wild], robust=False)
        b = max(b, _LEAST_ERROR)
        errors = a / np.abs(values[stays]) + b
        note += f" They give each reading an error of {a:.2g} ohm + {100 * b:.2g}%."
    disagreeing = int(counts[paired][wild].sum())
    return Merged(np.flatnonzero(stays), values[stays], errors, disagreeing, note)


def _fit(sizes: Array, deviations: Array, *, robust: bool) -> tuple[float, float]:
    """a, b >= 0, from bins of equal count. Each bin's misfit counts relative to its own scatter."""
    from scipy.optimize import nnls  # slow to import

    bins = np.array_split(np.argsort(sizes), np.clip(len(sizes) // 20, 1, 20))
    relative = deviations / sizes
    centres = np.array([np.median(sizes[rows]) for rows in bins])
    scatter = np.array(
        [
            np.median(relative[rows]) / _MEDIAN_OF_NORMAL if robust else np.sqrt(np.mean(relative[rows] ** 2))
            for rows in bins
        ]
    )
    if len(bins) == 1:
        return 0.0, float(scatter[0])
    weights = 1 / np.maximum(scatter, _LEAST_ERROR)
    terms = np.column_stack([centres[0] / centres, np.ones(len(bins))])
    a, b = nnls(weights[:, None] * terms, weights * scatter)[0]
    return float(a * centres[0]), float(b)
