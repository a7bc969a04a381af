"""States and readings against closed forms, and their linearisation against Taylor's theorem."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from problems import bump, conducts_more_when_hot, problem, scattered, square, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine, refine_uniformly
from irgnm_hpc.api.invert import prepare
from irgnm_hpc.checks.snapping import snap
from irgnm_hpc.forward.solution import solve_state
from irgnm_hpc.iterates.scales import find_scales
from irgnm_hpc.method.history import History
from irgnm_hpc.models import diffusion, elasticity, electrodes, reaction, robin, source


def readings(mesh, model, sensors, parameter=0.0, **settings):
    blank = irgnm.Data(sensors, np.zeros(sum(map(len, sensors)) if isinstance(sensors, list) else len(sensors)), 1.0)
    return irgnm.predict(irgnm.Problem(mesh, model, blank, **settings), parameter)


def mixed_poisson(q, state, test):
    (flux, u), (tau, v) = fd.split(state), fd.split(test)
    return (fd.exp(-q) * fd.inner(flux, tau) - u * fd.div(tau) + (fd.div(flux) - 10) * v) * fd.dx


def flux_and_potential(mesh, degree):
    return fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)


def stokes(q, state, test):
    (u, p), (v, r) = fd.split(state), fd.split(test)
    return (fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - r * fd.div(u)) * fd.dx


def taylor_hood(mesh, degree):
    return fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)


def test_point_values_converge_at_third_order():
    points, errors = scattered(200), []
    for cells in (4, 8, 16):
        values = readings(
            square(cells),
            irgnm.Model(source.residual),
            irgnm.Points(points),
            lambda x: 3 * fd.exp(x[0]) * fd.sin(2 * x[1]),
            dirichlet={"all": lambda x: fd.exp(x[0]) * fd.sin(2 * x[1])},
        )
        errors.append(np.linalg.norm(values - np.exp(points[:, 0]) * np.sin(2 * points[:, 1])))
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(3, abs=0.25)


def check_means_and_points(comm):
    """u = x^2 + y, on a mesh whose left half is region 5."""
    mesh = square(4, comm)
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    corners_and_edges = np.array([[0, 0], [1, 1], [0.5, 0.5], [0.25, 0.4], [1, 0.3], [0.5, 0.5]])
    sensors = [irgnm.Means([5]), irgnm.Points(corners_and_edges), irgnm.Means([2, 3], over="boundary")]
    wall = {"all": lambda x: x[0] ** 2 + x[1]}
    values = readings(fd.RelabeledMesh(mesh, [left], [5]), irgnm.Model(source.residual), sensors, -2.0, dirichlet=wall)
    assert values == pytest.approx(
        [1 / 12 + 0.5, *(corners_and_edges[:, 0] ** 2 + corners_and_edges[:, 1]), 1.5, 1 / 3]
    )


def test_means_and_points_keep_their_order():
    check_means_and_points(fd.COMM_SELF)


@pytest.mark.mpi
def test_means_and_points_on_several_ranks():
    check_means_and_points(fd.COMM_WORLD)


def check_pure_neumann():
    points = scattered(20)
    model = irgnm.Model(source.residual)
    values = readings(square(16), model, irgnm.Points(points), lambda x: np.pi**2 * fd.cos(np.pi * x[0]))
    assert values == pytest.approx(np.cos(np.pi * points[:, 0]), abs=1e-4)


def test_a_pure_neumann_state_has_mean_zero():
    check_pure_neumann()


@pytest.mark.mpi
def test_pure_neumann_on_several_ranks():
    check_pure_neumann()


def test_a_free_body_under_balanced_tension_has_no_rigid_motion():
    def pulled(q, u, v):
        return elasticity.residual(q, u, v, poisson=0.0) - v[0] * fd.ds(2) + v[0] * fd.ds(1)

    points = scattered(6)
    sensors = [irgnm.Points(points, component=axis) for axis in (0, 1)]
    values = readings(square(3), irgnm.Model(pulled, state_space=elasticity.state_space), sensors, np.log(2))
    assert values == pytest.approx([*(points[:, 0] - 0.5) / 2, *np.zeros(6)], abs=1e-10)


def test_robin_matches_its_closed_form():
    points = scattered(5)
    model = irgnm.Model(robin.residual, options={"boundary": 2, "source": 2.0})
    values = readings(square(3), model, irgnm.Points(points), np.log(3), dirichlet={1: 0.0})
    assert values == pytest.approx(points[:, 0] * (5 / 4 - points[:, 0]))


def all_pairs():
    pairs = [(a, b) for a in range(1, 5) for b in range(1, 5) if a != b]
    a, b, m, n = np.transpose([(*drive, *probe) for drive in pairs for probe in pairs])
    return irgnm.Electrodes(a, b, m, n, current=2.0)


def test_electrodes_obey_ohms_law_and_share_one_factorisation():
    sensors = all_pairs()
    values = readings(square(4), irgnm.Model(electrodes.residual), sensors, np.log(4))
    assert values[(sensors.a == 1) & (sensors.b == 2) & (sensors.m == 1) & (sensors.n == 2)] == pytest.approx(0.5)
    assert values.reshape(12, 12) == pytest.approx(values.reshape(12, 12).T, abs=1e-12)  # reciprocity
    posed, history = (
        irgnm.Problem(square(4), irgnm.Model(electrodes.residual), irgnm.Data(sensors, values, 1.0)),
        History(),
    )
    level = prepare(posed, irgnm.Method(), irgnm.Solver(), history)[0]
    assert len(solve_state(level, level.parameter.prior).u) == 4
    assert history.pde_solves["operators"] == 1


def test_experiments_share_a_factorisation_only_if_they_share_the_operator():
    def residual(q, u, v, source, decay):
        return diffusion.residual(q, u, v, source) + decay * u * v * fd.dx

    options = [{"source": 1.0, "decay": 0.0}, {"source": 2.0, "decay": 0.0}, {"source": 1.0, "decay": 5.0}]
    data = irgnm.Data(irgnm.Points(np.full((3, 2), 0.5), experiment=[0, 1, 2]), np.zeros(3), 1.0)
    experiments = [irgnm.Experiment(options=own) for own in options]
    start = start_of(
        irgnm.Problem(square(8), irgnm.Model(residual), data, dirichlet={"all": 0}, experiments=experiments)
    )
    assert start.level.groups == [[0, 1], [2]]
    assert start.state.prediction[:2] == pytest.approx([0.073671, 0.147342], rel=1e-3)  # the torsion function's peak
    assert start.state.prediction[2] < 0.06


TAYLOR_CASES = {
    "diffusion": {},
    "reaction": {"model": irgnm.Model(reaction.residual)},
    "cubic": {"model": irgnm.Model(source.residual, options={"cubic": 500.0}), "parameter": irgnm.Parameter(prior=5.0)},
    "quasilinear": {"model": irgnm.Model(conducts_more_when_hot)},
    "division by the state": {
        "model": irgnm.Model(lambda q, u, v: (fd.exp(q) / u * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx),
        "dirichlet": {"all": 1.0},
    },
    "logarithmic readings": {"transform": fd.ln},
    "robin": {
        "model": irgnm.Model(robin.residual, options={"boundary": [2, 4]}),
        "dirichlet": {1: 0.0},
        "parameter": irgnm.Parameter(boundary=[2, 4]),
    },
    "elasticity": {
        "model": irgnm.Model(elasticity.residual, options={"force": [0.0, -1.0]}, state_space=elasticity.state_space),
        "dirichlet": {1: [0.0, None], 3: [None, 0.0]},
        "sensors": irgnm.Points(scattered(10), component=[0, 1] * 5),
    },
    "electrodes": {"model": irgnm.Model(electrodes.residual), "dirichlet": {}, "sensors": all_pairs()},
    "mixed": {
        "model": irgnm.Model(mixed_poisson, state_space=flux_and_potential),
        "dirichlet": {},
        "sensors": irgnm.Points(scattered(10), component=2),
    },
    "stokes": {
        "model": irgnm.Model(stokes, state_space=taylor_hood),
        "dirichlet": {"all": [0.0, 0.0, None], 4: [lambda x: 4 * x[0] * (1 - x[0]), 0.0, None]},
        "sensors": irgnm.Points(scattered(12), component=[0, 1, 2] * 4),
    },
}


@pytest.mark.parametrize("name", TAYLOR_CASES)
def test_the_linearisation_is_second_order_and_the_estimators_run(name):
    posed = problem(square(4), **TAYLOR_CASES[name])
    test = irgnm.taylor_test(posed)
    assert test.order == pytest.approx(2, abs=0.1)
    assert test.adjoint_error < 1e-10

    # Weighted residuals must add up to the change that one more degree makes.
    start = start_of(replace(posed, parameter=replace(posed.parameter, start=tilt)))
    error = start.step_estimator(start.step(30 * find_scales(start.state).beta))
    assert start.eta3.value == pytest.approx(start.estimator.enriched.misfit - start.I3, rel=0.05)
    assert error.eta1.value == pytest.approx(error.enriched.I1 - error.plain.I1, rel=0.05)


@pytest.mark.parametrize("name", ["diffusion", "elasticity"])
def test_a_source_of_zero_is_allowed(name):
    model = {
        "diffusion": irgnm.Model(diffusion.residual, options={"source": 0}),
        "elasticity": irgnm.Model(elasticity.residual, options={"force": [0, 0]}, state_space=elasticity.state_space),
    }[name]
    points = scattered(4)
    assert readings(square(2), model, irgnm.Points(points), dirichlet={"all": lambda x: x[0]}) == pytest.approx(
        points[:, 0]
    )


def test_a_linear_map_has_no_remainder():
    assert irgnm.taylor_test(problem(square(4), irgnm.Model(source.residual))).order == np.inf


def test_refinement_follows_coordinates_that_were_changed():
    mesh = square(2)
    mesh.coordinates.dat.data[:] = 5e6 + 30 * mesh.coordinates.dat.data_ro
    assert fd.assemble(1 * fd.dx(refine_uniformly(mesh))) == pytest.approx(900)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("share", [0.05, 0.2])
def test_scattered_marks_give_a_conforming_mesh(dimension, share):
    """Enough edges to fill PETSc's queue. A hanging node would show as extra boundary."""
    mesh = square(28) if dimension == 2 else fd.UnitCubeMesh(5, 5, 5)
    fine = refine(mesh, np.random.default_rng(0).random(mesh.cell_set.size) < share)
    assert fine.cell_set.size > (1 + 3 * 0.8 * share) * mesh.cell_set.size
    assert fd.assemble(1 * fd.ds(fine)) == pytest.approx(2 * dimension)


def test_points_on_a_curved_boundary_are_accepted_and_others_are_not():
    angles = np.linspace(0, 6, 25)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for mesh in (fd.UnitDiskMesh(2), refine_uniformly(fd.UnitDiskMesh(2), 2)):
        assert not snap(mesh, circle)[1].any()
        assert snap(mesh, 1.05 * circle)[1].all()
    moved, outside = snap(square(8), np.array([[1.00001, 0.3], [1.001, 0.3], [-0.01, -0.01]]))
    assert outside.tolist() == [False, True, True]
    assert moved[0] == pytest.approx([1, 0.3])


def test_simulated_data_are_accurate_and_seeded():
    points = scattered(40)
    data = irgnm.Data(irgnm.Points(points), np.zeros(40), 1e-5)
    truth = lambda x: 2 * np.pi**2 * fd.sin(np.pi * x[0]) * fd.sin(np.pi * x[1])  # noqa: E731
    posed = irgnm.Problem(square(4), irgnm.Model(source.residual), data, dirichlet={"all": 0}, truth=truth)
    noise = (irgnm.simulate(posed, seed=5) - np.sin(np.pi * points).prod(axis=1)) / 1e-5
    assert noise == pytest.approx(np.random.default_rng(5).standard_normal(40), abs=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dirichlet": {7: 0.0}}, "tag 7.*1, 2, 3, 4"),
        ({"model": irgnm.Model(lambda q, u, v: (u - 1) * v * fd.dx)}, "does not depend on the parameter"),
        ({"model": irgnm.Model(lambda q, u, v: (u - q) * v * fd.dx(3))}, "region tag 3"),
        ({"model": irgnm.Model(lambda q, u, v: u - q)}, "must return a UFL form"),
        (
            {"data": irgnm.Data(irgnm.Points([[0.5, 0.5], [2, 0]]), [0, 0], 1, lines=[4, 9])},
            r"line 9: the point \(2, 0\)",
        ),
        ({"data": irgnm.Data(irgnm.Points([[0.5, 0.5]], component=1), [0], 1)}, "components are 0"),
        ({"data": irgnm.Data(irgnm.Means([9], over="boundary"), [0], 1)}, "no boundary tag 9"),
        ({"parameter": irgnm.Parameter(prior=lambda x: fd.ln(x[0]))}, "prior is not finite"),
        ({"truth": bump, "penalty": irgnm.Penalty(lambda p: p**2)}, "UFL functional"),
    ],
)
def test_bad_problems_are_refused(change, message):
    data = irgnm.Data(irgnm.Points([[0.5, 0.5]]), [0.1], 1.0)
    posed = irgnm.Problem(square(2), irgnm.Model(diffusion.residual), data, dirichlet={"all": 0})
    with pytest.raises(irgnm.InputError, match=message):
        start_of(replace(posed, **change))
