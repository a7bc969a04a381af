"""Each way out of a collapsed trust region, on a problem where it leads to an answer that holds up."""

import firedrake as fd
import pytest
from judge import Judge, conduction

import irgnm_hpc as irgnm
from drivers.verdicts.trial import draw, run
from irgnm_hpc.inversion import descent
from irgnm_hpc.iterates import priors

WALLS = {"all": 0.0}


def test_the_prior_is_shifted_where_steps_jam_at_the_edge_of_the_solvable_region(monkeypatch):
    def residual(q, u, v):
        return conduction(0.0, u, v, thickness=fd.sqrt(1 + q))

    monkeypatch.setattr(priors, "_is_far", lambda *_: False)  # or the start would have shifted it
    judge = Judge(residual, WALLS, truth=-0.8, sigma=0.02, cells=16)
    result = judge.confirms(judge.problem(parameter=irgnm.Parameter(start=0.0)))
    assert result.summary["prior_shift"] == pytest.approx(-0.8, abs=0.02)
    assert any("led nowhere" in warning for warning in result.summary["warnings"])


def test_damped_steps_lead_on_where_no_part_of_a_gauss_newton_step_pays(monkeypatch):
    monkeypatch.setattr(descent.AlongStep, "pays", lambda *_: False)
    steps = Judge(conduction, WALLS, cells=24).confirms(stop="discrepancy").summary["steps"]
    assert len(steps) > 1 and all(step["damped"] for step in steps)
    assert all(step["I2"] == pytest.approx(0.35 * step["I3"], rel=0.2) for step in steps[:2])


def test_a_conductivity_that_steps_would_make_negative_is_held_positive():
    outcome = run(draw(297), 300, "discrepancy")
    assert outcome.verdict == "true"
    assert any("held above" in warning for warning in outcome.summary["warnings"])
