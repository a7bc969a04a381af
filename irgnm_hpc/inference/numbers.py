"""Constants, zones and offsets as a curve fitter treats them: decided by the data and by stated priors, not by beta."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..adaptivity.control import Demand
from ..errors import SolveError
from ..forward.level import Level
from ..forward.unknowns import Numbers
from ..iterates.iterate import Iterate
from ..iterates.units import scale_along, signal_size
from ..method.curve_fit import CurveFit, Known, curve_fit
from ..method.error_bars import MESH_SHARE
from ..method.evidence import SIGNIFICANT
from ..parallel import Array, on_root
from ..problem.logarithms import logarithm_bases
from ..step.marginal import Marginal, marginal
from ..step.prior import FREEDOM, Prior

MOST_NUMBERS = 200  # that get error bars: each takes a solve, and their correlations are stored
SETTLED = 0.05**2  # of the cost: the numbers are then within a twentieth of a standard deviation of their best
MOST_ROUNDS, LENGTHS = 20, (1, 1 / 2, 1 / 4, 1 / 16)
SHARP = 0.1  # of a guess at its reach: a number with a smaller error bar is determined, and its reach needs no probe
ASTRAY = 0.3  # of its reach: an undetermined number that is further from its prior is taken back


class NumberList:
    """All numbers among the unknowns, on every rank. The first that are free are `fitted`."""

    def __init__(self, level: Level) -> None:
        self._parameter = parameter = level.parameter
        self._parts = [part for part in parameter.parts if isinstance(part, Numbers)]
        self.labels = [label for part in self._parts for label in part.labels]
        self.owners = [part for part in self._parts for _ in part.labels]
        self.fixed = self.of(parameter.fixed)
        self.fitted = np.flatnonzero(~self.fixed)[:MOST_NUMBERS]
        forms = [(x.q, equation.form) for x, equation in level.distinct_equations]
        bases = dict(zip(parameter.in_model, logarithm_bases(forms), strict=True))
        self.bases = [bases.get(part) for part in self.owners]  # type: ignore[call-overload]

    def of(self, q: Array) -> Array:
        return np.concatenate([part.whole(q[..., part.place]) for part in self._parts], axis=-1)

    @property
    def units(self) -> Array:
        """For each fitted number, the q that is 1 there."""
        entries = np.arange(len(self._parameter.fixed))
        return 1.0 * (entries == self.of(entries)[self.fitted, None]) * (self._parameter.comm.rank == 0)

    def known(self, q: Array) -> Known:
        """The prior is the one that was stated, whatever was added to it for the steps."""
        shifts = [part.context.found_for(part.name).prior_shift for part in self.owners]
        widths = [np.inf if isinstance(own.stated.prior, str) else own.stated.scale or np.inf for own in self.owners]
        rows = self.of(q), self.of(self._parameter.prior) - shifts, np.array(widths), self.of(self._parameter.bounds)
        return Known(*(own[..., self.fitted] for own in rows))


class NumberFit:
    """At one iterate, for noise of this `variance`. The fields adapt to the numbers under their penalty over `beta`."""

    def __init__(self, iterate: Iterate, numbers: NumberList, beta: float, variance: float) -> None:
        self.iterate, self.numbers, self.beta, self.variance = iterate, numbers, beta, variance
        self.known, self._units = numbers.known(iterate.state.q), numbers.units
        self._scale = 2 * variance * _scatter_over_curvature(iterate)
        parameter, count = iterate.level.parameter, len(self._units)
        # The evidence cannot tell how far off a field's mean level is, if a number can stand in for it.
        fields = [part for part in parameter.functions if "l1" not in part.stated.penalty.kinds]  # type: ignore[union-attr]
        levels = np.reshape([parameter.only(own, ~own.fixed) for own in fields], (len(fields), len(parameter.fixed)))
        whole = marginal(iterate.state, iterate.linearisation, iterate.shared.prior, beta, self._units, levels)
        if not np.isfinite(whole.hessian).all():
            raise SolveError("the sensitivities are not finite")
        widths = np.array([FREEDOM * parameter.unit_of(part) for part in fields])
        self.marginal, self._held = whole.of_first(count, self._scale / widths**2), whole.of_first(count)
        self.fit = self._within_reach()
        self._way = self._fitted(self._held, self.fit.reach) if fields else self.fit  # steps leave the priors alone

    def _fitted(self, own: Marginal, reach: Array) -> CurveFit:
        terms = own.hessian / self._scale, own.gradient / self._scale
        return on_root(self.iterate.level.comm, lambda: curve_fit(*terms, self.known, reach))

    def _within_reach(self) -> CurveFit:
        """A logarithm's reach is a factor e. That of another number is found as a scale is, if it matters."""
        state, own, numbers = self.iterate.state, self.marginal, self.numbers
        signal, found = signal_size(state), state.level.context.found_for
        logs = np.array([np.log(numbers.bases[index] or 1.0) for index in numbers.fitted])
        sizes = np.maximum(
            np.abs(self.known.values), [found(numbers.owners[i].name).scale or 0 for i in numbers.fitted]
        )
        with np.errstate(divide="ignore"):
            reach = np.where(logs, 1 / np.abs(logs), np.minimum(signal / own.slopes, np.where(sizes, sizes, 1.0)))
        first = self._fitted(own, reach)
        vague = np.flatnonzero(
            (logs == 0) & (~first.determined | (first.deviations(np.eye(len(reach))) > SHARP * reach))
        )
        probed = reach.copy()
        probed[vague] = [scale_along(state, self._units[index], signal) or reach[index] for index in vague]
        return self._fitted(own, probed) if len(vague) else first

    @cached_property
    def response(self) -> Array:
        """How the best numbers move with each residual."""
        spread, own = self.fit.decided_spread, self.marginal
        return -spread @ (spread.T @ own.images * own.weights) / self._scale

    def cost(self, iterate: Iterate) -> float:
        """Minus twice the logarithm of its probability."""
        state = iterate.state
        penalty = iterate.shared.prior.value(state.p * ~self._units.any(axis=0)) / self.beta
        stated = self.known.cost(self.numbers.of(state.q)[self.numbers.fitted])
        return 2 * (state.level.context.loss.value(state.residuals) + penalty) / self._scale + stated

    def best(self, ceiling: float) -> "NumberFit":
        """The fit that keeps the misfit below the `ceiling`. What the data leave open returns to its prior."""
        found = self._descended(ceiling)
        if np.abs(found._way.homeward / found.fit.reach).max() > ASTRAY:
            with suppress(SolveError):
                home = found._at(found._moved(found._way.homeward))._descended(np.inf)
                if home.iterate.I3 <= ceiling and self.cost(home.iterate) <= self.cost(found.iterate) + SIGNIFICANT:
                    return home
        return found

    def _descended(self, ceiling: float) -> "NumberFit":
        """By Gauss-Newton steps with a line search."""
        found = self
        for _ in range(MOST_ROUNDS):
            if found._way.gain <= SETTLED or (better := found._stepped(ceiling)) is None:
                break
            found = better
        return found

    def _stepped(self, ceiling: float) -> "NumberFit | None":
        for length in LENGTHS:
            with suppress(SolveError):
                new = self._moved(length * self._way.shift)
                if new.I3 <= ceiling and self.cost(new) <= self.cost(self.iterate) - length * self._way.gain / 4:
                    return self._at(new)
        return None

    def _moved(self, change: Array) -> Iterate:
        old = self.iterate
        new = Iterate(old.shared, old.state.q + change @ self._held.directions, old.state.u)
        if old.state.positive and not new.state.positive:
            raise SolveError("the PDE's operator is no longer positive")
        return new

    def prior_on(self, level: Level, beta: float) -> Prior:
        """Under which the posterior at this beta has these error bars. An undetermined number varies by its reach."""
        fit, numbers = self.fit, NumberList(level)
        deviations, distances = fit.deviations(np.eye(len(fit.reach))), np.abs(self.known.values - self.known.priors)
        # So wide that it neither narrows a bar nor pulls the number back.
        flat = np.where(fit.has_bar, FREEDOM * np.sqrt(deviations * np.maximum(deviations, distances)), fit.reach)
        widths = np.where(np.isfinite(self.known.widths), self.known.widths, flat) / np.sqrt(beta * self.variance)
        return Prior(
            level, widths=np.where(numbers.units.any(axis=0), widths @ numbers.units, FREEDOM * level.parameter.units)
        )

    def _at(self, iterate: Iterate) -> "NumberFit":
        return NumberFit(iterate, self.numbers, self.beta, self.variance)

    @cached_property
    def numerical_errors(self) -> Array:
        """How far the best numbers would move without the error of the mesh and of the time steps."""
        return self.response @ (self.iterate.estimator.residuals - self.iterate.state.residuals)

    def demands(self) -> list[Demand]:
        """On the error in whichever number or combination has the largest, beside its bar."""
        if not len(quantities := self.fit.quantities):
            return []
        relative = quantities / self.fit.deviations(quantities)[:, None]
        worst = self.iterate.level.comm.bcast(np.argmax(np.abs(relative @ self.numerical_errors)))
        with self.iterate.level.context.ledger.phase("estimators"):
            estimate = self.iterate.estimator.weighted(relative[worst] @ self.response)
        return [Demand(replace(estimate, name="eta_constants"), MESH_SHARE)]


def _scatter_over_curvature(iterate: Iterate) -> float:
    """A robust fit's variance under Gaussian noise, E psi^2 / (E psi')^2, over what its weights psi / r suggest."""
    if (loss := iterate.level.context.loss).quadratic:
        return 1.0
    r = np.linspace(1e-4, 8, 8000)
    density, psi = np.exp(-(r**2) / 2), loss.rho(r, 1)
    squares, slope, weight = np.array([psi**2, psi * r, psi / r]) @ density / density.sum()
    return float(squares / slope**2 * weight / 2)
