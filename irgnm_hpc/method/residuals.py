"""What the residuals of a linear model say about the noise: wild readings, and errors that neighbours share."""

import numpy as np
import scipy.special

from ..geometry import Array
from .evidence import LinearModel

FALSE_ALARMS = 0.01  # the share of data sets with Gaussian noise alone in which a reading is called wild
LENIENT_ALARMS = 4.0  # the readings that standard normal scores would put beyond the lenient threshold
MOST_WILD = 0.2  # of the readings: beyond it the noise is not Gaussian, and no list would be useful
CLEAR_CORRELATION = 4.0  # standard deviations of the correlation under white noise
HIGHEST_CORRELATION = 0.9  # keeps a twentieth of the readings


def leave_one_out(model: LinearModel, beta: float) -> tuple[Array, Array]:
    """Each reading's residual under the fit to all others, and the standard deviation that unit noise gives that."""
    room = np.maximum(1 - model.leverages(beta), 1e-12)
    return model.residuals(beta) / room, 1 / np.sqrt(room)


def wild_readings(model: LinearModel, variance: float | None) -> dict[int, float]:
    """The readings that the others contradict, each with its leave-one-out residual.

    An ordinary residual would not do: where the parameter has much leverage, the fit follows a wild reading. Such a
    reading also makes its neighbours look wrong, so the worst go first and the rest are judged again.
    """
    count = len(model.data)
    strict, lenient = -scipy.special.ndtri(np.array([FALSE_ALARMS, min(LENIENT_ALARMS, count / 40)]) / 2 / count)
    threshold, wild = strict, np.empty(0, dtype=int)
    while len(wild) < MOST_WILD * count:
        kept, rest = np.delete(np.arange(count), wild), model.without(wild)
        optimum = rest.optimum(variance)
        residuals, deviations = leave_one_out(rest, optimum.beta)
        scores = np.abs(residuals / deviations) / optimum.variance**0.5
        # The scores should be standard normal. A stated sigma that is too small makes all of them larger. Edges in the
        # parameter make the prior rougher everywhere, and most scores smaller, so that wild ones stand out sooner.
        typical = np.median(scores) / scipy.special.ndtri(0.75)
        threshold = lenient if typical < 1 - max(3 / count**0.5, 0.2) else strict * max(typical, 1)
        worst = np.argsort(-scores)[: 1 + count // 1000]
        if not len(suspects := worst[scores[worst] > threshold]):
            break
        wild = np.concatenate([wild, kept[suspects]])
    return _confirmed(model, wild, variance, threshold)


def _confirmed(model: LinearModel, suspects: Array, variance: float | None, threshold: float) -> dict[int, float]:
    """The suspects that the fit to the other readings does contradict."""
    if not len(suspects):
        return {}
    rest = model.without(suspects)
    optimum, sound, doubted = rest.optimum(variance), rest.sensitivities, model.sensitivities[suspects]
    spread = np.linalg.solve(sound.T @ sound + np.eye(sound.shape[1]) / optimum.beta, doubted.T)
    residuals = (rest.data @ sound) @ spread - model.data[suspects]
    scores = np.abs(residuals) / np.sqrt(optimum.variance * (1 + np.sum(doubted.T * spread, axis=0)))
    return {int(reading): float(residuals[i]) for i, reading in enumerate(suspects) if scores[i] > threshold}


def inflation(residuals: Array, neighbours: Array) -> float:
    """By how many times correlated errors lessen the number of readings. `neighbours` has a pair of them in each row.

    That is (1 + c) / (1 - c), as for a series whose neighbours have the correlation c (Bayley and Hammersley, 1946).
    A fit takes up what is smooth, so white noise leaves c below 0.
    """
    first, second = residuals[neighbours.T]
    size = np.linalg.norm(first) * np.linalg.norm(second)
    correlation = min(first @ second / size, HIGHEST_CORRELATION) if size else 0.0
    return float((1 + correlation) / (1 - correlation)) if correlation * len(first) ** 0.5 > CLEAR_CORRELATION else 1.0
