"""The true error in I3 against unknowns, under goal-oriented and uniform refinement, for -lap u = 1."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from matplotlib.figure import Figure
from mpi4py import MPI

import irgnm_hpc as ih
from irgnm_hpc.adaptivity.refinement import mark, refine, refine_uniformly
from irgnm_hpc.api.invert import prepare
from irgnm_hpc.forward.level import Level
from irgnm_hpc.iterates.start import first_iterate
from irgnm_hpc.method.history import History
from irgnm_hpc.models import source

from .display import panels, table
from .runs import Row, column, noisy, slope
from .sines import Array

POINTS = np.array([[0.21, 0.17], [0.37, 0.43], [0.79, 0.31], [0.29, 0.83], [0.61, 0.41]])  # in both domains
NOISE = 1e-3
STRATEGIES = {"goal": "goal-oriented", "uniform": "uniform"}
MOST_DOFS = 70_000


def square() -> tuple[fd.MeshGeometry, Any, Array]:
    """The mesh, the Dirichlet values, which are zero, and the exact readings by a series in x."""
    x, y = POINTS.T
    a = np.pi * np.arange(1, 200, 2)[:, None]
    harmonic = np.sum(4 / a**3 * np.sin(a * x) * np.cosh(a * (y - 0.5)) / np.cosh(a / 2), axis=0)
    return fd.UnitSquareMesh(4, 4), 0.0, x * (1 - x) / 2 - harmonic


def l_shape() -> tuple[fd.MeshGeometry, Any, Array]:
    """The square without its upper right quarter. About the inner corner, u = r^(2/3) sin(2 phi / 3) - r^2 / 4."""

    def solution(x: Any, y: Any, atan2: Callable[..., Any], cos: Callable[..., Any]) -> Any:
        x, y = x - 0.5, y - 0.5
        from_bisector = atan2(x - y, -x - y)  # puts the branch cut into the missing quarter
        return (x**2 + y**2) ** (1 / 3) * cos(2 / 3 * from_bisector) - (x**2 + y**2) / 4

    vertices = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2]]) / 2
    cells = [[0, 1, 4], [0, 4, 3], [1, 2, 4], [2, 5, 4], [3, 4, 6], [4, 7, 6]]
    mesh = refine_uniformly(fd.Mesh(plex_from_cell_list(2, cells, vertices, MPI.COMM_WORLD)))
    return mesh, lambda x: solution(x[0], x[1], fd.atan2, fd.cos), solution(*POINTS.T, np.arctan2, np.cos)


DOMAINS = {"square": square, "L-shape": l_shape}


def measure(most_dofs: int = MOST_DOFS) -> dict[str, dict[str, list[Row]]]:
    results = {}
    for name, domain in DOMAINS.items():
        mesh, boundary_values, exact = domain()
        data = noisy(POINTS, exact, NOISE * np.linalg.norm(exact))
        problem = ih.Problem(mesh, ih.Model(source.residual), data, dirichlet={"all": boundary_values})
        problem = replace(problem, parameter=ih.Parameter(prior=1.0))
        results[name] = {strategy: _refine(problem, exact, strategy, most_dofs) for strategy in STRATEGIES}
    return results


def _refine(problem: ih.Problem, exact: Array, strategy: str, most_dofs: int) -> list[Row]:
    """The loop that a run enters when condition (C) fails, here without an end but the mesh's size."""
    residuals = (exact - problem.data.values) / problem.data.sigma
    true_I3, rows = float(residuals @ residuals), []
    iterate = first_iterate(prepare(problem, ih.Method(), ih.Solver(), History())[0])
    while True:
        level, eta3 = iterate.level, iterate.eta3
        rows.append(
            {
                "state_dofs": level.state_dofs,
                "error": (true_I3 - iterate.I3) / true_I3,
                "estimate": eta3.value / true_I3,
                "uncancelled": float(np.abs(residuals**2 - iterate.state.residuals**2).sum()) / true_I3,
            }
        )
        marks = mark(level.comm, eta3.cells, ih.Refinement().fraction) | (strategy == "uniform")
        finer = Level(level.context, refine(level.mesh, marks))
        if finer.state_dofs > most_dofs:
            return rows
        iterate = iterate.on(finer)


def tables(results: dict[str, dict[str, list[Row]]]) -> str:
    def line(rows: list[Row]) -> list[str]:
        effectivities = np.percentile(column(rows, "estimate") / column(rows, "error"), [0, 50, 100])
        return [
            *(f"{slope(rows, key, 'state_dofs'):.2f}" for key in ("error", "uncancelled")),
            f"{rows[-1]['state_dofs']:,}",
            f"{abs(rows[-1]['error']):.1e}",
            ", ".join(f"{each:.2f}" for each in effectivities),
        ]

    return table(
        ["domain", "refinement", "slope", "slope without cancellation", "last unknowns", "last error / I3"]
        + ["eta3 / error: least, median, most"],
        ([name, STRATEGIES[key], *line(rows)] for name, runs in results.items() for key, rows in runs.items()),
    )


def figure(results: dict[str, dict[str, list[Row]]]) -> Figure:
    figure, axes = panels(len(results))
    for panel, (name, runs) in zip(axes, results.items(), strict=True):
        for (strategy, rows), colour in zip(runs.items(), ("C0", "C1"), strict=True):
            dofs = column(rows, "state_dofs")
            panel.loglog(dofs, np.abs(column(rows, "error")), f"{colour}o-", ms=4, label=STRATEGIES[strategy])
            panel.loglog(dofs, np.abs(column(rows, "estimate")), f"{colour}x:", lw=1, label="its estimate")
        panel.set(title=name, xlabel="unknowns of the state")
    axes[0].set_ylabel("|error in I3| / I3")
    axes[0].legend(fontsize=8)
    return figure
