"""The wild readings among the data of a linear model."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ..geometry import Array
from .evidence import LinearModel

FALSE_ALARMS = 0.01  # the share of data sets with Gaussian noise alone in which a reading is called wild
LENIENT_ALARMS = 4.0  # the readings that standard normal scores would put beyond the lenient threshold
MOST_WILD = 0.2  # of the readings: beyond it the noise is not Gaussian, and no list would be useful
FEW_READINGS = 500  # up to here beta is found anew after each wild reading; beyond, until it moves by less than
SAME_BETA = 1.5
WORST_FIRST = 3.0  # a pass sets aside the readings whose scores are within this factor of the largest


@dataclass(frozen=True)
class WildSearch:
    """For noise of this `variance`, or of an unknown one. `least` is as in `wild_readings`."""

    variance: float | None
    least: float
    before: frozenset[int]  # from an earlier search

    def contradicted(self, residuals: Array, fitted: Array, left: Array, wild: Array, least_variance: float) -> Array:
        """One pass of a search that refits. The fit without the `wild` readings has these `residuals`. `fitted` and
        `left` are estimates of the variances of its readings and of its residuals, whose sum should be 1.

        Those that it predicts well come back. Of the others only the worst go, since they make their neighbours look
        wrong too.
        """
        spread = np.where(wild, 1 + fitted, left / (fitted + left))
        found = self.variance or max(np.sum(residuals[~wild] ** 2) / spread[~wild].sum(), least_variance)
        scores = np.abs(residuals) / np.sqrt(found * spread)
        threshold = max(_threshold(scores[~wild], len(scores)), self.least / found**0.5)
        threshold = max(threshold, np.quantile(scores, 1 - MOST_WILD))
        return scores > np.where(wild, threshold, max(threshold, scores[~wild].max() / WORST_FIRST))


def wild_readings(model: LinearModel, variance: float | None, least: float = 0.0) -> dict[int, float]:
    """The readings that the others contradict, each with its leave-one-out residual.

    An ordinary residual would not do: where the parameter has much leverage, the fit follows a wild reading. Such a
    reading also makes its neighbours look wrong, so the worst goes first and the rest are judged again. None is
    wild that noise of `least` times the stated sigma would explain within one standard deviation.
    """
    count, wild, rest, beta, threshold = len(model.data), np.empty(0, dtype=int), model, 0.0, 0.0
    while (places := int(np.ceil(MOST_WILD * count)) - len(wild)) > 0:
        last, beta = beta, rest.optimum(variance).beta
        if count > FEW_READINGS and last / SAME_BETA < beta < last * SAME_BETA:
            break
        suspects, threshold = _suspects(rest, beta, variance, count, 1 if count <= FEW_READINGS else places, least)
        if not suspects:
            break
        wild = np.concatenate([wild, np.delete(np.arange(count), wild)[suspects]])
        rest = model.without(wild)
    return _confirmed(model, wild, variance, threshold)


def _suspects(
    model: LinearModel, beta: float, variance: float | None, count: int, most: int, least: float
) -> tuple[list[int], float]:
    """At one beta, where leaving a reading out changes the fit by a matrix of rank one. Also the last threshold.

    `room` is the share of its own datum that a fitted reading does not follow.
    """
    residuals, room = model.residuals(beta), 1 - model.leverages(beta)
    suspects: list[int] = []
    updates = np.empty((most, len(room)))
    while True:
        found = variance or max(residuals @ residuals / room.sum(), model.least_variance)
        scores = np.abs(residuals) / np.sqrt(found * np.maximum(room, 1e-12))
        scores[suspects] = 0
        threshold = max(_threshold(np.delete(scores, suspects), count), least / found**0.5)
        if not scores[worst := int(np.argmax(scores))] > threshold:
            return suspects, threshold
        earlier, size = updates[: len(suspects)], max(room[worst], 1e-12) ** 0.5
        column = (np.arange(len(room)) == worst) - model.influence(beta, worst) - earlier[:, worst] @ earlier
        updates[len(suspects)] = update = column / size
        residuals, room = residuals - residuals[worst] / size * update, room - update**2
        suspects.append(worst)
        if len(suspects) == most:
            return suspects, threshold


def _threshold(scores: Array, count: int) -> float:
    """The scores should be standard normal. A stated sigma that is too small makes all of them larger. Edges in the
    parameter make the prior rougher everywhere, and most scores smaller, so that wild ones stand out sooner."""
    strict, lenient = -scipy.special.ndtri(np.array([FALSE_ALARMS, min(LENIENT_ALARMS, count / 40)]) / 2 / count)
    typical = np.median(scores) / scipy.special.ndtri(0.75)
    return float(lenient if typical < 1 - max(3 / count**0.5, 0.2) else strict * max(typical, 1))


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
