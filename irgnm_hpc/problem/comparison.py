"""Residuals, from predicted and measured values on the scale that the data ask for."""

import numpy as np

from ..parallel import Array
from .data import Data
from .pointwise import Pointwise

MOST_ITERATIONS = 200


class Comparison:
    """With f the data's `compare`, a residual is (f(predicted) - f(measured)) / (sigma |f'(measured)|).

    In difference imaging f' is taken at the reference, as a relative sigma is.
    """

    def __init__(self, data: Data) -> None:
        self._scale, self.sigma = data.compare and Pointwise(data.compare), data.sigma
        if self._scale:
            for values in (own for own in (data.values, data.reference) if own is not None):
                slope = np.abs(self._scale(values, 1))
                usable = np.isfinite(self._scale(values)) & np.isfinite(slope) & (slope > 0)
                data.refuse(~usable, "data.compare has no finite value or no slope here. Change it, or remove the row.")
            self.sigma = data.sigma * slope

    def residuals(self, predicted: Array, measured: Array) -> Array:
        if self._scale:
            predicted, measured = self._scale(predicted), self._scale(measured)
        return (predicted - measured) / self.sigma

    def slope(self, predicted: Array) -> Array:
        """The residuals' derivative by the predicted values."""
        return (self._scale(predicted, 1) if self._scale else 1.0) / self.sigma

    def curvature(self, predicted: Array) -> Array:
        return (self._scale(predicted, 2) if self._scale else 0.0) / self.sigma

    def moved(self, values: Array, residuals: Array) -> Array:
        """The values that have these residuals against the given ones, by a damped Newton method."""
        found, left, lengths = values, residuals, np.ones(len(values))
        for _ in range(MOST_ITERATIONS):
            trial = found + lengths * left / self.slope(found)
            better = np.abs(new := residuals - self.residuals(trial, values)) <= np.abs(left)
            found, left = np.where(better, trial, found), np.where(better, new, left)
            lengths = np.where(better, 1.0, lengths / 2)
            if np.all(np.abs(left) <= 1e-9 * (1 + np.abs(residuals))):
                break
        return found
