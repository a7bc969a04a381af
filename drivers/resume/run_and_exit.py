"""Solve a tiny case many times in a row on several ranks, and count the runs that exit."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from irgnm_hpc.cases.starter import STARTERS
from irgnm_hpc.results.folder import SUMMARY

TINY = ["mesh.square=4", "method.tau=40", "output.report=false"]  # three steps on two meshes
# Unlike our own factorisation, MUMPS needs all ranks at once to free its factors.
MUMPS = ["petsc.pde_pc_factor_mat_solver_type=mumps", "petsc.penalty_pc_factor_mat_solver_type=mumps"]

# A user's script, whose ranks collect their garbage at different moments, and which holds its result to the end.
SCRIPT = """
import faulthandler, gc, random, sys
from mpi4py import MPI
from irgnm_hpc import solve_case

seed, patience, case, out, *overrides = sys.argv[1:]
faulthandler.dump_traceback_later(0.9 * float(patience))
chance = random.Random(f"{seed} {MPI.COMM_WORLD.rank}")
gc.set_threshold(chance.choice([0, 300, 700, 5000]), chance.randint(2, 10), chance.randint(2, 10))  # 0 is never
result = solve_case(case, overrides=overrides, out=out, progress=False)
"""


def outcome(words, folder, patience):
    """How the run ended, and what it printed."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = subprocess.Popen(list(map(str, words)), text=True, **streams)
    try:
        log = process.communicate(timeout=patience)[0]
    except subprocess.TimeoutExpired:
        process.terminate()
        try:
            return "hung", process.communicate(timeout=30)[0]
        except subprocess.TimeoutExpired:
            process.kill()
            return "hung", "mpiexec did not heed SIGTERM."
    converged = process.returncode == 0 and json.loads((folder / SUMMARY).read_text())["status"] == "converged"
    return "exited" if converged else "failed", log


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--patience", type=float, default=300, help="seconds after which a run counts as hung")
    options = parser.parse_args()
    case, counts = STARTERS / "diffusion" / "case.toml", Counter()
    for run in range(options.runs):
        overrides = TINY + (MUMPS if run % 4 >= 2 else [])
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "out")
            if run % 2:
                words = ["python", "-c", SCRIPT, run, options.patience, case, folder, *overrides]
            else:
                words = ["irgnm-hpc", "solve", case, "--out", folder, *(f"--set={each}" for each in overrides)]
            how, log = outcome(["mpiexec", "-n", options.ranks, *words], folder, options.patience)
        counts[how] += 1
        print(f"Run {run} {how}." + ("" if how == "exited" else f"\n{log}"), flush=True)
    print(
        f"{counts['exited']} of {options.runs} converged and exited; {counts['hung']} hung, {counts['failed']} failed."
    )
    return 0 if counts["exited"] == options.runs else 1


if __name__ == "__main__":
    sys.exit(main())
