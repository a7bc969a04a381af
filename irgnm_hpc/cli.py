"""The commands and their exit statuses. Each command imports what it needs, so that the others start at once."""

import argparse
import dataclasses
import math
import os
import re
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from .cases.starter import starter_names
from .command import process
from .command.copies import require_one_job
from .errors import InputError, OwnWarning, SolveError
from .files import OutputError
from .formats.surveys.choices import WORDS, SurveyChoices
from .results import interrupts
from .results.folder import REPORT, to_json
from .version import __version__

if TYPE_CHECKING:
    from mpi4py import MPI

    from .api.result import Result
    from .api.solving import Launch
    from .cases.case import Case

DONE, FAILED, BAD_INPUT, STOPPED_SHORT, INTERRUPTED = 0, 1, 2, 3, 75


def solve(options: argparse.Namespace) -> int:
    """Run the inversion and store its results."""

    def run(comm: "MPI.Comm", start: "Launch") -> "Result":
        from .api.solving import run_case

        return run_case(options.case, options.set, comm, start)

    return _launched(options, options.case, run)


def survey(options: argparse.Namespace) -> int:
    """Read a resistivity survey, mesh the ground, write a case into the results folder, and solve it."""
    choices = SurveyChoices(**{own.name: getattr(options, own.name) for own in dataclasses.fields(SurveyChoices)})

    def run(comm: "MPI.Comm", start: "Launch") -> "Result | Path":
        from .api.surveying import run_survey

        return run_survey(options.file, options.electrodes, choices, options.set, comm, start, options.preview)

    return _launched(options, options.file, run)


def _launched(options: argparse.Namespace, source: Path, run: "Callable[[MPI.Comm, Launch], Result | Path]") -> int:
    began = time.monotonic()
    if options.resume and options.out is None:
        raise InputError("--resume needs --out, the folder of the run.")
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # one that comes after the run must not spoil its exit status
    with interrupts.listening(signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        comm = process.start_firedrake()
        from .api.solving import Launch

        out, stem = (Path("results"), _short_name(source)) if options.out is None else (options.out, None)
        start = Launch(
            out, options.resume, options.overwrite, not options.quiet, options.wall_time, began, stem, owns_process=True
        )
        result = run(comm, start)
    if isinstance(result, Path):  # a preview
        return DONE
    return {"converged": DONE, "interrupted": INTERRUPTED}.get(result.status, STOPPED_SHORT)


def sample(options: argparse.Namespace) -> int:
    """Print the parameters at a table of points, as CSV."""
    comm = process.start_firedrake()
    from .api.result import load, sample_table

    result = load(options.folder, comm=comm)
    header, rows = sample_table(result, options.points, options.posterior, lambda text: _say(f"warning: {text}"))
    if not result.converged:
        _say(f"warning: the run's status is {result.status}. {result.message}")
    if process.is_first():
        print(",".join(header))
        sys.stdout.writelines(",".join(map(repr, row)) + "\n" for row in rows.tolist())
    return DONE


def simulate(options: argparse.Namespace) -> int:
    """Make noisy data from the case's [truth], at its data table's positions."""
    case = _load_case(options, values_needed=False)
    from .api import tasks
    from .cases.readings import write_readings
    from .results.destination import check_data_target

    _on_first(lambda: check_data_target(options.out, case.inputs))
    sigmas = []

    def noise(exact: Any) -> Any:
        sigmas.append(case.sigma_for(exact))
        return sigmas[-1]

    values = tasks.simulate(case.problem, seed=options.seed, noise=noise)
    _on_first(lambda: write_readings(options.out, case.problem, values, sigmas[-1], case.electrodes))
    _say(f"Wrote {len(values):,} readings to {options.out}")
    return DONE


def design(options: argparse.Namespace) -> int:
    """Print the best next readings among a table of candidates, as CSV."""
    comm = process.start_firedrake()
    from .api.designing import design_table

    text, cautions = design_table(options.case, options.set, options.candidates, options.count, options.results, comm)
    for warning in cautions:
        _say(f"warning: {warning}")
    if process.is_first():
        sys.stdout.write(text)
    return DONE


def estimate(options: argparse.Namespace) -> int:
    """Take one step on the case's mesh as it is, and print its quantities and error estimates as JSON."""
    case = _load_case(options)
    from .api import tasks

    figures = tasks.estimate(case.problem, options.beta, solver=case.solver)
    if process.is_first():
        print(to_json(figures, indent=2))
    return DONE


def check(options: argparse.Namespace) -> int:
    """Validate all input and run a Taylor test, before a job waits in a queue."""
    case = _load_case(options)
    from .api import tasks

    for line in (*case.descriptions, *tasks.validate(case.problem, case.method, case.refinement, case.solver)):
        _say(line)
    with warnings.catch_warnings(action="ignore"):  # they have just been printed
        test = tasks.taylor_test(case.problem, solver=case.solver)
    order = "the map is linear" if math.isinf(test.order) else f"order {test.order:.2f} (2 is right)"
    verdict = f"Taylor test: {order}, adjoint error {test.adjoint_error:.1e}."
    if not test.passed:
        raise InputError(f"{options.case}: the derivatives are wrong. {verdict} Make the model smooth in q and u.")
    if options.warm:
        from .api.warming import warm

        warm(case)
    if process.is_first():
        print(f"{options.case} is valid, with {len(case.problem.data):,} readings.\n{verdict}")
        if options.warm:
            print("The compiler cache is warm.")
    return DONE


def report(options: argparse.Namespace) -> int:
    """Write report.html from a finished or running job."""
    from .results.stored import read_record

    def write() -> None:
        read_record(options.folder)
        from .report import write_report

        try:
            write_report(options.folder)
        except OSError as error:
            raise InputError(f"Cannot write {options.folder / REPORT}: {error.strerror or error}.") from None

    _on_first(write)
    _say(f"Wrote {options.folder / REPORT}")
    return DONE


def new(options: argparse.Namespace) -> int:
    """Write a commented starter case that runs as it is."""
    from .cases.starter import write_starter

    case = _on_first(lambda: write_starter(options.folder, options.model))
    _say(f"Wrote {case} and its data. Run it with:\n  irgnm-hpc solve {shlex.quote(str(case))}")
    return DONE


def _say(text: str) -> None:
    if process.is_first():
        print(text, file=sys.stderr, flush=True)


@contextmanager
def _only_our_warnings() -> Iterator[None]:
    """Print each of ours once. Those of the libraries are shown only if -W or PYTHONWARNINGS asks for them."""
    usual, said = warnings.showwarning, set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, OwnWarning) and str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")
        elif sys.warnoptions and not isinstance(message, OwnWarning):
            usual(message, *details, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", OwnWarning)
        warnings.showwarning = show
        yield


def _on_first(work: Callable[[], Any]) -> Any:
    require_one_job()
    if (comm := process.world()) is None:
        return work()
    from .parallel import on_root

    return on_root(comm, work)


def _load_case(options: argparse.Namespace, values_needed: bool = True) -> "Case":
    comm = process.start_firedrake()
    from .cases.case import load_case

    case = load_case(options.case, options.set, comm=comm, values_needed=values_needed)
    for warning in case.warnings:
        _say(f"warning: {warning}")
    return case


def _short_name(case: Path) -> str:
    return (case.resolve().parent.name if case.stem == "case" else case.stem)[:80] or "run"


def _duration(text: str) -> float:
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return float(text)
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text)):
        raise argparse.ArgumentTypeError(f"give seconds, H:MM:SS or D-HH:MM:SS, not {text!r}")
    return float(sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)))


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a positive number, not {text!r}")


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0, not {text!r}")
    return int(text)


def _numbers(text: str) -> list[int]:
    if text == "none":
        return []
    spans = [re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(0 < len(own) <= 10**6 for own in ranges):
        raise argparse.ArgumentTypeError(f"give numbers and ranges, as in 3,7-9, not {text!r}")
    return [number for own in ranges for number in own]


def _add_choices(parser: argparse.ArgumentParser) -> None:
    """A flag for each of a survey's choices."""
    group = parser.add_argument_group("in place of a guess")
    for name, meaning in {
        "layout": "what the electrodes form",
        "distances": "how x is measured",
        "vertical": "what z is",
        "values": "which of the file's values to take",
    }.items():
        group.add_argument(f"--{name}", choices=WORDS[name], type=str.lower, help=meaning)
    group.add_argument("--first-electrode", metavar="N", type=_whole, help="the number of the file's first electrode")
    lists: dict[str, Any] = {"metavar": "LIST", "type": _numbers, "action": "extend"}
    group.add_argument("--remote", **lists, help="the remote electrodes, or none")
    group.add_argument("--drop-electrodes", **lists, default=[], help="leave them out, as in 3,7-9")
    group.add_argument("--drop-readings", **lists, default=[], help="the same, counted from 1 in the file's order")


class _Parser(argparse.ArgumentParser):
    """Speaks once on any number of ranks."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if process.is_first():
            super()._print_message(message, file)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="irgnm-hpc",
        description="Infer a PDE coefficient from noisy data, on meshes that adapt to the question.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 3 stopped short, 75 interrupted (--resume goes on).",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"irgnm-hpc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[[argparse.Namespace], int], subject: str) -> argparse.ArgumentParser:
        own = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        own.set_defaults(run=run)
        if subject == "case":
            own.add_argument("case", metavar="CASE", type=Path, help="the case file")
        elif subject == "survey":
            own.add_argument(
                "file", metavar="FILE", type=Path, help="unified, Res2DInv's, Syscal's, or a table of a,b,m,n,r"
            )
            own.add_argument("--electrodes", metavar="TABLE", type=Path, help="positions, in place of the file's")
            own.add_argument("--preview", action="store_true", help="write the case and preview.html, and stop")
            _add_choices(own)
        else:
            own.add_argument("folder", metavar="DIR", type=Path, help=subject)
        if subject in ("case", "survey"):
            changes = "change table.key, or replace a table; VALUE is TOML or plain text; repeatable"
            own.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help=changes)
        return own

    for own in (command(solve, "case"), command(survey, "survey")):
        folder = "the results folder (default: a new one under results/)"
        own.add_argument("--out", metavar="DIR", type=Path, help=folder)
        either = own.add_mutually_exclusive_group()
        either.add_argument(
            "--resume", action="store_true", help="go on from DIR's checkpoint, or start if it has none"
        )
        either.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
        own.add_argument("--wall-time", metavar="TIME", type=_duration, help="stop after this long: seconds or H:MM:SS")
        own.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    own = command(sample, "the results folder")
    own.add_argument("points", metavar="POINTS", type=Path, help="a table with the columns x,y[,z]")
    own.add_argument(
        "--posterior", action="store_true", help="also print the local average and the posterior's samples"
    )
    own = command(simulate, "case")
    own.add_argument("--out", metavar="FILE", type=Path, required=True, help="the data table to write")
    own.add_argument("--seed", metavar="N", type=_whole, default=0, help="the seed of the noise (default: 0)")
    own = command(design, "case")
    own.add_argument("candidates", metavar="CANDIDATES", type=Path, help="a table like the data's, without values")
    own.add_argument("--count", metavar="N", type=_whole, default=1, help="how many to choose (default: 1)")
    own.add_argument("--results", metavar="DIR", type=Path, help="a run of this case, which saves inverting again")
    own = command(estimate, "case")
    own.add_argument("--beta", metavar="B", type=_positive, required=True, help="the step's beta")
    own = command(check, "case")
    own.add_argument("--warm", action="store_true", help="also compile the kernels that solve will need")
    command(report, "the results folder")
    own = command(new, "the folder to write in")
    models = f"{', '.join(starter_names())} (default: %(default)s)"
    own.add_argument("--model", metavar="NAME", choices=starter_names(), default="diffusion", help=models)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = _parser().parse_args(arguments)
        with _only_our_warnings():
            status = options.run(options)
        process.wait_for_all()
        return status
    except InputError as error:
        return process.fail_together(f"error: {error}", BAD_INPUT)
    except SolveError as error:
        return process.fail_together(f"error: {error}", STOPPED_SHORT)
    except InterruptedError as error:
        return process.fail_together(str(error), INTERRUPTED)
    except OutputError as error:
        return process.fail_together(f"error: {error} What was stored before is whole; --resume goes on.", FAILED)
    except KeyboardInterrupt:
        return process.fail_alone("Interrupted.", INTERRUPTED)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        process.wait_for_all()
        return DONE
    except Exception:
        return process.fail_alone(None, FAILED)
