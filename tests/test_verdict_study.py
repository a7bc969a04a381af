"""The study in drivers/verdicts: cheap seeds pass, and its judge is right and catches wrong answers."""

from collections import Counter
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest

from drivers.verdicts import __main__ as program
from drivers.verdicts.case import Excitation
from drivers.verdicts.constants import trial as constants_trial
from drivers.verdicts.constants.study import Study
from drivers.verdicts.judge import Judge
from drivers.verdicts.meshes import Feature, graded_ticks
from drivers.verdicts.trial import HOLDS_UP, Outcome, draw

CHEAP_SEED = 0
drawn = cache(draw)


@pytest.mark.long
def test_a_cheap_seed_passes(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["verdicts"])
    assert program.main(["--seeds", str(CHEAP_SEED)]) == 0
    _, line, tally = capsys.readouterr().out.splitlines()
    assert line.split()[:3] == [str(CHEAP_SEED), "true", "converged"]
    assert "1 converged and hold up" in tally


def test_the_judge_accepts_the_truth_and_catches_an_answer_without_its_anomalies():
    trial = drawn(CHEAP_SEED)
    assert trial.true_misfit(trial.case.truth) == pytest.approx(1)
    mesh = trial.case.mesh.build(trial.case.box, [])
    wrong = fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(trial.case.background(fd.SpatialCoordinate(mesh)))
    misfit = trial.true_misfit(wrong)
    assert misfit > 2 * HOLDS_UP
    assert misfit == pytest.approx(trial.true_misfit(trial.case.background), rel=1e-6)
    assert Outcome("converged", "", 0, {}, wrong, misfit).verdict == "FALSE"


def test_the_judge_gives_the_exact_state_of_two_layers():
    case = drawn(CHEAP_SEED).case
    left, length, interface = case.box.origin[0], case.box.extent[0], 0.37
    layers = replace(
        case,
        known=lambda x: fd.conditional(x[0] < left + interface * length, 1, 4),
        excitations=[Excitation(lambda _: fd.Constant(0), lambda _: fd.Constant(0), {1: 0.0, 2: 1.0})],
        features=[Feature(0, interface, 1, jump=True)],
    )
    resistance = np.array([0, interface, interface + (1 - interface) / 4])
    exact = np.interp((case.sensors[:, 0] - left) / length, [0, interface, 1], resistance / resistance[-1])
    assert Judge(layers, 0.3).readings(lambda _: fd.Constant(0))[0] == pytest.approx(exact, abs=1e-7)


def test_the_judges_mesh_is_fine_at_a_narrow_feature_only():
    ticks = graded_ticks([Feature(0, 0.6, 0.002, reach=0.01)], largest=0.05, fineness=1)
    sizes = np.diff(ticks)
    assert sizes[abs(ticks[1:] - 0.6) < 0.008].max() <= 0.002
    assert sizes.max() <= 0.05 and len(sizes) < 50


@pytest.mark.parametrize("status", ["cannot_fit", "forward_failed", "refused"])
def test_giving_up_on_data_that_fit_is_false(status):
    assert Outcome(status, "", 0, {}).verdict == "FALSE"


def test_the_study_allows_five_stops_in_a_hundred_and_no_false_verdict():
    assert Outcome("mesh_limit", "", 0, {}).verdict == "stopped"
    assert program.passes(Counter(true=95, stopped=5))
    assert not program.passes(Counter(true=94, stopped=6))
    assert not program.passes(Counter(true=99, FALSE=1))


def test_seeds_are_lists_and_ranges():
    assert program.seeds("3,17,20:23") == [3, 17, 20, 21, 22]
    with pytest.raises(SystemExit):
        program.main(["--seeds", "5:5"])


@pytest.mark.parametrize("seed", [1, 17, 19, 20, 23])
def test_each_model_of_constants_has_the_bars_of_least_squares_under_white_noise(seed):
    study = Study()
    assert study.try_seed(seed, 90, False)[0] == "true" and study.counts["white noise"] == 1
    assert study.ratios == pytest.approx(np.ones(len(study.ratios)), abs=0.05) and study.covered["white noise"]


def test_the_judge_of_constants_catches_wrong_answers_and_counts_claims():
    trial, study = constants_trial.draw(20), Study()
    right = {"value": trial.setting.truth["D"], "determined": True, "interval": [0, 1], "std": 1.0}

    def summary(**changes):
        return {"status": "converged", "tau": 1.1, "constants": {"D": right | changes}}

    assert trial.verdict(summary()) == "true"
    assert trial.verdict(summary(value=1.1 * right["value"])) == trial.verdict(summary(determined=False)) == "FALSE"
    assert trial.verdict(summary() | {"status": "cannot_fit"}) == "FALSE"
    suspect = {"name": f"({trial.setting.sensors[2, 0]:.10g}, 0)"}
    study.count(trial, claiming := summary(interval=[1, 2]) | {"suspects": [suspect]})
    assert trial.named(claiming) == [2] and study.counts["claims"] == 1 and study.coverage == 0 and not study.passes


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param("1004", id="one constant alone would run off to make up for another"),
        pytest.param("1050", id="a negative diffusivity fits on the first mesh"),
        pytest.param("1160", id="one of a swapped pair hides the other"),
        pytest.param("3035", id="a bias passes for correlated noise"),
    ],
)
def test_problems_with_constants_that_invite_a_false_verdict(seed, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["verdicts"])
    program.main(["--kind", "constants", "--seeds", seed, "--wall-time", "60"])
    assert capsys.readouterr().out.splitlines()[1].split()[:3] == [seed, "true", "converged"]
