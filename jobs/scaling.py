"""Time a fixed amount of work on several numbers of ranks. Start it through scaling.sbatch."""

import argparse
import json
import os
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scaling_results import TABLE, describe, rows_of, write_plot, write_table

FIXED_WORK = ("refinement.strategy=none", "method.max_steps=1", "refinement.max_dofs=2000000000", "output.report=false")
DIMENSIONS = {"square": 2, "cube": 3}
DEFAULT_CELLS = {"square": 128, "cube": 16}


class Stop(Exception):
    """Ends the study with a message and an exit status."""

    def __init__(self, message: str, status: int = 2) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Run:
    ranks: int
    shape: str | None  # None for a mesh from a file
    cells: int | None

    @property
    def name(self) -> str:
        return f"ranks-{self.ranks}" + (f"-{self.shape}-{self.cells}" if self.shape else "")


def positive(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def rank_list(text: str) -> list[int]:
    return sorted({positive(word.strip()) for word in text.split(",")})


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("scaling.sbatch", description="Measure strong and weak scaling.")
    add = parser.add_argument
    add("case", type=Path, metavar="CASE")
    add("out", type=Path, metavar="OUT", help="the folder for scaling.csv, scaling.png and the runs")
    add("--kind", choices=("both", "strong", "weak"), default="both")
    add("--ranks", type=rank_list, metavar="N,N,...", help="default: 1, 2, 4, ... up to the job's tasks or the cores")
    add("--cells", type=positive, metavar="N", help="along a side, on the fewest ranks; default: 128, or 16 for a cube")
    add("--repeats", type=positive, default=2, metavar="N", help="the fastest counts; default: 2")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="passed on to solve")
    add("--overwrite", action="store_true", help="replace an earlier study in OUT")
    add("--launcher", action="append", default=[], help=argparse.SUPPRESS)
    add("--available", type=positive, help=argparse.SUPPRESS)
    add("--validate", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args(arguments)


def mesh_shape(case: Path, overrides: list[str]) -> str | None:
    """Whether the case is on the built-in square or cube."""
    try:
        mesh = tomllib.loads(case.read_text(encoding="utf-8-sig")).get("mesh")
    except (OSError, ValueError) as error:
        raise Stop(f"Cannot read the case {case}: {error}") from error
    for override in overrides:
        if override.split("=")[0].split(".")[0].strip() == "mesh":
            raise Stop(f"The study sets the mesh itself, so leave out --set {override}. Use --cells, or edit the case.")
    return next((shape for shape in DIMENSIONS if isinstance(mesh, dict) and shape in mesh), None)


def doubling(limit: int) -> list[int]:
    return sorted({2**power for power in range(limit.bit_length())} | {limit})


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(options: argparse.Namespace) -> dict[str, list[Run]]:
    """The runs of each kind of study. Weak scaling keeps the cells per rank as even as whole numbers allow."""
    shape = mesh_shape(options.case, options.set)
    ranks = options.ranks or doubling(options.available or cores())
    if options.available and ranks[-1] > options.available:
        raise Stop(f"--ranks asks for {ranks[-1]} ranks, and there are {options.available}. Ask for more tasks.")
    if shape is None:
        if options.kind != "strong" or options.cells:
            raise Stop(f"Only mesh.square and mesh.cube can be resized. For {options.case}, use --kind strong alone.")
        return {"strong": [Run(count, None, None) for count in ranks]}
    cells = options.cells or DEFAULT_CELLS[shape]
    studies = {
        "strong": [Run(count, shape, cells) for count in ranks],
        "weak": [Run(count, shape, round(cells * (count / ranks[0]) ** (1 / DIMENSIONS[shape]))) for count in ranks],
    }
    return {kind: runs for kind, runs in studies.items() if options.kind in (kind, "both")}


def measure(run: Run, options: argparse.Namespace) -> dict[str, Any]:
    """The summary of one solve."""
    folder = options.out.absolute() / run.name
    settings = [*FIXED_WORK, *options.set, *([f"mesh.{run.shape}={run.cells}"] if run.shape else [])]
    command = [*(options.launcher or ["mpiexec"]), "-n", str(run.ranks), "irgnm-hpc", "solve"]
    command += [str(options.case.absolute()), "--out", str(folder), "--overwrite", "--quiet"]
    command += [f"--set={setting}" for setting in settings]
    (folder / "summary.json").unlink(missing_ok=True)
    # Kept back unless the run fails: launchers make much of status 3, with which one step is meant to end.
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode not in (0, 3):
        raise Stop(f"{done.stderr}{run.name} ended with status {done.returncode}.", 2 if done.returncode == 2 else 1)
    if not (folder / "summary.json").exists():  # Open MPI 5's mpiexec ends with status 0 when it has lost a node
        raise Stop(f"{done.stderr}{run.name} ended without its results.", 1)
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    if summary["status"] == "forward_failed" or not summary["newton_steps"]:
        raise Stop(f"{run.name} took no whole step, so there is nothing to time. {summary['message']}", 3)
    if summary["ranks"] != run.ranks:
        raise Stop(f"{run.name} ran on {summary['ranks']} ranks. The launcher in jobs/site.sh is another MPI's.", 1)
    return summary


def study(options: argparse.Namespace) -> None:
    studies = plan(options)
    if (options.out / TABLE).exists() and not options.overwrite:
        raise Stop(f"{options.out} holds a study. Add --overwrite to replace it, or choose another folder.")
    if options.validate:
        return
    fastest: dict[Run, dict[str, Any]] = {}
    rows: list[dict[str, Any]] = []
    for run in dict.fromkeys(run for runs in studies.values() for run in runs):
        print(f"Timing {run.name}", file=sys.stderr, flush=True)
        repeats = [measure(run, options) for _ in range(options.repeats)]
        fastest[run] = min(repeats, key=lambda summary: sum(summary["phase_seconds"].values()))
        # After each run, so that a study that meets its time limit keeps what it has measured.
        finished = {kind: [fastest[each] for each in runs if each in fastest] for kind, runs in studies.items()}
        rows = [row for kind, summaries in finished.items() for row in rows_of(kind, summaries)]
        write_table(options.out, rows)
        write_plot(options.out, rows)
    print(describe(rows))


def main(arguments: list[str]) -> int:
    try:
        study(parse(arguments))
    except (Stop, OSError) as error:
        print(f"irgnm-hpc: {error}", file=sys.stderr)
        return error.status if isinstance(error, Stop) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
