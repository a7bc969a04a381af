"""The estimates in time and in space against much finer solves, and what is refined for each."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner
from judge import also_on_ranks
from problems import bump, scattered, solve, square, start_of, with_values

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine_uniformly
from irgnm_hpc.forward.level import Level
from irgnm_hpc.models import diffusion


def hotter(q, u, v, u_t, t):
    return ((1 + u**2) * u_t * v + exp(q) * (1 + u) * inner(grad(u), grad(v)) - 20 * fd.sin(30 * t) ** 2 * v) * dx


MODELS = {
    "a well": irgnm.Model(diffusion.residual, options={"source": 0}, loads=[irgnm.PointLoad((0.52, 0.47), 5.0)]),
    "nonlinear": irgnm.Model(hotter),
}


def noisy(model, cells=8, sigma=2e-3, times=(0.013, 0.04, 0.1)):
    point, time = np.indices((10, len(times))).reshape(2, -1)
    data = irgnm.Data(irgnm.Points(scattered(10)[point]), np.zeros(len(time)), sigma, times=np.array(times)[time])
    problem = irgnm.Problem(square(cells), model, data, dirichlet={"all": 0}, initial=0, truth=bump)
    exact = irgnm.predict(replace(problem, mesh=square(13)), bump, degree=3)
    return with_values(problem, exact + sigma * np.random.default_rng(0).standard_normal(len(exact)))


@pytest.mark.parametrize("name", [*MODELS, pytest.param("a well", marks=pytest.mark.mpi, id="on ranks")])
def test_each_estimate_is_within_a_factor_2(name):
    plain = start_of(noisy(MODELS[name]))
    level, beta = plain.level, 0.01
    in_space = plain.on(Level(level.context, refine_uniformly(level.mesh, 2), level.times))
    in_time = plain.on(level.with_times(level.times.divided(8)))
    eta1 = plain.step_estimator(step := plain.step(beta)).eta1
    for eta, value, of in ((plain.eta3, plain.I3, lambda own: own.I3), (eta1, step.I1, lambda own: own.step(beta).I1)):
        assert 0.5 < eta.value_in_time / (of(in_time) - value) < 2
        assert 0.5 < (eta.value - eta.value_in_time) / (of(in_space) - value) < 2


def test_the_adjoints_account_for_the_whole_of_both_errors():
    estimator = start_of(noisy(MODELS["a well"])).estimator
    weights, residuals = np.random.default_rng(1).standard_normal(30), estimator.plain.residuals
    assert estimator._cells(weights).sum() == pytest.approx(
        weights @ (estimator.enriched.residuals - residuals), rel=1e-6
    )
    assert estimator._steps(weights).sum() == pytest.approx(weights @ estimator.error_in_time, rel=1e-6)


@also_on_ranks
@pytest.mark.long
def test_only_the_time_steps_are_refined_where_only_they_are_to_blame(ranks):
    """u_t + q u = cos(40 t), which is the same everywhere."""
    times = np.linspace(0.05, 1, 30)
    exact = (3 * np.cos(40 * times) + 40 * np.sin(40 * times) - 3 * np.exp(-3 * times)) / (9 + 1600)
    model = irgnm.Model(lambda q, u, v, u_t, t: ((u_t + q * u - fd.cos(40 * t)) * v + inner(grad(u), grad(v))) * dx)
    data = irgnm.Data(
        irgnm.Points(np.full((30, 2), 0.4)),
        exact + 1e-4 * np.random.default_rng(0).standard_normal(30),
        1e-4,
        times=times,
    )
    result = solve(
        irgnm.Problem(square(2), model, data, parameter=irgnm.Parameter(kind="constant", prior=2), initial=0)
    )
    assert result.converged and result.summary["constants"]["parameter"]["value"] == pytest.approx(3, abs=0.1)
    assert {own.cells for own in result.history.refinements} == {8}
    assert all(own.reason.endswith("in time") for own in result.history.refinements)
