"""Kill runs with SIGKILL at seeded moments, resume them, and compare with a run that was left alone."""

import argparse
import contextlib
import csv
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from irgnm_hpc.cases.starter import STARTERS
from irgnm_hpc.files import PARTIAL
from irgnm_hpc.results.folder import CHECKPOINT, HISTORY, SUMMARY

PATIENCE_SECONDS = 600


@dataclass(frozen=True)
class Moment:
    """`delay` seconds after `steps` steps are in the history, or else as the next checkpoint is being written."""

    steps: int
    delay: float | None
    ranks: int = 1
    resume_ranks: int = 1


def moments(count, seed, reference):
    """Every third is in a checkpoint write. Two more change the number of ranks."""
    chance, steps = random.Random(seed), reference["newton_steps"]
    step_seconds = sum(reference["phase_seconds"].values()) / steps
    chosen = [
        Moment(chance.randrange(steps), None if i % 3 == 0 else chance.uniform(0, step_seconds)) for i in range(count)
    ]
    return [*chosen, Moment(steps // 2, 0.0, 1, 2), Moment(steps // 2, 0.0, 3, 1)]


def start(case, folder, ranks, environment=None):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    words = ["irgnm-hpc", "solve", str(case), "--out", str(folder), "--resume", "--set", "output.report=false"]
    streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen([*launcher, *words], env=environment, text=True, **streams)


def finish(case, folder, ranks=1, environment=None):
    process = start(case, folder, ranks, environment)
    try:
        log = process.communicate(timeout=PATIENCE_SECONDS)[1]
    finally:
        process.terminate()
    if process.returncode:
        raise RuntimeError(f"The run in {folder} ended with status {process.returncode}:\n{log}")
    return json.loads((folder / SUMMARY).read_text())


def recorded_steps(folder):
    with contextlib.suppress(FileNotFoundError), (folder / HISTORY).open() as file:
        return [row["step"] for row in csv.DictReader(file)]
    return []


def is_in_a_write(folder):
    return any(folder.glob(f"{PARTIAL}*{CHECKPOINT}"))


def kill(process, folder, moment):
    """Wait for the moment, then kill every rank."""

    def wait_until(condition, pause):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while process.poll() is None and time.monotonic() < deadline and not condition():
            time.sleep(pause)

    wait_until(lambda: folder.exists() and len(recorded_steps(folder)) >= moment.steps, 0.002)
    if moment.delay is None:
        wait_until(lambda: is_in_a_write(folder), 0.0002)
    else:
        time.sleep(moment.delay)
    if moment.ranks == 1:
        process.kill()
    elif process.poll() is None:
        for rank in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(rank), signal.SIGKILL)
    process.communicate(timeout=PATIENCE_SECONDS)


def trial(case, folder, moment, reference, environment=None):
    kill(start(case, folder, moment.ranks, environment), folder, moment)
    unfinished, torn = not (folder / SUMMARY).exists(), is_in_a_write(folder)
    summary = finish(case, folder, moment.resume_ranks, environment)
    step_difference = summary["newton_steps"] - reference["newton_steps"]
    error_difference = abs(summary["relative_error"] - reference["relative_error"])
    history_whole = recorded_steps(folder) == [str(step + 1) for step in range(summary["newton_steps"])]
    return {
        "ranks": f"{moment.ranks} -> {moment.resume_ranks}",
        "killed": unfinished,
        "in_write": torn,
        "from_step": summary["launches"][-1]["from_step"],
        "step_difference": step_difference,
        "error_difference": float(f"{error_difference:.1e}"),
        "passed": abs(step_difference) <= 1 and error_difference <= 0.01 and history_whole,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=Path, default=STARTERS / "diffusion" / "case.toml", help="a case with a [truth]")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        finish(options.case, Path(scratch, "warm-up"))  # so that the reference's times hold no compiling
        reference = finish(options.case, Path(scratch, "reference"))
        for i, moment in enumerate(moments(options.kills, options.seed, reference)):
            rows.append(trial(options.case, Path(scratch, str(i)), moment, reference))
            if i == 0:
                print(*(f"{name:>16}" for name in rows[0]))
            print(*(f"{entry!s:>16}" for entry in rows[-1].values()), flush=True)
    passed, killed, torn = (sum(row[key] for row in rows) for key in ("passed", "killed", "in_write"))
    print(f"{passed} of {len(rows)} passed; {killed} were killed before their end, {torn} in a checkpoint write.")
    print(f"Left alone: {reference['newton_steps']} steps, relative error {reference['relative_error']:.4f}.")
    return 0 if passed == len(rows) else 1


if __name__ == "__main__":
    sys.exit(main())
