"""Time whole processes with an empty compiler cache and with a warm one: ./run python drivers/first_run.py CASE..."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

PAIRS = 3


def seconds(case, scratch):
    """The wall time and the CPU time."""
    variables = os.environ | {"FIREDRAKE_CACHE_DIR": str(scratch / "cache")}
    before, began = os.times(), time.monotonic()
    command = "irgnm-hpc", "solve", case, "--out", scratch / "out", "--overwrite", "--quiet"
    subprocess.run(command, env=variables, check=True)
    return time.monotonic() - began, sum(os.times()[2:4]) - sum(before[2:4])


for case in sys.argv[1:]:
    pairs = []
    for _ in range(PAIRS):
        with tempfile.TemporaryDirectory() as scratch:
            pairs.append([seconds(case, Path(scratch)) for _ in ("empty", "warm")])
            libraries = len(list(Path(scratch).rglob("*.so")))
    print(f"{case}: {libraries} compiled, with the watchdog")
    for column, kind in enumerate(("wall", "CPU")):
        empty, warm = (median(pair[run][column] for pair in pairs) for run in range(2))
        print(f"  {kind:4} {empty:5.1f} s empty, {warm:5.1f} s warm, ratio {empty / warm:.2f}")
