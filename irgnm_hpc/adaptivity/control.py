"""Refining for an estimate that exceeds its limit, for as long as the user's limits and the estimates' fall allow."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..errors import SolveError
from ..forward.level import Level
from ..forward.marching import FrontError
from ..linalg.transfer import from_parents
from ..method.history import COMBINATION, RefinementRecord
from ..method.settings import Refinement
from ..method.time_grid import MOST_TIME_STEPS, TimeGrid
from ..parallel import Array, reduced
from .balance import was_rebalanced
from .enrichment import Estimate
from .knots import following_series, with_finer_knots
from .refinement import mark, refine, refine_for
from .runaway import RunawayWatch
from .scanning import DataScan

AIM = 0.7  # of its limit: what a refinement should bring an estimate to, so that the next step need not refine again
# Of a limit. An error in time is cheap to remove: its order is 3, and the cost grows only as the number of steps.
TIME_IS_TO_BLAME, AIM_IN_TIME = 0.35, 0.15
MOST_FRONTS = 6  # refinements in a run for time steps that fail; after those, the PDE has no solution there
KNOTS_HALVED = 0.9  # the share of their error that those intervals hold: knots are cheap beside a new level

REASONS = {
    "eta1": "the step is not resolved",
    "eta2": "the linearised misfit is too uncertain to choose beta",
    "eta_dI2": "the misfit's slope in beta is too uncertain",
    "eta3": "the misfit is not resolved",
    "eta_constants": "the discretisation moves a constant by too much of its error bar",
    "check": "a solve on a finer mesh gives another misfit",
    "data": "the mesh misses a narrow feature or a jump of the known data, or the gap between a load and a sensor",
    "law": "a law has too few knots where the states use it",
    "front": "the state has a front that is too steep for the cells",
    COMBINATION: "a finer combination of the experiments gives another misfit",
}
LAST_COMBINATION = (
    "The last of data.finer_combinations still changes the misfit, and none is left to check it by. Add a finer one."
)
TOO_MANY_STEPS = (
    "No finer time steps can be taken, and the error in time is still too large. The likely cause is a state that "
    "oscillates fast, is unstable or blows up, or a reading at a time when the state jumps."
)
TOO_MANY_KNOTS = (
    "A series or a law has all the knots that it may have, and they still do not resolve it. The likely cause is a "
    "jump, an understated sigma, or an error of the model that it has to make up for."
)
SENSOR_WARNING = (
    "Refinement piles up at the sensors while the objective keeps falling: with this penalty, point values may leave "
    'the problem without a solution. Use penalty.kind = "h1", or observe means over small regions.'
)


@dataclass(frozen=True)
class Demand:
    """An error estimate with the limit that it is held to."""

    estimate: Estimate
    limit: float

    @property
    def met(self) -> bool:
        return self.estimate.size <= self.limit


@dataclass(frozen=True)
class Refined:
    level: Level
    record: RefinementRecord


@dataclass(frozen=True)
class Exhausted:
    """The mesh may not be refined. `runaway` says why, unless the reason is a limit that the user set."""

    runaway: str | None = None


def finer_times(level: Level, demand: Demand, goal: bool = True) -> TimeGrid | None:
    """The level's own time steps, unless they are to blame for an unmet demand."""
    estimate, times = demand.estimate, level.times
    if times is None or estimate.steps is None or estimate.in_time <= TIME_IS_TO_BLAME * demand.limit:
        return times
    return (
        times.refined_for(estimate.steps, AIM_IN_TIME * demand.limit / estimate.in_time) if goal else times.divided(2)
    )


def blames_cells(demand: Demand) -> bool:
    return (
        demand.estimate.size - demand.estimate.in_time - blamed_on_knots(demand) > (1 - TIME_IS_TO_BLAME) * demand.limit
    )


def blamed_on_knots(demand: Demand) -> float:
    """Their part of the estimate if it calls for more of them, and else 0."""
    estimate = demand.estimate
    return estimate.in_knots * (estimate.in_knots > min(TIME_IS_TO_BLAME * demand.limit, estimate.in_cells))


class MeshControl:
    """It remembers the demands of a run, to notice refinement that leads nowhere."""

    def __init__(self, settings: Refinement) -> None:
        self.settings, self._watch, self._piled_up = settings, RunawayWatch(), 0
        self._fronts = 0

    def refine(self, level: Level, demand: Demand, steps: int, scan: DataScan) -> Refined | Exhausted:
        """Mark, refine and rebalance, after this many Newton steps."""
        estimate, goal = demand.estimate, self.settings.strategy == "goal"
        if estimate.name == COMBINATION:
            context = level.context.with_finer_combination()
            if context.plan.finer is None:
                return Exhausted(LAST_COMBINATION)
            return self._refined(Level(context, level.mesh, level.times), demand, steps, False)
        if (
            goal
            and not blamed_on_knots(demand)
            and (runaway := self._watch.verdict(steps, estimate.name, level.state_dofs, estimate.size / demand.limit))
        ):
            return Exhausted(runaway)
        times = finer_times(level, demand, goal)
        if times is not level.times and not len(level.times or ()) < len(times or ()) <= MOST_TIME_STEPS:
            return Exhausted(TOO_MANY_STEPS)
        if blamed_on_knots(demand):
            if (finer := with_finer_knots(level.context, estimate.knots, KNOTS_HALVED if goal else 1.0)) is None:
                return Exhausted(TOO_MANY_KNOTS)
            level = Level(finer, level.mesh, times := times and following_series(times, finer))
            if not blames_cells(demand):
                return self._refined(level, demand, steps, False)
        elif times is not None and times is not level.times and not blames_cells(demand):
            return self._refined(level.with_times(times), demand, steps, False, " in time")
        marks = mark(level.comm, estimate.cells, self.settings.fraction) if goal else np.ones(len(estimate.cells), bool)
        marked, cells = reduced(level.comm, np.array([marks.sum(), len(marks)]))
        if level.state_dofs * (1 + marked / cells) > self.settings.max_dofs:  # each marked cell is at least halved
            return Exhausted()
        self._watch_sensors(level, estimate)
        if not goal:
            return self.move(level, refine(level.mesh, marks, level.context.engine), demand, steps, times)
        wanted = AIM * demand.limit / (estimate.size - estimate.in_time - blamed_on_knots(demand))
        mesh = refine_for(level.mesh, estimate.cells, self.settings.fraction, wanted, level.context.engine)
        if estimate.name == "check":  # the estimators cannot see how far a curved jump lies from the first cuts
            mesh = scan.following_jumps(mesh)
        return self.move(level, mesh, demand, steps, times)

    def at_front(self, level: Level, error: SolveError, steps: int) -> Refined | Exhausted:
        """Refine where the state was steepest when its time steps failed, as long as that has a chance."""
        if not isinstance(error, FrontError) or self.settings.strategy == "none" or self._fronts >= MOST_FRONTS:
            return Exhausted()
        self._fronts += 1
        # The failure may be the final check's, whose mesh is finer.
        return self.where_steep(level, from_parents(level.mesh, error.mesh).transposed(error.steepness), steps)

    def where_steep(self, level: Level, steepness: Array, steps: int) -> Refined | Exhausted:
        if not reduced(level.comm, steepness.sum()):  # no mesh helps a uniform state
            return Exhausted()
        mesh = refine(level.mesh, mark(level.comm, steepness, 0.9), level.context.engine)
        return self.move(level, mesh, Demand(Estimate("front", steepness, 1.0, 1.0), 1.0), steps)

    def move(
        self, level: Level, mesh: fd.MeshGeometry, demand: Demand, steps: int, times: TimeGrid | None = None
    ) -> Refined | Exhausted:
        """To a refined mesh, unless it has too many unknowns."""
        finer = Level(level.context, mesh, times or level.times)
        if finer.state_dofs > self.settings.max_dofs:
            return Exhausted()
        return self._refined(finer, demand, steps, was_rebalanced(level.mesh, mesh))

    def _refined(self, finer: Level, demand: Demand, steps: int, rebalanced: bool, where: str = "") -> Refined:
        name, size = demand.estimate.name, (finer.state_dofs, finer.cell_count, rebalanced)
        cause = steps, name, REASONS[name] + where, demand.estimate.value, demand.limit
        knots = sum(len(own.places) for own in finer.context.knots.values()) or None
        return Refined(finer, RefinementRecord(*cause, *size, len(finer.times) if finer.times else None, knots))

    def _watch_sensors(self, level: Level, estimate: Estimate) -> None:
        smooth = all(
            {"h1", "matern"} & {*own.stated.penalty.kinds} for own in level.parameter.fields if own.stated.penalty
        )
        if estimate.name != "eta1" or level.pde.located is None or smooth:
            return
        vertices = level.mesh.coordinates.cell_node_map().values_with_halo
        near = np.isin(vertices[: len(estimate.cells)], vertices[level.pde.located.cells]).sum(axis=1) > 0
        sizes = np.abs(estimate.cells)
        held, total, cells_near, cells = reduced(
            level.comm, np.array([sizes[near].sum(), sizes.sum(), near.sum(), len(near)])
        )
        piled_up = estimate.value < 0 and held > 0.5 * total and held / total > 1.5 * cells_near / cells
        self._piled_up = self._piled_up + 1 if piled_up else 0
        if self._piled_up == 3:
            level.context.ledger.warn(SENSOR_WARNING)
