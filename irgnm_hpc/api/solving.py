"""An inversion with all that surrounds it: the folder, the checkpoint, signals, progress and the report."""

import dataclasses
import os
import signal
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..checks.problem import check_mesh
from ..errors import InputError, as_number, as_whole, require_positive, require_type
from ..inversion.outcome import Observer, Outcome, Snapshot
from ..method.settings import MOST_SAMPLES, Method, Refinement, Solver
from ..parallel import on_root
from ..predictions.forecast import Forecast
from ..problem.curves import ARGUMENTS
from ..problem.parameter import require_name
from ..problem.problem import Problem
from ..results import interrupts
from ..results.checkpoint import read_checkpoint
from ..results.destination import claimed, earlier_run
from ..results.fingerprint import file_digest, fingerprint, predictions_digest
from ..results.folder import FORMAT, REPORT, plain
from ..results.layout import Layout
from ..results.progress import ProgressLines
from ..results.provenance import launch
from ..results.recorder import Recorder
from ..results.stored import history_in, read_summary
from ..results.watchdog import watching
from .invert import invert
from .result import Result, load

if TYPE_CHECKING:
    from ..cases.case import Case

PathLike = str | os.PathLike[str]

# The fields that a result shows beside its parameter. Geophysicists read a section by its sensitivity.
MAPS, SURVEY_MAPS = ("resolution",), ("sensitivity", "change")


def solve(
    problem: Problem,
    *,
    method: Method | None = None,
    refinement: Refinement | None = None,
    solver: Solver | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    uncertainty: bool = False,
    width: float | None = None,
    progress: bool = True,
    wall_time: float | None = None,
    samples: int = 0,
    exponential: str | None = None,
) -> Result:
    """Infer the parameter, on the ranks of the problem's mesh. A run that stops short does not raise: its result says
    why.

    Args:
        problem: What to solve.
        method: By default `Method()`.
        refinement: By default `Refinement()`.
        solver: By default `Solver()`.
        out: The results folder. Without it nothing is written.
        resume: Go on from the checkpoint in `out`, or start if it has none.
        overwrite: Replace the results in `out`.
        progress: Print each step on standard error. Warnings are printed regardless.
        wall_time: Stop at the first safe point after this many seconds.
        report: Write `report.html` into `out`.
        uncertainty: Compute a local average of the parameter, and its standard deviation.
        width: That average's width. By default a tenth of the domain's size.
        samples: How many draws from the linearised posterior to keep. Any implies `uncertainty`.
        exponential: If a lone parameter is a logarithm: a name for exp(q), under which the results show that too.

    Example:
        result = solve(Problem(mesh, Model(residual), Data(Points(places), values, sigma), dirichlet={"all": 0}))
    """
    require_type("The problem", problem, Problem, "a Problem; solve_case takes a case file")
    settings = RunOptions(
        method or Method(),
        refinement or Refinement(),
        solver or Solver(),
        report,
        uncertainty,
        width,
        as_whole("samples", samples),
        exponential,
    )
    start = Launch(as_path(out), resume, overwrite, progress, wall_time)
    with watched(problem.mesh.comm, start) as lines:
        return run(problem, settings, start, lines)


def solve_case(
    case: PathLike,
    *,
    overrides: Sequence[str] = (),
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """`solve` for a case file.

    Args:
        case: Its path.
        overrides: Changes to it, each a `"KEY=VALUE"` as after `--set`.
        out: The results folder. Without it nothing is written.
        resume: Go on from the checkpoint in `out`, or start if it has none.
        overwrite: Replace the results in `out`.
        progress: Print each step on standard error. Warnings are printed regardless.
        wall_time: Stop at the first safe point after this many seconds.
        comm: The ranks to run on.
    """
    require_type("case", case, str | os.PathLike, "the path of a case file; solve takes a Problem")
    require_type("comm", comm, MPI.Comm, "an MPI communicator")
    start = Launch(as_path(out), resume, overwrite, progress, wall_time)
    return run_case(Path(case), as_overrides(overrides), comm, start)


def as_overrides(overrides: Any) -> list[str]:
    several = isinstance(overrides, Iterable) and not isinstance(overrides, str | Mapping)
    given: Any = overrides or ()
    overrides = list(given) if several or not given else [given]
    for override in overrides:
        require_type("Each of the overrides", override, str, 'text such as "method.tau=1.2"')
    return overrides


def as_path(out: PathLike | None) -> Path | None:
    require_type("out", out, str | os.PathLike | None, "the path of a folder")
    return None if out is None else Path(out)


@dataclass(frozen=True)
class RunOptions:
    """What decides a run's results, besides the problem."""

    method: Method
    refinement: Refinement
    solver: Solver
    report: bool
    uncertainty: bool
    width: float | None
    samples: int
    exponential: str | None

    @classmethod
    def of(cls, case: "Case") -> "RunOptions":
        return cls(case.method, case.refinement, case.solver, **dataclasses.asdict(case.output))

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("refinement", Refinement), ("solver", Solver)):
            require_type(name, getattr(self, name), kind, f"a {kind.__name__}(...)")
        require_positive("width", self.width)
        if self.samples > MOST_SAMPLES:
            raise InputError(f"samples must be at most {MOST_SAMPLES}, not {self.samples}.")
        if self.exponential is not None:
            require_name(self.exponential, "output.exponential")


@dataclass(frozen=True)
class Launch(Observer):
    """Where one start of a run writes, and when it must stop. With a `stem`, it makes a new folder in `out`."""

    out: Path | None
    resume: bool
    overwrite: bool
    progress: bool
    wall_time: float | None
    began: float = field(default_factory=time.monotonic)
    stem: str | None = None
    owns_process: bool = False  # and so may end it, if no safe point follows SIGTERM soon

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("Choose either resume or overwrite.")
        if self.resume and self.out is None:
            raise InputError("resume needs out, the folder of the run.")
        if self.wall_time is not None and not as_number("wall_time", self.wall_time) >= 0:
            raise InputError(f"wall_time must be a number of seconds, not {self.wall_time}.")

    def why_stop(self) -> str | None:
        if self.wall_time is not None and time.monotonic() - self.began >= self.wall_time:
            return "wall time"
        return interrupts.received()

    def wants_stop(self) -> bool:
        return self.why_stop() is not None


@contextmanager
def watched(comm: MPI.Comm, start: Launch) -> Iterator[ProgressLines]:
    """The progress lines of a run, which go on through its long phases. SIGUSR1 is heard from here on."""
    with (
        np.errstate(all="ignore"),  # what is not finite is dealt with where it matters
        interrupts.listening(signal.SIGUSR1) if start.out else nullcontext(),
        watching(comm, start.began, reminds=bool(start.progress), may_exit=start.owns_process) as watchdog,
    ):
        yield ProgressLines(comm, start.progress, start.began, watchdog)


@stop_annotating()
def run_case(path: Path, overrides: Sequence[str], comm: MPI.Comm, start: Launch) -> Result:
    from ..cases.case import load_case

    with watched(comm, start) as progress:
        return run_loaded(load_case(path, overrides, comm=comm), start, progress)


def run_loaded(case: "Case", start: Launch, progress: ProgressLines) -> Result:
    return run(case.problem, RunOptions.of(case), start, progress, case)


@stop_annotating()  # a user's tape would keep every mesh alive, and cannot record all of our solves
def run(
    problem: Problem, settings: RunOptions, start: Launch, progress: ProgressLines, case: "Case | None" = None
) -> Result:
    comm = problem.mesh.comm
    with claimed(comm, start.out, start.stem, progress) as folder:
        record = _new_record(problem, settings, case, stored=folder is not None)
        earlier = None
        if folder is not None:
            inputs = case.inputs.values() if case else ()
            how = {"resume": start.resume, "overwrite": start.overwrite}
            earlier = on_root(comm, lambda: earlier_run(folder, record["fingerprint"], inputs, **how))
        if earlier:
            settings = dataclasses.replace(
                settings, method=settings.method.going_on_from(earlier["settings"]["method"])
            )
            record["settings"]["method"]["stop"] = settings.method.stop
        progress.stores_in(folder, has_checkpoint=bool(earlier))
        if folder is not None and earlier and _has_ended(comm, folder, earlier, record):
            progress.say("This run has ended already, and its settings are the same.")
            result = load(folder, comm=comm)
        else:
            result = _invert(problem, settings, start, case, folder, record, earlier, progress)
        if folder is not None and settings.report and result.status != "interrupted" and comm.rank == 0:
            _try_report(folder, progress, may_fork=start.owns_process and comm.size == 1)
        progress.ended(result.summary, folder)
        comm.barrier()  # no rank returns before the folder is complete
    return result


def _new_record(problem: Problem, settings: RunOptions, case: "Case | None", stored: bool) -> dict[str, Any]:
    """What each checkpoint holds besides the run's progress."""
    comm = problem.mesh.comm
    if settings.exponential and problem.parameters:
        raise InputError("output.exponential names exp(q) of a lone parameter, but there are several. Remove it.")
    inputs = case.inputs if case else {}
    hashes = on_root(comm, lambda: {str(path): file_digest(path) for path in inputs.values() if path.is_file()})
    named = {name: {"kind": own.kind, "boundary": own.boundary} for name, own in (problem.parameters or {}).items()}
    record = {
        "format": FORMAT,
        "settings": dataclasses.asdict(settings),
        "inputs": {role: {"name": path.name, "hash": hashes.get(str(path))} for role, path in inputs.items()},
        "parameter_boundary": problem.parameter.boundary,
        "parameters": named or None,
        "curves": {name: ARGUMENTS[own.kind] for name, own in problem.unknowns.items() if own.is_curve},
        "survey": problem.data.has_point_electrodes,
        "electrode_names": case.electrodes.names if case and case.electrodes else None,
    }
    if stored:
        check_mesh(problem)
        record["fingerprint"] = fingerprint(problem, settings.method, case, hashes)
        record["predictions"] = predictions_digest(problem, case, hashes)
    return comm.bcast(plain(record))


def _has_ended(comm: MPI.Comm, folder: Path, earlier: dict[str, Any], record: dict[str, Any]) -> bool:
    summary = on_root(comm, lambda: read_summary(folder))
    same = all(earlier.get(key) == record[key] for key in ("settings", "predictions"))
    return summary is not None and summary["status"] != "interrupted" and same


def _has_started(earlier: dict[str, Any]) -> bool:
    """A run that ended before its first state has not yet settled its priors and its first mesh."""
    return bool(earlier["history"]["steps"]) or (earlier.get("start") or {}).get("misfit_over_noise", 0) is not None


def _invert(
    problem: Problem,
    settings: RunOptions,
    start: Launch,
    case: "Case | None",
    folder: Path | None,
    record: dict[str, Any],
    earlier: dict[str, Any] | None,
    progress: ProgressLines,
) -> Result:
    comm = problem.mesh.comm
    snapshot, began, launches = None, start.began, []
    if earlier:
        began, launches, record["start"] = began - earlier["seconds"], earlier["launches"], earlier.get("start")
    if folder is not None and earlier and _has_started(earlier):
        mesh, functions, _ = read_checkpoint(folder, comm, with_states=False)
        on_mesh = {name: functions[name] for name, own in problem.unknowns.items() if not own.is_curve}
        snapshot = Snapshot(on_mesh, history_in(earlier, folder), mesh)
        progress.say(f"Going on from step {len(snapshot.history.steps)} of the run in {folder}.")
    record["launches"] = [*launches, launch(comm.size, len(snapshot.history.steps) if snapshot else 0)]
    recorder = None
    if folder is not None:
        recorder = Recorder(folder, problem, record, case=_case_text(case), began=began, resumed=bool(snapshot))
    for warning in case.warnings if case else ():
        progress.warned(warning)

    outcome = invert(
        problem,
        method=settings.method,
        refinement=settings.refinement,
        solver=settings.solver,
        observers=[observer for observer in (recorder, progress, start) if observer],
        resume=snapshot,
        spectrum=settings.report and folder is not None,
        uncertainty=settings.uncertainty,
        width=settings.width,
        samples=settings.samples,
        maps=SURVEY_MAPS if record["survey"] else MAPS,
        sequel=Forecast(problem.predictions, settings.report and folder is not None) if problem.predictions else None,
    )
    for warning in outcome.summary["warnings"] if problem.predictions else ():
        progress.warned(warning)

    progress.entered("output")
    if recorder:
        recorder.store(outcome)
    causes = [cause for cause in comm.allgather(start.why_stop()) if cause and outcome.status == "interrupted"]
    summary = comm.bcast(plain(_summary(outcome, record, case, time.monotonic() - began, next(iter(causes), None))))
    if recorder:
        recorder.finish(summary)
    layout = Layout.of(record)
    return Result(summary, outcome.snapshot.history, outcome.fields, layout, folder, layout.shown(outcome.states))


def _summary(
    outcome: Outcome, record: dict[str, Any], case: "Case | None", seconds: float, interrupted_by: str | None
) -> dict[str, Any]:
    warnings = [*(case.warnings if case else ()), *outcome.summary.get("warnings", ())]
    return {
        "format": FORMAT,
        **outcome.summary,
        "warnings": list(dict.fromkeys(warnings)),
        "notes": [*(case.notes if case else ()), *outcome.summary["notes"]],
        "interrupted_by": interrupted_by,
        "uncertainty_note": outcome.uncertainty_note,
        "seconds": seconds,
        "versions": record["launches"][-1]["versions"],
        "inputs": record["inputs"],
        "launches": record["launches"],
    }


def _case_text(case: "Case | None") -> str | None:
    if case is None:
        return None
    import tomli_w

    return f"# The case as irgnm-hpc resolved it (format {FORMAT}).\n\n{tomli_w.dumps(case.resolved)}"


def _try_report(folder: Path, progress: ProgressLines, may_fork: bool) -> None:
    """A script may have threads, and a fast network may hold a rank's memory, so neither is forked."""
    if (folder / REPORT).exists():
        return
    progress.entered("report")
    try:
        from ..report import write_report

        write_report(folder, may_fork)
    except Exception as error:  # the results are safe, whatever went wrong here
        progress.warned(f"The results are stored, but the report failed: {type(error).__name__}: {error}")
