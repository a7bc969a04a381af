"""Constants, zones and offsets against plain least squares on closed forms."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from judge import Judge, also_on_ranks, conduction, hill
from problems import solve
from scipy import optimize, special

import irgnm_hpc as irgnm
from irgnm_hpc import Method, Parameter

X, SIGMA = np.linspace(0.02, 0.98, 40), 0.002
NOISE = np.random.default_rng(1).standard_normal(len(X))


def constant(prior=0.0, **more):
    return Parameter(kind="constant", prior=prior, **more)


def along(x):
    return irgnm.Points(np.column_stack([x, np.full(len(x), 0.1)]))


def strip(cells=4):
    return fd.RectangleMesh(cells, 1, 1, 0.25)


def fin(k, h):
    m = np.sqrt(h / k)
    return np.cosh(m * (1 - X)) / (k * m * np.sinh(m))


def cooled(k=exp, h=exp, sigma=SIGMA, **parameters):
    """A fin with a unit flux on the left, a conductivity of 0.5 and a loss of 8."""
    model = irgnm.Model(lambda q, u, v: (k(q.k) * inner(grad(u), grad(v)) + h(q.h) * u * v) * dx - v * ds(1))
    data = irgnm.Data(along(X), fin(0.5, 8) + sigma * NOISE, sigma)
    return irgnm.Problem(strip(), model, data, parameters={"k": constant(), "h": constant(1), **parameters})


def least_squares(residuals, start):
    best = optimize.least_squares(residuals, start, xtol=1e-14)
    return best.x, np.linalg.norm(np.linalg.pinv(best.jac), axis=1)


def of_fin(p, sigma=SIGMA):
    return (fin(*np.exp(p)) - fin(0.5, 8)) / sigma - NOISE


def assert_agrees(result, best, bars, names=("k", "h"), rel=0.02):
    found = [result.summary["constants"][name] for name in names]
    assert result.converged and all(own["determined"] for own in found)
    assert np.all(np.abs([own["value"] for own in found] - best) < 0.3 * bars)
    assert [own["std"] for own in found] == pytest.approx(bars, rel=rel)


def warned(result, word):
    return [warning for warning in result.summary["warnings"] if word in warning]


@pytest.mark.parametrize(
    ("method", "k"),
    [
        (Method(), constant()),
        (Method(), constant(-9)),
        (Method(), constant("fit")),
        (Method(), constant(np.log(0.501), lower=-3)),
        (Method(tau=3.0), constant()),
        (Method(mode="certified"), constant()),
        (Method(name="tikhonov"), constant()),
    ],
    ids=["default", "far", "fit", "bounded", "discrepancy", "certified", "tikhonov"],
)
def test_neither_the_start_nor_the_stop_matters(method, k):
    problem = cooled()
    result = solve(replace(problem, parameters={**problem.parameters, "k": k}), method=method)
    assert_agrees(result, *least_squares(of_fin, [0, 1]))
    assert "fitted" in result.message and not result.summary["warnings"]


def with_parameters(problem, **parameters):
    return replace(problem, parameters={**problem.parameters, **parameters})


def test_a_start_that_fits_gets_error_bars_and_samples_without_a_step():
    result = solve(with_parameters(cooled(), k=constant(np.log(0.5)), h=constant(np.log(8))), samples=200)
    best, bars = least_squares(of_fin, [0, 1])
    assert_agrees(result, best, bars)
    draws = [result.sample([[0.5, 0.1]], f"k.sample_{number}")[0] for number in range(200)]
    assert not result.history.steps and np.std(draws) == pytest.approx(bars[0], rel=0.15)


@also_on_ranks
def test_a_stated_scale_is_the_priors_standard_deviation(ranks):
    result = solve(with_parameters(cooled(), k=constant(-0.7, scale=0.003)))
    assert_agrees(result, *least_squares(lambda p: np.append(of_fin(p), (p[0] + 0.7) / 0.003), [0, 1]))
    assert not result.summary["warnings"]


def test_a_stated_prior_that_the_data_contradict_is_named():
    result = solve(with_parameters(cooled(), k=constant(0, scale=0.003)))
    assert result.converged and warned(result, "contradict the stated prior of k")


def test_logarithms_are_shown_as_their_quantities(shared_tmp_path, capsys):
    result = irgnm.solve(cooled(k=lambda q: 10**q, h=lambda q: q), out=shared_tmp_path)
    best, bars = least_squares(of_fin, [0, 1])
    k, h = result.summary["constants"].values()
    assert k["quantity"]["interval"] == pytest.approx(np.exp(best[0] + np.array([-1.96, 1.96]) * bars[0]), rel=2e-3)
    assert "quantity" not in h and h["std"] == pytest.approx(8 * bars[1], rel=0.03)
    page = (shared_tmp_path / "report.html").read_text()
    assert all("10^(k) = 0." in text and "95% interval" in text for text in (page, capsys.readouterr().err))


def test_a_mesh_that_may_not_be_refined_widens_the_bars():
    sigma = 0.006
    result = solve(cooled(sigma=sigma), refinement=irgnm.Refinement(strategy="none"))
    (best, bars), k = least_squares(lambda p: of_fin(p, sigma), [0, 1]), result.summary["constants"]["k"]
    assert k["numerical_error"] == pytest.approx(abs(k["value"] - best[0]), abs=0.15 * bars[0])
    assert k["numerical_error"] > 0.2 * bars[0] and k["std"] == pytest.approx(
        np.hypot(bars[0], k["numerical_error"]), rel=0.03
    )


def test_a_run_that_stops_short_has_bars_that_reach_the_best_fit():
    result = solve(with_parameters(cooled(), k=constant(-0.6), h=constant(2.1)), method=Method(max_steps=0))
    best, k = least_squares(of_fin, [0, 1])[0], result.summary["constants"]["k"]
    assert result.status == "step_limit" and k["interval"][0] < best[0] < k["interval"][1]


@pytest.mark.parametrize("sigma", [0.2, 1.0])
def test_the_linearisation_is_doubted_where_an_interval_is_wrong(sigma):
    values = X / 2 + sigma * (NOISE - X * (X @ NOISE) / (X @ X))  # so that the best fit is the truth
    result = solve(replace(product(lambda q: exp(q.a), a=constant()), data=irgnm.Data(along(X), values, sigma)))
    lowest = result.summary["constants"]["a"]["interval"][0]
    deviations = np.linalg.norm(X * np.exp(-lowest) - X / 2) / sigma  # 1.96 if the model were linear
    assert bool(warned(result, "should not be believed")) == (deviations > 3) == (sigma == 1)


@pytest.mark.parametrize("height", [1, 6])
def test_the_linearisation_is_checked_for_a_field_too(height):
    judge = Judge(conduction, {1: 0, 2: 1}, truth=lambda x: fd.Constant(height) * hill(x), sigma=0.01, cells=24)
    assert bool(warned(solve(judge.problem(), uncertainty=True), "should not be believed")) == (height > 1)


def product(coefficient, **parameters):
    """Only the product 2 of the two shows."""
    model = irgnm.Model(lambda q, u, v: coefficient(q) * inner(grad(u), grad(v)) * dx - v * ds(2))
    data = irgnm.Data(along(X), X / 2 + SIGMA * NOISE, SIGMA)
    return irgnm.Problem(strip(), model, data, dirichlet={1: 0}, parameters=parameters)


@also_on_ranks
def test_undetermined_constants_come_with_their_combination(ranks, shared_tmp_path):
    result = solve(product(lambda q: exp(q.a) * exp(q.b), a=constant(-3), b=constant(-5)), out=shared_tmp_path)
    (a, b), (combination,) = result.summary["constants"].values(), result.summary["combinations"]
    best, bars = least_squares(lambda p: (X * np.exp(-p) - X / 2) / SIGMA - NOISE, [0.0])
    assert result.converged and a["determined"] is b["determined"] is False and a["std"] is None
    assert a["value"] - b["value"] == pytest.approx(2, abs=0.5)
    assert combination["weights"] == pytest.approx({"a": 1, "b": 1}) and warned(result, "a + b = 0.69")
    assert [combination["value"], combination["std"]] == pytest.approx([best[0], bars[0]], abs=0.1 * bars[0])
    assert "the data decide this combination" in (shared_tmp_path / "report.html").read_text()


def test_plain_factors_are_undetermined_too_until_one_has_a_stated_prior():
    found = solve(product(lambda q: q.a * q.b, a=constant(3e-6), b=constant(1e6))).summary["constants"]
    assert [own["determined"] for own in found.values()] == [False, False]
    found = solve(product(lambda q: q.a * q.b, a=constant(3e-6), b=constant(1e6, scale=1e4))).summary["constants"]
    assert [found["a"]["value"], found["a"]["std"], found["b"]["std"]] == pytest.approx([2e-6, 2e-8, 1e4], rel=0.02)


@pytest.mark.parametrize("logarithm", [True, False])
def test_a_zone_that_no_sensor_sees_stays_at_its_prior(logarithm):
    mesh = strip()
    x, cells = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "DG", 0)
    sides = [fd.Function(cells).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    coefficient, prior = (lambda q: exp(q.K)) if logarithm else (lambda q: q.K), -7 if logarithm else 1e-3
    problem = product(coefficient, K=Parameter(kind="zones", prior=prior))
    data = irgnm.Data(along(X / 2), X / 4 + SIGMA * NOISE, SIGMA)
    result = solve(replace(problem, mesh=fd.RelabeledMesh(mesh, sides, [11, 12]), data=data))
    seen, unseen = result.summary["constants"].values()
    assert result.converged and seen["determined"] and not unseen["determined"] and warned(result, "K[12]")
    assert unseen["value"] == pytest.approx(prior, rel=0.05) and not result.summary["combinations"]


def heat(q, u, v, u_t):
    return (u_t * v + exp(q.D) * inner(grad(u), grad(v))) * dx


def test_the_time_steps_are_refined_for_the_error_bar():
    x, t = np.repeat([0.1, 0.2], 150), np.tile(np.linspace(1e-3, 0.03, 150), 2)

    def exact(D):
        return special.erfc(x / np.sqrt(4 * np.exp(D) * t))

    values = exact(0.2) + 0.01 * np.random.default_rng(0).standard_normal(len(x))
    data = irgnm.Data(along(x), values, 0.01, times=t)
    problem = irgnm.Problem(
        strip(8), irgnm.Model(heat), data, dirichlet={1: 1}, initial=0, parameters={"D": constant(-5)}
    )
    result = solve(problem, method=Method(tau=2.0))
    assert_agrees(result, *least_squares(lambda p: (exact(p) - values) / 0.01, [0.0]), names=["D"])
    assert any(own.estimator == "eta_constants" and own.time_steps for own in result.history.refinements)


@also_on_ranks
def test_rounding_noise_is_no_sensitivity(ranks):
    """At a uniform start, the readings do not depend on the diffusivity."""
    x, t = np.repeat(np.linspace(0.05, 0.95, 8), 8), np.tile(np.linspace(0.02, 0.3, 8), 8)
    values = (
        0.3
        + 0.2 * np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2 * t)
        + SIGMA * np.random.default_rng(0).standard_normal(64)
    )
    parameters = {"start": Parameter(prior=0.3), "D": constant(np.log(0.4))}
    data = irgnm.Data(along(x), values, SIGMA, times=t)
    result = solve(
        irgnm.Problem(strip(8), irgnm.Model(heat), data, initial=lambda x, q: q.start, parameters=parameters)
    )
    D = result.summary["constants"]["D"]
    assert result.converged and abs(D["value"] - np.log(0.2)) < 3 * D["std"] < 0.2


@pytest.mark.parametrize("penalty", ["h1", "tv"])
@pytest.mark.parametrize("stop", ["evidence", "discrepancy"])
def test_beside_a_field_a_constant_does_not_depend_on_its_start(penalty, stop):
    found = []
    for start in (1.9, 2.3):
        parameters = {"k": Parameter(prior=np.log(0.5), penalty=irgnm.Penalty(penalty)), "h": constant(start)}
        result = solve(with_parameters(cooled(), **parameters), method=Method(stop=stop))
        found.append(result.summary["constants"]["h"])
        assert result.converged and abs(found[-1]["value"] - np.log(8)) < 3 * found[-1]["std"] < 0.1
    assert found[0]["value"] == pytest.approx(found[1]["value"], abs=0.5 * found[0]["std"])


@also_on_ranks
def test_a_constant_that_a_fields_level_can_replace_is_undetermined(ranks):
    result = solve(product(lambda q: exp(q.a + q.field), a=constant(), field=Parameter()))
    assert result.converged and result.summary["constants"]["a"]["determined"] is False


@also_on_ranks
def test_units_do_not_matter_to_an_error_bar_beside_a_field(ranks):
    found = []
    for field, number in ((1, 1), (1e-7, 1e9)):
        problem = cooled(k=lambda q, field=field: exp(q / field), h=lambda q, number=number: q / number)
        h = solve(with_parameters(problem, k=Parameter(prior=-0.6 * field), h=constant(7 * number))).summary[
            "constants"
        ]["h"]
        found.append([h["value"] / number, h["std"] / number])
    assert found[1] == pytest.approx(found[0], rel=1e-4)
