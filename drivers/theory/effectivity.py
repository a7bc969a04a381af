"""Estimated over true errors of one step for -lap u = q with the l2 penalty, whose exact values sine series give."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import irgnm_hpc as ih

from .display import panels, table
from .runs import Row, source_problem
from .sines import Array, basis, gains, gram_matrix

CELLS = (8, 16, 32)
BETAS = (1e-3, 1e-2, 1e-1, 1.0, 10.0)
ESTIMATORS = {"I1": "eta1", "I2": "eta2", "I4": "eta4", "dI2_dbeta": "eta_dI2"}
NEGLIGIBLE = 3e-4  # of the value: a smaller error decides nothing, and is often the remainder of a cancellation
SIGMA = 0.005


def readings() -> tuple[Array, Array]:
    """60 scattered points, and noisy values there for a truth of three modes."""
    random = np.random.default_rng(0)
    points = random.uniform(0.05, 0.95, (60, 2))
    truth = np.zeros((4, 4))
    truth[0, 0], truth[1, 2], truth[3, 1] = 10, 8, -6
    exact = np.sum(basis(points[:, 0], 4) @ (gains(4) * truth) * basis(points[:, 1], 4), axis=1)
    return points, exact + SIGMA * random.standard_normal(len(points))


def exact_steps(points: Array, values: Array, sigma: float, betas: Sequence[float]) -> list[dict[str, float]]:
    """The step from q = 0 leaves the residual -(1 + beta F F*)^-1 g. As F is linear, I4 is I2."""
    eigenvalues, vectors = np.linalg.eigh(gram_matrix(points) / sigma**2)
    energy = (vectors.T @ values / sigma) ** 2
    return [
        {
            "I1": float(energy @ left),
            "I2": float(energy @ left**2),
            "I4": float(energy @ left**2),
            "dI2_dbeta": float(-2 * energy @ (eigenvalues * left**3)),
        }
        for left in (1 / (1 + beta * eigenvalues) for beta in betas)
    ]


def measure(cells: Sequence[int] = CELLS, betas: Sequence[float] = BETAS) -> list[Row]:
    points, values = readings()
    data, exact, rows = ih.Data(ih.Points(points), values, SIGMA), exact_steps(points, values, SIGMA, betas), []
    for count in cells:
        problem = source_problem(data, ih.Penalty("l2"), count)
        for beta, true in zip(betas, exact, strict=True):
            step, row = ih.estimate(problem, beta), {"cells": count, "beta": beta}
            for name, eta in ESTIMATORS.items():
                error = true[name] - step[name]
                row[name] = {"error": abs(error / true[name]), "effectivity": step[eta] / error}
            rows.append(row)
    return rows


def tables(rows: list[Row]) -> str:
    def cell(error: float, effectivity: float) -> str:
        return (f"**{effectivity:.2f}**" if error > NEGLIGIBLE else f"{effectivity:.2f}") + f" ({error:.1e})"

    return table(
        ["cells per side", "beta", "I1", "I2", "I4", "i'"],
        ([row["cells"], f"{row['beta']:g}", *(cell(**row[name]) for name in ESTIMATORS)] for row in rows),
    )


def figure(rows: list[Row]) -> Figure:
    figure, axes = panels(3)
    for panel, (name, title) in zip(axes, {"I1": "I1", "I2": "I2 and I4", "dI2_dbeta": "i'"}.items(), strict=True):
        for count in sorted({row["cells"] for row in rows}):
            own = [row[name] for row in rows if row["cells"] == count]
            panel.semilogx([x["error"] for x in own], [x["effectivity"] for x in own], "o", label=f"{count} cells")
        panel.axhspan(0.5, 2, color="0.92", zorder=0)
        panel.set(title=title, xlabel="true error / value")
    axes[0].set_ylabel("estimated / true error")
    axes[0].legend(fontsize=8)
    return figure
