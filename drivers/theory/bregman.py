"""Theorems 3 and 4: the penalty p^2 + p^4 under the source condition R'(truth) = F* w, for -lap u = q."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import irgnm_hpc as ih

from .display import exceptions, panels, table
from .runs import MISFIT_BOUND, NOISE_LEVELS, Row, certified_run, column, noisy, slope, source_problem
from .sines import QUADRATURE, Array, Grid, sharp_element

SENSORS = 22  # per side: twice the highest wave number that the least noise lets through, which is about 10
HEIGHT = 2.0  # of the truth, so that the quartic term is four times the quadratic one there


def density(p: Any) -> Any:
    return p**2 + p**4


def derivative(p: Any) -> Any:
    return 2 * p + 4 * p**3


def with_derivative(xi: Array) -> Array:
    """The p whose `derivative` is xi: the real root of a cubic."""
    return np.sqrt(2 / 3) * np.sinh(np.arcsinh(np.sqrt(27 / 8) * xi) / 3)


def measure(levels: Sequence[float] = NOISE_LEVELS, sensors: int = SENSORS) -> list[Row]:
    grid = Grid(sensors)
    w = grid.values(sharp_element(sensors))
    w *= derivative(HEIGHT) / QUADRATURE.values(grid.adjoint(w)).max()
    xi = QUADRATURE.values(grid.adjoint(w))
    truth = with_derivative(xi)
    exact, true_penalty = grid.forward(QUADRATURE.coefficients(truth)), QUADRATURE.integral(density(truth))
    penalty = ih.Penalty(lambda p: density(p) * fd.dx)

    rows = []
    for level in levels:
        data = noisy(grid.points, exact, level * np.linalg.norm(exact))
        result, row = certified_run(source_problem(data, penalty), true_penalty)
        q = result.sample(QUADRATURE.points)
        distance = QUADRATURE.integral(density(q) - density(truth) - xi * (q - truth))
        # R(q) <= R(truth) leaves D <= (w, F(truth) - F(q)).
        bound = grid.norm(w) * MISFIT_BOUND * level * grid.norm(exact)
        rows.append({**row, "noise": level, "distance": distance / true_penalty, "bound": bound / true_penalty})
    return rows


def tables(rows: list[Row]) -> str:
    runs = table(
        ["noise", "D / R(truth)", "D / bound", "largest R(q_k) / R(truth)", "steps", "unknowns", "audit's exceptions"],
        (
            [
                f"{row['noise']:.1e}",
                f"{row['distance']:.2e}",
                f"{row['distance'] / row['bound']:.3f}",
                f"{max(row['penalties']):.4f}",
                row["steps"],
                f"{row['state_dofs']:,}",
                exceptions([row]),
            ]
            for row in rows
        ),
    )
    return f"The fitted slope of D in delta is **{slope(rows, 'distance'):.2f}**.\n\n{runs}"


def figure(rows: list[Row]) -> Figure:
    figure, (left, right) = panels(2)
    gaps, noise = 1 - np.array(rows[-1]["penalties"]), column(rows, "noise")
    left.semilogy(range(1, len(gaps) + 1), gaps, "o-")
    left.locator_params(axis="x", integer=True)
    left.set(xlabel="step k", ylabel="1 - R(q_k) / R(truth)", title=f"relative noise {noise[-1]:.0e}")
    right.loglog(noise, column(rows, "bound"), "k--", label="bound, slope 1")
    right.loglog(noise, column(rows, "distance"), "o", label=f"adaptive runs, slope {slope(rows, 'distance'):.2f}")
    right.set(xlabel="relative noise", ylabel="D / R(truth)", title="Bregman distance")
    right.legend(fontsize=8)
    return figure
