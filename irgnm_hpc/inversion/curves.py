"""Series and laws in a run: knots where a law is used, and the summary's entries with their error bands."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..adaptivity.control import Demand
from ..adaptivity.enrichment import Estimate
from ..errors import SolveError
from ..forward.curves import CurveUnknown
from ..forward.parameter import DiscreteParameter
from ..inference.linearity import BENT, WARNING, remainders
from ..iterates.iterate import Iterate
from ..method.history import UNNAMED
from ..parallel import Array, reduced
from ..problem.curves import ARGUMENTS, values_of
from ..step.laplace import Laplace
from ..step.linearisation import Linearisation
from ..step.prior import FREEDOM, Prior
from ..words import listed
from .run import Run

INTERVALS_SEEN = 4  # a law needs this many where it is used, or halving them would show no gain
NARROWEST = 1e-3  # of a law's range: an argument that varies by less is a constant to it
BEYOND = 0.02  # of a law's range: an argument may stray this far beyond it by the error of the mesh
FEWEST_POINTS = 200
DRAWS = 2  # that test the linearisation. Every run makes that test, and each draw takes a solve of the PDE.


def coarse_laws(iterate: Iterate) -> Demand | None:
    """For knots in the part of a wide range that the states use."""
    level, marks = iterate.level, {}
    for name, (low, high) in iterate.seen_ranges.items():
        knots = level.context.knots[name]
        longest = max(min(high, knots.places[-1]) - max(low, knots.places[0]), NARROWEST * knots.span) / INTERVALS_SEEN
        used = (knots.places[1:] > low) & (knots.places[:-1] < high) & (high - low > NARROWEST * knots.span)
        marks[name] = 1.0 * (used & (knots.lengths > longest))
    if not any(own.any() for own in marks.values()):
        return None
    return Demand(Estimate.of("law", np.zeros(level.mesh.cell_set.size), level.comm, knots=marks), 0.5)


def curves(run: Run, answer: Iterate, beta: float, variance: float, samples: int) -> dict[str, Any]:
    """A `beta` of 0 gives no bands."""
    parts = answer.level.parameter.curves
    if not parts:
        return {}
    points = [_points(part) for part in parts]
    entries = {part.name: _entry(answer, part, own) for part, own in zip(parts, points, strict=True)}
    if beta and answer.shared.prior.gaussian:
        with suppress(SolveError), run.ledger.phase("uncertainty"):  # the answer stands without them
            numbers = run.weigh_numbers() if answer.level.parameter.has_numbers else None
            plain, enriched = answer.shared.prior, answer.shared.enriched_prior
            if numbers:
                plain, enriched = (
                    numbers.prior_on(own, beta) for own in (answer.level, answer.shared.enrichment.level)
                )
            bands = _bands(answer, enriched, points, beta, variance, samples)
            entries = {name: own | band for (name, own), band in zip(entries.items(), bands, strict=True)}
            if bent := _bent(answer, plain, entries, beta, variance):
                run.ledger.warn(WARNING.format(listed("the parameter" if own == UNNAMED else own for own in bent)))
    for part in parts:
        _warn_of_range(run, part, entries[part.name]["seen"])
    return {"functions": entries}


def _points(part: CurveUnknown) -> Array:
    """So close that straight lines can join them."""
    knots = part.knots.halved()
    while (marks := knots.lengths > 2 * knots.span / FEWEST_POINTS).any():
        knots = knots.halved(marks)
    return knots.with_middles if len(knots) < FEWEST_POINTS else knots.places


def _entry(answer: Iterate, part: CurveUnknown, points: Array) -> dict[str, Any]:
    truth, seen = part.stated.truth, answer.seen_ranges.get(part.name)
    return {
        "kind": part.stated.kind,
        "argument": ARGUMENTS[part.stated.kind],
        "knots": part.knots.places.tolist(),
        "seen": seen and list(seen),
        "points": points.tolist(),
        "value": part.as_curve(answer.state.q[part.place]).at(points).tolist(),
        "std": None,
        "samples": [],
        "truth": None if truth is None else values_of(truth, points).tolist(),
    }


def _bands(
    answer: Iterate, prior: Prior, points: list[Array], beta: float, variance: float, samples: int
) -> list[dict[str, Any]]:
    """On halved knots, since the plain ones need only be fine enough for the answer."""
    state = answer.estimator.enriched
    parameter, weights = state.level.parameter, state.level.context.loss.curvature(state.residuals)

    def question(laplace: Laplace) -> list[dict[str, Any]]:
        draws = variance**0.5 * laplace.samples(prior, samples) if samples else np.empty((0, len(state.q)))
        by_levels, found = _free_levels(laplace, parameter, variance), []
        for part, own in zip(parameter.curves, points, strict=True):
            units = np.array([parameter.only(part, row) for row in part.own(np.eye(part.knots.size))])
            responses = laplace.responses(units, np.zeros((len(units), len(weights))))[0]
            more, basis = part.whole(by_levels[:, part.place]), part.knots.basis(own)
            covariance = 2 * variance * (part.whole(responses[:, part.place]) + more.T @ more)
            std = np.sqrt(np.maximum(basis.multiply(basis @ covariance).sum(axis=1), 0))
            drawn = basis @ part.whole((state.q + draws)[:, part.place]).T
            found.append({"std": std.tolist(), "samples": drawn.T.tolist()})
        return found

    return Linearisation(state).ask(weights, prior.precision(state.p), beta, question, statistical=True)


def _free_levels(laplace: Laplace, parameter: DiscreteParameter, variance: float) -> Array:
    """Rows whose outer products H^-1 gains if each function's prior may be off by a constant. The evidence cannot tell
    how far off it is where another unknown can stand in for that."""
    parts = parameter.functions
    if len(parameter.parts) == 1:
        return np.empty((0, len(parameter.fixed)))
    system, levels = laplace.system, np.array([parameter.only(own, ~own.fixed) for own in parts])
    pulls = system.precision.exact(levels) / system.beta
    moves, images = laplace.responses(pulls, np.zeros((len(parts), len(system.weights))))
    stiffness = reduced(laplace.comm, (levels - moves) @ system.precision.exact(levels - moves).T) / system.beta
    stiffness += images * system.weights @ images.T
    stiffness += np.diag([2 * variance / (FREEDOM * parameter.unit_of(own)) ** 2 for own in parts])
    return np.linalg.solve(np.linalg.cholesky(stiffness), moves)


def _bent(answer: Iterate, prior: Prior, entries: dict[str, Any], beta: float, variance: float) -> list[str]:
    """Those that would move by too much of their band, if the remainder of a draw were fitted as noise is."""
    state, level = answer.state, answer.level
    if all(equation.affine for _, equation in level.distinct_equations) and not level.context.transform:
        return []
    weights = level.context.loss.curvature(state.residuals)

    def ask(question: Callable[[Laplace], Array]) -> Array:
        return answer.linearisation.ask(weights, prior.precision(state.p), beta, question, statistical=True)

    draws, bent = variance**0.5 * ask(lambda laplace: laplace.samples(prior, DRAWS)), []
    if (left := remainders(answer, draws)) is None:
        return list(entries)
    shifts = ask(lambda laplace: laplace.responses(0 * draws, weights * left)[0])
    for part in level.parameter.curves:
        points, std, seen = (entries[part.name][key] for key in ("points", "std", "seen"))
        moved = np.sqrt(
            np.mean((part.knots.basis(np.array(points)) @ part.whole(shifts[:, part.place]).T) ** 2, axis=1)
        )
        used = np.clip(points, *(seen or (None, np.inf))) == points
        bent += [part.name] if 2 * np.count_nonzero((moved > BENT * np.array(std)) & used) > used.sum() else []
    return level.comm.bcast(bent)


def _warn_of_range(run: Run, part: CurveUnknown, seen: list[float] | None) -> None:
    low, high = part.knots.places[[0, -1]]
    if seen and (seen[0] < low - BEYOND * part.knots.span or seen[1] > high + BEYOND * part.knots.span):
        subject = "The law" if part.name == UNNAMED else f"The law {part.name}"
        run.ledger.warn(
            f"{subject} is used from {seen[0]:.4g} to {seen[1]:.4g}, and is held constant beyond its range of "
            f"{low:.4g} to {high:.4g}. Widen {part.key}.range."
        )
