"""What measured series ask of the first time steps. The error estimators find out what else in them matters."""

import numpy as np

from ..errors import InputError
from ..method.time_grid import TimeGrid, rounding_between
from ..parallel import Array
from ..problem.series import TimeSeries

LARGE_JUMP = 0.05  # of a series' range
MOST_SWITCHES = 100  # each costs steps and factorisations of its own, so more are left to the estimators
LOOKS = np.arange(7) / 6  # a step's nodes, with those of the estimators' halves and of the final check's thirds
HIDDEN, NEGLIGIBLE = 0.25, 0.02  # of a step's own scatter, and of the range
MOST_ADDED = 500


def require_cover(series: TimeSeries, start: float, end: float) -> None:
    """A logger may begin or end one row short. The last of a series of steps holds for ever."""
    times, rounding = series.times, rounding_between(start, end)
    spare = np.median(np.diff(times)) if len(times) > 2 else 0.0
    spare = min(spare, (end - start) / 20) + rounding
    if times[0] > start + spare or (series.between == "linear" and times[-1] < end - spare):
        raise InputError(
            f"{series.name} has values from t = {times[0]:.12g} to {times[-1]:.12g}, but the PDE runs from "
            f"{start:.12g} to {end:.12g}. Check its clock and its unit, set time.start, or add rows."
        )


def large_jumps(series: TimeSeries, start: float, end: float) -> Array:
    """Their times, if they are few."""
    large = np.abs(np.diff(series.values)) > LARGE_JUMP * np.ptp(series.values)
    times = series.times[1:][large & (series.between == "steps")]
    return if_few(times[(times > start) & (times < end)])


def if_few(switches: Array) -> Array:
    return switches if len(switches) <= MOST_SWITCHES else switches[:0]


def showing(grid: TimeGrid, series: TimeSeries) -> TimeGrid:
    """So that no step hides a pulse, or a cycle in time with its nodes, from the estimators and the final check."""
    most, known = len(grid) + MOST_ADDED, dict[tuple[float, float], bool]()
    while len(grid) < most:
        steps = list(zip(grid.nodes[:-1], grid.nodes[1:], strict=True))
        known |= {step: _hides(series, *step) for step in steps if step not in known}
        if not (marks := np.array([known[step] for step in steps]) & grid.divisible).any():
            break
        grid = grid.halved(marks)
    return grid


def _hides(series: TimeSeries, begin: float, end: float) -> bool:
    """Whether the series scatters about a parabola, but hardly does so at the times that will be looked at."""
    edges, before, after = series.pieces(begin, end)
    looks = np.concatenate([before[:1], series.at(begin + (end - begin) * LOOKS[1:-1]), after[-1:]])
    curve = np.polynomial.Polynomial.fit(LOOKS, looks, 2)
    off = (before - curve(edges[:-1])) ** 2 + (after - curve(edges[1:])) ** 2
    scatter = np.sqrt(np.diff(edges) @ off / 2)
    low, high = series.limits
    return bool(scatter > NEGLIGIBLE * (high - low) > 0 and np.std(looks - curve(LOOKS)) < HIDDEN * scatter)
