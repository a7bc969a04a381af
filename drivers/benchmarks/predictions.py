"""What predictions and designs cost, and a posterior beside hIPPYlib's."""

import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import cases
from .peers import HERE, REPEATS, hippylib, json_in
from .timing import Bench, Timed, table, timed

RANGE, STD = 0.4, 0.7
# By readings and sigma: hIPPYlib's cells along a side. docs/performance.md says how they were chosen.
FAIR_MESHES = {(100, 1e-3): 48, (400, 1e-4): 128}
MATERN = ("penalty.kind=matern", f"penalty.range={RANGE}", f"penalty.std={STD}")


def _written(path: Path, header: str, rows: Sequence[Sequence[Any]]) -> Path:
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [[header], *rows]))
    return path


def _in_turn(*jobs: Callable[[], Timed]) -> list[tuple[float, float, Timed]]:
    """For each, the medians of its seconds and its CPU seconds, and its last run. The first round fills the caches."""
    rounds = [[job() for job in jobs] for _ in range(REPEATS + 1)][1:]
    return [
        (statistics.median(own.seconds for own in runs), statistics.median(own.cpu_seconds for own in runs), runs[-1])
        for runs in zip(*rounds, strict=True)
    ]


def beside_hippylib(bench: Bench) -> str:
    header = ["readings, sigma", "ours, s (CPU)", "hIPPYlib, s (CPU)", "ratio", "the answers differ by"]
    header += ["their std by at most", "prediction, ours / theirs"]
    rows = [
        [f"{m}, {sigma:g}", *_pair(bench, cases.bumps(bench, m, sigma), n)] for (m, sigma), n in FAIR_MESHES.items()
    ]
    return table(header, rows)


def _pair(bench: Bench, case: Path, cells: int) -> list[str]:
    answer = bench.folder / "answer.npy"
    places = [(x, y, "parameter") for x in (0.27, 0.52, 0.77) for y in (0.23, 0.48, 0.73)]
    wanted = _written(bench.folder / "wanted.csv", "x,y,quantity", [(0.45, 0.55, ""), *places])
    peer = [*hippylib(bench)[:-1], HERE / "hippylib_matern.py", case.with_suffix(".csv"), wanted, RANGE, STD]
    summaries = []

    def solve() -> Timed:
        run, summary = bench.solve(case, *MATERN, f"predictions.file={wanted}")
        summaries.append(summary)
        return run

    ours, theirs = _in_turn(solve, lambda: timed([*peer, cells, answer]))
    found, predictions, vertices = json_in(theirs[2]), summaries[-1]["predictions"], np.load(answer)
    points = _written(bench.folder / "vertices.csv", "x,y", vertices[:, :2])
    sampled = np.loadtxt(timed(["irgnm-hpc", "sample", bench.last_run, points]).output.splitlines()[1:], delimiter=",")
    stds = np.array([own["std"] for own in predictions]) / found["stds"] - 1
    return [
        f"{ours[0]:.1f} ({ours[1]:.1f})", f"{theirs[0]:.1f} ({theirs[1]:.1f})",
        f"**{theirs[0] / ours[0]:.1f}** ({theirs[1] / ours[1]:.1f})",
        f"{np.linalg.norm(sampled[:, 2] - vertices[:, 2]) / np.linalg.norm(vertices[:, 2]):.1%}",
        f"{np.abs(stds[1:]).max():.1%}",
        f"{predictions[0]['value']:.5f} ± {predictions[0]['std']:.5f} / {found['value']:.5f} ± {found['stds'][0]:.5f}",
    ]  # fmt: skip


def costs(bench: Bench) -> str:
    random = np.random.default_rng(1)
    places, lattice = random.uniform(0.1, 0.9, (10, 2)).round(3), (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100
    problems = {
        "Poisson benchmark, `h1`": (cases.poisson(bench, "1e-3"), (), None),
        "two bumps, Matérn": (cases.bumps(bench), MATERN, None),
        "heated plate, in time": (cases.heating(bench), (), 0.15),
    }
    return table(
        [
            "problem",
            "the run, s (CPU)",
            "ten predictions add",
            "`design --results` chooses 10 of 10,000, s (CPU)",
            "its MB",
        ],
        [[title, *_costs(bench, *own, places, lattice)] for title, own in problems.items()],
    )


def _costs(bench: Bench, case: Path, changes: Sequence[str], time: float | None, *points: np.ndarray) -> list[str]:
    header, when = ("x,y", []) if time is None else ("x,y,t", [time])
    wanted, candidates = (
        _written(bench.folder / name, header, [[*point, *when] for point in own])
        for name, own in zip(("wanted.csv", "candidates.csv"), points, strict=True)
    )
    asking = [*changes, f"predictions.file={wanted}"]
    design = [
        "irgnm-hpc",
        "design",
        case,
        candidates,
        "--count",
        10,
        "--results",
        bench.last_run,
        *(f"--set={own}" for own in asking),
    ]
    plain, full, chosen = _in_turn(
        lambda: bench.solve(case, *changes, report=True)[0],
        lambda: bench.solve(case, *asking, report=True)[0],
        lambda: timed(design),
    )
    return [
        f"{plain[0]:.1f} ({plain[1]:.1f})", f"{full[0] / plain[0] - 1:.0%} ({full[1] / plain[1] - 1:.0%})",
        f"{chosen[0]:.1f} ({chosen[1]:.1f})", f"{chosen[2].megabytes:.0f}",
    ]  # fmt: skip
