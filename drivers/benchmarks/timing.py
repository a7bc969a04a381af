"""Whole processes under a stopwatch."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]


class NoReferenceData(Exception):  # noqa: N818
    """A study needs other people's data, which the repository does not hold."""


def reference_data() -> Path:
    if not (folder := os.environ.get("IRGNM_REFERENCE_DATA")):
        raise NoReferenceData
    return Path(folder).absolute()


@dataclass(frozen=True)
class Timed:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str
    cpu_seconds: float = 0.0


def timed(words: Sequence[Any], statuses: Sequence[int] = (0,), **environment: Any) -> Timed:
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, words)), env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in statuses:
        sys.exit(f"{' '.join(map(str, words))} failed:\n{output}")
    return Timed(time.perf_counter() - began, usage.ru_maxrss / 1024, output, usage.ru_utime + usage.ru_stime)


def launcher(ranks: int) -> list[Any]:
    """Each rank keeps to a core, which under ./run Open MPI 5 does only when asked. More ranks than cores share."""
    return ["mpiexec", "-n", ranks, "--bind-to", "core:overload-allowed"]


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def profile(summary: dict[str, Any], seconds: float) -> str:
    """Where the time of a process went."""
    phases = sorted(summary["phase_seconds"].items(), key=lambda phase: -phase[1])
    rest = seconds - sum(spent for _, spent in phases)
    listed = ", ".join(f"{name} {spent:.2f} s" for name, spent in phases)
    return f"{listed}, and {rest:.2f} s for imports, input, results and exit"


class Bench:
    """A folder for runs and for the cases that are simulated for them."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.last_run = folder, folder / "run"
        folder.mkdir(parents=True, exist_ok=True)

    def solve(
        self, case: Path, *overrides: str, ranks: int = 1, report: bool = False, **environment: Any
    ) -> tuple[Timed, dict[str, Any]]:
        """`irgnm-hpc solve`, and its summary."""
        words = [*(launcher(ranks) if ranks > 1 else []), "irgnm-hpc", "solve", case]
        words += [
            "--out",
            self.last_run,
            "--overwrite",
            *(f"--set={each}" for each in (f"output.report={str(report).lower()}", *overrides)),
        ]
        run = timed(words, (0, 3), **environment)
        print(case.name, *overrides, f"on {ranks}: {run.seconds:.1f} s", file=sys.stderr, flush=True)
        return run, json.loads((self.last_run / "summary.json").read_text())

    def true_misfit(self, case: Path, answer: Path | None = None) -> float:
        """The misfit over the noise level of the last run, or of a peer's answer, on a fine uniform mesh."""
        words = [sys.executable, Path(__file__).with_name("true_misfit.py"), case, answer or self.last_run]
        return float(timed(words).output.split("misfit")[1].split()[0])

    def warm(self, case: Path, *overrides: str) -> None:
        timed(
            ["irgnm-hpc", "check", case, "--warm", *(f"--set={each}" for each in (*overrides, "output.report=false"))]
        )

    def simulated(self, name: str, text: str, points: Any, sigma: float, columns: str = "xyz") -> Path:
        """A case with this text, whose data are simulated at the points once."""
        case, data = self.folder / f"{name}.toml", self.folder / f"{name}.csv"
        case.write_text(f'{text}\n[data]\nfile = "{data.name}"\nsigma = {sigma}\n')
        if not data.exists():
            positions = self.folder / "positions.csv"
            rows = [columns[: len(points[0])], *([f"{value:.6f}" for value in point] for point in points)]
            positions.write_text("".join(",".join(row) + "\n" for row in rows))
            timed(["irgnm-hpc", "simulate", case, f"--set=data.file={positions}", "--out", data, "--seed", 1])
        return case
