"""Two absorbing spots in a square that is lit from each side in turn: -lap u + q u = 0.

Usage: python absorption.py [RESULTS_FOLDER]
"""

import sys

import numpy as np
from firedrake import UnitSquareMesh, dx, exp, grad, inner

from irgnm_hpc import Data, Experiment, Model, Parameter, Points, Problem, simulate, solve


def residual(q, u, v):
    return (inner(grad(u), grad(v)) + q * u * v) * dx


def truth(x):
    return 1 + sum(15 * exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02) for a, b in [(0.3, 0.7), (0.7, 0.35)])


def problem_for(values):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    data = Data([Points(points, experiment=k) for k in range(4)], values, sigma=0.001)
    lamps = [Experiment(dirichlet={side: 1}) for side in (1, 2, 3, 4)]
    mesh = UnitSquareMesh(8, 8)
    return Problem(mesh, Model(residual), data, experiments=lamps, parameter=Parameter(prior=1), truth=truth)


if __name__ == "__main__":
    problem = problem_for(simulate(problem_for(np.zeros(200)), seed=1))  # or your 200 measurements
    result = solve(problem, out=sys.argv[1] if len(sys.argv) > 1 else None)
    sys.exit(0 if result.converged else 3)
