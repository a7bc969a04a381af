"""The first time grid: its steps end where a source switches, and see every pulse of the known data."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..forward.level import Level
from ..method.time_grid import MOST_TIME_STEPS, TimeGrid, rounding_between
from ..parallel import Array
from ..problem.fields import bounding_box
from ..problem.known_data import KnownTerm, switching_functions, timed_parts
from ..problem.symbols import Clock, Signal, follows
from .knots import following_series
from .series_times import if_few, large_jumps, require_cover, showing

SWITCH_LATTICE = (
    100_000  # two switches of one comparison are told apart if more than one of these intervals lies between
)
PULSE_LATTICE = 5000  # a smooth pulse is sure to be seen if it is as wide as one of these
PLACES = 100  # at which data that depend on both x and t are followed
UNSEEN, NEGLIGIBLE = 0.25, 0.01  # a step hides a pulse if its stages miss these shares of its own and the whole range
TRIAL_STEPS, BENT, OFTEN = 1000, 0.1, 0.2  # how many are tried, a share of the range, and a share of them
TOO_FAST = (
    f"The {MOST_TIME_STEPS:,} time steps that a run may take could not follow that. Check that its formula and the "
    "data's times have one unit, or put its mean in its place."
)


def first_time_grid(level: Level) -> TimeGrid:
    times, t = level.context.problem.data.times, level.experiments.variables.t
    expressions, start, end = _expressions(level), t.start, float(times.max())
    terms = [KnownTerm(part, t) for part in dict.fromkeys(own for each in expressions for own in timed_parts(each, t))]
    series: list[Any] = list(dict.fromkeys(node.record for node in _timed_nodes(level) if isinstance(node, Signal)))
    for term in terms:
        _require_slow(term, level.mesh, start, end)
    for own in series:
        require_cover(own, start, end)
    switches = _switches([own for each in expressions for own in switching_functions(each, t)], t, end)
    switches = reduce(np.union1d, (large_jumps(own, start, end) for own in series), switches)
    rounding = rounding_between(start, end)
    apart = (np.diff(switches, prepend=start) > rounding) & (switches < end - rounding)
    if len(breaks := np.array([start, *switches[apart], end])) > MOST_TIME_STEPS:
        raise InputError(f"The forcing switches {len(breaks) - 2:,} times. {TOO_FAST}")
    grid = TimeGrid(breaks, breaks).graded(times)
    for term in terms:
        grid = _seeing(grid, term, level.mesh)
    return following_series(reduce(showing, series, grid), level.context)


def varies_in_time(level: Level) -> bool:
    return any(part.timed for part in level.parameter.in_model) or bool(_timed_nodes(level))


def _timed_nodes(level: Level) -> list[Any]:
    t = level.experiments.variables.t
    return [node for each in _expressions(level) for node in unique_pre_traversal(each) if follows(node, t)]


def _expressions(level: Level) -> list[Any]:
    problem = level.context.problem
    loads = [
        load for experiment in dict.fromkeys(level.context.plan.experiments) for load in problem.loads_in(experiment)
    ]
    strengths = [
        ufl.as_ufl(own(level.experiments.variables.t)) for load in loads for own in load.strengths if callable(own)
    ]
    return [*strengths, *(own for equation in dict.fromkeys(level.equations) for own, *_ in equation.expressions())]


def _switches(functions: list[Any], t: Clock, end: float) -> Array:
    """Where they change sign. What is found joins the lattice, so that abs(t - 1) < 1e-8 is seen too."""
    found = np.empty(0)
    for term in (KnownTerm(function, t) for function in dict.fromkeys(functions)):

        def above(times: Array, term: KnownTerm = term) -> Array:
            return term.at(np.empty((len(times), 0)), times) > 0

        lattice = np.union1d(np.linspace(t.start, end, SWITCH_LATTICE + 1), found)
        changes = np.flatnonzero(np.diff(above(lattice)))
        before, after, side = lattice[changes], lattice[changes + 1], above(lattice[changes])
        for _ in range(45):
            early = above(middle := (before + after) / 2) == side
            before, after = np.where(early, middle, before), np.where(early, after, middle)
        found = np.union1d(found, if_few(after) if term.has_series else after)
    return found


def _values(term: KnownTerm, mesh: fd.MeshGeometry) -> Callable[[Array], Array]:
    """From times to the term's values, with a last axis for some places."""
    low, high = bounding_box(mesh)
    places = np.random.default_rng(0).uniform(low, high, (PLACES if np.isfinite(term.spacing) else 1, len(low)))

    def values(times: Array) -> Array:
        return term.at(np.tile(places, (times.size, 1)), times.repeat(len(places))).reshape(*times.shape, -1)

    return values


def _require_slow(term: KnownTerm, mesh: fd.MeshGeometry, start: float, end: float) -> None:
    """Refuse a term that is far from straight within many of the shortest even steps that a run may take."""
    random, step = np.random.default_rng(0), (end - start) / MOST_TIME_STEPS
    middles, reaches = random.uniform(start + step, end - step, TRIAL_STEPS), random.uniform(0, step, TRIAL_STEPS)
    before, middle, after = values = _values(term, mesh)(middles + np.outer([-1, 0, 1], reaches))
    bent = np.abs(middle - (before + after) / 2) > max(BENT * np.ptp(values), 1e-9 * np.abs(values).max())
    if bent.mean(axis=0).max() > OFTEN:
        raise InputError(f"A function of t swings within {step:.2g}, in a run that lasts {end - start:.6g}. {TOO_FAST}")


def _seeing(grid: TimeGrid, term: KnownTerm, mesh: fd.MeshGeometry) -> TimeGrid:
    values, spacing = _values(term, mesh), np.ptp(grid.nodes) / PULSE_LATTICE
    profile = values(lattice := grid.nodes[0] + spacing * (np.arange(PULSE_LATTICE) + 0.5))
    while True:
        steps, firsts = np.unique(grid.steps_at(lattice), return_index=True)
        least, most = np.minimum.reduceat(profile, firsts), np.maximum.reduceat(profile, firsts)
        seen = values(sampled := np.column_stack([lattice[firsts], grid.stage_times[steps]]))
        if (
            profile.shape[1] == 1
        ):  # the stages must trace its shape, or halved steps could lose what one of them has hit
            order = np.argsort(sampled.ravel())
            traced = np.interp(lattice, sampled.ravel()[order], seen.ravel()[order])
            unseen = np.maximum.reduceat(np.abs(profile - traced[:, None]), firsts)
        else:  # what moves may jump, and no steps would trace that
            unseen = np.maximum(most - seen.max(axis=1), seen.min(axis=1) - least)
        hiding = (unseen > np.maximum(UNSEEN * (most - least), NEGLIGIBLE * np.ptp(profile))).any(axis=1)
        marks = np.isin(np.arange(len(grid)), steps[hiding]) & (grid.lengths > spacing)
        if not marks.any():
            return grid
        grid = grid.halved(marks)
