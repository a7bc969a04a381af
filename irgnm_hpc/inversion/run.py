"""Where a run stands. Its properties and the methods that return something only ask; the others move it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

from firedrake.petsc import PETSc

from ..adaptivity.check import FinerSolve
from ..adaptivity.control import Demand, Exhausted, MeshControl, Refined
from ..adaptivity.scanning import DataScan
from ..errors import SolveError
from ..inference.assessment import Assessment, assess, most_probable_excess
from ..inference.numbers import NumberFit, NumberList
from ..inference.ranges import with_likeliest_ranges
from ..inference.suspects import find_suspects
from ..iterates.iterate import Iterate
from ..iterates.scales import Insensitive, find_scales
from ..iterates.units import with_units
from ..method.history import History, StepRecord
from ..method.rules import Rules
from ..method.stopping import NEAR_THE_END, Progress
from ..method.trust import has_collapsed
from ..parallel import Array
from ..step.gauss_newton import Step
from ..step.laplace import FEW_DIRECTIONS
from .descent import Move
from .journal import Journal, step_record
from .outcome import Snapshot

MOST_CHANGES = 4  # of a found correlation; after that it only swings with the iterates


class Stop(Exception):  # noqa: N818
    """The run ends short of convergence. `floor` is the least misfit that seemed within reach.

    At a `stationary` iterate, not even the linearised model can fit the data much better.
    """

    def __init__(self, status: str, detail: str = "", floor: float | None = None, stationary: bool = True) -> None:
        super().__init__(status)
        self.status, self.detail, self.floor, self.stationary = status, detail, floor, stationary


@dataclass(frozen=True)
class Course:
    """What the next step has to know of the earlier ones."""

    last: StepRecord | None = None
    last_regular: StepRecord | None = None  # a damped step's beta weighs another penalty, and says nothing of the next
    beta_scale: float = 0.0  # below it a step stays near the prior; 0 until it has been found
    check_has_failed: bool = False
    owes_step: bool = False  # the last step has to be taken again, since its mesh did not resolve it
    steps_within_noise: int = 0

    @classmethod
    def resumed(cls, history: History, tau: float, may_mend: bool) -> "Course":
        last = history.steps[-1] if history.steps else None
        unestimated = last is not None and last.eta1 is None
        refined_since = any(record.step == len(history.steps) for record in history.refinements)
        return cls(
            last,
            next((step for step in reversed(history.steps) if not step.damped), None),
            history.beta_scale or 0.0,
            any(record.estimator == "check" for record in history.refinements),
            may_mend and last is not None and (not last.resolved or (unestimated and refined_since)),
            sum(1 for _ in takewhile(lambda step: step.misfit_over_noise <= tau, reversed(history.steps))),
        )

    @property
    def steps(self) -> int:
        return self.last.step if self.last else 0

    @property
    def last_beta(self) -> float:
        return self.last_regular.beta if self.last_regular else self.beta_scale


class Run:
    _assessed: bool  # whether the latest assessment is of this iterate
    late_demands: list[Demand]  # from `estimate_skipped_steps` at this iterate
    _numbers: NumberFit | None  # likewise

    def __init__(
        self, iterate: Iterate, course: Course, rules: Rules, meshes: MeshControl, scan: DataScan, journal: Journal
    ) -> None:
        self.course, self.rules, self.meshes, self.journal, self._scan = course, rules, meshes, journal, scan
        self.ledger = iterate.level.context.ledger
        self.exhausted = Exhausted() if meshes.settings.strategy == "none" else None
        self.indicators: dict[str, Array] = {}  # the latest on the current mesh, by estimator
        self.assessment: Assessment | None = None  # the latest
        self.planned_beta: float | None = None  # of a step that waits for a finer mesh
        self.suspects = iterate.noise.suspects  # also those that are kept
        self._tried, self._refits = [self.suspects], 0  # so that neither can swing for ever
        self._move_to(iterate)

    @property
    def stated_variance(self) -> float | None:
        data = self.iterate.level.context.problem.data
        return self.rules.noise.delta_squared / len(data) if data.noise_is_known else None

    @property
    def can_refine(self) -> bool:
        return self.exhausted is None

    @property
    def misfit_demand(self) -> Demand:
        return Demand(self.iterate.eta3, self.rules.eta3_limit(self.iterate.I3))

    def step_demand(self, step: Step) -> Demand:
        estimator, limit = self.iterate.step_estimator(step), partial(self.rules.eta1_limit, step, self.iterate.I3)
        with self.ledger.phase("estimators"):
            eta1, optimum = estimator.eta1, self.rules.optimum
            most = len(step.residuals) - optimum.informed if optimum else 0
            if most < FEW_DIRECTIONS or not limit() < eta1.size < limit(most):
                return Demand(eta1, limit())
            added = estimator.enriched.informed - step.informed
            return Demand(eta1, limit(added if added >= FEW_DIRECTIONS else 0))

    @property
    def estimates_late(self) -> bool:
        """Whether errors are estimated only where the run would end. The theorem needs them at every step."""
        return self.meshes.settings.estimate == "at_the_end" and not self.rules.certified

    @property
    def finished(self) -> bool:
        """Whether the iterate is the answer, if its mesh can be trusted."""
        explained = self.iterate.I3 <= self.rules.noise.stop_level  # no rule may call more than that converged
        return self._settled or (explained and not self.course.owes_step and self.rules.stop.is_met(self.progress))

    @property
    def progress(self) -> Progress:
        course, optimum = self.course, self.rules.optimum if self._assessed else None
        return Progress(self.iterate.I3, self.rules.noise, course.last, course.steps_within_noise, optimum)

    @property
    def variance(self) -> float:
        """Of the errors, in units of the stated one."""
        optimum = self.assessment.optimum if self.assessment else None
        return optimum.variance if optimum else 1.0

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.iterate.parameters, self.journal.history, self.iterate.level.mesh)

    def first_unmet(self, *demands: Demand) -> Demand | None:
        """The demand to refine for. There is none once the mesh may not be refined."""
        return next((demand for demand in demands if not demand.met and self.can_refine), None)

    def collapses_with(self, move: Move) -> bool:
        """Whether this step and the last on the same mesh leave the trust region too small to lead anywhere."""
        last, old = self.course.last, self.iterate
        if last is None or last.state_dofs != old.level.state_dofs:
            return False
        return has_collapsed(self.rules.noise.stop_level, (last.I3, last.I4), (old.I3, move.new.I3))

    def estimate_skipped_steps(self) -> None:
        """If the steps' errors were not estimated, that of one more at the last beta stands for them."""
        if self.estimates_late and self.course.last_regular and not self.late_demands:
            step = self.iterate.step(self.course.last_beta)
            limit = self.rules.eta1_limit(step, self.iterate.I3)
            self.late_demands = [Demand(self.iterate.eta1_within(step, limit), limit)]

    def refine(self, demand: Demand, step: Step | None = None) -> None:
        """Carry the iterate to a finer mesh, or note that there will be none. `step` is the one that asked for it."""
        self.planned_beta = step.beta if step else self.planned_beta
        with self.ledger.phase("refinement"):
            refined = self.meshes.refine(self.iterate.level, demand, self.course.steps, self._scan)
            if isinstance(refined, Exhausted):
                self.exhausted, self.indicators[demand.estimate.name] = refined, demand.estimate.cells
                self.course = replace(self.course, owes_step=False)
                return
            self._move_to(self.iterate.on(refined.level))
        self.indicators = {}
        if self.estimates_late and self.course.last:
            self.course = replace(self.course, owes_step=True)
        if demand.estimate.name == "check":
            self.course = replace(self.course, check_has_failed=True)
        self.journal.refined(refined.record)

    def refine_at_front(self, error: SolveError) -> bool:
        """Carry the iterate to a mesh on which the time steps that have failed may succeed, if there is one."""
        level, records = self.iterate.level, []
        with self.ledger.phase("refinement"):
            while isinstance(refined := self.meshes.at_front(level, error, self.course.steps), Refined):
                level = refined.level
                records.append(refined.record)
                try:
                    self._move_to(self.iterate.on(level))
                except SolveError as again:
                    error = again
                    continue
                self.indicators = {}
                for record in records:
                    self.journal.refined(record)
                return True
        return False

    def accept(self, move: Move, demands: Sequence[Demand]) -> None:
        """Move to where the step led. The `demands` are those that were made of its mesh."""
        with self.ledger.phase("step"):
            record = step_record(self.course.steps + 1, self.iterate, move, demands, self.rules)
        within = self.course.steps_within_noise + 1 if move.new.I3 <= self.rules.noise.stop_level else 0
        regular = self.course.last_regular if record.damped else record
        self.course = replace(
            self.course, last=record, last_regular=regular, owes_step=False, steps_within_noise=within
        )
        self.planned_beta = None
        self.indicators |= {demand.estimate.name: demand.estimate.cells for demand in demands}
        self._move_to(move.new)
        with self.ledger.phase("output"):
            self.journal.stepped(record, self.snapshot)

    def restart(self, iterate: Iterate) -> None:
        """Go on from an iterate that belongs to another prior."""
        self.course, self.planned_beta = replace(self.course, beta_scale=0.0), None
        self._move_to(iterate)

    def settle(self) -> None:
        """Let an iterate that fits the data stand, since no better one can be had."""
        self._settled = True

    def weigh_evidence(self, refit: bool = True) -> None:
        """Find the most probable beta, and an unknown noise level, if the rules need them and the end is near."""
        rules, context = self.rules, self.iterate.level.context
        count, known = len(context.problem.data), context.problem.data.noise_is_known
        # A found level can be trusted from afar only where most readings are left over to find it from.
        trusted = known or (self.assessment is not None and self.assessment.optimum.informed < count / 4)
        far = trusted and self.iterate.I3 > NEAR_THE_END * rules.noise.stop_level
        needless = far or (known and not rules.stop.uses_evidence)
        if self._assessed or (needless and not context.needs_wild_readings):
            return
        self._find_scales()
        beta = self.assessment.optimum.beta if self.assessment else self.course.last_beta
        refit &= rules.stop.uses_evidence and self._refits < MOST_CHANGES
        iterate, found = assess(self.iterate, self.stated_variance, beta, refit)
        if (moved := with_likeliest_ranges(iterate, self.stated_variance, found.optimum.beta)) is not iterate:
            iterate, found = assess(moved, self.stated_variance, beta, refit)
            self._begin_anew()
        if iterate.noise.fit != self.iterate.noise.fit:
            self._refits += 1
            self._begin_anew()
        noise = rules.noise if known else replace(rules.noise, delta_squared=count * found.level)
        most = most_probable_excess(iterate.noise) * found.level if iterate.noise.correlation else 0.0
        noise = replace(noise, drawn=min(found.optimum.misfit, most))
        self.rules = replace(rules, noise=noise, optimum=found.optimum if rules.stop.uses_evidence else None)
        if (context := found.fitted_to(iterate.level.context)) is not iterate.level.context:
            iterate = iterate.measured_in(context)
        if iterate is not self.iterate:
            self._move_to(iterate)
        self.assessment, self._assessed = found, True

    def review_suspects(self, stuck: bool = False) -> None:
        """Look for them, and weigh them down if that is allowed. Readings that count for little get no mesh of their
        own, so this waits until the run would end on a mesh that resolves them all. If it is `stuck`, it has nothing to
        lose by a trial without doubtful ones, which come back unless the next review confirms them."""
        old, doubtful = self.iterate, self.suspects
        with suppress(SolveError), self.ledger.phase("spectrum"):
            self.suspects, doubtful = find_suspects(old, self.assessment, self.course.last_beta, stuck)
        if old.level.context.problem.data.suspects == "keep" or self.rules.certified:
            return
        if stuck and doubtful and doubtful not in self._tried:
            self.suspects = doubtful
        if self.suspects in self._tried and not set(self.suspects) < set(old.noise.suspects):
            self.suspects = old.noise.suspects  # who has been cleared once stays so
        if self.suspects != old.noise.suspects:
            self._tried.append(self.suspects)
            new = old.with_noise(old.noise.having(None).suspecting(self.suspects))
            self._move_to(
                Iterate(new.shared, new.level.parameter.prior) if stuck and new.level.parameter.functions else new
            )
            self._refits, self.assessment = 0, None
            self._begin_anew()

    def _begin_anew(self) -> None:
        """The last step was taken under another prior, or another model of the errors."""
        self.course = replace(self.course, steps_within_noise=0, owes_step=True)
        self.planned_beta = None

    def weigh_numbers(self) -> NumberFit:
        """Whatever rule stops the steps, the fields may be as large as the evidence says."""
        if self._numbers is None:
            with suppress(Insensitive):  # the numbers are then undetermined
                self._find_scales()
            beta = 1.0
            if self.iterate.level.parameter.functions and self.course.beta_scale:
                found = self.assessment or assess(self.iterate, self.variance, self.course.last_beta, False)[1]
                beta = max(found.optimum.beta, self.course.last_beta if self.course.last_regular else 0.0)
            with self.ledger.phase("uncertainty"):
                self._numbers = NumberFit(self.iterate, NumberList(self.iterate.level), beta, self.variance)
        return self._numbers

    def fit_numbers(self) -> None:
        """Free the numbers of beta's pull. A field that the theorem vouches for has to stay as it is."""
        found = self.weigh_numbers()
        if not (self.rules.certified and self.iterate.level.parameter.functions):
            with self.ledger.phase("step"):
                best = found.best(self.rules.noise.stop_level)
            if best is not found:
                self._move_to(best.iterate)
                self.weigh_evidence()
                self._settled = not self.course.owes_step

    def prepare_step(self) -> None:
        """Raise Stop if no step is left."""
        if self.course.steps >= self.rules.constants.method.max_steps:
            raise Stop("step_limit")
        self._find_scales()

    def _find_scales(self) -> None:
        if (scaled := with_units(self.iterate)) is not self.iterate:
            self._move_to(scaled)
        if not self.course.beta_scale:
            scales = find_scales(self.iterate.state)
            self.course = replace(self.course, beta_scale=scales.beta)
            self._move_to(self.iterate.with_smoothing(scales.smoothing))

    def solve_on_finer_mesh(self) -> FinerSolve:
        """The check of the misfit, whose result is logged."""
        with self.ledger.phase("check"):
            finer = FinerSolve(self.iterate.estimator, self._scan)
        self.journal.history.check = finer.record(self.rules.noise)
        return finer

    def safe_point(self) -> None:
        """Free what the last pass left, and raise Interrupted if any rank was asked to stop."""
        comm = self.iterate.level.comm
        PETSc.garbage_cleanup(comm)
        self.journal.tell_warnings()
        self.ledger.safe_point(comm)

    def _move_to(self, iterate: Iterate) -> None:
        self.iterate, self.confirmed = iterate, False  # by the final check
        self._assessed, self._settled, self.late_demands, self._numbers = False, False, [], None
        history, level = self.journal.history, iterate.level
        history.check, history.found, history.noise = None, level.context.found, iterate.noise.stored
        history.offsets = level.parameter.offsets_in(iterate.state.q)
        history.curves = level.parameter.curves_in(iterate.state.q)
        history.time_nodes = level.times.nodes.tolist() if level.times else []
        history.smoothing, history.beta_scale = iterate.smoothing, self.course.beta_scale or None
