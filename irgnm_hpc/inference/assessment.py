"""What the data say at an iterate: the most probable beta, the noise's level and correlation, and the wild readings."""

from dataclasses import dataclass, replace

import numpy as np

from ..forward.context import Context
from ..forward.unknowns import Numbers
from ..iterates.iterate import Iterate
from ..iterates.scales import Insensitive
from ..method.correlation import Correlation
from ..method.correlation_fit import NoiseFit, fit_noise, fit_variance
from ..method.evidence import Evidence, Optimum
from ..method.residuals import WildSearch
from ..method.stopping import NEAR_THE_END, practical_tau
from ..parallel import Array, on_root
from ..problem.noise import NoiseModel
from ..problem.penalty import Penalty
from ..step.laplace import SQUARES, Fit, Laplace
from ..step.prior import Prior

RESCALING = 0.15  # the share by which the noise level must move for that to matter to a robust misfit
MOST_ROUNDS = 40  # each moves beta by a factor of 8 or more
MOST_REFITS = 3  # of the correlation at one iterate; the next iterate goes on from there
MATTERS = 1.3  # a correlation is used if the readings are worth this many times fewer; less widens a bar by 14%


@dataclass(frozen=True)
class Assessment:
    """All but the optimum's variance is in plain terms, not whitened."""

    optimum: Optimum
    level: float  # the mean square of the errors, as stated or found
    noise_interval: tuple[float, float]  # of the noise level that the data suggest, over the stated one
    wild: dict[int, float]  # with a robust misfit: leave-one-out residuals, by reading
    residuals: Array  # of the linearised fit at the optimum; 0 where a reading is left out
    pattern: NoiseFit | None  # that those show, whether it is used or not
    cautious_beta: float
    least_misfit: float = 0.0  # that a correlated fit reaches, at any beta nearby

    def fitted_to(self, context: Context) -> Context:
        """A robust misfit follows a found noise level. And it drops the wild readings: the evidence has weighed the
        others alone, and at its beta even a robust fit would bend to these."""
        loss, wild, scale = context.loss, frozenset(self.wild), self.optimum.variance**0.5
        same = wild | context.noise.suspect_readings == loss.wild and abs(np.log(scale / loss.scale)) <= RESCALING
        return context if loss.quadratic or same else context.with_loss(scale, wild)


def assess(iterate: Iterate, variance: float | None, beta: float, refit: bool = True) -> tuple[Iterate, Assessment]:
    """For noise of this variance, or of an unknown one. The search starts at `beta`. With `refit`, the iterate comes
    back under the correlation that its residuals show."""
    if refit and iterate.noise.fit and iterate.level.context.problem.data.correlation == "estimate":
        # Once a correlation has been let explain the signal, it goes on doing so. So it must show in a plain fit too.
        plain = iterate.with_noise(iterate.noise.having(None))
        if (found := _under_noise(plain, variance, beta)).pattern is None:
            return plain, found
    for refits_left in range(MOST_REFITS * refit, -1, -1):
        found = _under_noise(iterate, variance, beta)
        if not refits_left or (noise := _refitted(iterate.level.context, found)) is iterate.noise:
            break
        iterate, beta = iterate.with_noise(noise), found.optimum.beta
    if variance and iterate.noise.fit and found.least_misfit > variance * most_probable_excess(iterate.noise):
        # No correlation may explain a misfit away that the stated sigma does not allow.
        plain = iterate.with_noise(iterate.noise.having(None))
        return plain, replace(_under_noise(plain, variance, beta), pattern=found.pattern)
    return iterate, found


def most_probable_excess(noise: NoiseModel) -> float:
    """The largest sum of squares that errors of unit variance are likely to have."""
    return len(noise.origins.data) * practical_tau(noise.degrees_of_freedom) ** 2


def _refitted(context: Context, found: Assessment) -> NoiseModel:
    noise, wild = context.noise, frozenset(found.wild)
    if (stated := context.problem.data.correlation) != "estimate":
        return noise.having(found.pattern if isinstance(stated, Correlation) else None, wild)
    if found.pattern is not None:
        other = noise.having(found.pattern, wild)
        if MATTERS * other.effective_readings <= len(found.residuals):
            return other
    return noise.having(None)


def _under_noise(iterate: Iterate, variance: float | None, beta: float) -> Assessment:
    found, level = _under_penalty(iterate, iterate.shared.prior, variance, beta), iterate.level
    if level.context.problem.nonsmooth_penalty and variance is None and iterate.noise.variance is None:
        # Each spike that such a penalty grows on the noise makes the next cheaper, so the level it finds can run away.
        smooth = _under_penalty(iterate, Prior(level, penalty=Penalty("h1")), None, beta)
        if found.level < smooth.noise_interval[0] ** 2:
            found = _under_penalty(iterate, iterate.shared.prior, smooth.optimum.variance, beta)
            return replace(found, level=smooth.level, noise_interval=smooth.noise_interval)
    return found


def least_cost(iterate: Iterate, prior: Prior, variance: float | None, beta: float) -> float:
    """Of the evidence under this prior. `beta` is near the most probable one."""
    context = iterate.level.context
    fit, known = _fit(iterate, prior, context.loss.wild), context.noise.variance or variance

    def question(laplace: Laplace) -> float:
        return laplace.comm.bcast(laplace.evidence(fit, None, prior)[0].least_cost(known, context.problem.states_prior))

    with context.ledger.phase("spectrum"):
        squares, precision = np.full(len(fit.residuals), SQUARES), prior.touching_precision(iterate.state.p)
        return iterate.linearisation.ask(squares, precision, beta, question, statistical=True)


def _fit(iterate: Iterate, prior: Prior, aside: frozenset[int]) -> Fit:
    state, parameter, data = iterate.state, iterate.level.parameter, iterate.level.context.problem.data
    numbers = [part.place for part in parameter.parts if parameter.functions and isinstance(part, Numbers)]
    return Fit(prior.gradient(state.p), state.residuals, numbers, (data.noise_floor or 0.0) ** 2, aside)


def _under_penalty(iterate: Iterate, prior: Prior, variance: float | None, beta: float) -> Assessment:
    """A non-smooth penalty gives way to the quadratic that touches it."""
    state, context = iterate.state, iterate.level.context
    known_wild = _plainly_wild(iterate, variance) if context.noise.correlation else {}
    fit = _fit(iterate, prior, context.noise.suspect_readings | set(known_wild))
    squares, precision = np.full(len(state.residuals), SQUARES), prior.touching_precision(state.p)
    # A robust misfit pulls less hard than the squares that stand in for it.
    weight = 1.0 if context.problem.states_prior else context.loss.mean_curvature
    following, wild_before, misfit = beta * weight, context.loss.wild, iterate.I3

    def question(laplace: Laplace) -> tuple[Evidence, dict[int, float], float | None]:
        least = context.problem.misfit.wild_beyond or 0.0
        search = (
            None if context.loss.quadratic or context.noise.correlation else WildSearch(variance, least, wild_before)
        )
        sound, wild = laplace.evidence(fit, search, prior)
        if sound.blind:
            raise Insensitive
        return sound, wild, on_root(iterate.level.comm, lambda: sound.next_beta(_optimum(sound, context, variance)))

    with context.ledger.phase("spectrum"):
        for _ in range(MOST_ROUNDS):
            sound, wild, other = iterate.linearisation.ask(squares, precision, following, question, statistical=True)
            if other is None:
                break
            following, wild_before = other, frozenset(wild)
        found = on_root(iterate.level.comm, lambda: _assessed(sound, wild | known_wild, context, variance, misfit))
    return replace(
        found,
        optimum=replace(found.optimum, beta=found.optimum.beta / weight),
        cautious_beta=found.cautious_beta / weight,
    )


def _plainly_wild(iterate: Iterate, variance: float | None) -> dict[int, float]:
    """Whitening mixes the readings, so under a correlation each is judged by its plain residual at the iterate."""
    context, residuals = iterate.level.context, iterate.state.plain_residuals
    if context.loss.quadratic:
        return {}
    judged = np.delete(np.arange(len(residuals)), list(context.noise.suspect_readings))
    search = WildSearch(variance, context.problem.misfit.wild_beyond or 0.0, context.loss.wild)
    before, ones = np.isin(judged, list(search.before)), np.ones(len(judged))
    wild = judged[search.contradicted(residuals[judged], 0 * ones, ones, before, 0.0)]
    return {int(reading): float(residuals[reading]) for reading in iterate.level.comm.bcast(wild)}


def _optimum(sound: Evidence, context: Context, variance: float | None) -> Optimum:
    """The quadratic that touches a norm has adapted to the truth already."""
    if context.problem.states_prior:
        return sound.under_stated_prior(context.noise.variance or variance)
    found = sound.optimum(context.noise.variance or variance)
    found = found if context.problem.nonsmooth_penalty else sound.for_smoother_truth(found)
    if context.noise.variance or variance or found.floored:
        return found
    # The beta that a smooth truth draws up also draws the level down, so that is taken from the fit in use.
    return replace(found, variance=max(found.variance, found.misfit / (len(sound.data) - found.informed)))


def _assessed(
    sound: Evidence, wild: dict[int, float], context: Context, variance: float | None, I3: float
) -> Assessment:
    noise, found, count = context.noise, _optimum(sound, context, variance), len(context.problem.data)
    kept = np.delete(np.arange(count), list(aside := noise.suspect_readings | set(wild)))

    def in_plain_terms(rows: Array) -> Array:
        padded = np.zeros((len(rows), count))
        padded[:, kept] = rows
        return noise.whitening.undone(padded) if noise.correlation else padded

    free, pattern = sound.optimum(noise.variance), None  # a sigma that is stated wrongly must not pass for a pattern
    errors = in_plain_terms(np.vstack([sound.residuals(free.beta), free.variance**0.5 * sound.spread(free.beta)]))
    # Far from the end the residuals' pattern is the linearisation's error. Where the readings are too few to show
    # any noise, it may well be signal.
    near = I3 <= NEAR_THE_END * count * max(variance or 0, free.variance)
    shows_noise = noise.fit or (near and sound.noise_interval[0] and not free.floored)
    if isinstance(stated := context.problem.data.correlation, Correlation):
        pattern = None if variance else fit_variance(noise.origins.layout, errors, frozenset(aside), stated, noise.fit)
    elif shows_noise and (noise.fit or noise.whitening.independent):
        pattern = fit_noise(noise.origins.layout, errors, frozenset(aside), noise.fit, variance)
    residuals, closer = in_plain_terms(np.array([sound.residuals(own) for own in (found.beta, found.highest_beta)]))
    if noise.correlation is None:
        return Assessment(
            found, found.variance, sound.noise_interval, wild, residuals, pattern, sound.cautious_beta(found)
        )
    misfit, shown = count * np.mean(residuals[kept] ** 2), np.sum(errors[:, kept] ** 2) / len(kept)
    level = variance or max(shown, misfit / count, sound.least_variance)
    low, high = shown**0.5 * np.exp(np.array([-1, 1]) * (2 / noise.degrees_of_freedom) ** 0.5)
    found = replace(found, misfit=misfit, smooth_variance=level * count / noise.effective_readings)
    return Assessment(
        found,
        level,
        (low, high),
        wild,
        residuals,
        pattern,
        sound.cautious_beta(found),
        min(misfit, count * float(np.mean(closer[kept] ** 2))),
    )
