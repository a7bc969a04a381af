"""The three solvers of the KKT system, and what is estimated with them, against dense algebra."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import div, ds, dx, exp, grad, inner
from judge import also_on_ranks
from problems import (
    DenseStep,
    conducts_more_when_hot,
    problem,
    scattered,
    solve,
    square,
    start_of,
    tilt,
    true_misfit,
    with_values,
)

import irgnm_hpc as irgnm
from irgnm_hpc import Parameter
from irgnm_hpc.inference.assessment import assess
from irgnm_hpc.iterates.iterate import Iterate
from irgnm_hpc.models import diffusion, elasticity
from irgnm_hpc.step.augmented import Augmented
from irgnm_hpc.step.by_readings import ByReadings
from irgnm_hpc.step.gauss_newton import TIGHT
from irgnm_hpc.step.low_rank import LowRank
from irgnm_hpc.step.uncertainty import Request, analyse

SOLVERS = [{"kkt": "reduced"}, {"kkt": "direct"}, {"kkt": "block"}, {"kkt": "block", "pde": "multigrid"}]
POINTS, DIFFUSION = scattered(60), irgnm.Model(diffusion.residual, options={"source": 10.0})


def darcy_space(mesh, degree):
    return fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)


def darcy(q, u, v):
    (flux, head), (test, other) = fd.split(u), fd.split(v)
    return (exp(-q) * inner(flux, test) - head * div(test) - div(flux) * other + 10 * other) * dx


def several(q, u, v):
    return (exp(q.conductivity) * inner(grad(u), grad(v)) + q.decay * u * v - 10 * v) * dx + exp(
        q.contact
    ) * u * v * ds(3)


def drifting(q, u, v, drift=0.0):
    return (exp(q) * inner(grad(u), grad(v)) + drift * u.dx(0) * v - 10 * v) * dx


def insulated(q, u, v):
    return exp(q) * inner(grad(u), grad(v)) * dx + v * ds(1) - v * ds(2)


def posed(model=DIFFUSION, sensors=None, data=None, **settings):
    sensors = sensors or irgnm.Points(POINTS)
    count = sum(map(len, sensors)) if isinstance(sensors, list) else len(sensors)
    readings = irgnm.Data(sensors, 0.3 + 0.1 * np.sin(np.arange(count)), 1e-2, **(data or {}))
    start = {} if "parameters" in settings else {"parameter": Parameter(start=tilt)}
    return irgnm.Problem(square(3), model, readings, **{"dirichlet": {"all": 0.0}, **start, **settings})


MODELS = {
    "nonlinear": lambda: posed(irgnm.Model(conducts_more_when_hot)),
    "vector": lambda: posed(
        irgnm.Model(elasticity.residual, state_space=elasticity.state_space, options={"force": [3.0, 1.0]}),
        irgnm.Points(POINTS, component=np.arange(60) % 2),
        dirichlet={1: 0.0},
    ),
    "mixed": lambda: posed(
        irgnm.Model(darcy, state_space=darcy_space), irgnm.Points(POINTS, component=2), dirichlet={}
    ),
    "experiments": lambda: posed(
        irgnm.Model(drifting),
        irgnm.Points(POINTS, experiment=np.arange(60) % 2),
        experiments=[irgnm.Experiment(), irgnm.Experiment(options={"drift": 3.0})],
    ),
    "parameters and offsets": lambda: posed(
        irgnm.Model(several),
        [irgnm.Points(POINTS), irgnm.Means([2], over="boundary")],
        {"offsets": "experiment"},
        dirichlet={1: 0.0},
        parameters={
            "conductivity": Parameter(start=tilt, scale=1.0),
            "contact": Parameter(boundary=3, scale=1.0),
            "decay": Parameter(kind="constant", prior=0.5, scale=1.0),
        },
    ),
    "free level": lambda: posed(irgnm.Model(insulated), dirichlet={}),
}


def dense_step(start, beta):
    """With T from central differences of the readings. It is the change of q on all ranks, one after another."""
    comm, state = start.level.comm, start.state
    first, free = (
        sum(comm.allgather(len(state.q))[: comm.rank]),
        ~np.concatenate(comm.allgather(start.level.parameter.fixed)),
    )
    units = np.eye(len(free))[free, first : first + len(state.q)]
    ahead, behind = (
        [Iterate(start.shared, state.q + h * unit).state.residuals for unit in units] for h in (1e-4, -1e-4)
    )
    T = np.subtract(ahead, behind).T / 2e-4
    R = np.hstack(comm.allgather(np.array([start.shared.prior.gradient(unit) for unit in units])))[:, free] / 2
    p, change = np.concatenate(comm.allgather(state.p))[free], np.zeros(len(free))
    change[free] = np.linalg.solve(T.T @ T + R / beta, -T.T @ state.residuals - R @ p / beta)
    return change


@also_on_ranks
@pytest.mark.parametrize("kind", MODELS)
def test_each_solver_matches_a_dense_solve(kind, ranks):
    stated, beta = MODELS[kind](), 3e-2
    expected = dense_step(start_of(stated), beta)
    for solver in SOLVERS:
        start = start_of(stated, **solver)
        step = start.step(beta, TIGHT)
        assert step.kkt.name == solver["kkt"]
        change = np.concatenate(start.level.comm.allgather(step.change.q))
        assert np.linalg.norm(change - expected) <= 1e-4 * np.linalg.norm(expected), solver


@pytest.mark.parametrize("kkt", ["direct", "block"])
def test_the_whole_system_is_solved_across_eight_decades_and_on_the_enriched_level(kkt):
    stated = problem(square(8), sigma=1e-3, parameter=Parameter(prior=0.2, start=tilt))
    start, reduced = start_of(stated, kkt=kkt), start_of(stated, kkt="reduced")
    model = DenseStep(stated, start.state.q)
    for beta in np.logspace(-8, 0, 5):
        step, expected = start.step(beta, TIGHT), model.minimiser(beta, 0.2)
        assert step.kkt.name == kkt and np.linalg.norm(step.q - expected) <= 1e-4 * np.linalg.norm(expected - 0.2)
    whole, among_readings = (own.step_estimator(own.step(1e-3, TIGHT), TIGHT) for own in (start, reduced))
    assert whole.enriched.kkt.name == kkt
    for name in ("eta1", "eta2", "eta_dI2"):
        assert getattr(whole, name).value == pytest.approx(getattr(among_readings, name).value, rel=1e-3)


def test_a_solve_that_stalls_hands_over_and_says_so(monkeypatch):
    monkeypatch.setattr(Augmented, "approximate", lambda _, residuals: residuals._replace(q=0 * residuals.q))
    stated = problem(square(6))
    result, expected = (solve(stated, solver=irgnm.Solver(kkt=kkt)) for kkt in ("block", "reduced"))
    assert "block" not in {step["kkt_solver"] for step in result.summary["steps"]}
    assert any("Another solver took over" in warning for warning in result.summary["warnings"])
    assert result.summary["I3"] == pytest.approx(expected.summary["I3"], rel=1e-3)


def test_the_whole_system_is_refused_in_time():
    data = irgnm.Data(irgnm.Points(POINTS), np.zeros(60), 1.0, times=np.ones(60))
    model = irgnm.Model(lambda q, u, v, u_t: u_t * v * dx + drifting(q, u, v))
    with pytest.raises(irgnm.InputError, match="stationary"):
        solve(irgnm.Problem(square(2), model, data, initial=0.0), solver=irgnm.Solver(kkt="block"))


@pytest.fixture(scope="module")
def image():
    """Data from the linearised model at q = 0, with a truth that is drawn from the prior of this beta."""
    centres = (np.arange(40) + 0.5) / 40
    sensors = irgnm.Points(np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2))
    blank = irgnm.Problem(
        square(20, fd.COMM_SELF), DIFFUSION, irgnm.Data(sensors, np.zeros(1600), 1e-3), dirichlet={"all": 0.0}
    )
    model, beta, random = DenseStep(blank, np.zeros(21**2)), 1e-3, np.random.default_rng(0)
    truth = scipy.linalg.solve_triangular(np.linalg.cholesky(model.h1 / beta).T, random.standard_normal(21**2))
    stated = with_values(blank, 1e-3 * (model.residuals(truth) + random.standard_normal(1600)))
    return replace(stated, parameter=Parameter(start=0.0)), model, beta


def among_the_readings(monkeypatch):
    """As if there were thousands."""
    monkeypatch.setattr(ByReadings, "seconds", staticmethod(lambda _: 0.0))
    monkeypatch.setattr(LowRank, "__init__", None)


@pytest.fixture(params=["direct", "reduced"])
def without_eigenpairs(request, monkeypatch):
    """The choice of solver.kkt."""
    if request.param == "reduced":
        among_the_readings(monkeypatch)
    monkeypatch.setattr(LowRank, "__init__", None)
    return request.param


@also_on_ranks
def test_the_step_among_the_readings_matches_a_dense_solve(monkeypatch, ranks):
    among_the_readings(monkeypatch)
    start = start_of(MODELS["parameters and offsets"]())
    change = np.concatenate(start.level.comm.allgather(start.step(3e-2, TIGHT).change.q))
    assert change == pytest.approx(dense_step(start, 3e-2), abs=1e-4 * np.abs(change).max())


def test_the_variances_of_fitted_readings_match_the_hat_matrix(image, without_eigenpairs):
    (stated, model, beta), squares = image, np.full(1600, 2.0)
    start = start_of(stated, kkt=without_eigenpairs)
    prior, leverages = (
        start.shared.prior,
        np.sum(model.T.T * np.linalg.solve(model.T.T @ model.T + model.h1 / beta, model.T.T), 0),
    )
    fitted, left = start.linearisation.ask(
        squares, prior.precision(start.state.p), beta, lambda own: own.reading_variances(prior)
    )
    assert np.std(left / (fitted + left) - (1 - leverages)) <= (1e-6 if without_eigenpairs == "reduced" else 0.1)
    assert np.mean(fitted) == pytest.approx(np.mean(leverages), rel=0.05)


@pytest.mark.parametrize("variance", [1.0, None])
def test_the_evidence_is_found_without_eigenpairs(image, variance, without_eigenpairs, monkeypatch):
    stated, model, beta = image
    found = assess(start_of(stated, kkt=without_eigenpairs), variance, 50 * beta)[1]
    monkeypatch.undo()
    exact = assess(start_of(stated, spectrum="gram"), variance, beta)[1]
    values = found.optimum.beta * scipy.linalg.eigvalsh(model.T.T @ model.T, model.h1)
    assert found.optimum.informed == pytest.approx(np.sum(values / (1 + values)), rel=0.06)
    assert found.optimum.beta == pytest.approx(beta, rel=0.25)
    assert found.optimum.variance == pytest.approx(exact.optimum.variance, rel=0.02)
    assert found.noise_interval == pytest.approx(exact.noise_interval, rel=0.02)


def test_wild_pixels_are_found_without_eigenpairs(image, without_eigenpairs):
    (stated, _, beta), random = image, np.random.default_rng(1)
    errors = np.zeros(1600)
    errors[random.choice(1600, 40, replace=False)] = random.choice([-1, 1], 40) * np.geomspace(12, 3000, 40)
    stated = replace(with_values(stated, stated.data.values + 1e-3 * errors), misfit=irgnm.Misfit("huber"))
    found = assess(start_of(stated, kkt=without_eigenpairs), None, beta)[1]
    assert set(found.wild) == set(np.flatnonzero(errors))
    assert found.optimum.variance == pytest.approx(1, rel=0.15)


def test_error_bars_and_samples_without_eigenpairs_match_a_dense_covariance(image, without_eigenpairs):
    stated, model, beta = image
    start, count = start_of(stated, kkt=without_eigenpairs), 200
    fields = analyse(start.state, start.linearisation, start.shared.prior, Request(beta, True, 0.05, count))["fields"]
    smooth = np.linalg.matrix_power(np.linalg.solve(model.mass + 0.025**2 * model.stiffness, model.mass), 2)
    hessian = model.T.T @ model.T + model.h1 / beta
    before, after = (np.diag(smooth @ np.linalg.solve(own, smooth.T)) for own in (model.h1 / beta, hessian))
    assert fields["parameter", "std"] == pytest.approx(np.sqrt(after), rel=0.13)
    assert fields["parameter", "resolution"] == pytest.approx(1 - after / before, abs=0.06)
    draws = np.array([fields["parameter", f"sample_{number}"] for number in range(count)]) - start.state.q
    assert np.mean((draws @ np.linalg.cholesky(hessian)) ** 2) == pytest.approx(1, abs=0.02)


@also_on_ranks
def test_each_solver_inverts_an_image(ranks):
    centres = (np.arange(24) + 0.5) / 24
    stated = problem(
        square(8), sensors=irgnm.Points(np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)), sigma=1e-4
    )
    results = {kkt: solve(stated, solver=irgnm.Solver(kkt=kkt)) for kkt in ("reduced", "direct", "block")}
    for kkt, result in results.items():
        assert result.converged and {step["kkt_solver"] for step in result.summary["steps"]} == {kkt}
        assert true_misfit(stated, result.parameter) <= 1.1
        assert max(count for step in result.summary["steps"] for count in step["kkt_iterations"]) <= 80
    errors = {kkt: result.summary["relative_error"] for kkt, result in results.items()}
    assert errors["block"] == pytest.approx(errors["direct"], rel=0.03)
    assert errors["direct"] <= 1.1 * errors["reduced"]  # without eigenpairs, another rule allows for a smooth truth
