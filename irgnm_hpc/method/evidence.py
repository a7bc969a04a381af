"""The beta, and the noise level, under which the data are most probable.

Near an iterate the readings are d = Z a + noise, in coordinates a of the parameter whose penalty is |a|^2. Read the
penalty as a Gaussian prior of variance beta s^2, for noise of variance s^2. With the eigenvalues lambda of Z* Z and the
data's coefficients c along the matching directions, minus twice the logarithm of the evidence is

    sum c^2 / (1 + beta lambda) / s^2  +  sum log(1 + beta lambda)  +  m log s^2.

Directions that Z does not reach have lambda = 0. See D. MacKay, Bayesian interpolation, Neural Computation 4 (1992).

Most truths are smoother than a draw from that prior. The most probable beta then suits their large leading
coefficients, and lets too much noise into the last directions that the data inform. `for_smoother_truth` corrects that.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry import Array

# Differences in minus twice the logarithm of a likelihood, from the chi-square distribution with one degree of freedom.
ONE_DEVIATION, SIGNIFICANT = 1.0, 3.84
MOST_INFORMED = 0.9  # of the readings: a fit that uses up more leaves too few to tell the noise by
TOLERATED_SHARE = 0.2  # added in squares to that noise, it makes the error a tenth larger at worst
NEGLIGIBLE = 1e-12  # of the largest eigenvalue: below it rounding decides the direction
POINTS_PER_DECADE = 50
REACH = 2.0  # the directions must serve a beta this many times the optimum, or the optimum may lie beyond it
WIDENING = 8.0  # of that beta at a time: the number of directions then about doubles
ENOUGH_TO_TELL = 32  # directions without signal, before the data are taken to hold none
DRAWS = 12  # that stand for a covariance of higher rank
SMOOTHNESSES = np.linspace(0, 1, 21)  # the exponent nu; Tikhonov's filter can make no use of a smoother truth


@dataclass(frozen=True)
class Optimum:
    """What the evidence says at one iterate. Variances are in units of the stated sigma^2."""

    beta: float
    significant: bool  # whether the data differ from the prior's readings by more than noise
    informed: float  # the number of directions that the data decide: sum beta lambda / (1 + beta lambda)
    misfit: float  # the linearised one at this beta
    variance: float  # of the noise: as stated, or found
    highest_beta: float  # that the data do not reject
    floored: bool = False  # the data suggest less noise than they may be taken to have
    smooth_variance: float | None = None  # of independent errors that would hide a smooth signal as correlated ones do

    @property
    def tolerance(self) -> float:
        """An error in S that matters little beside the noise that the fit takes up, which is 1 a direction."""
        return max(TOLERATED_SHARE * self.informed, SIGNIFICANT) * self.variance

    @property
    def misfit_tolerance(self) -> float:
        """The same for the plain misfit, which is not whitened."""
        return self.tolerance * (self.smooth_variance or self.variance) / self.variance


class Spectrum(NamedTuple):
    """Each lambda with its c^2, the directions that it stands for, and how many of those the penalty holds. `rest` is
    the squared size of what is left of d."""

    values: Array
    squares: Array
    counts: Array
    penalised: Array
    rest: float


class Evidence(ABC):
    """The arithmetic, however the spectrum is found."""

    data: Array
    least_variance: float  # that may be found

    @property
    @abstractmethod
    def _spectrum(self) -> Spectrum: ...

    @property
    @abstractmethod
    def _betas(self) -> Array:
        """A grid on which the spectrum holds. At the first the data inform nothing."""

    @abstractmethod
    def residuals(self, beta: float) -> Array: ...

    @abstractmethod
    def spread(self, beta: float) -> Array:
        """Rows whose outer products add up to about the posterior's covariance of the fitted readings, over s^2."""

    @abstractmethod
    def for_smoother_truth(self, found: Optimum) -> Optimum: ...

    @abstractmethod
    def next_beta(self, found: Optimum) -> float | None:
        """For which to find the spectrum again, unless this one can be trusted with what was found from it."""

    @property
    def blind(self) -> bool:
        """Whether the readings depend on no direction."""
        return False

    def informed(self, beta: float) -> float:
        values = self._spectrum.values
        return float(self._spectrum.counts @ (beta * values / (1 + beta * values)))

    def misfit(self, beta: float) -> float:
        return float(self._spectrum.squares @ (1 + beta * self._spectrum.values) ** -2.0 + self._spectrum.rest)

    @cached_property
    def _path(self) -> tuple[Array, Array, Array, Array]:
        """The grid of beta, and along it the objective S + R / beta, the sum of logarithms, and the informed count."""
        values, squares, counts, penalised, rest = self._spectrum
        damping = 1 + np.outer(self._betas, values)
        objective = np.maximum((1 / damping) @ squares + rest, np.finfo(float).tiny)
        return self._betas, objective, np.log(damping) @ penalised, (1 - 1 / damping) @ counts

    def optimum(self, variance: float | None) -> Optimum:
        """For noise of this variance. If that is None, it is found too."""
        betas, objective, logarithms, informed = self._path
        count = len(self.data)
        if variance is None:
            cost = np.where(informed <= MOST_INFORMED * count, count * np.log(objective) + logarithms, np.inf)
            # With few readings the cost is flat towards interpolation, so take the smoothest fit that is as good.
            leeway = SIGNIFICANT if self.noise_interval[0] == 0 else ONE_DEVIATION
            best = int(np.argmax(cost <= cost.min() + leeway))
        else:
            best = int(np.argmin(cost := objective / variance + logarithms))
        significant = bool(cost[0] > cost.min() + SIGNIFICANT)
        best, highest = best * significant, float(betas[cost <= cost.min() + SIGNIFICANT].max())
        misfit = self.misfit(betas[best])
        if variance is None and misfit / (count - informed[best]) < self.least_variance:
            return replace(self.optimum(self.least_variance), floored=True)
        variance = variance or misfit / (count - informed[best])
        return Optimum(float(betas[best]), significant, float(informed[best]), misfit, float(variance), highest)

    def cautious_beta(self, found: Optimum) -> float:
        """For error bars, which must allow for a rougher truth where the data say little of beta. It is one standard
        deviation of log beta higher, by Fisher's information. If no signal shows, it is the highest not rejected."""
        if not found.significant:
            return found.highest_beta
        filters = 1 - 1 / (1 + found.beta * self._spectrum.values)
        return float(found.beta * np.exp(np.sqrt(2 / max(float(self._spectrum.penalised @ filters**2), 1.0))))

    def under_stated_prior(self, variance: float | None) -> Optimum:
        """As `optimum`, where the prior's variance beta s^2 is 1."""
        if variance is None:
            cost = np.where(self._path[3] <= MOST_INFORMED * len(self.data), self._costs(None, True), np.inf)
            variance = max(1 / self._betas[np.argmax(cost <= cost.min() + ONE_DEVIATION)], self.least_variance)
        beta, free = 1 / float(variance), self.optimum(variance)
        return Optimum(
            beta, True, self.informed(beta), self.misfit(beta), float(variance), max(beta, free.highest_beta)
        )

    def least_cost(self, variance: float | None, stated_prior: bool) -> float:
        """Minus twice the logarithm of the evidence, but for a constant that all priors share."""
        costs = self._costs(variance, stated_prior)
        fixed = variance and stated_prior
        return float(np.interp(-np.log(variance or 1), np.log(self._betas), costs) if fixed else costs.min())

    def _costs(self, variance: float | None, stated_prior: bool) -> Array:
        (betas, objective, logarithms, _), count = self._path, len(self.data)
        variances = variance or (1 / betas if stated_prior else objective / count)
        return objective / variances + logarithms + count * np.log(variances)

    @cached_property
    def noise_interval(self) -> tuple[float, float]:
        """The 95% interval of s, from its likelihood at the best prior for each s. It starts at 0 if the data might
        have no noise at all."""
        (_, objective, logarithms, informed), count = self._path, len(self.data)
        ratios = np.exp(np.linspace(-8, 8, 401) * np.sqrt(2 / count))  # of s^2 to its best value at each beta
        cost = (count * np.log(objective) + logarithms)[:, None] + count * (1 / ratios + np.log(ratios))
        plausible = cost <= cost.min() + SIGNIFICANT
        levels = np.sqrt(np.outer(objective / count, ratios)[plausible])
        return 0.0 if plausible[informed > count - 1].any() else float(levels.min()), float(levels.max())


@dataclass(frozen=True)
class LinearModel(Evidence):
    """Z and d. Unless Z has all directions, it has those that matter up to `highest_beta`.

    The rows of `free` are those directions of a whose prior is all but flat, and says nothing of beta.
    """

    sensitivities: Array
    data: Array
    highest_beta: float = np.inf
    free: Array | None = None
    least_variance: float = 0.0  # that may be found
    orthogonal: bool = False  # whether the columns of Z are known to be
    graded: bool = False  # whether even its smallest columns are accurate

    def without(self, readings: Array) -> "LinearModel":
        if not len(readings):
            return self
        if (key := frozenset(readings.tolist())) not in self._last_without:
            self._last_without.clear()
            sensitivities, data = np.delete(self.sensitivities, readings, 0), np.delete(self.data, readings)
            self._last_without[key] = replace(self, sensitivities=sensitivities, data=data, orthogonal=False)
        return self._last_without[key]

    @cached_property
    def _last_without(self) -> dict[frozenset[int], "LinearModel"]:
        return {}

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        if self.graded:
            _, sizes, rotation = np.linalg.svd(self.sensitivities, full_matrices=False)
            kept = sizes > NEGLIGIBLE * sizes.max(initial=0)
            return sizes[kept] ** 2, rotation[kept].T
        if self.orthogonal:
            values, rotation = np.sum(self.sensitivities**2, axis=0), np.eye(self.sensitivities.shape[1])
        else:
            values, rotation = np.linalg.eigh(self.sensitivities.T @ self.sensitivities)
        kept = values > NEGLIGIBLE * values.max(initial=0)
        return values[kept], rotation[:, kept]

    @cached_property
    def _penalised(self) -> Array:
        """The share of each direction that is not `free`."""
        values, rotation = self._eigenpairs
        return (
            np.ones(len(values))
            if self.free is None
            else np.maximum(1 - np.sum((self.free @ rotation) ** 2, axis=0), 0)
        )

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array, float]:
        """lambda, the directions among the readings as columns, c, and the squared size of the rest of d."""
        values, rotation = self._eigenpairs
        rotated = self.sensitivities[:, rotation.any(axis=1)] if self.orthogonal else self.sensitivities @ rotation
        directions = rotated / np.sqrt(values)
        coefficients = self.data @ directions
        return values, directions, coefficients, float(np.sum((self.data - directions @ coefficients) ** 2))

    def residuals(self, beta: float) -> Array:
        return self._modes[1] @ (self._filter(beta) * self._modes[2]) - self.data

    def spread(self, beta: float) -> Array:
        rows = (self._modes[1] * np.sqrt(self._filter(beta))).T
        return (
            rows
            if len(rows) <= DRAWS
            else np.random.default_rng(0).choice([-1, 1], (DRAWS, len(rows))) @ rows / DRAWS**0.5
        )

    def leverages(self, beta: float) -> Array:
        """How much each fitted reading follows its own datum."""
        return self._modes[1] ** 2 @ self._filter(beta)

    def influence(self, beta: float, reading: int) -> Array:
        """How much each fitted reading follows this one's datum."""
        return self._modes[1] @ (self._filter(beta) * self._modes[1][reading])

    def _filter(self, beta: float) -> Array:
        return beta * self._modes[0] / (1 + beta * self._modes[0])

    @property
    def blind(self) -> bool:
        return not self.sensitivities.any()

    @cached_property
    def _spectrum(self) -> Spectrum:
        values, _, coefficients, rest = self._modes
        return Spectrum(values, coefficients**2, np.ones(len(values)), self._penalised, rest)

    @cached_property
    def _betas(self) -> Array:
        values, squares, _, _, rest = self._spectrum
        # A few constants may all stand far above the noise, which the rest of d then shows.
        signal = 10 * len(self.data) * squares.sum() / rest if 2 * len(values) < len(self.data) and rest else 0
        highest = min(np.clip(signal, 1e3, 1e16) / values.min(), self.highest_beta)
        ends = np.log10([1e-9 / values.max(), max(highest, 1 / values.max())])
        return np.logspace(ends[0], ends[1], int(POINTS_PER_DECADE * np.ptp(ends)))

    def for_smoother_truth(self, found: Optimum) -> Optimum:
        """With the beta at which signal and noise are equal, under a prior whose variance falls as lambda^nu.

        That replaces beta lambda by its power 1 + nu in the evidence. Of the nu that are about as probable as the best,
        the least is taken, so a truth that is like a draw from the prior keeps its beta.
        """
        (values, _, coefficients, _), betas = self._modes, self._betas
        betas = betas[(betas <= found.beta) & (betas >= found.beta / 1000)]
        logarithms, squares = np.log(np.outer(betas, values)), coefficients**2 / found.variance
        dampings = (1 + np.exp((1 + nu) * logarithms) for nu in SMOOTHNESSES)
        costs = np.array([(1 / damping) @ squares + np.log(damping) @ self._penalised for damping in dampings])
        least = costs.min(axis=1)
        if not (found.significant and (chosen := np.argmax(least <= least.min() + ONE_DEVIATION))):
            return found
        beta = float(betas[costs[chosen].argmin()])
        return replace(found, beta=beta, informed=self.informed(beta), misfit=self.misfit(beta))

    def next_beta(self, found: Optimum) -> float | None:
        rich = np.isinf(self.highest_beta) or self.sensitivities.shape[1] >= ENOUGH_TO_TELL
        return (
            None
            if REACH * found.beta <= self.highest_beta and (found.significant or rich)
            else WIDENING * self.highest_beta / REACH
        )
