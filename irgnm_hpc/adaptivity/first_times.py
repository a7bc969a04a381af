"""The first time grid: its steps end where a source switches, and see every pulse of the known data."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..forward.level import Level
from ..method.time_grid import SAME_TIME, TimeGrid
from ..parallel import Array
from ..problem.fields import bounding_box
from ..problem.known_data import KnownTerm, switching_functions, timed_parts
from .knots import following_series

SWITCH_LATTICE = (
    100_000  # two switches of one comparison are told apart if more than one of these intervals lies between
)
PULSE_LATTICE = 5000  # a smooth pulse is sure to be seen if it is as wide as one of these
PLACES = 100  # at which data that depend on both x and t are followed
UNSEEN, NEGLIGIBLE = 0.25, 0.01  # a step hides a pulse if its stages miss these shares of its own and the whole range


def first_time_grid(level: Level) -> TimeGrid:
    times, t = level.context.problem.data.times, level.experiments.variables.t
    expressions, end = _expressions(level), float(times.max())
    switches = _switches([own for each in expressions for own in switching_functions(each, t)], t, end)
    breaks = np.array([0, *switches, end])
    grid = TimeGrid(breaks, breaks).graded(times)
    for part in dict.fromkeys(own for each in expressions for own in timed_parts(each, t)):
        grid = _seeing(grid, KnownTerm(part, t), level.mesh)
    return following_series(grid, level.context)


def varies_in_time(level: Level) -> bool:
    return any(part.timed for part in level.parameter.in_model) or any(
        True for each in _expressions(level) for _ in timed_parts(each, level.experiments.variables.t)
    )


def _expressions(level: Level) -> list[Any]:
    problem = level.context.problem
    loads = [
        load for experiment in dict.fromkeys(level.context.plan.experiments) for load in problem.loads_in(experiment)
    ]
    strengths = [
        ufl.as_ufl(own(level.experiments.variables.t)) for load in loads for own in load.strengths if callable(own)
    ]
    return [*strengths, *(own for equation in dict.fromkeys(level.equations) for own, *_ in equation.expressions())]


def _switches(functions: list[Any], t: fd.Constant, end: float) -> Array:
    """Where they change sign. What is found joins the lattice, so that abs(t - 1) < 1e-8 is seen too."""
    found = np.empty(0)
    for term in (KnownTerm(function, t) for function in dict.fromkeys(functions)):

        def above(times: Array, term: KnownTerm = term) -> Array:
            return term.at(np.empty((len(times), 0)), times) > 0

        lattice = np.union1d(np.linspace(0, end, SWITCH_LATTICE + 1), found)
        changes = np.flatnonzero(np.diff(above(lattice)))
        before, after, side = lattice[changes], lattice[changes + 1], above(lattice[changes])
        for _ in range(45):
            early = above(middle := (before + after) / 2) == side
            before, after = np.where(early, middle, before), np.where(early, after, middle)
        found = np.union1d(found, after)
    apart = (np.diff(found, prepend=0) > SAME_TIME * end) & (found < (1 - SAME_TIME) * end)
    return found[apart]


def _seeing(grid: TimeGrid, term: KnownTerm, mesh: fd.MeshGeometry) -> TimeGrid:
    low, high = bounding_box(mesh)
    places = np.random.default_rng(0).uniform(low, high, (PLACES if np.isfinite(term.spacing) else 1, len(low)))

    def values(times: Array) -> Array:
        return term.at(np.tile(places, (times.size, 1)), times.repeat(len(places))).reshape(*times.shape, -1)

    spacing = grid.nodes[-1] / PULSE_LATTICE
    profile = values(lattice := spacing * (np.arange(PULSE_LATTICE) + 0.5))
    while True:
        steps, firsts = np.unique(grid.steps_at(lattice), return_index=True)
        least, most = np.minimum.reduceat(profile, firsts), np.maximum.reduceat(profile, firsts)
        seen = values(sampled := np.column_stack([lattice[firsts], grid.stage_times[steps]]))
        if len(places) == 1:  # the stages must trace its shape, or halved steps could lose what one of them has hit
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
