"""Matérn priors against their closed forms, and error bars under a quadratic penalty of the user's own."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import problems
import pytest
from scipy.special import kv

import irgnm_hpc as irgnm
from irgnm_hpc.linalg.points import node_coordinates
from irgnm_hpc.models import source


def borehole_problem(mesh, penalty, places=None, values=None, sigma=0.1, **parameter):
    places = problems.scattered(3, mesh.geometric_dimension) if places is None else places
    sensors = irgnm.Points(places, quantity="parameter")
    data = irgnm.Data(sensors, np.zeros(len(places)) if values is None else values, sigma)
    model, unknown = irgnm.Model(source.residual), irgnm.Parameter(**parameter)
    return irgnm.Problem(mesh, model, data, dirichlet={"all": 0}, penalty=penalty, parameter=unknown)


def covariances(problem, points):
    """Of all nodes with those at these points, and the nodes' positions relative to each point."""
    start = problems.start_of(problem)
    nodes = node_coordinates(start.level.parameter.fields[0].space)
    chosen = np.linalg.norm(nodes - np.array(points)[:, None], axis=2).argmin(axis=1)
    loads = 1.0 * (np.arange(len(nodes)) == chosen[:, None])
    columns = 2 * start.shared.prior.precision(start.state.p).solve(loads)
    return columns, nodes - nodes[chosen, None], columns[range(len(chosen)), chosen]


def test_in_2d_it_has_the_matern_covariance_up_to_edges_and_corners():
    penalty = irgnm.Penalty("matern", range=[0.5, 0.25], angle=30, std=2)
    places = [(0.5, 0.5), (0.5, 0.05), (0.5, 0), (1, 0.5), (0, 0), (1, 0)]
    columns, offsets, variances = covariances(borehole_problem(problems.square(40), penalty, degree=2), places)
    assert np.sqrt(variances[:4]) == pytest.approx(2, rel=0.02)
    assert np.sqrt(variances[4:]) == pytest.approx(2, rel=0.15)
    c, s = np.cos(np.pi / 6), np.sin(np.pi / 6)
    r = 8**0.5 * np.linalg.norm(offsets @ [[c, -s], [s, c]] / (0.5, 0.25), axis=2) + 1e-12
    assert columns[:4] == pytest.approx(4 * (r * kv(1, r))[:4], abs=0.25)
    assert columns[0] == pytest.approx(4 * (r * kv(1, r))[0], abs=0.06)


def test_in_3d_it_has_the_exponential_covariance():
    problem = borehole_problem(fd.UnitCubeMesh(8, 8, 8), irgnm.Penalty("matern", range=1.0, std=1), degree=2)
    columns, offsets, variances = covariances(problem, [(0.5, 0.5, 0.5), (0.5, 0.5, 0)])
    assert np.sqrt(variances) == pytest.approx(1, abs=0.07)
    assert columns == pytest.approx(np.exp(-2 * np.linalg.norm(offsets, axis=2)), abs=0.16)  # at the corners


def test_on_a_curve_it_has_the_smoothness_three_halves_up_to_the_ends():
    def residual(q, u, v):
        return fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - q * v * fd.ds(3)

    problem = borehole_problem(problems.square(32), irgnm.Penalty("matern", range=0.6, std=1), [[0.5, 0]], boundary=3)
    problem = replace(problem, model=irgnm.Model(residual), dirichlet={4: 0})
    columns, offsets, _ = covariances(problem, [(0, 0), (0.5, 0)])
    on_curve, r = offsets[0, :, 1] == 0, 12**0.5 * np.abs(offsets[..., 0]) / 0.6
    assert columns[:, on_curve] == pytest.approx(((1 + r) * np.exp(-r))[:, on_curve], abs=0.01)


def kinks(p):
    normal = fd.FacetNormal(p.function_space().mesh())
    return p**2 * fd.dx + 0.01 * fd.jump(fd.grad(p), normal) ** 2 * fd.dS


@pytest.mark.parametrize("penalty", [irgnm.Penalty("matern", range=0.5), irgnm.Penalty(kinks)])
def test_random_loads_have_the_hessian_as_their_covariance(penalty):
    start = problems.start_of(borehole_problem(problems.square(2), penalty))
    prior, count = start.shared.prior, 40_000
    root = np.linalg.cholesky(prior.precision(start.state.p).apply(np.eye(9)))
    white = np.linalg.solve(root, prior.random_loads(count, np.random.default_rng(0)).T)
    assert white @ white.T / count == pytest.approx(np.eye(9), abs=0.035)


def test_a_quadratic_penalty_of_ones_own_has_the_error_bars_of_the_built_in_one():
    def own(p):
        return (p**2 + 0.01 * fd.inner(fd.grad(p), fd.grad(p))) * fd.dx

    problem = problems.problem(problems.square(8), sigma=1e-2)
    results = [problems.solve(replace(problem, penalty=irgnm.Penalty(kind)), uncertainty=True) for kind in ("h1", own)]
    built_in, users = (result.sample(problems.scattered(9), "std") for result in results)
    assert users == pytest.approx(built_in, rel=0.1)


def drawn(places, length, std, sigma, seed):
    r = 8**0.5 * np.linalg.norm(places[:, None] - places, axis=2) / length + 1e-12
    covariance = std**2 * r * kv(1, r)
    root = np.linalg.cholesky(covariance + sigma**2 * np.eye(len(places)))
    return root @ np.random.default_rng(seed).standard_normal(len(places)), covariance


@pytest.mark.parametrize(("kkt", "bounds"), [("reduced", {}), ("direct", {}), ("block", {}), ("auto", {"lower": -50})])
def test_under_a_stated_prior_the_answer_is_that_of_kriging(kkt, bounds):
    places = problems.scattered(12)
    values, covariance = drawn(places, 0.6, 2.0, 0.5, 1)
    penalty = irgnm.Penalty("matern", range=0.6, std=2)
    problem = borehole_problem(problems.square(24), penalty, places, values, 0.5, **bounds)
    result = problems.solve(problem, solver=irgnm.Solver(kkt=kkt))
    assert result.converged and result.history.steps[-1].beta == 1
    kriged = covariance @ np.linalg.solve(covariance + 0.25 * np.eye(12), values)
    assert result.sample(places) == pytest.approx(kriged, abs=0.1)


def test_bounds_hold_under_a_matern_prior():
    penalty = irgnm.Penalty("matern", range=0.6, std=2)
    free, bounded = (
        problems.solve(borehole_problem(problems.square(8), penalty, values=[2, 0.2, 0.2], sigma=0.3, **bounds))
        for bounds in ({}, {"lower": 0})
    )
    assert bounded.converged and free.parameter.dat.data_ro.min() < 0 <= bounded.parameter.dat.data_ro.min()


def test_the_evidence_finds_the_std_and_the_range():
    places = np.random.default_rng(1).uniform(0, 1, (200, 2))
    values, _ = drawn(places, 0.7, 3.0, 0.5, 2)
    problem = borehole_problem(problems.square(16), irgnm.Penalty("matern", range="estimate"), places, values, 0.5)
    result = problems.solve(problem)

    def cost(length, std):
        covariance = drawn(places, length, std, 0.5, 0)[1] + 0.25 * np.eye(200)
        return values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]

    found = result.summary["priors"]["parameter"]
    least = min(cost(length, length * ratio) for length in (0.3, 0.45, 0.7, 1, 1.5) for ratio in (3, 3.6, 4.3, 5, 6))
    assert result.converged and cost(found["range"][0], found["std"]) < least + 3.84 < cost(0.25, found["std"])


def test_a_prior_that_is_too_narrow_is_not_called_converged():
    penalty = irgnm.Penalty("matern", range=0.5, std=0.05)
    result = problems.solve(borehole_problem(problems.square(8), penalty, values=[2.0, 2.1, 1.9]))
    assert result.status == "cannot_fit" and "stated prior" in result.message
    assert result.summary["prior_shift"] == 0


def test_a_scale_that_has_no_effect_is_named():
    result = problems.solve(borehole_problem(problems.square(4), irgnm.Penalty(), scale=2.0))
    assert any("parameter.scale" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "matern"}, "range must be given"),
        ({"kind": "h1", "std": 1}, "belongs to a Matérn prior"),
        ({"kind": ["matern", "tv"], "range": 1}, "part of a sum"),
        ({"kind": "matern", "range": [1, -1]}, "must be positive"),
        ({"kind": "matern", "range": 1, "angle": 10}, "list of ranges"),
        ({"kind": "matern", "range": [1, 1, 1]}, "3 entries, but the mesh is 2D"),
    ],
)
def test_a_faulty_prior_is_bad_input(settings, message):
    with pytest.raises(irgnm.InputError, match=message):
        problems.solve(borehole_problem(problems.square(2), irgnm.Penalty(**settings)))
