"""A first mesh and time steps that get the readings roughly right.

The priors are settled before any error is estimated. And on a mesh that cannot hold a nonlinear PDE's front, the
readings jump with the parameter and the adjoints mean nothing. So this compares forward solves alone.
"""

from dataclasses import dataclass
from itertools import cycle

import numpy as np

from ..errors import SolveError
from ..forward.level import Level
from ..forward.marching import steepness
from ..forward.solution import solve_state
from ..forward.transient import TransientState
from ..method.history import RefinementRecord
from ..parallel import Array
from .control import Exhausted, MeshControl, Refined

ROUGHLY_RIGHT = 0.03  # of the readings: what a refinement may change
MOST_ROUNDS = 4  # in time, and as many in space
MOST_CELLS = 4000  # that the mesh may gain
FRAMES = 50  # at which the state's fronts are looked for


@dataclass(frozen=True)
class _Trial:
    state: TransientState
    records: tuple[RefinementRecord, ...]

    @property
    def readings(self) -> Array:
        return self.state.prediction / self.state.level.context.problem.data.sigma


def following_the_state(first: Level, meshes: MeshControl) -> tuple[Level, tuple[RefinementRecord, ...]]:
    """The level, and the records of its new meshes. If the PDE cannot be solved, that is the first."""
    if (best := _solved(first, (), meshes)) is None:
        return first, ()
    ways, settled = [_in_time] if first.linear else [_in_space, _in_time], 0
    for _, way in zip(range(MOST_ROUNDS * len(ways)), cycle(ways)):
        finer = (
            way(best, meshes)
            if best.state.level.cell_count < first.cell_count + MOST_CELLS or way is _in_time
            else None
        )
        if finer is None or _agree(best, finer):
            if (settled := settled + 1) == len(ways):
                break
        else:
            best, settled = finer, 0
    return best.state.level, best.records


def _agree(coarse: _Trial, fine: _Trial) -> bool:
    """A nonlinear state's zero is often arbitrary, as that of a temperature is."""
    level, sigma = fine.state.level, fine.state.level.context.problem.data.sigma
    zero = 0.0 if level.linear else np.average(fine.state.prediction, weights=sigma**-2.0)
    size = np.linalg.norm(fine.readings - zero / sigma) + 1e-6 * np.linalg.norm(fine.readings)
    return bool(np.linalg.norm(fine.readings - coarse.readings) <= ROUGHLY_RIGHT * size)


def _in_time(trial: _Trial, meshes: MeshControl) -> _Trial | None:
    level = trial.state.level
    return _solved(level.with_times(level.schedule.grid.divided(2)), trial.records, meshes)


def _in_space(trial: _Trial, meshes: MeshControl) -> _Trial | None:
    """Wherever the fronts pass."""
    level = trial.state.level
    times = level.schedule.grid.nodes
    nodes = np.unique(np.linspace(1, len(times) - 1, FRAMES).round().astype(int))
    frames = zip(np.diff(times[nodes], prepend=times[0]), trial.state.frames(nodes), strict=True)
    refined = meshes.where_steep(level, np.sum([span * steepness(level, u) for span, u in frames], axis=0), 0)
    return _solved(refined.level, (*trial.records, refined.record), meshes) if isinstance(refined, Refined) else None


def _solved(level: Level, records: tuple[RefinementRecord, ...], meshes: MeshControl) -> _Trial | None:
    while True:
        try:
            state = solve_state(level, level.parameter.within_bounds(level.parameter.start))
        except SolveError as error:
            if isinstance(refined := meshes.at_front(level, error, 0), Exhausted):
                return None
            level, records = refined.level, (*records, refined.record)
        else:
            assert isinstance(state, TransientState)
            return _Trial(state, records)
