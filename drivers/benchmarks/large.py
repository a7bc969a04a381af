"""Large meshes, long series and many constants."""

import statistics
from typing import Any

from . import cases
from .timing import Bench, Timed, table

ONE_STEP = ("refinement.strategy=none", "method.max_steps=1")
STEP_PHASES = ("state", "spectrum", "step", "estimators")


def _step_seconds(summary: dict[str, Any]) -> float:
    return sum(summary["phase_seconds"][name] for name in STEP_PHASES)


def step_cost(bench: Bench) -> str:
    """One Newton step with its estimators, on fixed meshes of about 50,000 and 500,000 unknowns."""
    case, rows = cases.poisson(bench, "1e-3"), []
    bench.warm(case)
    idle = bench.solve(case, *ONE_STEP)[0].megabytes
    sizes = (111, 1), (353, 1), (353, 2)
    rounds = [[bench.solve(case, *ONE_STEP, f"mesh.square={n}", ranks=ranks) for n, ranks in sizes] for _ in range(3)]
    for (_, ranks), runs in zip(sizes, zip(*rounds, strict=True), strict=True):
        run, summary = sorted(runs, key=lambda each: _step_seconds(each[1]))[1]
        phases, unknowns, seconds = summary["phase_seconds"], summary["state_dofs"], _step_seconds(summary)
        rows.append([
            f"{unknowns:,}", ranks, f"{seconds:.1f}", f"{1e6 * seconds / unknowns:.0f}",
            f"{1024 * ranks * (run.megabytes - idle) / unknowns:.1f}",
            " / ".join(f"{phases[name]:.1f}" for name in STEP_PHASES),
            max(summary["steps"][0]["kkt_iterations"]),
        ])  # fmt: skip
    header = ["unknowns", "ranks", "s", "microseconds per unknown", "kB per unknown"]
    gains = sorted(_step_seconds(alone) / _step_seconds(shared) for _, (_, alone), (_, shared) in rounds)
    whole = statistics.median(alone.seconds / shared.seconds for _, (alone, _), (shared, _) in rounds)
    return (
        table([*header, "state / spectrum / step / estimators, s", "most KKT iterations"], rows)
        + f"\nTwo ranks are **{gains[1]:.2f}** times as fast as one ({gains[0]:.2f} to {gains[2]:.2f} in single "
        + f"rounds), and {whole:.2f} times for the whole process with its mesh and output.\n"
    )


def constants(bench: Bench) -> str:
    problems = [cases.modes(bench, count) for count in (2, 5, 10, 20)]
    bench.solve(problems[0])
    runs = [bench.solve(case) for case in problems]
    return table(
        ["constants", "status", "steps", "s"],
        [[len(own["constants"]), own["status"], own["newton_steps"], f"{run.seconds:.1f}"] for run, own in runs],
    )


def long_series(bench: Bench) -> str:
    problems = [cases.heating(bench, times) for times in (4, 40)]
    bench.warm(problems[0])
    return _runs([bench.solve(case) for case in problems])


def _runs(runs: list[tuple[Timed, dict[str, Any]]]) -> str:
    rows = [
        [
            f"{summary['readings']:,}", summary["ranks"], summary["status"], f"{run.seconds:.0f}",
            summary["newton_steps"], f"{summary['state_dofs']:,}", f"{summary['relative_error']:.3f}",
            f"{run.megabytes:.0f}", max(count for step in summary["steps"] for count in step["kkt_iterations"]),
        ]
        for run, summary in runs
    ]  # fmt: skip
    header = ["readings", "ranks", "status", "s", "steps", "unknowns", "error", "MB on the fullest rank"]
    return table([*header, "most KKT iterations"], rows)
