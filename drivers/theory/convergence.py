"""Theorem 1: no iterate's penalty exceeds the truth's, and the steps grow like log(1 / delta)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import irgnm_hpc as ih
from irgnm_hpc.models import diffusion, source

from .display import by_noise, exceptions, panels, table
from .runs import CERTIFIED, NOISE_LEVELS, Row, certified_run, column, noisy
from .sines import Grid

MODELS = {"source": ih.Model(source.residual), "diffusion": ih.Model(diffusion.residual)}
LENGTH = 0.1
SENSORS = Grid(10)


def truth(x: Any) -> Any:
    """A smooth hill and a smooth hollow, so that the h1 penalty is finite."""

    def hill(centre_x: float, centre_y: float) -> Any:
        return fd.exp(-((x[0] - centre_x) ** 2 + (x[1] - centre_y) ** 2) / 0.2**2)

    return hill(0.65, 0.6) - 0.5 * hill(0.3, 0.35)


def measure(models: Sequence[str] = tuple(MODELS), levels: Sequence[float] = NOISE_LEVELS) -> dict[str, list[Row]]:
    return {name: _runs(MODELS[name], levels) for name in models}


def _runs(model: ih.Model, levels: Sequence[float]) -> list[Row]:
    """The noise is relative to F(truth) - F(q0), the part of the data that there is to explain."""
    blank = ih.Data(ih.Points(SENSORS.points), np.zeros(len(SENSORS.points)), 1.0)
    plan = ih.Problem(
        fd.UnitSquareMesh(8, 8),
        model,
        blank,
        dirichlet={"all": 0},
        parameter=ih.Parameter(degree=2),  # the error in I1 then falls like h^4, not h^2: condition (A) is cheaper
        penalty=ih.Penalty("h1", length=LENGTH),
        truth=truth,
    )
    other_mesh = fd.UnitSquareMesh(37, 37, diagonal="right")
    exact, at_prior = (ih.predict(plan, q, mesh=other_mesh, degree=4) for q in (truth, 0.0))
    p = truth(fd.SpatialCoordinate(other_mesh))
    true_penalty = fd.assemble((p**2 + LENGTH**2 * fd.inner(fd.grad(p), fd.grad(p))) * fd.dx(degree=8))

    rows = []
    for level in levels:
        data = noisy(SENSORS.points, exact, level * np.linalg.norm(exact - at_prior))
        result, row = certified_run(replace(plan, data=data), true_penalty)
        rows.append({**row, "noise": level, "error": result.summary["relative_error"]})
    return rows


def steps_per_decade(rows: Sequence[Row]) -> float:
    return float(np.polyfit(-np.log10(column(rows, "noise")), column(rows, "steps"), 1)[0])


def steps_needed(noise: Any, theta: float) -> Any:
    """If each step multiplied I3 by theta, as it does for a linear problem on a fixed mesh."""
    return 2 * np.log(CERTIFIED.tau * noise) / np.log(theta)


def tables(results: dict[str, list[Row]]) -> str:
    fits = table(
        ["model", "steps per decade", "largest R(q_k) / R(truth)", "largest cone ratio", "audit's exceptions"],
        (
            [
                f"`{name}`",
                f"{steps_per_decade(rows):.2f}",
                f"{max(max(row['penalties']) for row in rows):.4f}",
                f"{column(rows, 'cone_ratio').max():.2g}",
                exceptions(rows),
            ]
            for name, rows in results.items()
        ),
    )
    return fits + "\n" + by_noise({f"`{name}`": rows for name, rows in results.items()})


def figure(results: dict[str, list[Row]]) -> Figure:
    figure, (left, right) = panels(2)
    for (name, rows), marker in zip(results.items(), "ox", strict=False):
        penalties, noise = rows[-1]["penalties"], column(rows, "noise")
        left.plot(range(1, len(penalties) + 1), penalties, f"{marker}-", label=name)
        right.semilogx(1 / noise, column(rows, "steps"), marker, label=name)
    left.locator_params(axis="x", integer=True)
    right.locator_params(axis="y", integer=True)
    left.axhline(1, color="k", linestyle="--", label="bound of Theorem 1")
    left.set(xlabel="step k", ylabel="R(q_k) / R(truth)", title=f"relative noise {noise[-1]:.0e}")
    fewest, most = steps_needed(noise, CERTIFIED.theta_low), steps_needed(noise, CERTIFIED.theta_up) + 1
    right.fill_between(1 / noise, fewest, most, color="0.85", zorder=0, label="what the band allows")
    right.set(xlabel="1 / relative noise", ylabel="steps", title="steps until the stop")
    for panel in (left, right):
        panel.legend(fontsize=8)
    return figure
