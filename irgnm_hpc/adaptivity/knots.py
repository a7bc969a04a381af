"""The error that the knots of series and laws cause, and finer knots for it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..forward.context import Context
from ..method.time_grid import TimeGrid
from ..parallel import Array
from ..step.gauss_newton import Step

MOST_INTERVALS = {"series": 2048, "law": 256}


def knot_errors(plain: Step, enriched: Step, embedded: Array) -> dict[str, Array]:
    """By interval, what halving it would add to the step's objective, which is a loss of zero or less.

    That is half of the objective's gradient at the `embedded` plain p, times the part of the enriched p that the plain
    knots cannot hold.
    """
    level, problem, found = enriched.state.level, enriched.problem, {}
    if not level.parameter.curves:
        return {}
    gradient = problem.prior.gradient(embedded) / plain.beta
    gradient += problem.linearisation.jacobian.adjoint(level.context.loss.gradient(plain.residuals))
    for coarse, fine in zip(plain.state.level.parameter.curves, level.parameter.curves, strict=True):
        p = enriched.p[fine.place]
        products = fine.whole(gradient[fine.place] * (p - coarse.embedding(fine)(fine.embedding(coarse)(p))) / 2)
        found[fine.name] = products[1:-1].reshape(-1, 2).sum(axis=1)
    return found


def in_proportion(errors: Mapping[str, Array], error: float, in_objective: float) -> dict[str, Array]:
    """The knots' part of the `error` in another quantity is taken to be what it is of that in the objective."""
    whole = max(abs(in_objective), sum(abs(own.sum()) for own in errors.values()), 1e-300)
    return {name: -error / whole * own for name, own in errors.items()}


def with_finer_knots(context: Context, errors: Mapping[str, Array], share: float) -> Context | None:
    """The intervals that hold this share of the errors are halved. None if there would be too many."""
    sizes = np.sort(np.abs(np.concatenate(list(errors.values()))))[::-1]
    least = sizes[np.argmax(np.cumsum(sizes) >= share * sizes.sum())]
    knots = {name: context.knots[name].halved(np.abs(own) >= least) for name, own in errors.items()}
    if any(len(own) > MOST_INTERVALS[context.problem.unknowns[name].kind] for name, own in knots.items()):
        return None
    return replace(context, knots={**context.knots, **knots})


def following_series(times: TimeGrid, context: Context) -> TimeGrid:
    """With no step longer than the intervals of a series that it meets, or its stages could miss a coefficient."""
    for knots in (own for name, own in context.knots.items() if context.problem.unknowns[name].kind == "series"):
        while True:
            steps = times.steps_at(middles := knots.with_middles[1::2])
            too_long = (times.lengths[steps] > 1.001 * knots.lengths) & (middles < times.nodes[-1])
            if not (marks := np.isin(np.arange(len(times)), steps[too_long]) & times.divisible).any():
                break
            times = times.halved(marks)
    return times
