"""The sensors, electrodes or experiments that the others contradict.

A forward search sets the worst aside one by one, since a bad one also makes sound ones look wrong. Each is then judged
by how well the fit to all the rest predicts its readings, and comes back unless it stands far out.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ..iterates.iterate import Iterate
from ..method.correlation import degrees_of_freedom
from ..parallel import Array, dot
from ..step.laplace import LEFT_OUT, SQUARES, Laplace
from .assessment import Assessment, assess
from .swaps import swapped_with

FALSE_ALARMS = 0.01  # the share of sound data sets in which chance alone would name one
STANDS_OUT = 4.0  # times the mean square error of the worst of the others, which may simply be unequal
GROSS = 9.0  # times the noise's mean square: a smaller error is unequal or understated noise, and no fault
WORTH_A_TRIAL = 2.0  # times the typical mean square, while other suspects may still hide it
MOST_SUSPECTS, MOST_READINGS = 6, 0.45  # beyond that count and that share, it is the model that is wrong
COMPARED = 3  # a fit bends to a bad sensor, which so may not have the largest residuals
ROUGHER = 10.0  # times beta: a field may well be rougher near one sensor than near the others
SPIKES = 0.25  # the share of its readings that may be wild without counting against a sensor


@dataclass(frozen=True)
class _Fit:
    """The linearised fit to all readings but those of the iterate's suspects."""

    iterate: Iterate
    found: Assessment
    stuck: bool

    @classmethod
    def of(cls, iterate: Iterate, beta: float, stuck: bool) -> "_Fit":
        """A stated noise level would have a bad sensor fitted at any cost, so it is left free. But where the run is
        `stuck`, the linearised model fits what the PDE cannot, so the residuals and their level are the PDE's."""
        if not (stuck and iterate.level.parameter.functions):
            return cls(*assess(iterate, None, beta), stuck)
        residuals = iterate.state.plain_residuals.copy()
        residuals[aside := list(iterate.level.context.loss.wild)] = 0
        found = assess(iterate, residuals @ residuals / (len(residuals) - len(aside)), beta, refit=False)[1]
        residuals[list(found.wild)] = 0
        return cls(iterate, replace(found, residuals=residuals), stuck)

    def without(self, number: int) -> "_Fit":
        noise = self.iterate.noise.having(None).suspecting((*self.iterate.noise.suspects, number))
        return _Fit.of(self.iterate.with_noise(noise), self.found.optimum.beta, self.stuck)

    @property
    def level(self) -> float:
        return max(self.found.level, self.iterate.level.context.problem.data.noise_is_known)

    @property
    def prior_variance(self) -> float:
        return self.found.optimum.beta * self.found.optimum.variance

    @property
    def kept(self) -> Array:
        kept = np.ones(len(self.found.residuals), dtype=bool)
        kept[[*self.found.wild, *self.iterate.noise.suspect_readings]] = False
        return kept

    def mean_squares(self) -> tuple[Array, Array]:
        """Of each origin's residuals, in units of the noise, and their count. The suspects' readings do not count."""
        origins, squares, counted = self.iterate.noise.origins, self.found.residuals**2, 1.0 * self.kept
        totals, counts = origins.members @ squares, origins.members @ counted
        if wild := list(self.found.wild):
            many, sizes = origins.members[:, wild].sum(axis=1), origins.members.sum(axis=1)
            excess = np.maximum(many - np.ceil(SPIKES * sizes), 0)
            totals, counts = totals + excess * np.median(np.square(list(self.found.wild.values()))), counts + excess
        return totals / np.maximum(counts, 1) / self.level, counts

    def typical(self, number: int) -> float:
        """The median of those mean squares among the origins of this one's kind. Other suspects do not raise it."""
        (squares, counts), kinds = self.mean_squares(), self.iterate.noise.origins.kinds
        return float(np.median(squares[(kinds == kinds[number]) & (counts > 0)]))

    def contradiction(self, readings: Array, prior_variance: float) -> float:
        """The mean square of the errors with which the others predict these readings, each over its own spread. That
        is what they add to the least objective."""
        state, prior, others = self.iterate.state, self.iterate.shared.prior, self.kept
        precision, gradient = prior.touching_precision(state.p), prior.gradient(state.p)
        beta = prior_variance / self.found.optimum.variance
        others[readings] = False
        readings = readings[np.argsort(np.abs(state.residuals[readings]))]
        if not state.level.context.loss.quadratic:
            readings = readings[: len(readings) - int(np.ceil(SPIKES * len(readings)))]

        def least_objective(laplace: Laplace) -> float:
            weights = laplace.system.weights
            x = laplace.step(gradient, state.residuals, lambda _: 0.1 * self.level**0.5)
            penalty = dot(laplace.comm, x.q, gradient + precision.exact(x.q) / 2)
            return float((weights == SQUARES) @ (state.residuals + x.image) ** 2 + penalty / beta)

        def of(used: Array) -> float:
            weights = SQUARES * np.where(used, 1.0, LEFT_OUT)
            return self.iterate.linearisation.ask(weights, precision, beta, least_objective, statistical=True)

        added = of(others | np.isin(np.arange(len(others)), readings)) - of(others) if len(readings) else 0.0
        return float(state.level.comm.bcast(added) / max(len(readings), 1) / self.level)


def find_suspects(
    iterate: Iterate, found: Assessment | None, beta: float, stuck: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those that stand far out, and all whose errors are gross, by their numbers among the origins. The iterate's own
    are judged again. Without an assessment, the search for one starts at `beta`."""
    first = fit = _Fit(iterate, found, False) if found and not stuck else _Fit.of(iterate, beta, stuck)
    while (worst := _worst(fit)) is not None:
        rest = fit.without(worst)
        if _excess(rest, worst, rest.prior_variance) < WORTH_A_TRIAL * rest.typical(worst):
            break
        fit = rest
    prior_variance = max(ROUGHER * fit.prior_variance, first.prior_variance)
    excesses = {own: _excess(fit, own, prior_variance) for own in sorted(fit.iterate.noise.suspects)}
    gross = tuple(own for own, excess in excesses.items() if excess > GROSS)
    confirmed = {own for own in gross if excesses[own] > _limit(fit, own)}
    for own in iterate.noise.suspects:  # only those have been left out of the PDE's fit too
        if (other := swapped_with(iterate, own)) is not None:
            confirmed |= {own, other}
    return tuple(sorted(confirmed)), gross


def _worst(fit: _Fit) -> int | None:
    """The next to be set aside, if the residuals give any cause."""
    noise, (squares, counts) = fit.iterate.noise, fit.mean_squares()
    kinds, sizes = noise.origins.kinds, np.bincount(noise.origins.kinds, minlength=3)
    taken = np.bincount(kinds[list(noise.suspects)], minlength=3)
    aside = len(noise.suspect_readings) + counts
    able = (counts > 0) & (2 * (taken + 1) < sizes)[kinds] & (aside <= MOST_READINGS * len(fit.kept))
    if len(noise.suspects) >= MOST_SUSPECTS or not able.any():
        return None
    ranked = np.argsort(-np.where(able, (squares - 1) * np.sqrt(counts), -np.inf))[: min(COMPARED, able.sum())]
    top = ranked[0]
    unlikely = squares[top] * counts[top] > scipy.special.chdtri(counts[top], FALSE_ALARMS / len(kinds))
    if not (
        (unlikely and squares[top] > WORTH_A_TRIAL * fit.typical(top))
        or (fit.found.pattern and sizes.max() <= 3 * COMPARED)
    ):
        return None
    # A found correlation may be the fault's own doing, and would hide it.
    plain = replace(fit, iterate=fit.iterate.with_noise(noise.having(None)))
    return int(max(ranked, key=lambda own: _excess(plain, own, fit.prior_variance) * counts[own]))


def _excess(fit: _Fit, number: int, prior_variance: float) -> float:
    """Of the readings that it shares with no other suspect."""
    origins, others = fit.iterate.noise.origins, set(fit.iterate.noise.suspects) - {number}
    return fit.contradiction(np.setdiff1d(origins.readings(number), origins.readings(*others)), prior_variance)


def _limit(fit: _Fit, number: int) -> float:
    """By Fisher's F distribution with Bonferroni's correction, and by the worst of its kind that is kept."""
    noise, (squares, counts) = fit.iterate.noise, fit.mean_squares()
    correlation = noise.correlation or (fit.found.pattern and fit.found.pattern.for_use)  # whether it is used or not
    share = degrees_of_freedom(noise.origins.layout, correlation) / len(fit.kept) if correlation else 1.0
    kinds = noise.origins.kinds
    own, rest = len(noise.origins.readings(number)), fit.kept.sum() - fit.found.optimum.informed
    by_chance = scipy.special.fdtri(max(share * own, 1), max(share * rest, 1), 1 - FALSE_ALARMS / len(kinds))
    return float(max(by_chance, STANDS_OUT * squares[(kinds == kinds[number]) & (counts > 0)].max(initial=1.0)))
