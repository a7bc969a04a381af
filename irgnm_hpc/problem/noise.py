"""The model of the errors that is in use: how they are correlated, and whose readings are suspect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..errors import InputError
from ..method.correlation import ROUNDING, Correlation, degrees_of_freedom, whitening_for
from ..method.correlation_fit import NoiseFit
from ..method.whitening import INDEPENDENT, TriangularWhitening, Whitening
from ..parallel import Array
from .data import Data
from .origins import Origins


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A `fit` is there only if the correlation or its variance was found. The readings `apart` are taken to be
    independent of all others, so that a wild one does not spread through the whitening."""

    origins: Origins
    whitening: Whitening = INDEPENDENT
    correlation: Correlation | None = None
    fit: NoiseFit | None = None
    apart: frozenset[int] = frozenset()
    suspects: tuple[int, ...] = ()  # by their numbers among the origins

    @classmethod
    def stated(cls, data: Data) -> "NoiseModel":
        if data.covariance is not None:
            return cls(Origins(data), _inverse_root(data))
        return cls(Origins(data)).having(None)

    @property
    def variance(self) -> float | None:
        return self.fit.variance if self.fit else None

    @cached_property
    def suspect_readings(self) -> frozenset[int]:
        return frozenset(self.origins.readings(*self.suspects).tolist() if self.suspects else ())

    @cached_property
    def effective_readings(self) -> float:
        return min(self.whitening.effective_readings(count := len(self.origins.data)), count)

    @cached_property
    def degrees_of_freedom(self) -> float:
        return degrees_of_freedom(self.origins.layout, self.correlation) if self.correlation else len(self.origins.data)

    def having(self, fit: NoiseFit | None, wild: frozenset[int] = frozenset()) -> "NoiseModel":
        """Itself, if that is no change. A stated correlation stays."""
        stated = self.origins.data.correlation
        correlation = stated if isinstance(stated, Correlation) else fit.for_use if fit else None
        apart = self.apart | wild | self.suspect_readings if correlation else frozenset()
        if (correlation, apart) == (self.correlation, self.apart):
            return self if fit == self.fit else replace(self, fit=fit)
        whitening = whitening_for(self.origins.layout, correlation, apart) if correlation else INDEPENDENT
        return NoiseModel(self.origins, whitening, correlation, fit, apart, self.suspects)

    def suspecting(self, suspects: tuple[int, ...]) -> "NoiseModel":
        other = replace(self, suspects=suspects, apart=self.apart - self.suspect_readings, correlation=None)
        return other.having(self.fit)

    def coloured(self, white: Array) -> Array:
        """A draw of the errors, in units of sigma, from independent ones."""
        if self.correlation:
            return whitening_for(self.origins.layout, self.correlation, pool=ROUNDING).undone(white)
        return self.whitening.undone(white)

    @property
    def stored(self) -> dict[str, Any]:
        """What a run has found, for `restored`."""
        found = {"correlation": self.fit.correlation.as_dict(), "variance": self.variance} if self.fit else {}
        return found | ({"suspects": list(self.suspects)} if self.suspects else {})

    def restored(self, stored: dict[str, Any]) -> "NoiseModel":
        """As far as the settings still let it be found."""
        data = self.origins.data
        model = self.suspecting(tuple(stored.get("suspects", ()))) if data.suspects == "weigh_down" else self
        if "correlation" in stored and data.correlation != "none":
            return model.having(NoiseFit(Correlation(**stored["correlation"]), stored["variance"]))
        return model


def _inverse_root(data: Data) -> Whitening:
    try:
        root = np.linalg.cholesky(data.covariance / np.outer(data.sigma, data.sigma))
    except np.linalg.LinAlgError:
        raise InputError("The covariance is not positive definite. Add a little to its diagonal.") from None
    lower = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return TriangularWhitening(
        scipy.sparse.csr_array(lower), scipy.sparse.eye_array(len(root), format="csr"), np.arange(len(root))
    )
