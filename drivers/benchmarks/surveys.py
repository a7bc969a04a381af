"""Resistivity surveys, beside pyGIMLi."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .peers import HERE, apt_install, json_in, tools
from .timing import CHECKOUT, Bench, Timed, profile, reference_data, table, timed

BESIDE_PYGIMLI = [
    "gallery.dat",
    "slagdump.ohm",
    "hollow_limetree.ohm",
    "crosshole2d.dat",
    "bedrock.dat",
    "gallery3d.dat",
]
WARMING = ["gallery.dat", "hollow_limetree.ohm", "gallery3d.dat"]  # which compile the kernels of all
CHECKED = ["gallery.dat", "slagdump.ohm", "bedrock.dat"]
SIMULATED = ["blocks", "step", "plume", "dyke"]
LOG_INTERVAL = 8.0  # metres


def _survey(bench: Bench, file: Path) -> tuple[Timed, dict[str, Any]]:
    run = timed(
        ["irgnm-hpc", "survey", file, "--out", bench.last_run, "--overwrite", "--set=output.report=false"], (0, 3)
    )
    print(f"{file.name}: {run.seconds:.1f} s", file=sys.stderr, flush=True)
    return run, json.loads((bench.last_run / "summary.json").read_text())


def _chi(summary: dict[str, Any]) -> float:
    """The rms residual over the stated errors."""
    return summary["misfit_over_noise"] * summary["noise_factor"]


def _ours_at(bench: Bench, points: Path) -> np.ndarray:
    printed = subprocess.run(
        ["irgnm-hpc", "sample", bench.last_run, points], check=True, capture_output=True, text=True
    )
    return np.genfromtxt(io.StringIO(printed.stdout), delimiter=",", names=True)["resistivity"]


def _theirs_at(bench: Bench, file: Path, points: Path) -> np.ndarray:
    timed([*tools(bench), HERE / "pygimli_invert.py", file, points, answer := bench.folder / "answer.npy"])
    return np.load(answer)


def speed(bench: Bench) -> str:
    folder, rows, profiles = reference_data() / "surveys", [], []
    if not shutil.which("tetgen"):
        apt_install("tetgen")
    for name in WARMING:
        _survey(bench, folder / name)
    for name in BESIDE_PYGIMLI:
        (run, summary), theirs = (
            _survey(bench, folder / name),
            timed([*tools(bench), HERE / "pygimli_invert.py", folder / name]),
        )
        rows.append([
            Path(name).stem, f"{summary['readings']:,}", summary["status"],
            f"{run.seconds:.1f}", f"{theirs.seconds:.1f}",
            f"**{theirs.seconds / run.seconds:.1f}**", f"{run.megabytes:.0f} / {theirs.megabytes:.0f}",
            f"{_chi(summary):.2f} / {json_in(theirs)['chi2'] ** 0.5:.2f}",
        ])  # fmt: skip
        profiles.append(f"Our time for {Path(name).stem}: {profile(summary, run.seconds)}.\n")
    header = ["survey", "readings", "status", "ours, s", "pyGIMLi, s", "ratio", "MB", "misfit, in stated errors"]
    return table(header, rows) + "\n" + "".join(profiles[-2:])


def checks(bench: Bench) -> str:
    """Also draws borehole.png, which holds other people's data."""
    folder, rows = reference_data() / "surveys", []
    for name in CHECKED:
        reported = _chi(_survey(bench, folder / name)[1])
        sample = [CHECKOUT / "run", "irgnm-hpc", "sample", bench.last_run]
        found = float(timed([*tools(bench), HERE / "pygimli_check.py", folder / name, *sample]).output.split()[-1])
        cells = folder / "pygimli" / f"{Path(name).stem}.csv"
        logarithms = np.log([_ours_at(bench, cells), np.loadtxt(cells, delimiter=",", skiprows=1)[:, -1]])
        figures = reported, found, found / reported, np.corrcoef(logarithms)[0, 1]
        rows.append([Path(name).stem, *(f"{figure:.2f}" for figure in figures)])
    header = ["survey", "our misfit, in stated errors", "by pyGIMLi's solver", "ratio", "correlation with its answer"]
    return table(header, rows) + "\n" + _borehole(bench, folder)


def _borehole(bench: Bench, folder: Path) -> str:
    """The last run is bedrock's."""
    from matplotlib.figure import Figure

    log, points = np.loadtxt(folder / "bedrock.txt"), bench.folder / "borehole.csv"
    np.savetxt(points, log[:, :2], delimiter=",", header="x,y", comments="")
    depths = -log[:, 1]
    curves = {
        "log": log[:, 2],
        "ours": _ours_at(bench, points),
        "pyGIMLi": _theirs_at(bench, folder / "bedrock.dat", points),
    }
    axes = Figure(figsize=(4, 6), layout="tight").subplots(subplot_kw={"xlabel": "ohm m", "ylabel": "elevation, m"})
    for name, values in curves.items():
        axes.semilogx(values, -depths, label=name)
    axes.legend()
    axes.figure.savefig(bench.folder / "borehole.png", dpi=150)

    intervals = depths // LOG_INTERVAL
    header = [
        "ohm m at a depth of",
        *(f"{LOG_INTERVAL * i:.0f} to {LOG_INTERVAL * (i + 1):.0f} m" for i in np.unique(intervals)),
    ]
    rows = [
        [
            name,
            *(f"{np.exp(np.log(values[intervals == i]).mean()):.0f}" for i in np.unique(intervals)),
            f"{_error(values, log[:, 2]):.2f}",
        ]
        for name, values in curves.items()
    ]
    return table([*header, "rms error of the logarithm"], rows)


def _error(values: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.log(values / truth) ** 2)))


def truths(bench: Bench) -> str:
    rows = []
    for name in SIMULATED:
        file, points = bench.folder / f"{name}.dat", bench.folder / f"{name}.csv"
        if not points.exists():
            timed([*tools(bench), HERE / "pygimli_simulate.py", name, bench.folder])
        summary, truth = _survey(bench, file)[1], np.loadtxt(points, delimiter=",", skiprows=1)[:, -1]
        errors = (f"{_error(own, truth):.3f}" for own in (_ours_at(bench, points), _theirs_at(bench, file, points)))
        rows.append([name, summary["readings"], summary["status"], f"{summary['noise_factor']:.2f}", *errors])
    return table(["survey", "readings", "status", "noise found, in stated errors", "our error", "pyGIMLi's"], rows)
