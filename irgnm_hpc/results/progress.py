"""ProgressLines and the verdict, in plain lines on standard error."""

import math
import sys
import time
from contextlib import suppress
from pathlib import Path
from shlex import quote
from typing import Any

from mpi4py import MPI

from ..inversion.outcome import Observer, Snapshot
from ..method.history import RefinementRecord
from ..words import about_function, combination, constant, power, with_error
from .watchdog import Watchdog

_OUTLIERS_SHOWN = _CONSTANTS_SHOWN = 5


class ProgressLines(Observer):
    """Speaks on the first rank only. Warnings are given even when `verbose` is off."""

    def __init__(self, comm: MPI.Comm, verbose: bool, began: float, watchdog: Watchdog) -> None:
        self._comm, self._verbose, self._began, self._watchdog = comm, verbose, began, watchdog
        self._warned: set[str] = set()
        self._folder: Path | None = None

    def stores_in(self, folder: Path | None, has_checkpoint: bool) -> None:
        self._folder = folder
        if has_checkpoint:
            self._watchdog.checkpointed(folder)

    def say(self, line: str) -> None:
        if self._verbose:
            self._write(line)

    def _write(self, line: str) -> None:
        if self._comm.rank == 0:
            self._watchdog.spoke()
            with suppress(OSError):  # a closed pipe or a full log must not cost the run
                print(line, file=sys.stderr, flush=True)

    def _row(self, label: str, misfit_over_noise: float, beta: str, state_dofs: int, note: str = "") -> None:
        self.say(
            f"{label:<8} misfit/noise {misfit_over_noise:>9.3f}  {beta:<13}  unknowns {state_dofs:>9,}"
            f"  {time.monotonic() - self._began:>6.1f} s{note}"
        )

    def started(self, snapshot: Snapshot, misfit_over_noise: float, state_dofs: int) -> None:
        self._watchdog.checkpointed(self._folder)  # the recorder hears of the start first
        for record in () if snapshot.history.steps else snapshot.history.refinements:
            self.refined(record)
        if not math.isnan(misfit_over_noise):
            self._row("start", misfit_over_noise, "", state_dofs)

    def refined(self, record: RefinementRecord) -> None:
        balance = ", rebalanced" if record.rebalanced else ""
        steps = "" if record.time_steps is None else f" and {record.time_steps:,} time steps"
        steps += "" if record.knots is None else f", with {record.knots:,} knots"
        self.say(f"{'':<8} refined to {record.state_dofs:,} unknowns{steps}{balance}: {record.reason}")

    def stepped(self, snapshot: Snapshot) -> None:
        step = snapshot.history.steps[-1]
        note = f"  (shortened to {step.step_length:.2g})" if step.step_length < 1 else "  (damped)" * step.damped
        self._row(f"step {step.step}", step.misfit_over_noise, f"beta {step.beta:.2e}", step.state_dofs, note)

    def entered(self, phase: str | None) -> None:
        self._watchdog.entered(phase or "inversion")

    def warned(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._write(f"warning: {message}")

    def ended(self, summary: dict[str, Any], folder: Path | None) -> None:
        self.say(f"\n{summary['message']}")
        if summary["mode"] == "certified" and summary["newton_steps"] and summary["status"] != "interrupted":
            for sentence in summary["audit_text"]:
                self.say(f"  {sentence}")
        for note in summary["notes"]:
            self.say(f"  {note}")
        if outliers := summary.get("outliers"):
            shown = ", ".join(_outlier(entry) for entry in outliers[:_OUTLIERS_SHOWN])
            others = f", and {len(outliers) - _OUTLIERS_SHOWN} more" if len(outliers) > _OUTLIERS_SHOWN else ""
            self.say(f"  Possible outliers: {shown}{others}.")
        if constants := summary.get("constants"):
            for entry in list(constants.items())[:_CONSTANTS_SHOWN]:
                self.say(f"  {_constant(*entry)}.")
            if len(constants) > _CONSTANTS_SHOWN:
                self.say("  More constants are in summary.json.")
            for own in summary.get("combinations", [])[:_CONSTANTS_SHOWN]:
                self.say(f"  The data decide {_constant(combination(own['weights']), own)}.")
        for own in (predictions := summary.get("predictions", ()))[:_CONSTANTS_SHOWN]:
            self.say(f"  Predicted {own['name']}: {with_error(own['value'], own['std'])}.")
        if len(predictions) > _CONSTANTS_SHOWN:
            self.say("  More predictions are in predictions.csv.")
        for name, own in summary.get("functions", {}).items():
            self.say(f"  {about_function(name, own)}")
        if errors := {name: own for name, own in summary.get("relative_errors", {}).items() if own is not None}:
            self.say(
                f"  Relative errors against the truth: {', '.join(f'{key} {own:.3f}' for key, own in errors.items())}."
            )
        elif summary.get("relative_error") is not None:
            self.say(f"  Relative error against the truth: {summary['relative_error']:.3f}.")
        if folder is not None:
            if summary["status"] == "interrupted":
                self.say(f"The cause was {summary['interrupted_by']}. Go on with --resume --out {quote(str(folder))}")
            self.say(f"Results are in {folder}")


def _constant(name: str, entry: dict[str, Any]) -> str:
    return ", so ".join(filter(None, [f"{name} = {constant(entry)}", power(name, entry)]))


def _outlier(entry: dict[str, Any]) -> str:
    place = f"reading {entry['reading']}" if entry["line"] is None else f"line {entry['line']}"
    return f"{place} ({entry['residual']:+.1f} sigma)"
