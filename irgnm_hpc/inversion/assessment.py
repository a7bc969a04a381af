"""What the data say at an iterate: the most probable beta, the noise level, and the wild readings."""

from dataclasses import dataclass, replace

import numpy as np

from ..forward.context import Context
from ..forward.unknowns import Numbers
from ..method.evidence import Evidence, Optimum
from ..method.residuals import WildSearch, inflation
from ..parallel import on_root
from ..problem.loss import Loss
from ..problem.neighbours import neighbouring_pairs
from ..problem.penalty import Penalty
from ..step.laplace import SQUARES, Fit, Laplace
from ..step.prior import Prior
from .iterate import Iterate
from .scales import Insensitive

UNATTAINED = 3.0  # times the linearised misfit: from further away, one more step is sure to gain
RESCALING = 0.15  # the share by which the noise level must move for that to matter to a robust misfit
MOST_ROUNDS = 40  # each moves beta by a factor of 8 or more


@dataclass(frozen=True)
class Assessment:
    optimum: Optimum
    noise_interval: tuple[float, float]  # of the noise level that the data suggest, over the stated one
    wild: dict[int, float]  # with a robust misfit: leave-one-out residuals, by reading

    def loss_for(self, context: Context) -> Loss:
        """A robust misfit follows a found noise level. And it drops the wild readings: the evidence has weighed the
        others alone, and at its beta even a robust fit would bend to these."""
        loss, wild = context.loss, frozenset(self.wild)
        scale = 1.0 if context.problem.data.noise_is_known else self.optimum.variance**0.5
        if loss.quadratic or (wild == loss.wild and abs(np.log(scale / loss.scale)) <= RESCALING):
            return loss
        return Loss(context.problem.misfit, scale, wild)


def assess(iterate: Iterate, variance: float | None, beta: float) -> Assessment:
    """For noise of this variance, or of an unknown one. The search starts at `beta`."""
    found, level = _under_penalty(iterate, iterate.shared.prior, variance, beta), iterate.level
    if level.context.problem.nonsmooth_penalty and found.optimum.inflation == 1 and variance is None:
        # Each spike that such a penalty grows on the noise makes the next cheaper, so the level it finds can run away.
        smooth = _under_penalty(iterate, Prior(level, penalty=Penalty("h1")), None, beta)
        if found.optimum.variance < smooth.noise_interval[0] ** 2:
            found = _under_penalty(iterate, iterate.shared.prior, smooth.optimum.variance, beta)
            return replace(found, noise_interval=smooth.noise_interval)
    return found


def least_cost(iterate: Iterate, prior: Prior, variance: float | None, beta: float) -> float:
    """Of the evidence under this prior. `beta` is near the most probable one."""
    fit, stated = _fit(iterate, prior), iterate.level.context.problem.states_prior
    wild = np.array(sorted(iterate.level.context.loss.wild), dtype=int)
    fit = replace(fit, residuals=np.where(np.isin(np.arange(len(fit.residuals)), wild), 0.0, fit.residuals))

    def question(laplace: Laplace) -> float:
        return laplace.comm.bcast(laplace.evidence(fit, None, prior)[0].least_cost(variance, stated))

    with iterate.level.context.ledger.phase("spectrum"):
        squares, precision = np.full(len(fit.residuals), SQUARES), prior.touching_precision(iterate.state.p)
        return iterate.linearisation.ask(squares, precision, beta, question, statistical=True)


def _fit(iterate: Iterate, prior: Prior) -> Fit:
    state, parameter, data = iterate.state, iterate.level.parameter, iterate.level.context.problem.data
    numbers = [part.place for part in parameter.parts if parameter.fields and isinstance(part, Numbers)]
    return Fit(prior.gradient(state.p), state.residuals, numbers, (data.noise_floor or 0.0) ** 2)


def _under_penalty(iterate: Iterate, prior: Prior, variance: float | None, beta: float) -> Assessment:
    """A non-smooth penalty gives way to the quadratic that touches it."""
    state, context, fit = iterate.state, iterate.level.context, _fit(iterate, prior)
    squares, precision = np.full(len(state.residuals), SQUARES), prior.touching_precision(state.p)
    # A robust misfit pulls less hard than the squares that stand in for it.
    weight = 1.0 if context.problem.states_prior else context.loss.mean_curvature
    following, suspects = beta * weight, context.loss.wild

    def question(laplace: Laplace) -> tuple[Assessment, float | None]:
        search = (
            None
            if context.loss.quadratic
            else WildSearch(variance, context.problem.misfit.wild_beyond or 0.0, suspects)
        )
        sound, wild = laplace.evidence(fit, search, prior)
        if sound.blind:
            raise Insensitive
        return on_root(
            iterate.level.comm, lambda: (own := _assessed(sound, wild, iterate, variance), sound.next_beta(own.optimum))
        )

    with context.ledger.phase("spectrum"):
        for _ in range(MOST_ROUNDS):
            found, other = iterate.linearisation.ask(squares, precision, following, question, statistical=True)
            if other is None:
                break
            following, suspects = other, frozenset(found.wild)
    return replace(found, optimum=replace(found.optimum, beta=found.optimum.beta / weight))


def _assessed(sound: Evidence, wild: dict[int, float], iterate: Iterate, variance: float | None) -> Assessment:
    context, numbers = iterate.level.context, np.array(list(wild), dtype=int)
    residuals = np.zeros(len(context.problem.data))
    residuals[np.delete(np.arange(len(residuals)), numbers)] = sound.residuals((white := sound.optimum(None)).beta)
    # Where the readings are too few to show any noise, a pattern in these residuals may well be signal.
    shows_noise = sound.noise_interval[0] and not white.floored
    factor = inflation(residuals, neighbouring_pairs(context.problem.data)) if shows_noise else 1.0
    found = sound.optimum(None, factor)
    if factor > 1 and found.misfit < iterate.I3 <= UNATTAINED * found.misfit:
        # A linearised model fits some of the model's error that the PDE cannot. That part counts as error too.
        found = replace(found, variance=found.variance * iterate.I3 / found.misfit)
    # Fewer independent readings widen the interval, about the level that is found with them.
    level = white.variance**0.5 or 1.0  # data may be the prior's very readings
    low, high = (found.variance**0.5 * (end / level) ** factor**0.5 for end in sound.noise_interval)
    if context.problem.states_prior:
        return Assessment(sound.under_stated_prior(variance, factor), (low, high), wild)
    found = found if variance is None else sound.optimum(variance, factor)
    # The quadratic that touches a norm has adapted to the truth already.
    return Assessment(
        found if context.problem.nonsmooth_penalty else sound.for_smoother_truth(found), (low, high), wild
    )
