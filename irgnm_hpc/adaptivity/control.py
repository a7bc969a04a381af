"""Refining for an estimate that exceeds its limit, for as long as the user's limits and the estimates' fall allow."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..forward.level import Level
from ..method.history import RefinementRecord
from ..method.settings import Refinement
from ..parallel import reduced
from .enrichment import Estimate
from .refinement import balanced, mark, refine, refine_for
from .runaway import RunawayWatch

AIM = 0.7  # of its limit: what a refinement should bring an estimate to, so that the next step need not refine again

REASONS = {
    "eta1": "the step is not resolved",
    "eta2": "the linearised misfit is too uncertain to choose beta",
    "eta_dI2": "the misfit's slope in beta is too uncertain",
    "eta3": "the misfit is not resolved",
    "check": "a solve on a finer mesh gives another misfit",
    "data": "the mesh misses a narrow feature of the known data",
}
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


class MeshControl:
    """It remembers the demands of a run, to notice refinement that leads nowhere."""

    def __init__(self, settings: Refinement) -> None:
        self.settings, self._watch, self._piled_up = settings, RunawayWatch(), 0

    def refine(self, level: Level, demand: Demand, steps: int) -> Refined | Exhausted:
        """Mark, refine and rebalance, after this many Newton steps."""
        estimate, goal = demand.estimate, self.settings.strategy == "goal"
        if goal and (
            runaway := self._watch.verdict(steps, estimate.name, level.state_dofs, estimate.size / demand.limit)
        ):
            return Exhausted(runaway)
        marks = mark(level.comm, estimate.cells, self.settings.fraction) if goal else np.ones(len(estimate.cells), bool)
        marked, cells = reduced(level.comm, np.array([marks.sum(), len(marks)]))
        if level.state_dofs * (1 + marked / cells) > self.settings.max_dofs:  # each marked cell is at least halved
            return Exhausted()
        self._watch_sensors(level, estimate)
        if not goal:
            return self.move(level, refine(level.mesh, marks), demand, steps)
        wanted = AIM * demand.limit / estimate.size
        return self.move(level, refine_for(level.mesh, estimate.cells, self.settings.fraction, wanted), demand, steps)

    def move(self, level: Level, mesh: fd.MeshGeometry, demand: Demand, steps: int) -> Refined | Exhausted:
        """To a refined mesh, unless it has too many unknowns."""
        finer, name = Level(level.context, balanced(mesh)), demand.estimate.name
        if finer.state_dofs > self.settings.max_dofs:
            return Exhausted()
        size = finer.state_dofs, finer.cell_count, finer.mesh is not mesh
        return Refined(finer, RefinementRecord(steps, name, REASONS[name], demand.estimate.value, demand.limit, *size))

    def _watch_sensors(self, level: Level, estimate: Estimate) -> None:
        if estimate.name != "eta1" or level.located is None or "h1" in level.context.problem.penalty.kinds:
            return
        vertices = level.mesh.coordinates.cell_node_map().values_with_halo
        near = np.isin(vertices[: len(estimate.cells)], vertices[level.located.cells]).sum(axis=1) > 0
        sizes = np.abs(estimate.cells)
        held, total, cells_near, cells = reduced(
            level.comm, np.array([sizes[near].sum(), sizes.sum(), near.sum(), len(near)])
        )
        piled_up = estimate.value < 0 and held > 0.5 * total and held / total > 1.5 * cells_near / cells
        self._piled_up = self._piled_up + 1 if piled_up else 0
        if self._piled_up == 3:
            level.context.ledger.warn(SENSOR_WARNING)
