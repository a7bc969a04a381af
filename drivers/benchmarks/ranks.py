"""What a second rank gains on small meshes."""

import shutil
import statistics
from typing import Any

from .timing import CHECKOUT, Bench, Timed, profile, reference_data, table, timed

ROUNDS = 3
VARIANTS = (1, ()), (2, ()), (2, ("solver.teams=2",))  # ranks, and overrides


def _solve_proper(run: tuple[Timed, dict[str, Any]]) -> float:
    """All phases: from the first check of the problem to the last checkpoint."""
    return sum(run[1]["phase_seconds"].values())


def small_meshes(bench: Bench) -> str:
    data, survey = reference_data(), bench.folder / "bedrock"
    shutil.rmtree(survey, ignore_errors=True)
    timed(["irgnm-hpc", "survey", data / "surveys" / "bedrock.dat", "--out", survey, "--set=output.report=false"])
    tables = f"data.file={data / 'tank' / 'target1.csv'}", f"data.reference={data / 'tank' / 'water.csv'}"
    problems = {"tank": (CHECKOUT / "drivers" / "tank" / "case.toml", *tables), "bedrock": (survey / "case.toml",)}
    rows, profiles = [], ""
    for name, problem in problems.items():
        for ranks in (1, 2):  # these compile
            bench.solve(*problem, ranks=ranks)
        rounds = [[bench.solve(*problem, *own, ranks=ranks) for ranks, own in VARIANTS] for _ in range(ROUNDS)]
        medians = [sorted(runs, key=_solve_proper)[ROUNDS // 2] for runs in zip(*rounds, strict=True)]
        gains = sorted(_solve_proper(alone) / _solve_proper(shared) for alone, shared, *_ in rounds)
        seconds = [f"{_solve_proper(run):.2f}" for run in medians]
        whole = statistics.median(alone.seconds / shared.seconds for (alone, _), (shared, _), *_ in rounds)
        rows.append([
            name, *seconds[:2], f"**{statistics.median(gains):.2f}**", f"{gains[0]:.2f} to {gains[-1]:.2f}",
            seconds[2], f"{whole:.2f}",
        ])  # fmt: skip
        alone, shared = (profile(summary, run.seconds) for run, summary in medians[:2])
        profiles += f"\nThe {name} run on one rank: {alone}. On two: {shared}.\n"
    header = ["", "one rank, s", "two ranks, s", "ratio", "of single pairs", "in two teams, s"]
    return table([*header, "ratio of whole processes"], rows) + profiles
