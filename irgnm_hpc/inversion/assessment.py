"""What the data say at an iterate: the most probable beta, the noise level, and the wild readings."""

from dataclasses import dataclass, replace

import numpy as np

from ..forward.context import Context
from ..forward.unknowns import Numbers
from ..method.evidence import LinearModel, Optimum
from ..method.residuals import inflation, wild_readings
from ..parallel import on_root, reduced
from ..problem.loss import Loss
from ..problem.neighbours import neighbouring_pairs
from ..problem.penalty import Penalty
from ..step.regulariser import Regulariser
from .iterate import Iterate
from .scales import Insensitive

REACH = 2.0  # the spectrum must serve a beta this many times the optimum, or the optimum may lie beyond it
UNATTAINED = 3.0  # times the linearised misfit: from further away, one more step is sure to gain
RESCALING = 0.15  # the share by which the noise level must move for that to matter to a robust misfit
WIDENING = 8.0  # of that beta at a time: the number of eigenpairs then about doubles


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
    """For noise of this variance, or of an unknown one. The search for eigenpairs starts at `beta`."""
    found, level = _under_penalty(iterate, iterate.shared.regulariser, variance, beta), iterate.level
    if level.context.problem.nonsmooth_penalty and found.optimum.inflation == 1 and variance is None:
        # Each spike that such a penalty grows on the noise makes the next cheaper, so the level it finds can run away.
        smooth = _under_penalty(iterate, Regulariser(level, penalty=Penalty("h1")), None, beta)
        if found.optimum.variance < smooth.noise_interval[0] ** 2:
            found = _under_penalty(iterate, iterate.shared.regulariser, smooth.optimum.variance, beta)
            return replace(found, noise_interval=smooth.noise_interval)
    return found


def _under_penalty(iterate: Iterate, regulariser: Regulariser, variance: float | None, beta: float) -> Assessment:
    context = iterate.level.context
    weight = context.loss.mean_curvature  # a robust misfit pulls less hard than the squares that stand in for it
    beta *= weight
    with context.ledger.phase("spectrum"):
        while True:
            model = linear_model(iterate, regulariser, beta)
            found = on_root(iterate.level.comm, lambda: _assessed(model, iterate, variance))  # noqa: B023
            if REACH * found.optimum.beta <= model.highest_beta and (found.optimum.significant or _is_rich(model)):
                return replace(found, optimum=replace(found.optimum, beta=found.optimum.beta / weight))
            beta = WIDENING * max(beta, model.highest_beta)


def _is_rich(model: LinearModel) -> bool:
    """Whether it has enough directions to tell that the data hold no signal."""
    return np.isinf(model.highest_beta) or model.sensitivities.shape[1] >= 32


def linear_model(iterate: Iterate, regulariser: Regulariser, beta: float) -> LinearModel:
    """The problem linearised at the iterate. A non-smooth penalty gives way to the quadratic that touches it."""
    state = iterate.state
    metric = regulariser.touching_hessian(state.p).solver
    pairs, images = iterate.shared.preconditioner.with_images(state, metric, beta)
    if not np.any(pairs.values > 0):
        raise Insensitive
    coordinates = reduced(state.level.comm, pairs.vectors @ regulariser.gradient(state.p))
    highest_beta, parameter, free = max(beta, pairs.highest_beta), state.level.parameter, None
    if parameter.fields and (numbers := [part.place for part in parameter.parts if isinstance(part, Numbers)]):
        diagonal = metric.apply(np.ones(len(state.q)))  # of their blocks, which have no other entries
        roots = np.sqrt(np.concatenate([diagonal[place] for place in numbers]))
        free = state.level.comm.bcast((np.hstack([pairs.vectors[:, place] for place in numbers]) * roots).T)
    floor, data = state.level.context.problem.data.noise_floor or 0.0, coordinates @ images - state.residuals
    return LinearModel(np.sqrt(2) * images.T, data, highest_beta, free, floor**2, state.sensitivities is not None)


def _assessed(model: LinearModel, iterate: Iterate, variance: float | None) -> Assessment:
    context = iterate.level.context
    wild = {} if context.loss.quadratic else wild_readings(model, variance, context.problem.misfit.wild_beyond or 0.0)
    sound = model.without(numbers := np.array(list(wild), dtype=int))
    residuals = np.zeros(len(model.data))
    residuals[np.delete(np.arange(len(residuals)), numbers)] = sound.residuals((white := sound.optimum(None)).beta)
    # Where the readings are too few to show any noise, a pattern in these residuals may well be signal.
    shows_noise = sound.noise_interval[0] and not white.floored
    factor = inflation(residuals, neighbouring_pairs(context.problem.data)) if shows_noise else 1.0
    found = sound.optimum(None, factor)
    if factor > 1 and found.misfit < iterate.I3 <= UNATTAINED * found.misfit:
        # A linearised model fits some of the model's error that the PDE cannot. That part counts as error too.
        found = replace(found, variance=found.variance * iterate.I3 / found.misfit)
    # Fewer independent readings widen the interval, about the level that is found with them.
    low, high = (found.variance**0.5 * (end / white.variance**0.5) ** factor**0.5 for end in sound.noise_interval)
    found = found if variance is None else sound.optimum(variance, factor)
    # The quadratic that touches a norm has adapted to the truth already.
    return Assessment(
        found if context.problem.nonsmooth_penalty else sound.for_smoother_truth(found), (low, high), wild
    )
