"""The summary's entries on the unknowns that are numbers, and the warnings that go with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from ..geometry import Array
from ..words import combination, listed, with_error
from .curve_fit import CurveFit, Known

MESH_SHARE = 0.2  # of an error bar: the most that the discretisation may move a number. In squares it adds 2%.
CONTRADICTED = 4.0  # standard deviations between what the data say of a number and what its prior says


def entry(
    value: float, std: float | None, determined: bool | None, interval: Any = None, base: float | None = None
) -> dict[str, Any]:
    """`base` is that of the logarithm, if the number is one."""
    found = {"value": float(value), "std": std, "determined": determined, "interval": interval}
    if base:
        power = np.exp(np.minimum(np.log(base) * np.array([value, *(interval or ())]), 700)).tolist()
        found["quantity"] = {"base": base, "value": power[0], "interval": power[1:] or None}
    return found


@dataclass(frozen=True)
class ErrorBars:
    """`numerical` is the discretisation's effect on each number. `doubt` leads to another fit that the bars must hold.
    The noise level was found from `freedom` readings, which are infinitely many if it was stated."""

    labels: Sequence[str]
    bases: Sequence[float | None]
    known: Known
    fit: CurveFit
    numerical: Array
    doubt: Array
    freedom: float

    def _std(self, weights: Array) -> float:
        """About the value that is given, which a run that stopped short has left away from the best one."""
        own, numerical = self.fit.deviations(weights), abs(weights @ self.numerical)
        others = weights @ self.fit.shift, weights @ self.doubt, numerical * (numerical > MESH_SHARE * own)
        return float(np.linalg.norm([own, *others]))

    def _interval(self, weights: Array, bounds: Any = (-np.inf, np.inf)) -> list[float]:
        half = scipy.special.stdtrit(min(self.freedom, 1e9), 0.975) * self._std(weights)
        return np.clip(weights @ self.known.values + np.array([-half, half]), *bounds).tolist()

    @property
    def constants(self) -> dict[str, dict[str, Any]]:
        found = {}
        for index, weights in enumerate(np.eye(len(self.labels))):
            barred = self.fit.has_bar[index]
            found[self.labels[index]] = entry(
                self.known.values[index],
                self._std(weights) if barred else None,
                bool(self.fit.determined[index]),
                self._interval(weights, self.known.bounds[:, index]) if barred else None,
                self.bases[index],
            ) | {"numerical_error": float(abs(self.numerical[index])) if barred else None}
        return found

    @property
    def combinations(self) -> list[dict[str, Any]]:
        found = []
        for weights in self.fit.combinations:
            used = np.flatnonzero(weights).tolist()
            bases = {self.bases[index] for index in used}
            own = self._std(weights), True, self._interval(weights), bases.pop() if len(bases) == 1 else None
            named = {self.labels[index]: float(weights[index]) for index in used}
            found.append({"weights": named, **entry(weights @ self.known.values, *own)})
        return found

    def warnings(self) -> Iterator[str]:
        fit, known, labels = self.fit, self.known, np.array(self.labels)
        if len(loose := labels[~fit.has_bar]):
            sums = [
                f"{combination(own['weights'])} = {with_error(own['value'], own['std'])}" for own in self.combinations
            ]
            yield (
                f"The data do not determine {listed(loose)}, so the answer there follows the prior. "
                + (f"They do decide {listed(sums)}. " if sums else "")
                + "Add other readings, or state what you know as a prior with a scale."
            )
        deviations = fit.deviations(np.eye(len(labels)))
        room = np.sqrt(np.maximum(known.widths**2 - deviations**2, 0.01 * known.widths**2))  # for the best value
        if len(far := labels[fit.determined & (np.abs(known.values + fit.shift - known.priors) > CONTRADICTED * room)]):
            yield (
                f"The data contradict the stated prior of {listed(far)}, and the answer is a compromise. A scale is "
                "the prior's standard deviation: correct the prior, or raise the scale or leave it out."
            )
        if len(torn := labels[fit.has_bar & (np.abs(self.doubt - fit.shift) > 2 * deviations)]):
            yield (
                f"The fits with independent and with correlated errors disagree on {listed(torn)} beyond their error "
                "bars, which points to an error of the model. The bars are widened to hold both."
            )
        if len(rough := labels[fit.has_bar & (np.abs(self.numerical) > deviations)]):
            yield (
                f"The discretisation moves {listed(rough)} by more than the noise does, and the error bars include "
                "that. A finer mesh would narrow them."
            )
