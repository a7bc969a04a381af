"""Tetrahedra from Gmsh, and sharp penalties."""

import statistics
import sys
from pathlib import Path

from . import cases, peers
from .timing import CHECKOUT, Bench, profile, reference_data, table, timed


def inversions(bench: Bench) -> str:
    rows = []
    for name in ("block", "drum"):
        bench.warm(case := cases.solid(bench, name, peers.tools(bench)))
        run, summary = bench.solve(case)
        rows.append([
            name, summary["status"], f"{run.seconds:.1f}", f"{summary['state_dofs']:,}",
            f"{summary['relative_error']:.3f}", f"{run.megabytes:.0f}", profile(summary, run.seconds),
        ])  # fmt: skip
    return table(["solid", "status", "s", "unknowns", "error", "MB", "time by phase"], rows)


def bisection(bench: Bench) -> str:
    mesh, rows = cases.solid(bench, "block", peers.tools(bench)).with_suffix(".msh"), []
    for ranks in (1, 2):
        output = timed(
            ["mpiexec", "-n", ranks, sys.executable, Path(__file__).with_name("bisect_rounds.py"), mesh]
        ).output
        first, *_, last = ([*map(float, line.split()[1:])] for line in output.splitlines() if line.startswith("round"))
        shapes = (f"{first[i]:.2f} to {last[i]:.2f}" for i in (2, 3))
        rows.append([ranks, f"{first[0]:,.0f} to {last[0]:,.0f}", f"{last[1]:.0f}", *shapes])
    return table(["ranks", "cells", "microseconds a new cell", "worst shape", "median shape"], rows)


def sharp(bench: Bench) -> str:
    folder, case = reference_data() / "tank", CHECKOUT / "drivers" / "tank" / "case.toml"
    data = f"data.file={folder / 'target1.csv'}", f"data.reference={folder / 'water.csv'}"
    variants = {"`h1`": (), "`tv`": ("penalty.kind=tv",)}
    rounds = [[bench.solve(case, *data, *own)[0].seconds for own in variants.values()] for _ in range(4)]
    seconds = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]  # the first round compiles
    return table(["", *variants], [["s", *(f"{own:.1f}" for own in seconds)]])
