"""The Gaussian model of a linearised problem, which steps, the evidence and the posterior all ask.

The density exp(-(S + R / beta) / 2) has the covariance 2 H^-1. A solver need only supply `solve`: all else then comes
from solves with seeded random loads, whose number does not depend on how many directions the data inform.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from ..forward.jacobian import Sizes
from ..method.evidence import Evidence
from ..method.quadrature import QuadratureModel, random_signs
from ..method.residuals import WildSearch
from ..parallel import Array, dot, on_root
from .prior import Prior
from .system import KKTSolver, Stalled, System

SQUARES = 2.0  # the weight of each reading in a misfit of squares
LEFT_OUT = 1e-6  # of that, for a wild one
FEW_DIRECTIONS = 50  # a random estimate of a smaller count is off by over a tenth, and the eigenpairs are cheap
DRAWS = {"count": 4, "readings": 16, "map": 24, "std": 400}  # n draws give a standard deviation to 1 / sqrt(2 n)
DRAWS_AT_ONCE, VECTORS_IN_A_DRAW = 24, 16
MOST_PASSES, SAME_SET = 10, 0.02  # of the search for wild readings, which ends when it changes so small a share


class FewDirections(Stalled):
    """The question is better answered by eigenpairs."""


@dataclass(frozen=True)
class Fit:
    """Where an iterate stands. `numbers` are the places in q whose prior is all but flat."""

    gradient: Array  # of the penalty
    residuals: Array
    numbers: list[slice]
    least_variance: float
    aside: frozenset[int] = frozenset()  # the readings that are not to be fitted


class Averages(Protocol):
    """One linear functional for each of a field's nodes."""

    @property
    def place(self) -> slice: ...
    def __call__(self, fields: Array) -> Array: ...
    def transposed(self, loads: Array) -> Array: ...
    def probes(self) -> Array: ...


class Laplace(KKTSolver):
    def __init__(self, system: System, earlier: Self | None) -> None:
        """`earlier` is of the same Jacobian. What it has found may serve again."""
        self.system, self.comm = system, system.jacobian.comm

    @staticmethod
    @abstractmethod
    def seconds(sizes: Sizes) -> float:
        """What a step is predicted to take; infinity if the solver cannot serve."""

    def responses(self, loads: Array, data_loads: Array) -> tuple[Array, Array]:
        """q and T q for each pair of rows, to about three digits."""
        solutions = [self.solve(*pair, rtol=1e-3) for pair in zip(loads, data_loads, strict=True)]
        return np.array([own.q for own in solutions]), np.array([own.image for own in solutions])

    def unexplained(self, data: Array) -> Array:
        """What a fit leaves of each row: (1 + beta W^1/2 T R^-1 T* W^1/2)^-1 times it."""
        root, none = np.sqrt(self.system.weights), np.zeros((len(data), len(self.system.jacobian.fixed)))
        return data - root * self.responses(none, root * data)[1]

    def samples(self, prior: Prior, count: int) -> Array:
        """Draws from the posterior, less its mean."""
        return np.concatenate([self.responses(*batch)[0] for batch in self._perturbations(prior, count)])

    def _perturbations(self, prior: Prior, count: int) -> Iterator[tuple[Array, Array]]:
        """Batches of loads whose covariance is 2 H in all, and in the first of each pair that of the prior."""
        system, own, shared = self.system, np.random.default_rng([1, self.comm.rank]), np.random.default_rng(2)
        sizes = system.jacobian.sizes
        at_once = system.jacobian.rows_in_budget(VECTORS_IN_A_DRAW * sizes.states * sizes.state_dofs)
        for size in np.diff([*range(0, count, min(at_once, DRAWS_AT_ONCE)), count]):
            noise = shared.standard_normal((size, len(system.weights)))
            yield np.sqrt(2 / system.beta) * prior.random_loads(size, own), np.sqrt(2 * system.weights) * noise

    def variances(self, prior: Prior, averages: Sequence[Averages], precise: bool) -> list[tuple[Array, Array]]:
        """For each set of functionals, the share of their variance that the data remove, and the variance left.

        A draw from the prior is one from the posterior plus an independent part, which the data decide.
        """
        count, system = DRAWS["std" if precise else "map"], self.system
        sums = [np.zeros((2, own.place.stop - own.place.start)) for own in averages]
        for loads, data_loads in self._perturbations(prior, count):
            left = self.responses(loads, data_loads)[0]
            decided = system.beta * system.precision.solve(loads) - left
            for total, own in zip(sums, averages, strict=True):
                total += [np.sum(own(part[:, own.place]) ** 2, axis=0) for part in (decided, left)]
        return [(decided / np.maximum(decided + left, 1e-300), left / count) for decided, left in sums]

    def spectrum(self, data: Array, variance: float) -> dict[str, Any]:
        """For the report. `data` are those of the linearised problem, less the prior's readings."""
        signs = random_signs(DRAWS["count"], len(data))
        informed = np.sum(signs * (signs - self.unexplained(signs))) / len(signs)
        if self.comm.bcast(informed < FEW_DIRECTIONS):
            raise FewDirections
        return {"eigenvalues": [], "picard": [], "informed": round(informed), "complete": False}

    def evidence(self, fit: Fit, search: WildSearch | None, prior: Prior) -> tuple[Evidence, dict[int, float]]:
        """For a misfit of squares: the model of the sound readings, and the wild ones with their residuals under it."""
        aside, wild = (
            np.isin(np.arange(len(fit.residuals)), list(own)) for own in (fit.aside, search.before if search else ())
        )
        wild &= ~aside
        for passes in range(1, MOST_PASSES + 1):
            weights = np.where(wild | aside, LEFT_OUT * SQUARES, SQUARES)
            sound = type(self)(replace(self.system, weights=weights), self) if (wild | aside).any() else self
            if search is None:
                return sound._by_quadrature(fit, ~aside), {}
            residuals, found = sound._fitted(fit)[1], np.zeros_like(wild)
            judged: Any = [own[~aside] for own in (residuals, *sound.reading_variances(prior), wild)] + [
                fit.least_variance
            ]
            found[~aside] = on_root(self.comm, lambda: search.contradicted(*judged))  # noqa: B023
            if np.sum(found != wild) <= SAME_SET * wild.sum() or passes == MOST_PASSES:
                break
            wild = found
        return sound._by_quadrature(fit, ~(wild | aside)), {int(i): float(residuals[i]) for i in np.flatnonzero(wild)}

    def _fitted(self, fit: Fit) -> tuple[Array, Array]:
        """The change of q to the best fit, and its residuals."""
        weights = self.system.weights
        change = self.step(
            fit.gradient, fit.residuals, lambda x: 3e-3 * (weights @ (fit.residuals + x.image) ** 2) ** 0.5
        )
        return change.q, fit.residuals + change.image

    def reading_variances(self, prior: Prior) -> tuple[Array, Array]:
        """Of each fitted reading, and of its residual, in units of the noise's."""
        sums, count = np.zeros((2, len(self.system.weights))), DRAWS["readings"]
        for loads, data_loads in self._perturbations(prior, count):
            fitted = self.responses(loads, data_loads)[1]
            sums += [np.sum(own**2, axis=0) for own in (fitted, fitted - data_loads / self.system.weights)]
        return sums[0] / count, sums[1] / count

    def _by_quadrature(self, fit: Fit, sound: Array) -> Evidence:
        system = self.system
        p = system.precision.solve(fit.gradient)  # the iterate's own, unless the penalty is of the user's making
        change, residuals = self._fitted(fit)
        data, penalty = (
            system.jacobian(p) - fit.residuals,
            dot(self.comm, p + change, system.precision.apply(p + change)) / 2,
        )

        def unexplained(rows: Array) -> Array:
            padded = np.zeros((len(rows), len(sound)))
            padded[:, sound] = rows
            return self.unexplained(padded)[:, sound]

        model = QuadratureModel(unexplained, system.beta, data[sound], residuals[sound], penalty, fit.least_variance)
        if self.comm.bcast(model.informed(system.beta) < FEW_DIRECTIONS):
            raise FewDirections
        return model
