"""The Aristoff-Bangerth benchmark, against its published values and an independent implementation's errors."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from problems import solve, square, true_misfit, with_values

import irgnm_hpc as irgnm
from drivers.benchmarks import poisson_values
from irgnm_hpc.cases.case import load_case


@pytest.fixture
def case(reference_cases):
    def load(sigma, *overrides, comm=fd.COMM_WORLD):
        return load_case(reference_cases / f"poisson-{sigma}.toml", overrides, comm=comm)

    return load


def run(case):
    return solve(case.problem, method=case.method, refinement=case.refinement)


def test_the_forward_solution_matches_the_published_values(case, reference_data):
    posed = case("1e-2").problem
    published = np.loadtxt(reference_data / "poisson-benchmark" / "exact.csv", delimiter=",", skiprows=1)[:, 2]
    assert np.sqrt(np.mean((irgnm.predict(posed, posed.truth, mesh=square(128)) - published) ** 2)) <= 1e-4


def test_the_benchmarks_own_values_match_the_published_ones(reference_data):
    published = np.loadtxt(reference_data / "poisson-benchmark" / "exact.csv", delimiter=",", skiprows=1)
    assert poisson_values.POINTS == pytest.approx(published[:, :2])
    assert np.sqrt(np.mean((poisson_values.values(64) - published[:, 2]) ** 2)) <= 1e-4


@pytest.mark.parametrize(("sigma", "error"), [("1e-2", 0.52), ("1e-3", 0.43), ("1e-4", 0.41)])
def test_practical_mode(case, sigma, error):
    result = run(posed := case(sigma))
    assert result.converged
    assert result.summary["relative_error"] <= error
    assert result.summary["state_dofs"] < 16_000
    assert max(count for step in result.summary["steps"] for count in step["kkt_iterations"]) <= 15
    assert true_misfit(posed.problem, result.parameter, mesh=square(256)) <= 1.15


@pytest.mark.parametrize(("sigma", "error"), [("1e-2", 0.50), ("1e-4", 0.40)])
def test_the_default_rule(case, sigma, error):
    result = solve((posed := case(sigma)).problem)
    assert result.converged and result.summary["stop"] == "evidence"
    assert result.summary["relative_error"] <= error and result.summary["state_dofs"] < 30_000
    assert result.summary["noise_correlation"] is None and not result.summary["suspects"]
    assert true_misfit(posed.problem, result.parameter, mesh=square(128)) <= 1.15


def test_a_fixed_coarse_mesh_fits_the_data_but_its_answer_does_not_hold_up(case):
    result = run(posed := case("1e-4", "mesh.square=16", "refinement.strategy=none"))
    assert result.summary["misfit_over_noise"] <= 1.1
    assert true_misfit(posed.problem, result.parameter, mesh=square(256)) > 5
    assert result.status == "mesh_limit"


@pytest.mark.parametrize(("sigma", "error"), [("1e-2", 0.71), ("1e-3", 0.46)])
def test_certified_mode(case, sigma, error):
    result = run(case(sigma, "method.mode=certified", "method.tau=3.5"))
    assert result.converged
    assert result.summary["relative_error"] <= error
    assert all(result.summary["audit"][name]["held"] for name in ("constants", "band", "condition_A", "condition_C"))


def test_certified_mode_refuses_a_small_tau(case):
    with pytest.raises(irgnm.InputError, match=r"\(taucond\).*These work: method.tau = 3.4"):
        run(case("1e-2", "method.mode=certified"))


@pytest.mark.parametrize(("sigma", "error"), [("1e-2", 0.40), ("1e-3", 0.36)])
def test_total_variation_sharpens_the_inclusions(case, sigma, error):
    result = run(posed := case(sigma, "penalty.kind=tv"))
    assert result.converged
    assert result.summary["relative_error"] <= error
    assert true_misfit(posed.problem, result.parameter) <= 1.15


def test_huber_withstands_wild_readings(case):
    clean, rng = case("1e-3", "misfit.kind=huber"), np.random.default_rng(0)
    assert run(clean).summary["relative_error"] <= 0.45
    wild, values = rng.choice(169, 8, replace=False), clean.problem.data.values.copy()
    values[wild] += 1e-3 * rng.choice([-1, 1], 8) * rng.uniform(20, 100, 8)
    result = run(replace(clean, problem=with_values(clean.problem, values)))
    assert result.converged
    assert result.summary["relative_error"] <= 0.47
    # The others lie where the conductivity can explain them: see docs/method.md.
    assert len({entry["reading"] for entry in result.summary["outliers"]} & set(wild)) >= 6


def test_bounds(case):
    result = run(case("1e-3", "parameter.lower=-2.4", "parameter.upper=2.4"))
    assert result.converged
    assert 2.3 < np.abs(result.parameter.dat.data_ro).max() <= 2.4


@pytest.mark.mpi
def test_the_ranks_agree(case):
    alone, shared = (run(case("1e-3", comm=comm)).summary for comm in (fd.COMM_SELF, fd.COMM_WORLD))
    assert shared["status"] == "converged"
    assert abs(shared["newton_steps"] - alone["newton_steps"]) <= 1
    assert shared["relative_error"] == pytest.approx(alone["relative_error"], abs=0.01)
    assert max(shared["cells_per_rank"]) <= 1.25 * np.mean(shared["cells_per_rank"])
