"""What a second rank gains on small meshes."""

import shutil
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .timing import CHECKOUT, Bench, Timed, launcher, profile, reference_data, table, timed

ROUNDS = 7  # these short runs scatter widely
HEADER = ["", "one rank, s", "two ranks, s", "ratio", "of single pairs", "of the fastest runs", "of whole processes"]


def _solve_proper(run: tuple[Timed, dict[str, Any]]) -> float:
    """All phases: from the first check of the problem to the last checkpoint."""
    return sum(run[1]["phase_seconds"].values())


def _split_work(ranks: int) -> float:
    words = [*launcher(ranks), sys.executable, Path(__file__).with_name("split_work.py")]
    return float(timed(words).output.split()[-1])


def _columns(pairs: Sequence[Sequence[float]]) -> list[str]:
    """For times on one rank and on two."""
    (alone, shared), gains = zip(*pairs, strict=True), sorted(one / two for one, two in pairs)
    return [
        f"{statistics.median(alone):.2f}", f"{statistics.median(shared):.2f}", f"**{statistics.median(gains):.2f}**",
        f"{gains[0]:.2f} to {gains[-1]:.2f}", f"{min(alone) / min(shared):.2f}",
    ]  # fmt: skip


def small_meshes(bench: Bench) -> str:
    data, survey = reference_data(), bench.folder / "bedrock"
    shutil.rmtree(survey, ignore_errors=True)
    timed(["irgnm-hpc", "survey", data / "surveys" / "bedrock.dat", "--out", survey, "--set=output.report=false"])
    tables = f"data.file={data / 'tank' / 'target1.csv'}", f"data.reference={data / 'tank' / 'water.csv'}"
    problems = {"tank": (CHECKOUT / "drivers" / "tank" / "case.toml", *tables), "bedrock": (survey / "case.toml",)}
    rows, profiles, controls = [], "", []
    for name, problem in problems.items():
        for ranks in (1, 2):  # these compile
            bench.solve(*problem, ranks=ranks)
        rounds = []
        for _ in range(ROUNDS):
            rounds.append([bench.solve(*problem, ranks=ranks) for ranks in (1, 2)])
            controls.append([_split_work(ranks) for ranks in (1, 2)])
        whole = statistics.median(alone.seconds / shared.seconds for (alone, _), (shared, _) in rounds)
        rows.append([name, *_columns([list(map(_solve_proper, pair)) for pair in rounds]), f"{whole:.2f}"])
        medians = [sorted(runs, key=_solve_proper)[ROUNDS // 2] for runs in zip(*rounds, strict=True)]
        alone, shared = (profile(summary, run.seconds) for run, summary in medians)
        profiles += f"\nThe {name} run on one rank: {alone}. On two: {shared}.\n"
    return table(HEADER, [*rows, ["work split exactly", *_columns(controls), "-"]]) + profiles
