"""What the methods share: the current iterate, refinement within its limits, the history and the observers."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..method.beta import Search, newton_update, search_beta
from ..method.history import RefinementRecord, StepRecord
from ..method.rules import Band, Rules
from ..method.settings import Method, Refinement
from ..parallel import Array, reduced
from ..solvers.level import Level
from ..solvers.step import Step
from .backing_off import Move
from .check import UNRESOLVED_DATA, SecondOpinion
from .enrichment import Estimate
from .iterate import Iterate
from .outcome import Observer, Snapshot
from .refinement import balanced, mark, refine
from .runaway import RunawayWatch
from .scanning import DataScan

REASONS = {
    "eta1": "the step is not resolved",
    "eta2": "the linearised misfit is too uncertain to choose beta",
    "eta_dI2": "the misfit's slope in beta is too uncertain",
    "eta3": "the misfit is not resolved",
    "check": "a solve on a finer mesh gives another misfit",
}
SENSOR_WARNING = (
    "Refinement piles up at the sensors while the objective keeps falling: with this penalty, point values may leave "
    'the problem without a solution. Use penalty.kind = "h1", or observe means over small regions.'
)
STALL = 0.02  # of the misfit
BETA_GROWTH = 1e4  # from one step to the next, at most
FIRST_BETA_RANGE = 1e8  # either side of the smallest useful beta


class Stop(Exception):  # noqa: N818
    """The run ends short of convergence. `floor` is the least misfit that seemed within reach.

    At a `stationary` iterate, not even the linearised model can fit the data much better.
    """

    def __init__(self, status: str, detail: str = "", floor: float | None = None, stationary: bool = True) -> None:
        super().__init__(status)
        self.status, self.detail, self.floor, self.stationary = status, detail, floor, stationary


class Run:
    def __init__(
        self,
        iterate: Iterate,
        scan: DataScan,
        rules: Rules,
        method: Method,
        refinement: Refinement,
        observers: Sequence[Observer],
    ) -> None:
        self.iterate, self.rules, self.method = iterate, rules, method
        self.setup = iterate.level.setup
        self.history, self._comm = self.setup.history, iterate.level.comm
        self._refinement, self._observers = refinement, observers
        self.mesh_is_final = refinement.strategy == "none"
        self.indicators: dict[str, Array] = {}  # the latest on the current mesh
        self._piled_up, self._warnings_told = 0, 0
        self._scan, self._watch = scan, RunawayWatch()
        self.runaway: str | None = None  # why refinement was given up
        self.confirmed = False  # whether the final check agrees with the current iterate
        self.history.check = None
        # A run that is resumed with room to refine first mends a last step that its mesh did not resolve.
        self.owes_step = not (rules.certified or self.mesh_is_final or self.last is None or self.last.resolved)

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.iterate.parameter, self.history)

    @property
    def last(self) -> StepRecord | None:
        return self.history.steps[-1] if self.history.steps else None

    @property
    def _last_regular(self) -> StepRecord | None:
        """A damped step's beta weighs another penalty, so it says nothing of the next."""
        return next((step for step in reversed(self.history.steps) if not step.damped), None)

    @property
    def check_has_disagreed(self) -> bool:
        return any(record.estimator == "check" for record in self.history.refinements)

    def announce(self) -> None:
        for observer in self._observers:
            observer.started(self.snapshot, self.rules.over_noise(self.iterate.I3), self.iterate.level.state_dofs)
        self.tell_warnings()

    def warn(self, message: str) -> None:
        self.setup.warn(message)
        self.tell_warnings()

    def tell_warnings(self) -> None:
        """Pass on those that the history has gained."""
        for message in self.history.warnings[self._warnings_told :]:
            for observer in self._observers:
                observer.warned(message)
        self._warnings_told = len(self.history.warnings)

    def second_opinion(self) -> SecondOpinion:
        """Solve on a finer mesh, and note the misfit there in the history."""
        with self.setup.ledger.phase("check"):
            opinion = SecondOpinion(self.iterate, self._scan)
        self.history.check = opinion.record(self.rules)
        if not opinion.complete:
            self.warn(UNRESOLVED_DATA)
        return opinion

    def refines_for_check(self, opinion: SecondOpinion, doubt: float, limit: float) -> bool:
        if doubt <= limit or self.mesh_is_final:
            return False
        with self.setup.ledger.phase("check"):
            estimate = opinion.estimate(doubt)
        return self.refines_for(estimate, limit)

    def restart(self, iterate: Iterate) -> None:
        """Go on from an iterate that belongs to another prior."""
        self._move_to(iterate)
        self.history.beta_scale = None

    def _move_to(self, iterate: Iterate) -> None:
        self.iterate, self.confirmed, self.history.check = iterate, False, None

    def safe_point(self) -> None:
        """Free what the last pass left, and stop if any rank was asked to."""
        PETSc.garbage_cleanup(self._comm)
        self.tell_warnings()
        if reduced(self._comm, sum(observer.wants_stop() for observer in self._observers)):
            raise Stop("interrupted")

    def require_steps_left(self) -> None:
        if len(self.history.steps) >= self.method.max_steps:
            raise Stop("step_limit")

    def highest_beta(self, growth: float = BETA_GROWTH) -> float:
        """The next step's bound, if beta may grow by this factor."""
        last, scale = self._last_regular, self._beta_scale
        return scale * FIRST_BETA_RANGE if last is None else max(last.beta, scale) * growth

    def search(self, band: Band, highest: float, after: Step | None = None) -> Search[Step]:
        """Algorithm 3's loop over beta on the current mesh. It goes on from the trial `after`, or the last step."""
        last, scale = after or self._last_regular, self._beta_scale
        start = scale
        if last is not None and last.beta > 1e-3 * scale and last.dI2_dbeta is not None:
            start = newton_update(last.beta, last.I2, last.dI2_dbeta, band.target)
        lowest = scale / (FIRST_BETA_RANGE if self.setup.problem.penalty.quadratic else BETA_GROWTH)
        with self.setup.ledger.phase("step"):
            return search_beta(self.iterate.step, band, start, lowest, highest)

    @property
    def _beta_scale(self) -> float:
        if self.history.beta_scale is None:
            self.history.beta_scale = self.iterate.set_scales()
        return self.history.beta_scale

    def refines_for(self, estimate: Estimate, limit: float) -> bool:
        """Move to a finer mesh if the estimate exceeds its limit, and a finer mesh is allowed."""
        self.indicators[estimate.name] = estimate.cells
        if estimate.size <= limit or self.mesh_is_final:
            return False
        if self._refinement.strategy == "goal":
            steps, dofs = len(self.history.steps), self.iterate.level.state_dofs
            self.runaway = self._watch.verdict(steps, estimate.name, dofs, estimate.size / limit)
        with self.setup.ledger.phase("refinement"):
            mesh = None if self.runaway else self._finer_mesh(estimate)
            level = None if mesh is None else Level(self.setup, balanced(mesh))
            if level is None or level.state_dofs > self._refinement.max_dofs:
                self.mesh_is_final, self.owes_step = True, False
                return False
            self._watch_sensors(estimate)
            self._move_to(self.iterate.on(level))
            self.indicators = {}
        record = RefinementRecord(
            step=len(self.history.steps),
            estimator=estimate.name,
            reason=REASONS[estimate.name],
            eta=estimate.value,
            limit=limit,
            state_dofs=level.state_dofs,
            cells=reduced(self._comm, int(level.mesh.cell_set.size)),
            rebalanced=level.mesh is not mesh,
        )
        self.history.refinements.append(record)
        for observer in self._observers:
            observer.refined(record)
        return True

    def _finer_mesh(self, estimate: Estimate) -> fd.MeshGeometry | None:
        level, settings = self.iterate.level, self._refinement
        marks = np.ones(len(estimate.cells), dtype=bool)
        if settings.strategy == "goal":
            marks = mark(self._comm, estimate.cells, settings.fraction)
        marked, cells = reduced(self._comm, np.array([marks.sum(), len(marks)]))
        if level.state_dofs * (1 + marked / cells) > settings.max_dofs:  # each marked cell is at least halved
            return None
        return refine(level.mesh, marks)

    def _watch_sensors(self, estimate: Estimate) -> None:
        level = self.iterate.level
        if estimate.name != "eta1" or level.located is None or self.setup.problem.penalty.kind == "h1":
            return
        vertices = level.mesh.coordinates.cell_node_map().values_with_halo
        near = np.isin(vertices[: len(estimate.cells)], vertices[level.located.cells]).sum(axis=1) > 0
        sizes = np.abs(estimate.cells)
        held, total, cells_near, cells = reduced(
            self._comm, np.array([sizes[near].sum(), sizes.sum(), near.sum(), len(near)])
        )
        piled_up = estimate.value < 0 and held > 0.5 * total and held / total > 1.5 * cells_near / cells
        self._piled_up = self._piled_up + 1 if piled_up else 0
        if self._piled_up == 3:
            self.warn(SENSOR_WARNING)

    def stalls(self, move: Move) -> bool:
        """Whether the move leads nowhere, or it and the last on this mesh each gained little of what is missing."""

        def gains_little(before: float, after: float) -> bool:
            return before - after < min(STALL * before, 0.1 * (before - self.rules.stop_level))

        last, old = self.last, self.iterate
        creeping = last is not None and last.state_dofs == old.level.state_dofs and gains_little(last.I3, last.I4)
        return move.new is None or (creeping and gains_little(old.I3, move.new.I3))

    def advance(
        self, step: Step, move: Move, estimates: Sequence[Estimate], band: Band | None, *, damped: bool = False
    ) -> None:
        """Accept a step, and tell the observers."""
        new, length = move.new, move.length
        assert new is not None
        old, eta = self.iterate, {estimate.name: estimate.value for estimate in estimates}
        with self.setup.ledger.phase("step"):
            slope = step.dI2_dbeta
        record = StepRecord(
            step=len(self.history.steps) + 1,
            beta=step.beta,
            I1=step.I1,
            I2=step.I2,
            I3=old.I3,
            I4=new.I3,
            eta1=eta.get("eta1"),
            eta2=eta.get("eta2"),
            eta3=eta.get("eta3"),
            eta4=eta.get("eta4"),
            dI2_dbeta=slope,
            eta_dI2=eta.get("eta_dI2"),
            eta1_limit=self.rules.eta1_limit(step.I1, old.I3),
            eta2_limit=band.eta2_limit(step.I2) if band and "eta2" in eta else None,
            eta3_limit=self.rules.eta3_limit(old.I3),
            penalty=new.penalty,
            misfit_over_noise=self.rules.over_noise(new.I3),
            state_dofs=new.level.state_dofs,
            kkt_iterations=old.kkt_iterations,
            step_length=length,
            back_offs=move.halvings,
            cone_ratio=self._cone_ratio(step, new, length),
            damped=damped,
        )
        self.history.steps.append(record)
        self._move_to(new)
        self.owes_step = False
        with self.setup.ledger.phase("output"):
            for observer in self._observers:
                observer.stepped(self.snapshot)

    def _cone_ratio(self, step: Step, new: Iterate, length: float) -> float:
        """|F(q) - F(q_old) - T (q - q_old)| / |F(q) - F(q_old)|, as the misfit measures it."""
        before, measure = self.iterate.state.residuals, self.setup.loss.value
        change = new.state.residuals - before
        remainder = change - length * (step.residuals - before)
        if measure(change) <= 1e-12 * measure(before):  # both are rounding errors
            return 0.0
        return float(np.sqrt(measure(remainder) / measure(change)))
