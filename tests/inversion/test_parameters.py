"""Several parameters, zones, held regions and the readings' offsets."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, exp, grad, inner
from judge import Judge, also_on_ranks, hill
from problems import scattered, solve, square, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc import Parameter
from irgnm_hpc.models import diffusion


def halves(cells=8):
    """The left half is region 1, and the right half region 2."""
    mesh = square(cells)
    x, constants = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
    sides = [fd.Function(constants).interpolate(fd.conditional(side, 1, 0)) for side in (x[0] < 0.5, x[0] > 0.5)]
    return fd.RelabeledMesh(mesh, sides, [1, 2])


def everything(q, u, v, u_t=0):
    inside = (exp(q.layers) * u_t + q.decay**2 * u - 10 + q.layers) * v + exp(q.conductivity) * inner(grad(u), grad(v))
    return inside * dx + exp(q.contact) * u * v * ds(3) + q.decay * fd.avg(u * v) * fd.dS


@also_on_ranks
@pytest.mark.parametrize("in_time", [False, True])
def test_mixed_kinds_pass_a_taylor_test(ranks, in_time):
    parameters = {
        "conductivity": Parameter(start=tilt, fixed=[1]),
        "contact": Parameter(boundary=3),
        "decay": Parameter(kind="constant", prior=0.5),
        "layers": Parameter(kind="zones", prior=irgnm.ByRegion({1: 0.1, 2: -0.2})),
    }
    times = np.linspace(0.05, 0.1, 8) if in_time else None
    data = irgnm.Data(irgnm.Points(scattered(8)), np.zeros(8), 1e3, offsets="experiment", times=times)
    initial = (lambda x, q: q.decay * x[0]) if in_time else None
    problem = irgnm.Problem(
        halves(4), irgnm.Model(everything), data, dirichlet={1: 0}, parameters=parameters, initial=initial
    )
    test, state = irgnm.taylor_test(problem), start_of(problem).state
    assert test.order == pytest.approx(2, abs=0.1) and test.adjoint_error < 1e-9
    gradient = state.adjoint(weights := np.arange(8.0))
    assert weights @ state.rows_by_adjoints() == pytest.approx(gradient, rel=1e-8, abs=1e-14)


def in_units(judge, field, number, **more):
    """The source is unknown too, and the units of both are changed."""
    model = irgnm.Model(lambda q, u, v: exp(q.k / field) * inner(grad(u), grad(v)) * dx - q.source / number * v * dx)
    parameters = {"k": Parameter(**more), "source": Parameter(kind="constant", prior=9 * number)}
    return irgnm.Problem(square(8), model, judge.data, dirichlet=judge.dirichlet, parameters=parameters)


@pytest.fixture(scope="module")
def judge():
    return Judge(diffusion.residual, {1: 0, 2: 1}, options={"source": 10.0})


@also_on_ranks
@pytest.mark.parametrize("more", [{}, {"penalty": irgnm.Penalty("tv")}], ids=["h1", "tv"])
def test_units_do_not_matter(ranks, judge, more):
    answers = []
    for field, number in ((1, 1), (1e-7, 1e9)):
        result = solve(in_units(judge, field, number, **more), method=irgnm.Method(tau=1.1))
        source = result.summary["constants"]["source"]
        assert result.converged and not source["determined"]  # only its ratio to the conductivity shows
        answers.append([*result.sample(judge.points, "k") / field, source["value"] / number])
    assert answers[1] == pytest.approx(answers[0], abs=1e-3)
    refound = Judge(diffusion.residual, {1: 0, 2: 1}, options={"source": answers[0][-1]})
    predicted = refound.readings(result.parameters["k"].assign(result.parameters["k"] / field))
    assert np.sqrt(np.mean(((predicted - judge.data.values) / judge.data.sigma) ** 2)) < 1.2


def test_each_parameter_keeps_to_its_own_bounds(judge):
    problem = in_units(judge, 1, 1, upper=0.6)
    problem = replace(
        problem, parameters={**problem.parameters, "source": Parameter(kind="constant", prior=11, lower=10.5)}
    )
    result = solve(problem, method=irgnm.Method(tau=1.1))
    assert result.converged and result.summary["constants"]["source"]["value"] >= 10.5
    assert 0.55 < result.parameters["k"].dat.data_ro.max() <= 0.6


def layered(x, conductivities):
    """u in two layers, with a unit flux that enters on the right."""
    return np.minimum(x, 0.5) / conductivities[0] + np.maximum(x - 0.5, 0) / conductivities[1]


def through_layers(parameter, **data):
    points, noise = scattered(40), 0.002 * np.random.default_rng(2).standard_normal(40)
    model = irgnm.Model(lambda q, u, v: q * inner(grad(u), grad(v)) * dx - v * ds(2))
    data = irgnm.Data(irgnm.Points(points), layered(points[:, 0], (2, 0.5)) + noise, 0.002, **data)
    return irgnm.Problem(halves(), model, data, dirichlet={1: 0}, parameter=parameter)


@also_on_ranks
def test_zones_have_the_error_bars_of_a_least_squares_fit(ranks):
    summary = solve(problem := through_layers(Parameter(kind="zones", prior=1))).summary
    x, data = problem.data.sensors.coordinates[:, 0], problem.data
    columns = np.column_stack([layered(x, (1, np.inf)), layered(x, (np.inf, 1))]) / 0.002
    best = 1 / np.linalg.lstsq(columns, data.values / 0.002, rcond=None)[0]
    covariance = np.linalg.inv((columns / best**2).T @ (columns / best**2))
    deviations, found = np.sqrt(covariance.diagonal()), [summary["constants"][f"parameter[{tag}]"] for tag in (1, 2)]
    assert summary["status"] == "converged"
    assert np.all(np.abs([own["value"] for own in found] - best) < 0.2 * deviations)
    assert [own["std"] for own in found] == pytest.approx(deviations, rel=0.03)
    assert summary["correlations"]["matrix"][0][1] == pytest.approx(covariance[0, 1] / deviations.prod(), abs=0.01)


@also_on_ranks
@pytest.mark.parametrize("kind", ["zones", "field"])
def test_a_held_region_stays_at_its_prior(ranks, kind):
    result = solve(through_layers(Parameter(kind=kind, prior=irgnm.ByRegion({1: 2.0, 2: 0.55}), fixed=[1])))
    held, free = result.sample([[0.45, 0.5], [0.75, 0.5]])
    assert result.converged and held == pytest.approx(2, abs=1e-12) and free == pytest.approx(0.5, abs=0.03)


@also_on_ranks
def test_readings_of_a_free_level_fit_their_own_offset(ranks):
    """The source and the sink are in balance, and the state is -cos(pi x) / pi^2 plus any constant."""
    points, model = scattered(30), irgnm.Model(diffusion.residual, options={"source": lambda x: -fd.cos(np.pi * x[0])})
    values = 300 - np.cos(np.pi * points[:, 0]) / np.pi**2 / 2 + 1e-4 * np.random.default_rng(0).standard_normal(30)
    data = irgnm.Data(irgnm.Points(points), values, 1e-4, offsets="experiment")
    result = solve(irgnm.Problem(square(8), model, data))
    assert result.converged and not any("level" in warning for warning in result.summary["warnings"])
    assert result.summary["constants"]["offset[0]"]["value"] == pytest.approx(300, abs=1e-3)
    assert result.sample([[0.5, 0.5]]) == pytest.approx([np.log(2)], abs=0.02)


@pytest.mark.long
def test_poor_priors_of_several_parameters_cost_only_steps():
    """Both are logarithms in SI units."""

    def absorbing(q, u, v, decay=20.0):
        return (exp(q) * inner(grad(u), grad(v)) + (decay * u - 10) * v) * dx

    judge = Judge(absorbing, {"all": 0}, sigma=1e-3, truth=hill)
    model = irgnm.Model(lambda q, u, v: absorbing(q.k + 12, u, v, exp(q.decay + 19)))
    parameters = {"k": Parameter(), "decay": Parameter(kind="constant")}
    result = solve(irgnm.Problem(square(8), model, judge.data, dirichlet={"all": 0}, parameters=parameters))
    judge.options = {"decay": np.exp(result.summary["constants"]["decay"]["value"] + 19)}
    assert result.converged and judge.true_misfit(result.parameters["k"].assign(result.parameters["k"] + 12)) < 1.2


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": Parameter(), "source": Parameter(), "spare": Parameter()}, "does not depend on the parameter q.spare"),
        ({"k": Parameter()}, "no parameter q.source"),
        ({"k": Parameter(kind="zones"), "source": Parameter()}, "the mesh has no regions"),
        ({"k": Parameter(fixed=[4]), "source": Parameter()}, "parameters.k.fixed names the region tag 4"),
        ({"k": Parameter(), "x": Parameter()}, "another meaning"),
        ({"k": 1.0}, "must be a Parameter"),
    ],
)
def test_bad_parameters_are_refused(judge, parameters, message):
    with pytest.raises(irgnm.InputError, match=message):
        start_of(replace(in_units(judge, 1, 1), parameters=parameters))


@also_on_ranks
def test_zones_are_stored_resumed_and_reported(shared_tmp_path, ranks):
    problem, stored = through_layers(Parameter(kind="zones", prior=1)), {"out": shared_tmp_path, "resume": True}
    assert solve(problem, method=irgnm.Method(max_steps=3), report=False, **stored).status == "step_limit"
    resumed = solve(problem, **stored)
    assert resumed.converged and len(resumed.history.steps) == len(solve(problem).history.steps)
    assert irgnm.load(shared_tmp_path).sample([[0.49, 0.3], [0.51, 0.3]]) == pytest.approx([2, 0.5], rel=0.01)
    page = (shared_tmp_path / "report.html").read_text()
    assert "parameter[2]" in page and "could not be" not in page
