"""Point loads against Green's functions."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks
from problems import solve, square, start_of

import irgnm_hpc as irgnm
from irgnm_hpc.models import diffusion, elasticity

CONSTANT = irgnm.Parameter(kind="constant")


def whole_space(dimension, distances):
    """With a UFL or a NumPy argument."""
    logarithm = np.log if isinstance(distances, np.ndarray) else fd.ln
    return -logarithm(distances) / (2 * np.pi) if dimension == 2 else 1 / (4 * np.pi * distances)


def around_a_load(dimension, nearest, sigma):
    """The walls hold the Green's function, so that is the solution for q = 0."""
    at, rng = np.array([0.437, 0.521, 0.468][:dimension]), np.random.default_rng(0)
    directions, distances = rng.standard_normal((12, dimension)), np.geomspace(nearest, 0.3, 12)
    points = at + directions * (distances / np.linalg.norm(directions, axis=1))[:, None]
    return irgnm.Problem(
        square(4) if dimension == 2 else fd.UnitCubeMesh(3, 3, 3),
        irgnm.Model(diffusion.residual, options={"source": 0}, loads=[irgnm.PointLoad(at)]),
        irgnm.Data(irgnm.Points(points), whole_space(dimension, distances), sigma * whole_space(dimension, distances)),
        dirichlet={
            "all": lambda x: whole_space(dimension, fd.sqrt(sum((x[i] - at[i]) ** 2 for i in range(dimension))))
        },
        parameter=replace(CONSTANT, prior=0.3),
    )


@also_on_ranks
@pytest.mark.parametrize(("dimension", "nearest", "sigma"), [(2, 1e-4, 1e-3), (3, 0.03, 2e-2)])
def test_sensors_beside_a_load_give_its_conductivity(ranks, dimension, nearest, sigma):
    result = solve(problem := around_a_load(dimension, nearest, sigma))
    assert result.converged and abs(result.summary["constants"]["parameter"]["value"]) < sigma
    on_last_mesh = irgnm.predict(problem, 0.0, mesh=result.parameter.function_space().mesh())
    assert np.sqrt(np.mean(((on_last_mesh - problem.data.values) / problem.data.sigma) ** 2)) < 1


def test_a_force_at_a_point_is_reciprocal():
    """Maxwell and Betti: what a force along x at a moves b along y, a force along y at b moves a along x."""
    a, b = (0.31, 0.62), (0.74, 0.45)
    problem = irgnm.Problem(
        square(4),
        irgnm.Model(elasticity.residual, state_space=elasticity.state_space),
        irgnm.Data(irgnm.Points([b, a], component=[1, 0], experiment=[0, 1]), [0, 0], 1.0),
        dirichlet={3: 0},
        experiments=[irgnm.Experiment(loads=[irgnm.PointLoad(*load)]) for load in ((a, [2, 0]), (b, [0, 1]))],
    )
    first, second = irgnm.predict(problem, lambda x: x[0])
    assert first == pytest.approx(2 * second, rel=1e-9) and abs(first) > 0.1


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (((0.5, 0.25), 1), r"reading 1: the sensor is on a point load, at \(0.5, 0.25\)"),
        (((1.5, 0.25), 1), "outside the mesh"),
        (((0.5, 0.5, 0.5), 1), "has 3 coordinates"),
        (((0.5, 0.5), [1, 2]), "needs one strength"),
        (((0.5, 0.5), lambda t: t), "the problem is stationary"),
        (((0.5, np.nan), 1), "must be finite"),
        ((0.5, 1), "a list of coordinates"),
    ],
)
def test_bad_loads_are_refused(load, message):
    data = irgnm.Data(irgnm.Points([[0.2, 0.2], [0.5, 0.25]]), [0, 0], 1.0)
    with pytest.raises(irgnm.InputError, match=message):
        model = irgnm.Model(diffusion.residual, loads=[irgnm.PointLoad(*load)])
        start_of(irgnm.Problem(square(2), model, data, dirichlet={"all": 0}))
