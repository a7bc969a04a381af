"""The sum over wavenumbers that turns solutions in a plane into the potential of a point source.

If u_k solves -div(sigma grad u) + k^2 sigma u = delta in the plane, the potential there is the integral of u_k / pi
over k > 0. In a half-space u_k is K0(k r) / pi, and the potential 1 / (2 pi r). Layers and contacts add images of the
source, which are such terms at greater distances. So the sum is fitted to that function, and to the differences that
dipoles take of it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from ...geometry import Array

FARTHEST_IMAGE = 10.0  # times the longest distance between electrodes
SAMPLES_PER_DECADE = 20
FEWEST, MOST = 4, 40


class Quadrature(NamedTuple):
    wavenumbers: Array
    weights: Array


def quadratures(shortest: float, longest: float, poles: bool, tolerances: Sequence[float]) -> Iterator[Quadrature]:
    """For each tolerance the shortest sum that meets it, for electrodes this far apart, and with more terms than the
    last. With `poles` the potential itself is read, and else only its differences."""
    fit, count = _Fit(max(longest / shortest, 2.0), poles), FEWEST
    wavenumbers = np.geomspace(0.3 / fit.longest, 2.0, count)
    for tolerance in tolerances:
        error = np.inf
        while error > tolerance and count <= MOST:
            places = np.linspace(0, len(wavenumbers) - 1, count)
            wavenumbers = fit.best(np.exp(np.interp(places, range(len(wavenumbers)), np.log(wavenumbers))))
            weights, errors = fit.weighed(wavenumbers)
            error, count = np.abs(errors).max(), count + 1
        yield Quadrature(wavenumbers / shortest, weights / shortest)


class _Fit:
    """Lengths are in units of the shortest distance, which is also the length of the dipoles."""

    def __init__(self, longest: float, poles: bool) -> None:
        self.longest, self._orders = longest, slice(0 if poles else 1, 3)
        farthest = FARTHEST_IMAGE * longest
        self._distances = np.append(np.geomspace(1, farthest, int(SAMPLES_PER_DECADE * np.log10(farthest))), longest)
        # A far image counts beside the longest reading, to which it is added.
        self._sizes = np.abs(self._differences(lambda r: 1 / (2 * r), np.minimum(self._distances, longest)))
        self._target = (self._differences(lambda r: 1 / (2 * r), self._distances) / self._sizes)[:, 0]

    def _differences(self, function: Callable[[Array], Array], distances: Array) -> Array:
        values = function((distances + np.arange(3)[:, None])[:, :, None])
        return np.concatenate([np.diff(values, order, axis=0)[0] for order in range(3)][self._orders])

    def _terms(self, wavenumbers: Array) -> Array:
        return self._differences(lambda r: scipy.special.k0(wavenumbers * r), self._distances) / self._sizes

    def weighed(self, wavenumbers: Array) -> tuple[Array, Array]:
        """The best weights, and the relative errors that they leave."""
        terms = self._terms(wavenumbers)
        weights = np.linalg.lstsq(terms, self._target)[0]
        return weights, terms @ weights - self._target

    def best(self, start: Array) -> Array:
        """By variable projection, with Kaufman's Jacobian."""

        def jacobian(logarithms: Array) -> Array:
            k = np.exp(logarithms)
            slopes = self._differences(lambda r: -k * r * scipy.special.k1(k * r), self._distances) / self._sizes
            slopes, basis = slopes * self.weighed(k)[0], np.linalg.qr(self._terms(k))[0]
            return slopes - basis @ (basis.T @ slopes)

        limits = np.log([0.01 / (FARTHEST_IMAGE * self.longest), 30.0])
        found = scipy.optimize.least_squares(
            lambda own: self.weighed(np.exp(own))[1], np.log(start), jacobian, limits, ftol=0.02, gtol=None, max_nfev=30
        )
        return np.exp(np.sort(found.x))
