"""Runs that stop by the evidence, with the noise level known, misstated or unknown."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks, conduction
from problems import bump, problem, scattered, solve, square, true_misfit, with_values

import irgnm_hpc as irgnm
from drivers.noise import trials
from irgnm_hpc.method import stopping

SIGMA = 3e-3


def noisy(count=300, comm=fd.COMM_WORLD, **settings):
    return problem(square(4, comm), sensors=irgnm.Points(scattered(count)), sigma=SIGMA, **settings)


def without_sigma(posed, values=None):
    return replace(posed, data=irgnm.Data(posed.data.sensors, posed.data.values if values is None else values))


def said(result, words):
    return any(words in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("name", ["few", "some", "dense"])
def test_the_error_is_near_the_least_that_any_beta_gives(reference_data, name):
    folder = reference_data / "noise"
    facts = json.loads((folder / "facts.json").read_text())[name]
    for noise, factor, allowed in (("known", 1, 1.15), ("estimate", 5, 1.2)):
        changes = [f"data.file={folder / name}.csv", f"data.sigma={factor * facts['sigma']}", f"data.noise={noise}"]
        result = irgnm.solve_case(folder / "case.toml", overrides=changes, progress=False)
        assert result.converged and result.summary["relative_error"] <= allowed * facts["best"]
        assert name == "few" or factor * result.summary["noise_factor"] == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_the_evidence_beats_the_discrepancy_principle_on_many_readings():
    found = trials.errors(0, 1000)
    assert found["ratios"]["discrepancy"] > 1.3
    assert max(found["ratios"]["evidence"], found["ratios"]["no sigma"]) < 1.15
    assert found["level"] == pytest.approx(1, abs=0.1) and found["true misfit"] < 1.05


@also_on_ranks
def test_an_unknown_level_is_found_whatever_the_weights_scale_and_across_a_resumption(shared_tmp_path, ranks):
    posed, stored = noisy(), {"out": shared_tmp_path, "report": False, "resume": True}
    assert solve(without_sigma(posed), method=irgnm.Method(max_steps=2), **stored).status == "step_limit"
    resumed = solve(without_sigma(posed), **stored)
    scaled = solve(with_values(posed, posed.data.values, sigma=1e-9, noise="estimate"))
    for result, unit in ((resumed, 1.0), (scaled, 1e-9)):
        low, high = result.summary["noise_interval"]
        assert result.converged and low < SIGMA / unit < high
        assert result.summary["noise_factor"] * unit == pytest.approx(SIGMA, rel=0.1)
        assert true_misfit(posed, result.parameter) <= 1.15 and not result.summary["warnings"]
    assert resumed.sample(scattered(50)) == pytest.approx(scaled.sample(scattered(50)), abs=0.03)
    with pytest.raises(irgnm.InputError, match="data.noise"):
        solve(with_values(posed, posed.data.values, sigma=1.0), **stored)


def test_the_error_of_a_coarse_mesh_does_not_pass_for_noise():
    posed = without_sigma(problem(square(2), sensors=irgnm.Points(scattered(200)), sigma=2e-4))
    assert solve(posed).summary["noise_factor"] == pytest.approx(2e-4, rel=0.2)
    assert solve(posed, refinement=irgnm.Refinement(strategy="none")).status == "mesh_limit"


@pytest.mark.parametrize(
    "settings",
    [{"penalty": irgnm.Penalty(["tv", "l1"])}, {"misfit": irgnm.Misfit("huber")}, {"misfit": irgnm.Misfit("l1")}],
    ids=["tv and l1", "huber", "l1 misfit"],
)
@pytest.mark.long
def test_the_level_is_found_for_other_penalties_and_misfits(settings):
    posed = noisy(**settings)
    wild = {5, 100, 250} if "misfit" in settings else set()
    result = solve(without_sigma(posed, posed.data.values + 0.2 * np.isin(np.arange(300), list(wild))))
    assert result.converged and result.summary["noise_factor"] == pytest.approx(SIGMA, rel=0.15)
    assert {entry["reading"] for entry in result.summary["outliers"]} == wild


@pytest.mark.parametrize(("tau", "factor"), [(None, 1), (None, 3), (1.1, 3)])
def test_a_stated_sigma_that_disagrees_with_the_data_is_named(tau, factor):
    posed = noisy()
    result = solve(with_values(posed, posed.data.values, sigma=factor * SIGMA), method=irgnm.Method(tau=tau))
    assert result.converged and result.summary["noise_factor"] == 1
    assert result.summary["stop"] == ("evidence" if tau is None else "discrepancy")
    assert said(result, "disagrees with the data") == (factor != 1)


def test_a_pattern_in_the_residuals_is_called_model_error():
    """Sensors stand in pairs, and half of the variance of their errors is shared within a pair."""
    posed = noisy()
    places = np.repeat(scattered(300), 2, axis=0) + 1e-4 * np.tile([[0], [1]], (300, 1))
    plan = replace(posed, data=irgnm.Data(irgnm.Points(places), np.zeros(600), SIGMA))
    shared_errors = np.repeat(np.random.default_rng(1).standard_normal(300), 2)
    values = irgnm.predict(plan, bump, refinements=3) + 0.1 * (
        shared_errors + np.random.default_rng(2).normal(size=600)
    )
    result = solve(without_sigma(plan, values))
    assert result.converged and said(result, "an error of the model")
    assert 200 < result.summary["effective_readings"] < 450


def test_signal_that_few_readings_leave_unfitted_is_not_called_model_error():
    grid = np.array([(i, j) for i in range(1, 10) for j in range(1, 10)]) / 10
    result = solve(problem(square(8), sensors=irgnm.Points(grid), sigma=3e-4))
    assert result.converged and not said(result, "an error of the model")


def test_no_stopping_rule_can_accept_more_than_noise_explains(monkeypatch):
    monkeypatch.setattr(stopping.DiscrepancyPrinciple, "is_met", lambda self, progress: True)
    result = solve(noisy(30), method=irgnm.Method(tau=1.1))
    assert result.converged and result.summary["misfit_over_noise"] <= 1.1


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("sigma is missing", lambda data: irgnm.Data(data.sensors, data.values, noise="known")),
        ("data.noise must be one of", lambda data: replace(data, noise="guess")),
        ("data.delta", lambda data: replace(data, noise="estimate", delta=3.0)),
        ("covers no other rule", lambda data: irgnm.Method(mode="certified", stop="evidence")),
        ("method.stop must be one of", lambda data: irgnm.Method(stop="never")),
        ("a number for each of the 2", lambda data: irgnm.Penalty(["tv", "l1"], weights=[1])),
        ("penalty.weights must be positive", lambda data: irgnm.Penalty(["tv", "l1"], weights=[1, 0])),
        ("at least one penalty", lambda data: irgnm.Penalty([])),
        ("fewer than 10 readings", lambda data: solve(irgnm.Problem(square(2), irgnm.Model(conduction), data))),
    ],
)
def test_settings_that_contradict_each_other_are_refused(cause, make):
    with pytest.raises(irgnm.InputError, match=cause):
        make(irgnm.Data(irgnm.Points(scattered(5)), np.ones(5)))


@pytest.mark.long
def test_error_bars_cover_truths_from_the_prior():
    assert 0.85 <= np.mean([trials.coverage(seed, "no sigma") for seed in range(3)]) <= 0.99


@pytest.mark.parametrize(("name", "least"), [("1", 0.85), ("6", 0.55)])
@pytest.mark.long
def test_a_measured_target_is_found_without_a_noise_level(reference_data, name, least):
    driver = runpy.run_path(str(Path(__file__).parents[2] / "drivers" / "challenge" / "score.py"))
    result, score = driver["solved"](reference_data / "challenge", name)
    assert result.converged and score >= least
    assert said(result, "an error of the model")
