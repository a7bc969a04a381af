"""Images of the state, which inform thousands of directions."""

import json
import statistics
import sys
from pathlib import Path

import numpy as np

import irgnm_hpc

from .peers import HERE, json_in, tools
from .timing import Bench, profile, table, timed

FAIR_MESHES = {64: 48, 200: 64, 640: None}  # the script's cells, by pixels; it takes no part in the largest
SEED, PAIRS, SAMPLED = 0, 3, 421
VOXEL_MESHES = 6, 12, 24


def _case(bench: Bench, pixels: int) -> Path:
    if not (case := bench.folder / f"image-{pixels}" / "case.toml").exists():
        timed([*tools(bench), HERE / "image_case.py", "write", case.parent, pixels, SEED])
    return case


def _judged(bench: Bench, case: Path, answer: Path) -> dict[str, float]:
    return json_in(timed([*tools(bench), HERE / "image_case.py", "judge", case.parent, SEED, answer]))


def _our_answer(bench: Bench) -> Path:
    """On a lattice that is twice as fine as the judge's mesh."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, SAMPLED)] * 2), -1).reshape(-1, 2)
    np.save(answer := bench.folder / "ours.npy", np.c_[points, irgnm_hpc.load(bench.last_run).sample(points)])
    return answer


def compare(bench: Bench) -> str:
    rows, profiles, theirs = [], [], bench.folder / "theirs.npy"
    bench.solve(_case(bench, 64), report=True)
    for pixels, cells in FAIR_MESHES.items():
        case = _case(bench, pixels)
        script = [*tools(bench), HERE / "skfem_image.py", case.with_name("data.csv"), cells, theirs]
        pairs = [(bench.solve(case, report=True), cells and timed(script)) for _ in range(PAIRS if cells else 1)]
        (run, summary), _ = sorted(pairs, key=lambda pair: pair[0][0].seconds)[len(pairs) // 2]
        ours, other = _judged(bench, case, _our_answer(bench)), cells and _judged(bench, case, theirs)
        seconds = cells and statistics.median(own.seconds for _, own in pairs)
        rows.append([
            f"{pixels} x {pixels}", summary["status"], f"{run.seconds:.1f}", f"{seconds:.1f}" if cells else "-",
            f"**{seconds / run.seconds:.2f}**" if cells else "-", summary["newton_steps"], f"{summary['state_dofs']:,}",
            *(f"{ours[key]:.3f}" + (f" / {other[key]:.3f}" if cells else "") for key in ("error", "misfit")),
            f"{run.megabytes:.0f}",
        ])  # fmt: skip
        profiles.append(f"Our time for {pixels} x {pixels}: {profile(summary, run.seconds)}.\n")
    header = ["pixels", "status", "ours, s", "the script, s", "ratio", "steps", "unknowns"]
    return table([*header, "error, ours / its", "true misfit, ours / its", "MB"], rows) + "\n" + "".join(profiles)


def block_iterations(bench: Bench) -> str:
    rows = []
    for pixels, ranks in ((64, 1), (64, 2), (200, 1), (200, 2)):
        _, summary = bench.solve(_case(bench, pixels), "solver.kkt=block", ranks=ranks)
        counts = [count for step in summary["steps"] for count in step["kkt_iterations"]]
        solvers = ", ".join(sorted({step["kkt_solver"] for step in summary["steps"]}))
        rows.append(
            [
                f"{pixels} x {pixels}",
                ranks,
                solvers,
                f"{summary['relative_error']:.3f}",
                f"{min(counts)} to {max(counts)}",
            ]
        )
    lines = timed([sys.executable, HERE / "voxel_step.py", *VOXEL_MESHES]).output.splitlines()
    steps = [json.loads(line) for line in lines if line.startswith("{")]
    voxels = [[f"{own['unknowns']:,}", own["solver"], f"{own['informed']:,}", own["iterations"]] for own in steps]
    return "\n".join([
        table(["pixels", "ranks", "solver", "error", "iterations of a solve"], rows),
        table(["unknowns in 3D", "solver", "informed directions", "iterations"], voxels),
    ])  # fmt: skip
