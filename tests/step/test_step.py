"""The Newton step against dense solves."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from judge import also_on_ranks
from problems import DenseStep, conducts_more_when_hot, problem, scattered, solve, square, start_of, tilt, with_values

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine_uniformly
from irgnm_hpc.inference.posterior import posterior
from irgnm_hpc.models import source
from irgnm_hpc.results.sampling import values_at
from irgnm_hpc.step.gauss_newton import TIGHT
from irgnm_hpc.step.spectrum import FINDERS
from irgnm_hpc.step.uncertainty import Request, analyse

BETAS = np.logspace(-8, 0, 9)


@pytest.fixture(scope="module")
def posed():
    return problem(square(8), sigma=1e-3, parameter=irgnm.Parameter(prior=0.2, start=tilt))


@pytest.fixture(scope="module")
def model(posed):
    return DenseStep(posed, start_of(posed).state.q)


@pytest.mark.parametrize("solver", [{}, {"spectrum": "slepc"}, {"spectrum": "random"}, {"pde": "multigrid"}], ids=str)
def test_the_kkt_solve_matches_a_dense_solve_across_eight_decades(posed, model, solver):
    start = start_of(posed, **solver)
    for beta in BETAS:
        expected = model.minimiser(beta, 0.2)
        assert np.linalg.norm(start.step(beta).q - expected) <= 1e-5 * np.linalg.norm(expected - 0.2)
    assert max(start.linearisation.iterations) <= 15


def test_the_step_of_a_nonlinear_pde_matches_a_dense_solve():
    posed = problem(square(5), irgnm.Model(conducts_more_when_hot), parameter=irgnm.Parameter(start=tilt))
    start = start_of(posed)
    assert start.step(1e-2).q == pytest.approx(DenseStep(posed, start.state.q).minimiser(1e-2), abs=1e-6)


def test_the_slope_in_beta_matches_a_difference_quotient(posed, model):
    def i(beta):
        return np.sum(model.residuals(model.minimiser(beta, 0.2)) ** 2)

    assert start_of(posed).step(1e-4).dI2_dbeta == pytest.approx((i(1.001e-4) - i(0.999e-4)) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("way", FINDERS)
def test_the_leading_eigenvalues_are_found(posed, model, way):
    start = start_of(posed)
    pairs = FINDERS[way](start.linearisation.jacobian, start.shared.prior.precision(start.state.p), 1e-4, None)
    expected = scipy.linalg.eigvalsh(model.T.T @ model.T, model.h1)[::-1]
    count = np.count_nonzero(1e-4 * expected > 1)
    assert count > 5
    assert pairs.values[:count] == pytest.approx(expected[:count], rel=1e-3)


def test_petsc_options_override_the_defaults(posed):
    def iterations(**petsc):
        result = irgnm.solve(posed, method=irgnm.Method(max_steps=1), solver=irgnm.Solver(petsc=petsc), progress=False)
        return result.summary["steps"][0]["kkt_iterations"]

    assert set(iterations()) == {1}
    assert set(iterations(kkt_ksp_min_it=2, kkt_ksp_type="fcg")) == {2}
    assert "kkt_ksp_type" not in fd.PETSc.Options()


def quartic(p):
    return (p**2 + 3 * p**4 + 0.01 * fd.inner(fd.grad(p), fd.grad(p))) * fd.dx


def huber(r):
    return np.where(np.abs(r) <= 1.345, r**2, 2 * 1.345 * np.abs(r) - 1.345**2)


KINDS = {
    "tv": {"penalty": irgnm.Penalty("tv", smoothing=0.02)},
    "l1 penalty": {"penalty": irgnm.Penalty("l1", smoothing=0.02)},
    "sum": {"penalty": irgnm.Penalty(["tv", "l1", "h1"], smoothing=0.02, weights=[1, 0.5, 2])},
    "own penalty": {"penalty": irgnm.Penalty(quartic)},
    "huber": {"misfit": irgnm.Misfit("huber")},
    "l1 misfit": {"misfit": irgnm.Misfit("l1")},
    "own misfit": {"misfit": irgnm.Misfit(lambda r: fd.sqrt(1 + r**2) - 1)},
    "bounds": {"parameter": irgnm.Parameter(lower=-0.02, upper=0.5)},
    "tv, huber and a bound": {
        "penalty": irgnm.Penalty("tv", smoothing=0.02),
        "misfit": irgnm.Misfit("huber"),
        "parameter": irgnm.Parameter(upper=0.4),
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_convex_step_matches_a_general_optimiser(kind):
    plain, beta = problem(square(4), sigma=1e-2), 3e-2
    posed = replace(with_values(plain, plain.data.values + 0.3 * (np.arange(30) == 4)), **KINDS[kind])
    model = DenseStep(posed, np.zeros(25))
    p = fd.Function(model.Q)
    functionals = {
        "tv": (fd.sqrt(0.01 * fd.inner(fd.grad(p), fd.grad(p)) + 1e-4 * p**2 + 0.02**2) - 0.02) * fd.dx(degree=2),
        "l1": (fd.sqrt(p**2 + 0.02**2) - 0.02) * fd.dx(degree=2),
        "h1": (p**2 + 0.01 * fd.inner(fd.grad(p), fd.grad(p))) * fd.dx,
        quartic: fd.Form(
            [integral.reconstruct(metadata={"quadrature_degree": 2}) for integral in quartic(p).integrals()]
        ),
    }
    functional = sum(weight * functionals[kind] for kind, weight in posed.penalty.terms)
    slope = fd.derivative(functional, p)
    rho = {"l2": np.square, "huber": huber, "l1": lambda r: np.sqrt(r**2 + 0.01) - 0.1}.get(
        posed.misfit.kind, lambda r: np.sqrt(1 + r**2) - 1
    )

    def objective(q):
        p.dat.data[:], r = q, model.residuals(q)
        gradient = model.T.T @ (rho(r + 1e-6) - rho(r - 1e-6)) / 2e-6 + fd.assemble(slope).dat.data_ro / beta
        return rho(r).sum() + fd.assemble(functional) / beta, gradient

    bounds = [(posed.parameter.lower, posed.parameter.upper)] * 25
    options = {"ftol": 1e-13, "maxiter": 500}
    expected = scipy.optimize.minimize(
        objective, np.zeros(25), jac=True, bounds=bounds, method="SLSQP", options=options
    )
    for kkt in ("reduced", "direct", "block"):
        step = start_of(posed, kkt=kkt).step(beta, TIGHT)
        assert step.kkt.name == kkt
        assert pytest.approx(expected.fun, rel=1e-7) == step.I1
        assert step.q == pytest.approx(expected.x, abs=1e-3)


def posterior_fields(start, request):
    fields = analyse(start.state, start.linearisation, start.shared.prior, request)["fields"]
    return {kind: values for (_, kind), values in fields.items()}


@pytest.mark.parametrize("solver", [{}, {"spectrum": "slepc"}], ids=str)
def test_samples_have_the_dense_posteriors_covariance(solver):
    posed, beta, count = problem(square(4), sigma=1e-2), 1e-2, 20_000
    model, fields = (
        DenseStep(posed, np.zeros(25)),
        posterior_fields(start_of(posed, **solver), Request(beta, True, 0.1, count, 4.0)),
    )
    root = np.linalg.cholesky(model.T.T @ model.T + model.h1 / beta) / 2
    whitened = np.array([fields[f"sample_{number}"] for number in range(count)]) @ root
    assert whitened.T @ whitened / count == pytest.approx(np.eye(25), abs=0.04)


@also_on_ranks
def test_samples_are_stored_and_spread_as_the_standard_deviation_says(shared_tmp_path, ranks):
    """The mean of a sample over the domain is that of its local average, whose spread a wide average shows."""
    solve(problem(square(4)), samples=100, width=50.0, out=shared_tmp_path, report=False)
    result = irgnm.load(shared_tmp_path)
    means = [fd.assemble(sample * fd.dx) for sample in result.samples]
    average, std = (result.sample([[0.5, 0.5]], name)[0] for name in ("average", "std"))
    assert len(means) == 100 and np.std(means) == pytest.approx(std, rel=0.25)
    assert np.mean(means) == pytest.approx(average, abs=0.4 * std)


def standard_deviation(posed, beta, **solver):
    start = start_of(posed, **solver)
    return posterior_fields(start, Request(beta, True, 0.1))["std"]


@pytest.mark.parametrize("solver", [{}, {"spectrum": "slepc"}], ids=str)
def test_the_standard_deviation_matches_a_dense_covariance(solver):
    posed = problem(
        square(26, fd.COMM_SELF), sensors=irgnm.Points(0.1 + 0.4 * np.random.default_rng(0).random((30, 2)))
    )
    model, beta = DenseStep(posed, np.zeros(27**2)), 1e-2
    smooth = np.linalg.matrix_power(np.linalg.solve(model.mass + 0.05**2 * model.stiffness, model.mass), 2)
    expected = np.sqrt(np.diag(smooth @ np.linalg.solve(model.T.T @ model.T + model.h1 / beta, smooth.T)))
    assert standard_deviation(posed, beta, **solver) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("kind", ["h1", "l2"])
@pytest.mark.parametrize("cells", [8, 12])
def test_the_standard_deviation_settles_under_refinement_and_is_small_among_the_sensors(kind, cells, tmp_path):
    sensors = irgnm.Points(0.1 + 0.4 * np.random.default_rng(0).random((30, 2)))
    model = irgnm.Model(source.residual) if kind == "l2" else None
    posed = problem(square(cells), model, sensors=sensors, sigma=1e-4 if model else 3e-3, penalty=irgnm.Penalty(kind))
    result = solve(posed, method=irgnm.Method(stop="discrepancy"), uncertainty=True, out=tmp_path, report=False)
    mesh = refine_uniformly(result.parameter.function_space().mesh(), 2)
    finer = start_of(replace(posed, mesh=mesh, parameter=irgnm.Parameter(start=result.parameter)))
    std = posterior(finer, Request(result.summary["steps"][-1]["beta"], True))["posterior"]["std"]
    assert values_at(result.std, scattered(200)) == pytest.approx(values_at(std, scattered(200)), rel=0.1)
    assert irgnm.load(tmp_path).sample(scattered(200), "std") == pytest.approx(values_at(result.std, scattered(200)))
    among, far = values_at(result.std, [[0.3, 0.3], [0.85, 0.85]])
    assert among < 0.7 * far
