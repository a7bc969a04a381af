"""The summary's entries on the unknowns that are numbers."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import SolveError
from ..inference.linearity import BENT, WARNING, remainders
from ..inference.numbers import NumberFit, NumberList
from ..inversion.run import Run
from ..iterates.iterate import Iterate
from ..method.error_bars import ErrorBars, entry
from ..parallel import Array
from ..words import listed

CHECKED = 3  # of the widest intervals: the PDE is solved at both ends of each


def constants(run: Run, status: str, answer: Iterate, variance: float) -> dict[str, Any]:
    """The `answer` is under the noise that the error bars allow for."""
    if not run.iterate.level.parameter.has_numbers:
        return {}
    numbers, q = NumberList(run.iterate.level), run.iterate.state.q
    rows = zip(numbers.labels, numbers.of(q), numbers.fixed, numbers.bases, strict=True)
    plain = {label: entry(value, 0.0 if fixed else None, None, base=base) for label, value, fixed, base in rows}
    with suppress(SolveError):  # the answer stands without error bars
        if status != "interrupted":
            found, residuals = run.weigh_numbers(), answer.state.residuals
            if status == "cannot_fit":  # the stated noise would make them far too narrow
                variance = max(variance, answer.level.context.loss.value(residuals) / len(residuals))
            if answer.noise is not found.iterate.noise or variance != found.variance:
                found = NumberFit(answer, numbers, found.beta, variance)
            bars = _error_bars(found, _to_plain_fit(found))
            if status == "converged":
                for warning in (*bars.warnings(), *_nonlinearity(found, bars)):
                    run.ledger.warn(warning)
            correlations = {"names": bars.labels, "matrix": found.fit.correlations.tolist()}
            return {
                "constants": plain | bars.constants,
                "correlations": correlations,
                "combinations": bars.combinations,
            }
    return {"constants": plain, "correlations": None, "combinations": []}


def _to_plain_fit(found: NumberFit) -> Array:
    """How far the numbers would move if the readings were taken as independent. A found correlation may be an error of
    the model, and whitening then weighs the steep parts of a curve, where that is often worst."""
    iterate, noise = found.iterate, found.iterate.noise
    if not noise.fit or iterate.level.context.problem.data.correlation != "estimate":
        return np.zeros(len(found.numbers.fitted))
    fewer = len(iterate.state.residuals) / noise.effective_readings  # the prior keeps its weight beside the data
    return NumberFit(
        iterate.with_noise(noise.having(None)), found.numbers, found.beta / fewer, found.variance * fewer
    ).fit.shift


def _error_bars(found: NumberFit, doubt: Array) -> ErrorBars:
    numbers, data = found.numbers, found.iterate.level.context.problem.data
    labels, bases = [numbers.labels[i] for i in numbers.fitted], [numbers.bases[i] for i in numbers.fitted]
    count = found.iterate.noise.degrees_of_freedom
    freedom = np.inf if data.noise_is_known else max(count - found.fit.decided_spread.shape[1], 2)
    return ErrorBars(labels, bases, found.known, found.fit, found.numerical_errors, doubt, freedom)


def _nonlinearity(found: NumberFit, bars: ErrorBars) -> list[str]:
    """The draws are the most probable points that lie two standard deviations from the answer in one number."""
    fit = found.fit
    deviations = np.linalg.norm(fit.decided_spread, axis=1)
    widest = [index for index in np.argsort(-deviations / fit.reach) if fit.has_bar[index] and deviations[index]][
        :CHECKED
    ]
    bent = []
    for index in widest:
        change = 2 * fit.decided_spread @ fit.decided_spread[index] / deviations[index]
        with found.iterate.level.context.ledger.phase("uncertainty"):
            left = remainders(found.iterate, np.outer([1, -1], change @ found.marginal.directions))
        if left is None or np.abs(left @ found.response[index]).max() > 2 * BENT * deviations[index]:
            bent.append(bars.labels[index])
    return [WARNING.format(listed(bent))] if bent else []
