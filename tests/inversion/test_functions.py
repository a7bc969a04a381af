"""Whole inversions for series and laws, against closed forms."""

import runpy
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from scipy.integrate import cumulative_trapezoid

import irgnm_hpc as irgnm

TIMES, DEPTHS = np.linspace(0.02, 1, 50), np.array([0.1, 0.3])
CASE = """
[model]
file = "model.py"
[parameters.surface]
kind = "series"
truth = "sin(3 * t)^2"
[boundary]
dirichlet = { 1 = "q.surface", 2 = 0 }
[time]
initial = 0
[mesh]
interval = [0, 1]
[data]
file = "data.csv"
sigma = 0.005
[output]
samples = 2
"""
MODEL = "from firedrake import *\ndef residual(q, u, v, u_t):\n    return (u_t * v + inner(grad(u), grad(v))) * dx\n"


def noisy(exact, sigma):
    return exact + sigma * np.random.default_rng(1).standard_normal(np.shape(exact))


def below(surface):
    """u_t = u_xx for u(0) = surface(t) and u(1) = 0, by sines and Duhamel's integral. By time and depth."""
    clock, waves = np.linspace(0, 1, 2001), np.pi * np.arange(1, 200)
    lags, decay = [0 * waves], np.exp(-(waves**2) * clock[1])
    for slope in np.diff(surface(clock)) / clock[1]:
        lags.append(decay * lags[-1] + slope * (1 - decay) / waves**2)
    u = np.outer(surface(clock), 1 - DEPTHS) - 2 / waves * np.array(lags) @ np.sin(np.outer(waves, DEPTHS))
    return u[np.round(TIMES * 2000).astype(int)]


def test_a_boundary_series_is_stored_resumed_sampled_and_drawn(tmp_path, command):
    def truth(t):
        return np.sin(3 * t) ** 2

    rows = np.c_[TIMES.repeat(2), np.tile(DEPTHS, 50), noisy(below(truth), 0.005).ravel()]
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="t,x,value", comments="")
    (tmp_path / "model.py").write_text(MODEL)
    (case := tmp_path / "case.toml").write_text(CASE)
    out, times = tmp_path / "out", np.linspace(0, 0.95, 40)
    first = irgnm.solve_case(case, out=out, overrides=["method.max_steps=2", "output.report=false"], progress=False)
    assert first.status == "step_limit"
    resumed = command("solve", case, "--out", out, "--resume", ranks=2)
    assert resumed.returncode == 0, resumed.stderr
    result = irgnm.load(out)
    errors, std = result.sample(times, "surface") - truth(times), result.sample(times, "surface.std")
    assert np.abs(errors).max() < 0.02
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.85
    assert np.median(std) < 0.005
    assert result.summary["relative_error"] < 0.02
    assert np.isnan(result.sample([1.5], "surface")).all()
    assert (out / "report-figures/functions.png").exists()
    assert "could not be" not in (out / "report.html").read_text()

    (tmp_path / "times.csv").write_text("t\n0.25\n0.5\n")
    header, _, row = command("sample", out, tmp_path / "times.csv", "--posterior").stdout.split()
    assert header == "t,surface,surface.std,surface.sample_0,surface.sample_1"
    assert float(row.split(",")[1]) == result.parameters["surface"](0.5)


def law_problem(conductivity, sigma, **settings):
    """(k(u) u')' = -8 x^2 with u(0) = u'(1) = 0. Kirchhoff's transform makes that linear."""
    x, u = np.linspace(0.02, 1, 60), np.linspace(0, 5, 20001)
    exact = np.interp(8 * (x / 3 - x**4 / 12), cumulative_trapezoid(conductivity(u), u, initial=0), u)
    mesh = fd.IntervalMesh(8, 1)
    position = fd.SpatialCoordinate(mesh)[0]  # of the coarse mesh, which a model may use

    def residual(q, u, v):
        return (exp(q(u)) * inner(grad(u), grad(v)) - 8 * position**2 * v) * dx

    data = irgnm.Data(irgnm.Points(x[:, None]), noisy(exact, sigma), sigma)
    parameter = irgnm.Parameter(kind="law", **settings)
    return irgnm.Problem(mesh, irgnm.Model(residual), data, dirichlet={1: 0}, parameter=parameter), exact.max()


def bump(u):
    return 0.7 * np.exp(-(((u - 0.7) / 0.2) ** 2))


@pytest.mark.parametrize("kkt", ["auto", "direct"])
def test_a_stationary_law_gets_knots_where_the_data_see_it(kkt):
    problem, highest = law_problem(lambda u: np.exp(bump(u)), 2e-4, range=[0, 40])
    result = irgnm.solve(problem, solver=irgnm.Solver(kkt=kkt), progress=False)
    assert result.converged, result.message
    entry, u = result.summary["functions"]["parameter"], np.linspace(0.1, 1.5, 50)
    assert entry["seen"] == pytest.approx([0, highest], abs=0.02)
    knots = np.array(entry["knots"])
    assert np.count_nonzero(knots < 2) > 10 > np.count_nonzero((knots > 2) & (knots < 8))
    errors, std = result.sample(u) - bump(u), result.sample(u, "std")
    assert np.abs(errors).max() < 0.02
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.85
    assert result.sample([5], "std") > 100 * np.median(std)
    again = irgnm.predict(problem, result.parameter, refinements=3)
    assert np.std((again - problem.data.values) / problem.data.sigma) < 1.15


def test_bounds_hold_between_the_knots_and_a_short_range_is_named():
    problem, _ = law_problem(lambda u: np.exp(bump(u)), 2e-3, range=[0, 1.4], lower=0.0, upper=0.68)
    result = irgnm.solve(problem, progress=False)
    assert result.converged, result.message
    values = result.sample(np.linspace(0, 1.4, 2000))
    assert 0 <= values.min() < 0.02 and 0.6 < values.max() <= 0.68
    assert any("parameter.range" in warning for warning in result.summary["warnings"])


def test_total_variation_keeps_a_jump_in_a_law():
    problem, _ = law_problem(lambda u: np.where(u < 0.8, 1, np.e), 1e-3, range=[0, 2], penalty=irgnm.Penalty("tv"))
    result = irgnm.solve(problem, progress=False)
    assert result.converged, result.message
    assert result.sample([0.3, 0.72, 0.88, 1.1]) == pytest.approx([0, 0, 1, 1], abs=0.08)
    assert result.summary["functions"]["parameter"]["std"] is None


def test_a_constant_on_the_boundary_gets_the_bar_of_least_squares():
    """u = a exp(-x) - b x + 1 solves u'' - u = b x - 1, and the sensor at x = 0 reads a itself."""
    x = np.linspace(0, 1, 12)
    design = np.c_[np.exp(-x), -x]
    values = noisy(design @ [2, 0.5] + 1, 0.01)

    def residual(q, u, v):
        position = fd.SpatialCoordinate(u.function_space().mesh())[0]
        return (inner(grad(u), grad(v)) + (u + q.b * position - 1) * v) * dx + (q.a / np.e + q.b) * v * ds(2)

    problem = irgnm.Problem(
        fd.IntervalMesh(4, 1), irgnm.Model(residual), irgnm.Data(irgnm.Points(x[:, None]), values, 0.01),
        dirichlet={1: lambda x, q: q.a + 1}, parameters=dict.fromkeys("ab", irgnm.Parameter(kind="constant")),
    )  # fmt: skip
    found = irgnm.solve(problem, progress=False).summary["constants"]
    best, std = np.linalg.lstsq(design, values - 1)[0], 0.01 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert [found[name]["value"] for name in "ab"] == pytest.approx(best, abs=0.25 * std.min())
    assert [found[name]["std"] for name in "ab"] == pytest.approx(std, rel=0.02)


def test_simulated_readings_follow_a_true_series():
    data = irgnm.Data(irgnm.Points(np.tile(DEPTHS, 50)[:, None]), np.zeros(100), 1e-3, times=TIMES.repeat(2))
    problem = irgnm.Problem(
        fd.IntervalMesh(8, 1), irgnm.Model(lambda q, u, v, u_t: (u_t * v + inner(grad(u), grad(v))) * dx), data,
        dirichlet={1: lambda x, q: q, 2: 0}, initial=0, parameter=irgnm.Parameter(kind="series"), truth=lambda t: t**2,
    )  # fmt: skip
    assert np.std(irgnm.simulate(problem) - below(np.square).ravel()) == pytest.approx(1e-3, rel=0.2)


def test_a_band_allows_for_a_field_that_can_stand_in_for_the_laws_level():
    lone, _ = law_problem(lambda u: np.exp(0.3 + 0.2 * u), 1e-3, range=[0, 2])
    model = irgnm.Model(lambda q, u, v: lone.model.residual(lambda own: q.f + q.k(own), u, v))
    parameters = {"f": irgnm.Parameter(), "k": lone.parameter}
    result = irgnm.solve(irgnm.Problem(lone.mesh, model, lone.data, dirichlet={1: 0}, parameters=parameters))
    assert result.converged, result.message
    assert result.sample([0.3, 0.8], "k.std").min() > 1


def test_the_insulations_starter_finds_the_law_of_its_finite_volumes(tmp_path):
    folder, u = Path(__file__).parents[2] / "drivers" / "insulation", np.linspace(320, 760, 45)
    result = irgnm.solve_case(folder / "case.toml", overrides=["output.report=false"], out=tmp_path / "run")
    assert result.converged, result.message
    errors = result.sample(u, "k") - runpy.run_path(str(folder / "simulate.py"))["true_law"](u)
    assert np.abs(errors).max() < 0.03
    assert np.mean(np.abs(errors) < 1.96 * result.sample(u, "k.std")) > 0.85
