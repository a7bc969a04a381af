"""Correlated noise, wrong models and bad sensors. The judges are closed forms and dense algebra."""

from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from judge import also_on_ranks
from problems import bump, problem, solve, square
from scipy.ndimage import gaussian_filter

import irgnm_hpc as irgnm
from irgnm_hpc.inference.suspects import find_suspects
from irgnm_hpc.inversion import run
from irgnm_hpc.models import source

RNG, TRUTH, SIGMA = np.random.default_rng, np.log(0.05), 0.01


def column(x, t, logarithm):
    """0 at first, 1 at x = 0 from then on, and no flux at x = 1."""
    width, n = 2 * np.sqrt(np.exp(logarithm) * t), np.arange(20)[:, None]
    return np.sum(
        (-1.0) ** n * (scipy.special.erfc((2 * n + x) / width) + scipy.special.erfc((2 * n + 2 - x) / width)), 0
    )


def logged(sensors, count):
    return np.repeat(np.linspace(0.1, 0.6, sensors), count), np.tile(np.linspace(0.1, 4, count), sensors)


def warmed(x, t, values, sigma=None, **more):
    def heat(q, u, v, u_t):
        return (u_t * v + fd.exp(q.D) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx

    data = irgnm.Data(irgnm.Points(np.column_stack([x, 0 * x])), values, sigma, times=t, **more)
    unknown = {"D": irgnm.Parameter(kind="constant", prior=np.log(0.08))}
    return irgnm.Problem(
        fd.RectangleMesh(8, 1, 1, 0.125), irgnm.Model(heat), data, dirichlet={1: 1}, initial=0, parameters=unknown
    )


def said(result, words):
    return any(words in warning for warning in result.summary["warnings"])


@pytest.fixture(scope="module")
def wandering():
    """Three loggers whose zeros wander, their covariance, and the exact bar of generalised least squares."""
    x, t = logged(3, 200)
    own = SIGMA**2 * (np.eye(200) + np.exp(-abs(np.subtract.outer(t[:200], t[:200])) / 0.4)) / 2
    covariance = scipy.linalg.block_diag(own, own, own)
    values = column(x, t, TRUTH) + (root := np.linalg.cholesky(covariance)) @ RNG(0).standard_normal(600)
    exact = scipy.optimize.least_squares(lambda D: np.linalg.solve(root, column(x, t, D[0]) - values), [TRUTH])
    return (x, t, values), covariance, exact.x[0], 1 / np.linalg.norm(exact.jac)


@also_on_ranks
def test_a_wandering_zero_widens_the_bar_and_that_survives_a_resumption(wandering, shared_tmp_path, ranks):
    readings, _, _, bar = wandering
    stored = {"out": shared_tmp_path, "resume": True}
    short = irgnm.Method(max_steps=solve(warmed(*readings)).summary["newton_steps"] - 1)
    assert solve(warmed(*readings), method=short, report=False, **stored).history.noise
    result = solve(warmed(*readings), **stored)
    found, correlation = result.summary["constants"]["D"], result.summary["noise_correlation"]
    assert result.converged and said(result, "model") and not result.summary["suspects"]
    assert 0.6 * bar < found["std"] < 1.7 * bar and abs(found["value"] - TRUTH) < 3 * found["std"]
    assert "length" not in correlation and 0.15 < correlation["time"] < 1.2
    assert "errors are correlated" in (shared_tmp_path / "report.html").read_text()


@pytest.mark.parametrize("stated", ["covariance", "correlation", "correlation without sigma"])
def test_stated_errors_give_generalised_least_squares(wandering, stated):
    readings, covariance, best, bar = wandering
    more = {"covariance": covariance} if stated == "covariance" else {"correlation": {"time": 0.4, "white": 0.5}}
    result = solve(warmed(*readings, SIGMA if stated == "correlation" else None, **more))
    found = result.summary["constants"]["D"]
    assert result.converged and not result.summary["warnings"]
    assert found["std"] == pytest.approx(bar, rel=0.03 if stated == "covariance" else 0.15)
    assert found["value"] == pytest.approx(best, abs=0.4 * bar)


def test_without_a_correlation_the_bar_is_that_of_least_squares_and_the_pattern_is_named(wandering):
    (x, t, values), *_ = wandering
    plain = scipy.optimize.least_squares(lambda D: (column(x, t, D[0]) - values) / SIGMA, [TRUTH])
    result = solve(warmed(x, t, values, SIGMA, correlation="none"))
    assert result.summary["constants"]["D"]["std"] == pytest.approx(1 / np.linalg.norm(plain.jac), rel=0.03)
    assert result.summary["noise_correlation"] is None and said(result, "error of the model")


def test_no_correlation_explains_away_a_sigma_that_is_too_small(wandering):
    assert solve(warmed(*wandering[0], SIGMA / 1.6)).status == "cannot_fit"


def test_a_wrong_model_shows_in_twenty_readings_and_the_bar_holds_the_plain_fit():
    x, t = logged(1, 20)
    values = column(x, t, TRUTH) * np.exp(-0.03 * t) + 0.002 * RNG(0).standard_normal(20)
    plain = scipy.optimize.least_squares(lambda D: column(x, t, D[0]) - values, [TRUTH])
    result = solve(warmed(x, t, values))
    low, high = result.summary["constants"]["D"]["interval"]
    assert said(result, "model") and low < plain.x[0] < high
    left = column(x, t, result.summary["constants"]["D"]["value"]) - values
    assert result.summary["unexplained"]["rms"] == pytest.approx(np.sqrt(np.mean(left**2)), rel=0.05)


def test_a_fit_that_explains_little_keeps_its_status_but_is_not_green(tmp_path):
    x, t = logged(3, 20)
    result = solve(warmed(x, t, column(x, t, TRUTH) + 0.5 * RNG(0).standard_normal(60)), out=tmp_path)
    assert result.converged and said(result, "explains only") and "rms unexplained" in result.message
    assert 'class="verdict open"' in (tmp_path / "report.html").read_text()


def faulty(fault):
    x, t = logged(7, 25)
    values = (column(x, t, TRUTH) + SIGMA * RNG(3).standard_normal(175)).reshape(7, 25)
    if fault == "swap":
        values[[1, 3]] = values[[3, 1]]
    values[2] += 8 * SIGMA * (fault == "bias")
    return x, t, values.ravel()


@also_on_ranks
@pytest.mark.parametrize(
    ("fault", "sigma", "names"), [(None, None, []), ("bias", SIGMA, ["C"]), ("swap", None, ["B", "D"])]
)
def test_a_sensor_that_the_others_contradict_is_named_and_weighed_down(fault, sigma, names, ranks):
    result = solve(warmed(*faulty(fault), sigma, names={"sensor": np.repeat(list("ABCDEFG"), 25).tolist()}))
    found = result.summary["constants"]["D"]
    assert result.converged and [own["name"] for own in result.summary["suspects"]] == names
    assert abs(found["value"] - TRUTH) < 3 * found["std"] < 0.05 and result.summary["noise_correlation"] is None


def test_a_suspect_that_is_kept_is_only_named_and_the_report_shows_both(tmp_path):
    kept = solve(warmed(*faulty("bias"), SIGMA, suspects="keep"))
    assert kept.status == "cannot_fit"
    assert [(own["name"], own["kept"]) for own in kept.summary["suspects"]] == [("(0.2666666667, 0)", True)]
    solve(warmed(*faulty("bias"), SIGMA, names={"sensor": np.repeat(["<b>"] * 7, 25).tolist()}), out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "but for sensor &lt;b&gt;" in page and 'class="verdict good"' not in page


@pytest.fixture(scope="module")
def blurred():
    pixels = (np.indices((36, 36)).reshape(2, -1).T + 0.5) / 36
    exact = problem(square(6), irgnm.Model(source.residual), sensors=irgnm.Points(pixels), sigma=1e-12)
    noise = gaussian_filter(RNG(0).standard_normal((36, 36)), 1.5, mode="wrap").ravel()
    sigma = 0.02 * exact.data.values.std()
    return replace(exact, data=irgnm.Data(exact.data.sensors, exact.data.values + sigma * noise / noise.std(), sigma))


def test_blurred_noise_is_not_fitted_and_its_bars_cover(blurred):
    result, places = solve(blurred, uncertainty=True, width=0.02), RNG(1).uniform(0.1, 0.9, (200, 2))
    white = solve(
        replace(blurred, data=replace(blurred.data, correlation="none")),
        method=irgnm.Method(max_steps=6),
        refinement=irgnm.Refinement(strategy="none"),
    )
    assert result.converged and result.summary["noise_correlation"]["length"] == pytest.approx(3 / 36, rel=0.3)
    assert result.summary["relative_error"] < min(0.5, white.summary["relative_error"])
    truth = np.array([float(bump(place)) for place in places])
    assert np.mean(abs(result.sample(places, "average") - truth) < 1.96 * result.sample(places, "std")) > 0.85


@also_on_ranks
@pytest.mark.parametrize("kkt", ["direct", "block"])
def test_every_solver_takes_the_same_step_under_a_correlation(blurred, kkt, ranks):
    posed = replace(blurred, data=replace(blurred.data, correlation={"length": 0.08}))
    settings = {"method": irgnm.Method(tau=1.1, max_steps=1), "refinement": irgnm.Refinement(strategy="none")}
    ours, reduced = (
        solve(posed, solver=irgnm.Solver(kkt=own), **settings).summary["steps"][0] for own in (kkt, "reduced")
    )
    assert ours["kkt_solver"] == kkt
    assert [ours[key] for key in ("beta", "I1", "eta1")] == pytest.approx(
        [reduced[key] for key in ("beta", "I1", "eta1")], rel=0.1
    )


def test_the_whitened_derivative_passes_a_taylor_test_and_simulated_noise_is_correlated(blurred):
    posed = replace(blurred, data=replace(blurred.data, correlation={"length": 0.1, "white": 0.2}))
    checked = irgnm.taylor_test(replace(posed, model=problem(square(2)).model))
    assert checked.order == pytest.approx(2, abs=0.1) and checked.adjoint_error < 1e-8
    noise = np.subtract(*(irgnm.simulate(posed, seed=seed) for seed in (1, 2))).reshape(36, 36)
    assert np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1] == pytest.approx(0.8 * 0.88, abs=0.12)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"covariance": np.eye(3)}, "matrix of 20 by 20"),
        ({"covariance": np.tri(20)}, "symmetric"),
        ({"covariance": np.ones((20, 20))}, "not positive definite"),
        ({"covariance": np.eye(20), "sigma": 2}, "states both"),
        ({"suspects": "drop"}, "data.suspects must be one of"),
        ({"names": {"sensor": ["A"]}}, "a name for each"),
    ],
)
def test_bad_input_is_refused(more, cause):
    with pytest.raises(irgnm.InputError, match=cause):
        solve(warmed(*logged(1, 20), np.ones(20), **more))


@pytest.mark.parametrize(("file", "names"), [("bad-electrode", ["13"]), ("swapped-electrodes", ["10", "11"])])
def test_a_bad_electrode_is_named_and_the_layer_stays(tmp_path, file, names):
    path = Path(__file__).with_name(f"{file}.ohm")
    result = irgnm.solve_survey(path, tmp_path, overrides=["output.report=false"], progress=False)
    assert result.converged and [own["name"] for own in result.summary["suspects"]] == names
    assert np.exp(result.sample([[24, -8]])) < 20


def test_a_sensor_that_was_set_aside_on_trial_is_judged_under_any_stopping_rule(monkeypatch):
    verdicts = iter([((), (5,))])  # one that is only noisier, and which the first search doubts
    monkeypatch.setattr(run, "find_suspects", lambda *given: next(verdicts, None) or find_suspects(*given))
    x, t, values = faulty(None)
    values[125:150] += 2.5 * SIGMA * RNG(4).standard_normal(25)
    result = solve(warmed(x, t, values, SIGMA), method=irgnm.Method(tau=1.15))
    assert result.status == "cannot_fit" and not result.summary["suspects"] and next(verdicts, None) is None
