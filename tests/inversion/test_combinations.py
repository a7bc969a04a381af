"""Point electrodes, sums over experiments and compared values, as parts of users' own problems."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest

from irgnm_hpc import (
    Data,
    Electrodes,
    Experiment,
    InputError,
    Method,
    Model,
    PointLoad,
    Points,
    Problem,
    Refinement,
    estimate,
    predict,
    simulate,
    solve,
    taylor_test,
)  # fmt: skip

also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])
PLACES = np.array([(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.2, 0.5, 0.8)])


def residual(q, u, v, source=0.0):
    return (fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) - (fd.Constant(source) * v if source else 0)) * fd.dx


def problem_for(data, sources=(1.0,), **more):
    experiments = [Experiment(options={"source": source}) for source in sources]
    return Problem(
        fd.UnitSquareMesh(8, 8), Model(residual), data, dirichlet={"all": 0}, experiments=experiments, **more
    )


def hill(x):
    return 0.8 * fd.exp(-10 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))


@also_on_ranks
@pytest.mark.parametrize("source", [0.0, 2.0])  # which forbids superposition
def test_point_electrodes_read_what_point_loads_and_point_sensors_do(ranks, source):
    abmn = np.array([(0, 1, 5, 7), (0, -1, 5, 7), (1, -1, 8, -1), (1, 0, 11, -1), (0, 1, 4, 3)])
    currents = np.array([1, 2, -3, 0.5, 4])
    electrodes = Data(Electrodes(*abmn.T, current=currents, positions=PLACES), np.ones(5), 1.0)
    expected = []
    for (a, b, m, n), current in zip(abmn, currents, strict=True):
        loads = [PointLoad(PLACES[own], sign * current) for own, sign in ((a, 1), (b, -1)) if own >= 0]
        points = problem_for(Data(Points(PLACES[[m, n if n >= 0 else m]]), [0, 0], 1.0), [source])
        at_m, at_n = predict(replace(points, model=Model(residual, loads=loads)), hill)
        expected.append(at_m - at_n * (n >= 0))
    assert predict(problem_for(electrodes, [source]), hill) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Electrodes(0, 1, 2, 12, positions=PLACES), "n must number the positions, from -1 to 11"),
        (lambda: Electrodes(-1, 1, 2, 3, positions=PLACES), "a must number the positions, from 0"),
        (lambda: predict(problem_for(Data(Electrodes(0, 1, 1, 3, positions=PLACES), [1])), 0), "infinite"),
        (lambda: predict(problem_for(Data(Electrodes(0, 1, 2, 11, positions=2 * PLACES), [1])), 0), "outside"),
        (lambda: problem_for(Data(Points(PLACES), np.ones(12), combination=[1, 2])), "each of the 1 experiments"),
        (lambda: Data(Points(PLACES), np.ones(12), finer_combinations=[[1]]), "needs data.combination"),
        (lambda: Data(Points(PLACES, experiment=1), np.ones(12), combination=[1, 2]), "none can name its own"),
        (lambda: solve(problem_for(Data(Points(PLACES), np.arange(12), compare=fd.ln))), "reading 0: data.compare"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_combination_is_the_weighted_sum_of_its_experiments():
    data = Data(Points(PLACES), np.ones(12), 1.0)
    combined = problem_for(replace(data, combination=[0.5, 0, -2]), [1.0, 7.0, 3.0])
    assert predict(combined, hill) == pytest.approx(-5.5 * predict(problem_for(data), hill), rel=1e-9)
    assert taylor_test(combined).passed


@pytest.mark.parametrize("with_reference", [False, True])
def test_comparing_logarithms_is_fitting_the_logarithms(with_reference):
    values, before = np.random.default_rng(0).uniform(0.02, 0.08, (2, 12))
    sigma, reference = 0.1 * (before if with_reference else values), before if with_reference else None
    compared = Data(Points(PLACES), values, sigma, reference=reference, compare=fd.ln)
    logarithms = Data(
        Points(PLACES), np.log(values), 0.1, reference=np.log(before) if with_reference else None, transform=fd.ln
    )
    assert estimate(problem_for(compared), 0.1) == pytest.approx(estimate(problem_for(logarithms), 0.1), rel=1e-6)


def test_a_simulated_change_is_a_ratio_where_logarithms_are_compared():
    data = Data(Points(PLACES), np.zeros(12), 1e-3, reference=np.full(12, 7.0), compare=fd.ln)
    assert simulate(problem_for(data, truth=2.0)) == pytest.approx(7 * np.exp(-2), abs=5e-3)


def laddered(*weights):
    """The right weight is 1. A wrong one scales the readings, which a shift of q would explain."""
    exact = predict(problem_for(Data(Points(PLACES), np.ones(12), 1.0)), hill, refinements=2)
    values = exact + 3e-4 * np.random.default_rng(3).standard_normal(12)
    first, *finer = np.diag(weights)
    return problem_for(
        Data(Points(PLACES), values, 3e-4, combination=first, finer_combinations=finer), [1.0] * len(weights)
    )


@pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=[pytest.mark.mpi, pytest.mark.two_ranks])])
@pytest.mark.parametrize("when", ["every_step", "at_the_end"])
def test_a_rough_combination_gives_way_to_the_next_and_stays_so_on_resuming(ranks, when, shared_tmp_path):
    problem, options = laddered(1.1, 1.0005, 1.0), {"refinement": Refinement(estimate=when), "progress": False}
    whole = solve(problem, **options)
    (moved,) = (record for record in whole.history.refinements if record.estimator == "combination")
    folder = {"out": shared_tmp_path, "report": False}
    assert solve(problem, method=Method(max_steps=moved.step), **folder, **options).status == "step_limit"
    resumed = solve(problem, resume=True, **folder, **options)
    assert [record.estimator for record in resumed.history.refinements].count("combination") == 1
    for result in (whole, resumed):
        fitted = predict(
            problem_for(replace(problem.data, combination=None, finer_combinations=None)), result.parameter, degree=4
        )
        assert result.converged
        assert np.sqrt(np.mean((fitted - problem.data.values) ** 2)) <= 1.045 * result.summary["tau"] * 3e-4


def test_a_combination_that_nothing_confirms_is_not_converged():
    result = solve(laddered(1.1, 1.0), progress=False)
    assert result.status == "mesh_limit" and "finer_combinations" in result.message


def test_late_estimates_still_refuse_a_mesh_that_is_too_coarse():
    fine = problem_for(Data(Points(PLACES + 0.03), np.ones(12), 1.0))
    values = predict(fine, hill, refinements=3) + 2e-5 * np.random.default_rng(1).standard_normal(12)
    problem = replace(fine, mesh=fd.UnitSquareMesh(4, 4), data=replace(fine.data, values=values, sigma=2e-5))
    assert solve(problem, refinement=Refinement(estimate="at_the_end", strategy="none")).status == "mesh_limit"
    result = solve(problem, refinement=Refinement(estimate="at_the_end"), progress=False)
    fitted = predict(problem, result.parameter, degree=4)
    assert result.converged and result.history.refinements
    assert np.sqrt(np.mean((fitted - values) ** 2)) <= 1.045 * result.summary["tau"] * 2e-5
