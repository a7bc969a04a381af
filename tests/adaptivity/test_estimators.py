"""Estimated against true errors. The truth is a closed form, or a solve on a much finer discretisation."""

import json
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from problems import conducts_more_when_hot, problem, scattered, solve, square, start_of, tilt, with_values

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.enrichment import Estimate
from irgnm_hpc.adaptivity.estimators import StateEstimator
from irgnm_hpc.adaptivity.refinement import refine_uniformly
from irgnm_hpc.cases.case import load_case
from irgnm_hpc.forward.equation import Equation
from irgnm_hpc.step.gauss_newton import TIGHT

ETA = {"I1": "eta1", "I2": "eta2", "I3": "eta3", "I4": "eta4", "dI2_dbeta": "eta_dI2"}
EXACT = Path(__file__).with_name("exact-source")  # I1, I2 and their slope for -lap u = q, from sine series
TILTED = irgnm.Parameter(start=tilt)


@pytest.mark.parametrize("cells", [8, 16, 32])
def test_effectivity_against_the_closed_form(cells):
    posed = load_case(EXACT / "case.toml", [f"mesh.square={cells}"], comm=MPI.COMM_WORLD).problem
    checked = 0
    for exact in json.loads((EXACT / "exact.json").read_text())["steps"]:
        found, exact["I4"] = irgnm.estimate(posed, exact["beta"]), exact["I2"]
        for name in ["I1", "I2", "I4", "dI2_dbeta"][: 3 if cells == 8 else 4]:
            if abs(error := exact[name] - found[name]) > 3e-4 * abs(exact[name]):
                assert 0.5 <= found[ETA[name]] / error <= 2, (name, exact["beta"])
                checked += 1
    assert checked >= 15


def finer_values(posed, beta, refinements):
    """I1 to I4 with two degrees more, on a refined mesh."""
    finer = replace(
        posed,
        mesh=refine_uniformly(posed.mesh, refinements),
        model=replace(posed.model, degree=posed.model.degree + 1),
        parameter=replace(posed.parameter, degree=1 if posed.parameter.bounded else 2),
    )
    start = start_of(finer)
    step = start.step(beta, TIGHT)
    return {"I1": step.I1, "I2": step.I2, "I3": start.I3, "I4": start.after(step).I3}


def difference_imaging():
    posed = problem(square(8), parameter=irgnm.Parameter(prior=lambda x: 0.3 * x[1], start=tilt))
    return with_values(posed, posed.data.values, reference=irgnm.predict(posed, posed.parameter.prior, refinements=2))


CASES = {
    "diffusion": lambda: problem(square(8), parameter=TILTED),
    "nonlinear in u": lambda: problem(square(8), irgnm.Model(conducts_more_when_hot), parameter=TILTED),
    "nonlinear observation": lambda: problem(square(8), transform=fd.ln, sigma=1e-2, parameter=TILTED),
    "curved boundary values": lambda: problem(
        square(8), dirichlet={"all": lambda x: fd.sin(5 * x[0])}, parameter=TILTED
    ),
    "difference imaging": difference_imaging,
    "3D": lambda: problem(fd.UnitCubeMesh(3, 3, 3), sensors=irgnm.Points(scattered(20, 3)), parameter=TILTED),
}


@pytest.mark.parametrize("name", CASES)
def test_effectivity_against_a_much_finer_solve(name):
    posed, beta = CASES[name](), 1e-3
    found, exact = irgnm.estimate(posed, beta), finer_values(posed, beta, 2 if name != "3D" else 1)
    ratios = {key: found[ETA[key]] / (value - found[key]) for key, value in exact.items()}
    assert all(0.5 <= ratio <= 2 for ratio in ratios.values()), ratios


def gaps(posed, beta=1e-3):
    """Each sum of weighted residuals, relative to the change that the enriched solve makes."""
    start = start_of(posed)
    error = start.step_estimator(step := start.step(beta, TIGHT), TIGHT)
    names = {"I1": error.eta1, "I2": error.eta2, "dI2_dbeta": error.eta_dI2}
    for estimate in names.values():
        assert estimate.cells.sum() == pytest.approx(estimate.value)
    return [abs(eta.value / (getattr(error.enriched, key) - getattr(step, key)) - 1) for key, eta in names.items()]


def test_the_interpolation_of_a_curved_prior_is_estimated_too():
    """Here it cancels the other errors in I1 to 4% of the cells' terms, so no ratio can be asked of eta1."""
    posed = problem(square(8), parameter=irgnm.Parameter(prior=lambda x: fd.sin(6 * x[0]), start=tilt))
    assert max(gaps(posed)) < 0.001
    found, exact = irgnm.estimate(posed, 1e-3), finer_values(posed, 1e-3, 2)
    assert all(0.5 <= found[ETA[key]] / (exact[key] - found[key]) <= 2 for key in ("I2", "I3", "I4"))


def test_the_second_order_terms_of_the_pde_are_needed(monkeypatch):
    posed = CASES["nonlinear in u"]()
    assert max(gaps(posed)) < 0.001
    monkeypatch.setattr(Equation, "second_order", lambda self, q, u, *directions: 0 * u)
    assert max(gaps(posed)) > 0.01


def test_the_second_derivative_of_the_observation_is_needed(monkeypatch):
    posed = CASES["nonlinear observation"]()
    assert max(gaps(posed)) < 0.001
    monkeypatch.setattr(StateEstimator, "reading_curvature", 0.0)
    assert max(gaps(posed)) > 0.01


def test_eta3_holds_at_the_end_of_a_tight_fit():
    posed = problem(square(6), sigma=5e-5)
    result = solve(posed)
    exact = np.sum(((irgnm.predict(posed, result.parameter, refinements=1, degree=4) - posed.data.values) / 5e-5) ** 2)
    assert result.converged
    assert 0.5 <= result.summary["eta3"] / (exact - result.summary["I3"]) <= 2


def small_regions():
    """An 8 x 8 mesh in which 16 of the squares are tagged."""
    mesh = square(8)
    x, cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
    centres = [(i / 4 + 3 / 16 - (i > 1) / 8, j / 4 + 3 / 16 - (j > 1) / 8) for i in range(4) for j in range(4)]
    centre = fd.Constant([0.0, 0.0])
    inside = fd.conditional(fd.max_value(abs(x[0] - centre[0]), abs(x[1] - centre[1])) < 1 / 16, 1, 0)
    marks = [centre.assign(each) and fd.Function(cells).interpolate(inside) for each in centres]
    return fd.RelabeledMesh(mesh, marks, list(range(11, 27))), irgnm.Means(range(11, 27))


@pytest.mark.parametrize(
    "kind",
    [
        {"penalty": irgnm.Penalty("tv", smoothing=0.02)},
        {"penalty": irgnm.Penalty("l1", smoothing=0.02)},
        {"misfit": irgnm.Misfit("huber")},
        {"misfit": irgnm.Misfit("l1")},
        {"parameter": irgnm.Parameter(lower=-0.05, upper=0.4)},
    ],
    ids=["tv", "l1 penalty", "huber", "l1 misfit", "bounds"],
)
def test_eta1_of_a_convex_step(kind):
    mesh, sensors = small_regions()
    posed, beta = problem(mesh, sensors=sensors, **kind), 3e-3
    start = start_of(posed)
    step = start.step(beta)
    ratio = start.step_estimator(step).eta1.value / (finer_values(posed, beta, 2)["I1"] - step.I1)
    assert 0.5 <= ratio <= 2


def test_a_sum_that_cancels_by_luck_does_not_pass_for_small():
    estimate = Estimate.of("eta3", np.array([30.0, -40.0, 10.0]), MPI.COMM_SELF)
    assert estimate.value == 0
    assert estimate.size > 50


@pytest.mark.mpi
@pytest.mark.parametrize("settings", [{"parameter": TILTED, "transform": fd.ln}], ids=["nonlinear"])
def test_estimates_do_not_depend_on_the_ranks(settings):
    model = irgnm.Model(conducts_more_when_hot)
    alone, shared = (
        irgnm.estimate(problem(square(6, comm), model, **settings), 1e-3) for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    assert shared == pytest.approx(alone, rel=1e-5)


def test_a_cheap_estimate_that_fails_costs_the_full_one_no_solve():
    posed, found = problem(square(4)), []
    for estimate in (
        lambda start, step: start.step_estimator(step).eta1,
        lambda start, step: start.eta1_within(step, 0.0),
    ):
        start = start_of(posed)
        found.append((estimate(start, start.step(1e-3)).value, start.level.context.ledger._solves["enriched"]))
    assert found[1] == pytest.approx(found[0], rel=1e-9)
