"""A misfit's arithmetic on residuals r in units of sigma: its value, derivatives and noise level."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import ufl

from ..errors import InputError
from ..method.whitening import Whitening
from ..parallel import Array
from .misfit import Misfit
from .pointwise import Pointwise

KEPT_SHARE = 0.9  # more wild readings than a tenth are rare, and the median in its place stops too early


def _density(misfit: Misfit) -> Callable[[Any], Any]:
    if callable(misfit.kind):
        return misfit.kind
    k, s = misfit.threshold, misfit.smoothing
    return {
        "l2": lambda r: r * r,
        "huber": lambda r: ufl.conditional(ufl.le(abs(r), k), r * r, 2 * k * abs(r) - k * k),
        "l1": lambda r: ufl.sqrt(r * r + s * s) - s,
    }[misfit.kind]


def _gaussian_mean(function: Callable[[Array], Array]) -> float:
    r = np.linspace(-9, 9, 18001)
    density = np.exp(-(r**2) / 2)
    return float(function(r) @ density / density.sum())


class Loss:
    """S(r), the sum of rho over the readings. For noise of the size `scale` each term is scale^2 rho(r / scale).

    It all but ignores the readings that are known to be `wild`.
    """

    def __init__(self, misfit: Misfit, scale: float = 1.0, wild: frozenset[int] = frozenset()) -> None:
        self.quadratic, self.scale, self.wild = misfit.quadratic, scale, wild
        self.rho = Pointwise(_density(misfit))
        self.c_s = None if self.quadratic else misfit.c_s or self._triangle_constant()
        if not self.quadratic:
            self._require_convex()

    def value(self, r: Array) -> float:
        return float(
            r @ self._weighed(r) if self.quadratic else self.scale**2 * self._weighed(self.rho(r / self.scale)).sum()
        )

    def gradient(self, r: Array) -> Array:
        return self._weighed(2 * r) if self.quadratic else self.scale * self._weighed(self.rho(r / self.scale, 1))

    def noise_level(self, readings: int) -> float:
        """The expected value under Gaussian noise of unit size."""
        return float(readings) if self.quadratic else readings * _gaussian_mean(self.rho)

    @cached_property
    def mean_curvature(self) -> float:
        """The mean of rho'' under that noise, over that of r^2."""
        return 1.0 if self.quadratic else _gaussian_mean(lambda r: r * self.rho(r, 1)) / 2

    def curvature(self, r: Array, dual: Array | None = None) -> Array:
        """The weights of a primal-dual Newton step, in which `dual` stands for rho'(r).

        They are rho'' once the two agree, and the safe weights rho'/r of reweighting while the signs differ.
        """
        if self.quadratic:
            return self._weighed(np.full(len(r), 2.0))
        r = np.where(np.abs(r) < 1e-8 * self.scale, 1e-8, r / self.scale)
        slope = self._weighed(self.rho(r, 1))
        trust = 1.0 if dual is None else np.clip(dual / self.scale / np.where(slope == 0, np.inf, slope), 0, 1)
        reweighted = slope / r
        return np.maximum((1 - trust) * reweighted + trust * self._weighed(self.rho(r, 2)), 1e-3 * reweighted)

    def _weighed(self, terms: Array) -> Array:
        if self.wild:
            terms = terms.copy()
            terms[list(self.wild)] *= 1e-6
        return terms

    def _triangle_constant(self) -> float:
        """For a convex, even rho the worst case of rho(a + b) / (rho(a) + rho(b)) is sought on a grid."""
        a, b = np.meshgrid(*2 * [np.geomspace(1e-3, 1e4, 141)])
        with np.errstate(all="ignore"):
            return float(np.round(np.nanmax(self.rho(a + b) / (self.rho(a) + self.rho(b))), 3))

    def _require_convex(self) -> None:
        r = np.geomspace(1e-3, 1e2, 200)
        values, slopes = self.rho(r), self.rho(r, 1)
        if not (
            np.isfinite(values).all()
            and abs(self.rho(np.zeros(1))[0]) <= 1e-12 * values[-1]
            and np.allclose(values, self.rho(-r))
            and slopes[0] >= 0
            and slopes[-1] > 0
            and np.all(np.diff(slopes) >= -1e-9 * slopes[1:])
        ):
            raise InputError("The misfit must be finite, even and convex in r, and zero at r = 0.")


class TrimmedSquares:
    """The sum of the smallest 90% of the squared residuals, scaled to equal their number under Gaussian noise.

    Band and stop use it beside a robust misfit, since nobody knows the outliers' share of delta^2.
    """

    quadratic = False

    def __init__(self, readings: int) -> None:
        self._kept = int(np.ceil(KEPT_SHARE * readings))
        edge = scipy.special.ndtri((1 + self._kept / readings) / 2)
        self._scale = 1 / scipy.special.gammainc(1.5, edge**2 / 2)

    def value(self, r: Array) -> float:
        return float(self.gradient(r) @ r / 2)

    def gradient(self, r: Array) -> Array:
        slope = 2 * self._scale * r
        slope[np.argsort(np.abs(r))[self._kept :]] = 0
        return slope

    def noise_level(self, readings: int) -> float:
        return float(readings)


class SoundSquares(TrimmedSquares):
    """The sum of the squared residuals of all readings but the `wild` ones, scaled up to the whole number."""

    def __init__(self, wild: frozenset[int] = frozenset()) -> None:
        self._wild = list(wild)

    def gradient(self, r: Array) -> Array:
        slope = 2 * len(r) / (len(r) - len(self._wild)) * r
        slope[self._wild] = 0
        return slope


class Unwhitened:
    """A misfit of the plain residuals, given whitened ones. A sigma is checked by that, whatever the correlation."""

    quadratic = False

    def __init__(self, plain: Loss | TrimmedSquares, whitening: Whitening) -> None:
        self._plain, self._undone, self.noise_level = plain, whitening.undone, plain.noise_level

    def value(self, r: Array) -> float:
        return self._plain.value(self._undone(r))

    def gradient(self, r: Array) -> Array:
        return self._undone(self._plain.gradient(self._undone(r)), transposed=True)
