"""Work and messages, which are counted and not timed, so that there may be more ranks than cores."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .timing import Bench, table, timed

CELLS = {4: 9, 8: 12, 16: 15}  # along the cube's side, by ranks: just under 2,000 unknowns for each
PARTS = {
    "solve": "One more solve",
    "state": "The state, with multigrid's setup",
    "step": "A step, with its blocks' setup",
    "estimators": "eta1 and eta3",
    "refinement": "Refining a corner",
    "transfer": "Carrying q to that mesh",
    "checkpoint": "A checkpoint",
}
OVERSUBSCRIBED = {"OMPI_MCA_mpi_yield_when_idle": 1, "OMPI_MCA_hwloc_base_binding_policy": "none"}


def messages(bench: Bench) -> str:
    library = bench.folder / "count_mpi.so"
    timed(["mpicc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("count_mpi.c"), "-o", library])
    return tabulated({ranks: counted(library, ranks) for ranks in CELLS})


def counted(library: Path, ranks: int) -> dict[str, Any]:
    script = sys.executable, "-m", "mpi4py", Path(__file__).with_name("count_work.py")
    arguments = library, CELLS[ranks], library.parent, *(["--all"] if ranks == min(CELLS) else [])
    output = timed(["mpiexec", "-n", ranks, *script, *arguments], **OVERSUBSCRIBED).output
    return json.loads(output.split("counted ")[1].splitlines()[0])


def tabulated(runs: dict[int, dict[str, Any]]) -> str:
    def listed(figures: Any) -> str:
        return " / ".join(f"{figure:,.0f}" for figure in figures)

    def row(part: str) -> list[str]:
        scaled = [
            np.divide(run["parts"][part], [1, run["unknowns"] / ranks, 1, 1, 1, 1000])
            for ranks, run in runs.items()
            if part in run["parts"]
        ]
        return [PARTS[part], *map(listed, np.transpose(scaled))]

    def each(key: str) -> str:
        return listed(run[key] for run in runs.values() if key in run)

    header = ["part", "PDE solves", "flops an unknown", "reductions", "all-to-alls", "messages", "kB sent"]
    return (
        table(header, [row(part) for part in PARTS])
        + f"\nOn {listed(runs)} ranks, with {each('unknowns')} unknowns. A solve takes {each('iterations')} "
        + f"iterations, and one of the KKT system {each('kkt_iterations')}.\nRefinement takes {each('cells')} cells to "
        + f"{each('refined_cells')}.\n"
    )
