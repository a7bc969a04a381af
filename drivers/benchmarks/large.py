"""Large meshes and many readings."""

from typing import Any

from . import cases
from .timing import Bench, Timed, reference_case, table

ONE_STEP = ("refinement.strategy=none", "method.max_steps=1")


def step_cost(bench: Bench) -> str:
    """One Newton step with its estimators, on fixed meshes of about 50,000 and 500,000 unknowns."""
    case, rows = reference_case("poisson-1e-3"), []
    bench.warm(case)
    idle = bench.solve(case, *ONE_STEP)[0].megabytes
    for cells, ranks in ((111, 1), (353, 1), (353, 2)):
        run, summary = bench.solve(case, *ONE_STEP, f"mesh.square={cells}", ranks=ranks)
        phases, unknowns = summary["phase_seconds"], summary["state_dofs"]
        seconds = sum(phases[name] for name in ("state", "spectrum", "step", "estimators"))
        rows.append([
            f"{unknowns:,}", ranks, f"{seconds:.1f}", f"{1e6 * seconds / unknowns:.0f}",
            f"{1024 * ranks * (run.megabytes - idle) / unknowns:.1f}",
            " / ".join(f"{phases[name]:.1f}" for name in ("state", "spectrum", "step", "estimators")),
            max(summary["steps"][0]["kkt_iterations"]),
        ])  # fmt: skip
    header = ["unknowns", "ranks", "s", "microseconds per unknown", "kB per unknown"]
    return table([*header, "state / spectrum / step / estimators, s", "most KKT iterations"], rows)


def many_readings(bench: Bench) -> str:
    problems = [cases.diffusion(bench, readings, 3e-4) for readings in (10_000, 100_000)]
    bench.warm(problems[0])
    return _runs([bench.solve(case, ranks=2) for case in problems])


def cube(bench: Bench) -> str:
    case = cases.inclusion(bench, 1e-4, readings=300, reach=0.9)
    bench.warm(case)
    return _runs([bench.solve(case, ranks=2)])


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
