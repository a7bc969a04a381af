"""The drawn problems, and what is measured on each."""

from typing import Any

import firedrake as fd
import numpy as np

import irgnm_hpc as irgnm
from irgnm_hpc.models import diffusion

from .plain import LENGTH, SOURCE, Solver

RULES = {
    "discrepancy": ("discrepancy", "known"),
    "evidence": ("evidence", "known"),
    "no sigma": ("evidence", "estimate"),
}
MODES = 48  # along each axis, of a draw from the prior: the data mesh has two cells to the shortest half wave


def _solve(points: np.ndarray, values: np.ndarray, sigma: float, rule: str, truth: Any = None, **options: Any) -> Any:
    stop, noise = RULES[rule]
    data = irgnm.Data(irgnm.Points(points), values, sigma, noise=noise)
    model = irgnm.Model(diffusion.residual, options={"source": SOURCE})
    problem = irgnm.Problem(fd.UnitSquareMesh(8, 8), model, data, dirichlet={"all": 0}, truth=truth)
    return irgnm.solve(problem, method=irgnm.Method(stop=stop), progress=False, **options)


def _drawn_truth(rng: np.random.Generator, sharp: bool) -> Any:
    """Two inclusions, of opposite signs. Their numbers are Constants, so that all truths share their kernels."""
    spots = [
        [fd.Constant(number) for number in (*rng.uniform(0.25, 0.75, 2), rng.uniform(0.1, 0.2), height)]
        for height in (rng.uniform(0.7, 1.5), -rng.uniform(0.7, 1.5))
    ]
    steepness = fd.Constant(8.0 if sharp else 1.0)
    return lambda x: sum(
        height * fd.exp(-((((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2) ** steepness))
        for a, b, radius, height in spots
    )


def errors(seed: int, readings: int) -> dict[str, Any]:
    """Each rule's error over the least that any beta gives. Odd seeds have inclusions with sharp edges."""
    rng = np.random.default_rng([seed, readings])
    truth, points = _drawn_truth(rng, sharp=bool(seed % 2)), rng.uniform(0.03, 0.97, (readings, 2))
    sigma = 10 ** rng.uniform(-3.3, -2.5) * (readings / 100) ** 0.3
    fine = Solver(80, points)
    values = fine.readings(truth(fd.SpatialCoordinate(fine.mesh))) + sigma * rng.standard_normal(readings)
    least, found = Solver(32, points).least_error(values, sigma, truth), {}
    for rule in RULES:
        result = _solve(points, values, sigma, rule, truth)
        found[rule] = result.summary["relative_error"] / least if result.converged else np.inf
    misfit = np.sqrt(np.mean((fine.readings(_on(fine.mesh, result.parameter)) - values) ** 2)) / sigma
    level = result.summary["noise_factor"]
    return {"sigma": sigma, "least": least, "ratios": found, "level": level, "true misfit": misfit / level}


def _on(mesh: Any, function: fd.Function) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "Quadrature", 4)).interpolate(function)


def coverage(seed: int, rule: str) -> float:
    """The share of 200 points at which the truth's local average is within 1.96 std of the answer's.

    The h1 prior and the average are both diagonal in the cosines, so the draw and its average are exact.
    """
    rng, waves = np.random.default_rng([seed, 0]), np.pi * np.arange(MODES)
    squares = np.add.outer(waves**2, waves**2)
    coefficients = 0.08 * rng.standard_normal(squares.shape) / np.sqrt(1 + LENGTH**2 * squares)

    def series(weights: np.ndarray, places: np.ndarray) -> np.ndarray:
        x, y = (np.cos(np.outer(axis, waves)) * np.where(waves, np.sqrt(2), 1) for axis in places.T)
        return np.sum(x @ weights * y, axis=1)

    readings, sigma = int(10 ** rng.uniform(2, 2.7)), 10 ** rng.uniform(-3, -2.5)
    points, probes = rng.uniform(0.03, 0.97, (readings, 2)), rng.uniform(0, 1, (200, 2))
    fine = Solver(2 * MODES, points)
    truth = fd.Function(
        fd.FunctionSpace(fine.mesh, "CG", 1), val=series(coefficients, fine.mesh.coordinates.dat.data_ro)
    )
    result = _solve(points, fine.readings(truth) + sigma * rng.standard_normal(readings), sigma, rule, uncertainty=True)
    average = series(coefficients / (1 + (0.1 / 2) ** 2 * squares) ** 2, probes)
    return float(np.mean(np.abs(average - result.sample(probes, "average")) <= 1.96 * result.sample(probes, "std")))
