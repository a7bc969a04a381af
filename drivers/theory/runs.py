"""What the studies share: problems, noise of an exact size, certified runs and fitted slopes."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

import irgnm_hpc as ih
from irgnm_hpc.models import source

from .sines import Array

Row = dict[str, Any]

CERTIFIED = ih.Method(mode="certified", tau=3.5)
NOISE_LEVELS = tuple(np.logspace(-1, -4, 7).tolist())  # at the tenfold of the first, the start already fits
MISFIT_BOUND = 1 + CERTIFIED.tau * (1 + CERTIFIED.c1) ** 0.5  # the theorems' bound on |F(q) - F(truth)| / delta


def noisy(points: Array, exact: Array, delta: float) -> ih.Data:
    """Readings with white noise whose norm is exactly `delta`. In units of sigma, that is the default delta^2 = m."""
    noise = np.random.default_rng(0).standard_normal(len(exact))
    return ih.Data(ih.Points(points), exact + delta * noise / np.linalg.norm(noise), delta / len(exact) ** 0.5)


def source_problem(data: ih.Data, penalty: ih.Penalty, cells: int = 8) -> ih.Problem:
    mesh = fd.UnitSquareMesh(cells, cells)
    return ih.Problem(mesh, ih.Model(source.residual), data, dirichlet={"all": 0}, penalty=penalty)


def certified_run(problem: ih.Problem, true_penalty: float) -> tuple[ih.Result, Row]:
    """A run, and what Theorems 1 and 3 say about it. `penalties` holds R(q_k) / R(truth)."""
    result = ih.solve(problem, method=CERTIFIED, refinement=ih.Refinement(max_dofs=100_000), progress=False)
    summary = result.summary
    return result, {
        "status": result.status,
        "steps": summary["newton_steps"],
        "refinements": summary["refinements"],
        "state_dofs": summary["state_dofs"],
        "misfit_over_noise": summary["misfit_over_noise"],
        "penalties": [step["penalty"] / true_penalty for step in summary["steps"]],
        "cone_ratio": summary["audit"]["tangential_cone"]["observed"],
        "not_held": {name: entry["failed_steps"] for name, entry in summary["audit"].items() if not entry["held"]},
    }


def column(rows: Sequence[Row], key: str) -> Array:
    return np.array([row[key] for row in rows])


def slope(rows: Sequence[Row], of: str, against: str = "noise") -> float:
    """The least-squares exponent, through all rows."""
    return float(np.polyfit(np.log(column(rows, against)), np.log(np.abs(column(rows, of))), 1)[0])
