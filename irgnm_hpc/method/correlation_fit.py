"""The correlation under which the errors are most probable: the M step of expectation maximisation.

A fit takes up part of the noise, so its residuals alone are too small and too rough. The errors' second moments are
those of the residuals plus the posterior's covariance of the fitted readings. Raising the likelihood of those moments
raises the evidence by at least as much (Dempster, Laird and Rubin, J. R. Stat. Soc. B 39, 1977).
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..geometry import Array
from .correlation import (
    KERNELS,
    USUAL_WHITE,
    Correlation,
    Layout,
    conditioning_sets,
    innovation_weights,
    squared_distances,
)

# In minus twice the log likelihood. White noise gains the first in under 1% of cases. The second is the price of one
# more number, and the third that of a change from the correlation in use.
SIGNIFICANT, PER_NUMBER, WORTH_A_CHANGE = 10.0, 4.0, 3.0
MOST_TERMS = 1000  # of the likelihood, from all scales alike: they give the white share to a tenth of itself
NEIGHBOURS = 15  # each term is exact however few they are
TRIAL_WHITE, TRIAL_SCALES = 0.7, 5  # of a first, coarse search
NEARBY = 1.5
LONGEST = 3.0  # times the extent of the readings: beyond it the errors are one offset, whatever their length


@dataclass(frozen=True)
class NoiseFit:
    """`variance` is that of each error, in units of the stated sigma^2."""

    correlation: Correlation
    variance: float

    @property
    def for_use(self) -> Correlation:
        return replace(self.correlation, white=max(self.correlation.white, USUAL_WHITE))


@lru_cache(maxsize=4)  # every assessment begins with the same
def _terms(
    layout: Layout, length: float | None, time: float | None, apart: frozenset[int]
) -> tuple[Array, list[Array]]:
    """The sets of the readings that are sampled, and the squared distances within each, in space and in time."""
    count = len(layout.kinds)
    # Reading number n in a random order tells of the scale at which n readings are spread.
    sample = np.geomspace(1, count, 2 * MOST_TERMS) if count > MOST_TERMS else np.arange(1, count + 1)
    rows = np.unique(sample.astype(int)) - 1
    points = layout.coordinates(length, time, apart)[order := np.random.default_rng(0).permutation(count)]
    sets = conditioning_sets(points, rows[~np.isin(order[rows], list(apart))], NEIGHBOURS)
    split = points.shape[1] - bool(time)
    squares = [squared_distances(own, sets) for own in (points[:, 1:split], points[:, split:])]
    return np.where(sets < 0, -1, order[sets]), squares


class _Likelihood:
    """Of the rows of `errors`, whose outer products add up to the second moments. Its neighbours are chosen for the
    correlation `near`."""

    def __init__(self, layout: Layout, errors: Array, apart: frozenset[int], near: Correlation) -> None:
        self.near, (sets, self._squares) = near, _terms(layout, near.length, near.time, apart)
        self._errors = np.moveaxis(errors[:, sets] * (sets >= 0), 0, -1)
        self._mean_square = float(np.mean(np.sum(self._errors[:, -1] ** 2, axis=1)))

    def gain(self, correlation: Correlation, variance: float | None = None) -> tuple[float, float]:
        """Over white noise, and the best variance. The errors and their model both get the usual white share on top.
        Detail below that is not trusted in use, and would else decide the length."""
        scales = zip((self.near.length, self.near.time), (correlation.length, correlation.time), strict=True)
        squares = sum(
            own * (old / new) ** 2 for own, (old, new) in zip(self._squares, scales, strict=True) if old and new
        )
        white = (correlation.white + USUAL_WHITE) / (1 + USUAL_WHITE)
        rows = innovation_weights(np.sqrt(squares), correlation.shape, white, white)
        innovations = np.einsum("sn,snj->sj", rows, self._errors)
        total = (np.sum(innovations**2) + USUAL_WHITE * self._mean_square * np.sum(rows**2)) / (1 + USUAL_WHITE)
        variance = variance or total / len(rows)
        cost = total / variance + len(rows) * np.log(variance) - 2 * np.log(rows[:, -1]).sum()
        return float(len(rows) * (1 + np.log(self._mean_square)) - cost), float(variance)

    def best(
        self, start: Correlation, ranges: dict[str, tuple[float, float]], variance: float | None = None
    ) -> Correlation:
        from scipy.optimize import minimize

        names = [name for name in ranges if getattr(start, name)]

        def at(x: Array) -> Correlation:
            *scales, white = np.exp(x).tolist()
            return replace(start, **dict(zip(names, scales, strict=True)), white=min(round(white - USUAL_WHITE, 12), 1))

        bounds = np.log([*(ranges[name] for name in names), (USUAL_WHITE, 1 + USUAL_WHITE)])
        first = np.clip(np.log([*(getattr(start, name) for name in names), start.white + USUAL_WHITE]), *bounds.T)
        size = len(self._errors) / 10  # so that the first step is of order 1
        options = {"ftol": 0.05 / size, "maxiter": 25, "eps": 1e-5}
        offset = self.gain(start, variance)[0]
        found = minimize(
            lambda x: (offset - self.gain(at(x), variance)[0]) / size, first, bounds=bounds, options=options
        )
        return at(found.x)


def fit_noise(
    layout: Layout, errors: Array, apart: frozenset[int], current: NoiseFit | None, stated: float | None
) -> NoiseFit | None:
    """None if the errors show no correlation. The `current` fit stays unless another is clearly better.

    A `stated` variance tells how much noise the fit has taken up. No smaller one is found.
    """
    if not errors.any():
        return None
    ranges, fits = _ranges(layout), []
    for name, (shortest, longest) in ranges.items():
        scales = np.geomspace(2 * shortest, longest / LONGEST, TRIAL_SCALES)
        trials = [Correlation(**{name: float(scale)}, white=TRIAL_WHITE) for scale in scales]  # type: ignore[arg-type]
        likelihood = _Likelihood(layout, errors, apart, trials[0])
        gain, start = max(((likelihood.gain(own)[0], own) for own in trials), key=lambda pair: pair[0])
        if gain > 0:
            fits.append((likelihood, likelihood.best(start, ranges)))
    if len(fits) == 2:
        (_, in_space), (_, in_time) = fits
        start = replace(in_time, length=in_space.length)
        fits.append((likelihood := _Likelihood(layout, errors, apart, start), likelihood.best(start, ranges)))
    if not fits:
        return None
    likelihood, best = max(fits, key=lambda fit: _worth(*fit))
    others = (likelihood.best(replace(best, shape=shape), ranges) for shape in KERNELS if shape != best.shape)
    best = max([best, *others], key=lambda own: _worth(likelihood, own))
    if _worth(likelihood, best) < SIGNIFICANT:
        return None
    variance = likelihood.gain(best)[1]
    if stated and variance < stated:
        # The missing variance is at the scales that the fit follows. Left free, it would go into one harmless offset.
        nearby = {name: (own, NEARBY * own) for name in ranges if (own := getattr(best, name))}
        best, variance = likelihood.best(best, nearby, stated), stated
    if current is not None:
        own = _Likelihood(layout, errors, apart, current.correlation)
        if _worth(own, current.correlation, current.variance) > _worth(likelihood, best, variance) - WORTH_A_CHANGE:
            return current
    return NoiseFit(best, variance)


def fit_variance(
    layout: Layout, errors: Array, apart: frozenset[int], stated: Correlation, current: NoiseFit | None
) -> NoiseFit:
    """The same for a `stated` correlation."""
    likelihood = _Likelihood(layout, errors, apart, stated)
    gain, variance = likelihood.gain(stated)
    stays = current and likelihood.gain(stated, current.variance)[0] > gain - WORTH_A_CHANGE
    return current if current and stays else NoiseFit(stated, variance)


def _worth(likelihood: _Likelihood, correlation: Correlation, variance: float | None = None) -> float:
    return likelihood.gain(correlation, variance)[0] - PER_NUMBER * bool(correlation.length and correlation.time)


def _ranges(layout: Layout) -> dict[str, tuple[float, float]]:
    """For `length` and `time`, where readings differ in those alone: from below their spacing to the longest."""
    found, count = {}, len(layout.kinds)
    for name, columns, labels in ("length", layout.places, layout.snapshots), ("time", layout.times, layout.series):
        sides = np.atleast_1d(np.ptp(columns, axis=0))
        if (members := count / (labels.max() + 1)) > 1 and (extent := float(np.linalg.norm(sides))):
            found[name] = extent / members / 2, LONGEST * extent
    return found
