"""The log of a run, and the observers who hear of it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..adaptivity.control import Demand
from ..errors import SolveError
from ..iterates.iterate import Iterate
from ..method.history import History, RefinementRecord, StepRecord
from ..method.rules import Rules
from ..step.gauss_newton import Step
from .descent import Move
from .outcome import Observer, Snapshot


class Journal:
    """Writes the history. A run reads nothing back from it."""

    def __init__(self, history: History, observers: Sequence[Observer]) -> None:
        self.history, self._observers, self._warnings_told = history, observers, 0

    def started(self, snapshot: Snapshot, misfit_over_noise: float, state_dofs: int) -> None:
        for observer in self._observers:
            observer.started(snapshot, misfit_over_noise, state_dofs)
        self.tell_warnings()

    def refined(self, record: RefinementRecord) -> None:
        self.history.refinements.append(record)
        for observer in self._observers:
            observer.refined(record)

    def stepped(self, record: StepRecord, snapshot: Snapshot) -> None:
        self.history.steps.append(record)
        for observer in self._observers:
            observer.stepped(snapshot)

    def entered(self, phase: str | None) -> None:
        for observer in self._observers:
            observer.entered(phase)

    def tell_warnings(self) -> None:
        """Pass on those that the history has gained."""
        for message in self.history.warnings[self._warnings_told :]:
            for observer in self._observers:
                observer.warned(message)
        self._warnings_told = len(self.history.warnings)

    def stop_requested(self) -> bool:
        return any(observer.wants_stop() for observer in self._observers)


def step_record(number: int, old: Iterate, move: Move, demands: Sequence[Demand], rules: Rules) -> StepRecord:
    step, new = move.step, move.new
    eta = {demand.estimate.name: demand.estimate.value for demand in demands}
    limits = {demand.estimate.name: demand.limit for demand in demands}
    if rules.certified:
        with suppress(SolveError):  # only the audit uses eta4
            eta["eta4"] = old.step_estimator(step).eta4(new.estimator, move.length).value  # type: ignore[arg-type]
    return StepRecord(
        step=number,
        beta=step.beta,
        I1=step.I1,
        I2=step.I2,
        I3=old.I3,
        I4=new.I3,
        **{name: eta.get(name) for name in ("eta1", "eta2", "eta3", "eta4", "eta_dI2")},
        dI2_dbeta=step.dI2_dbeta,
        eta1_limit=limits.get("eta1") or rules.eta1_limit(step, old.I3),
        eta2_limit=limits.get("eta2"),
        eta3_limit=rules.eta3_limit(old.I3),
        penalty=new.penalty,
        misfit_over_noise=rules.noise.over_noise(new.I3),
        state_dofs=new.level.state_dofs,
        kkt_iterations=list(old.linearisation.iterations),
        step_length=move.length,
        back_offs=move.halvings,
        cone_ratio=_cone_ratio(old, step, new, move.length),
        damped=step.problem.damped,
        kkt_solver=step.kkt.name,
    )


def _cone_ratio(old: Iterate, step: Step, new: Iterate, length: float) -> float:
    """|F(q) - F(q_old) - T (q - q_old)| / |F(q) - F(q_old)|, as the misfit measures it."""
    before, measure = old.state.residuals, old.level.context.loss.value
    change = new.state.residuals - before
    remainder = change - length * (step.residuals - before)
    if measure(change) <= 1e-12 * measure(before):  # both are rounding errors
        return 0.0
    return float(np.sqrt(measure(remainder) / measure(change)))
