"""The paper's arithmetic."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irgnm_hpc import InputError, Method, Misfit
from irgnm_hpc.method.audit import audit, in_words
from irgnm_hpc.method.bands import Band
from irgnm_hpc.method.beta import search_beta
from irgnm_hpc.method.constants import Constants
from irgnm_hpc.method.history import StepRecord
from irgnm_hpc.method.rules import rules_for
from irgnm_hpc.method.stopping import Progress
from irgnm_hpc.method.trust import TrustRegion, has_collapsed
from irgnm_hpc.problem.loss import Loss, TrimmedSquares


def test_the_default_constants_give_the_limits_worked_by_hand():
    constants = Constants(Method(), 3.5)
    assert constants.c4 == pytest.approx((0.3 - 2 * (0.05**2 + 1.05**2 / 3.5**2)) / 2)
    assert constants.c_eta3 == pytest.approx(0.2 / 2.4)
    assert constants.contraction == pytest.approx(0.81 / 0.99)
    assert not constants.broken()
    assert Constants(Method(), 3.5, c_s=1.5).margin == pytest.approx(0.3 - 1.5 * (1.5 * 0.0025 + 1.00375 / 12.25))


@given(
    tau=st.floats(0.5, 20),
    c_tc=st.floats(0.001, 0.9),
    low=st.floats(0.01, 0.8),
    c3=st.floats(0.01, 5),
    c_s=st.sampled_from([None, 1.0, 2.0, 8.0]),
)
def test_refused_constants_come_with_ones_that_work(tau, c_tc, low, c3, c_s):
    method = Method(mode="certified", tau=tau, c_tc=c_tc, theta_low=low, theta_up=low + 0.1, c3=c3)
    try:
        rules = rules_for(method, 100, 100.0, c_s)
    except InputError as error:
        cure = {key: float(value) for key, value in re.findall(r"method\.(\w+) = ([\d.e-]*\d)", str(error))}
        rules = rules_for(replace(method, **cure), 100, 100.0, c_s)
    assert rules.eta1_limit(None, 1) > 0
    assert rules.constants.contraction < 1


def test_few_data_get_a_wider_stop():
    assert rules_for(Method(), 1000, 1000.0).noise.stop_level == pytest.approx(1210)
    assert rules_for(Method(), 8, 8.0).noise.stop_level == pytest.approx(16)


@given(tau=st.floats(0.5, 5))
def test_the_last_band_lies_below_the_stop(tau):
    rules = rules_for(Method(tau=tau), 100, 100.0)
    band = rules.beta.band(Progress(1.0001 * rules.noise.stop_level, rules.noise, None, 0, None))
    assert 0 < band.low < band.high < rules.noise.stop_level


def tikhonov_filter(floor):
    values = np.logspace(6, -2, 40)

    def solve(beta):
        solve.calls += 1
        i, slope = np.sum(values / (1 + beta * values) ** 2), -2 * np.sum(values**2 / (1 + beta * values) ** 3)
        return SimpleNamespace(beta=beta, I2=floor + i, dI2_dbeta=slope)

    solve.calls = 0
    return solve


# Firedrake's kernels switch subnormal numbers off for the whole process.
@given(start=st.floats(-10, 5, allow_subnormal=False), target=st.floats(-2, 6, allow_subnormal=False))
def test_the_search_finds_the_band_from_either_side(start, target):
    solve, band = tikhonov_filter(0), Band(0.85 * 10**target, 10**target, 1.15 * 10**target)
    search = search_beta(solve, band, 10**start, 1e-14, 1e8)
    assert search.reached
    assert search.trial.I2 in band
    assert solve.calls <= 14


def test_the_search_knows_when_the_band_is_out_of_reach():
    below = search_beta(tikhonov_filter(50), Band(1, 2, 3), 1e-6, 1e-14, 1e30)
    assert not below.reached
    assert pytest.approx(50, rel=0.01) == below.trial.I2
    above = search_beta(tikhonov_filter(0), Band(1e8, 2e8, 3e8), 1e-6, 1e-14, 1e8)
    assert (above.reached, above.trial.beta) == (True, 1e-14)


def test_the_audit_names_the_steps_that_fail_and_what_was_not_checked():
    good = dict.fromkeys(StepRecord.__dataclass_fields__) | {"I2": 35, "I3": 100, "I4": 90, "eta1": -1, "eta3": 1}
    good |= {"back_offs": 0, "cone_ratio": 0.01}
    changes = [{}, {"eta1": -7}, {"eta1": 8, "cone_ratio": 0.3}, {"I2": 50}]
    steps = [StepRecord(**good | {"step": number} | change) for number, change in enumerate(changes, 1)]
    rules = rules_for(Method(mode="certified"), 4, 4.0)
    found = audit(steps, rules, 40.0, 0.5)
    failed = {name: entry["failed_steps"] for name, entry in found.items() if entry["held"] is False}
    assert failed == {"condition_A": [2, 3], "band": [4], "tangential_cone": [3]}
    assert [name for name, entry in found.items() if entry["held"] is None] == ["eta2", "eta4"]
    assert re.search("steps 2-3.*Not checked.*reached 0.3, against 0.05", " ".join(in_words(found, rules)))


@pytest.mark.parametrize("kind", ["l2", "huber", "l1", lambda r: r**4, "trimmed"])
def test_the_noise_level_is_the_mean_under_gaussian_noise(kind):
    noise = np.random.default_rng(0).standard_normal(400_000)
    measure = TrimmedSquares(len(noise)) if kind == "trimmed" else Loss(Misfit(kind))
    assert measure.value(noise) == pytest.approx(measure.noise_level(len(noise)), rel=0.02)


def test_the_triangle_constant_and_convexity_are_found_from_the_function():
    assert [Loss(Misfit(kind)).c_s for kind in ("huber", lambda r: r**4, lambda r: abs(r) ** 1.5)] == [2, 8, 1.414]
    with pytest.raises(InputError, match="convex"):
        Loss(Misfit(lambda r: r**2 / (1 + r**2)))


def after(I3, I2, I4, length=1.0):
    return SimpleNamespace(I3=I3, I2=I2, I4=I4, step_length=length, damped=False)


def test_the_trust_region_asks_for_more_while_steps_gain_as_predicted():
    region = TrustRegion.of(Method())
    assert region.target(1000, None) == pytest.approx(350)
    assert region.target(100, after(1000, 100, 100)) == pytest.approx(1)
    assert region.target(200, after(1000, 100, 200)) == pytest.approx(20)
    assert region.target(500, after(1000, 100, 500, 0.25)) == pytest.approx(250)


def test_the_trust_region_does_not_undo_a_step_that_held():
    assert TrustRegion.of(Method()).target(500, after(1000, 10, 500, 0.5)) == 10


def test_the_trust_region_keeps_clear_of_a_floor_that_no_beta_passes():
    region = TrustRegion.of(Method())
    assert region.target_above(800, 1000) == pytest.approx(870)
    assert region.target_above(995, 1000) is None


def test_the_trust_region_collapses_only_if_small_gains_are_small_beside_what_is_missing():
    creeping = (1000, 990), (990, 985)
    assert has_collapsed(100, *creeping) and not has_collapsed(950, *creeping)
    assert not has_collapsed(100, (1000, 900), (900, 899))


def test_a_stated_band_bounds_every_step():
    region = TrustRegion.of(Method(theta_low=0.5, theta_up=0.7))
    assert region.target(1000, None) == region.target(1000, after(1700, 1000, 1000)) == pytest.approx(600)


@pytest.mark.parametrize(
    ("stated", "began", "rule"),
    [
        ({}, {"stop": "discrepancy", "tau": None}, "discrepancy"),
        ({}, {"stop": None, "tau": 1.2}, "discrepancy"),
        ({"tau": 1.2}, {"stop": "evidence", "tau": 1.2}, "evidence"),
        ({"tau": 1.2}, {"stop": None, "tau": None}, "discrepancy"),
        ({"stop": "evidence"}, {"stop": None, "tau": 1.2}, "evidence"),
    ],
)
def test_a_resumed_run_keeps_its_stopping_rule_unless_another_is_stated(stated, began, rule):
    assert Method(**stated).going_on_from(began).stopping_rule == rule
