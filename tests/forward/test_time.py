"""Time-dependent states against closed forms, and their derivatives against Taylor's theorem."""

import tracemalloc
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.special
from firedrake import div, dx, exp, grad, inner
from judge import also_on_ranks
from problems import scattered, square, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.errors import SolveError
from irgnm_hpc.forward.solution import solve_state
from irgnm_hpc.linalg.options import petsc_options
from irgnm_hpc.models import diffusion, tracer

HEAT = irgnm.Model(diffusion.residual, options={"source": 0})


def series(points, times, sigma=1e-3, experiments=1, component=0):
    """Blank readings of each point at each time, in each experiment."""
    experiment, point, time = np.indices((experiments, len(points), len(times))).reshape(3, -1)
    sensors = irgnm.Points(np.array(points)[point], experiment=experiment, component=component)
    return irgnm.Data(sensors, np.zeros(len(time)), sigma, times=np.array(times)[time])


def test_a_decaying_mode_is_read_at_any_time():
    points, times = scattered(3), np.array([0, 0.0123, 0.05, 0.0777, 0.2])
    problem = irgnm.Problem(
        square(16),
        HEAT,
        series(points, times, 1e-4),
        dirichlet={"all": 0},
        initial=lambda x: fd.sin(np.pi * x[0]) * fd.sin(np.pi * x[1]),
    )
    exact = np.outer(np.sin(np.pi * points).prod(axis=1), np.exp(-2 * np.pi**2 * times))
    assert irgnm.predict(problem, 0.0, degree=3) == pytest.approx(exact.ravel(), abs=3e-5)


@also_on_ranks
def test_a_well_follows_theis_and_recovers(ranks):
    """The sides are too far away to matter. The pump stops at t = 0.005."""
    storage, conductivity, well = 4.0, 2.0, np.array([0.513, 0.487])
    distances, times = np.array([0.02, 0.05, 0.1]), np.array([0.0005, 0.002, 0.005, 0.0051, 0.007, 0.012])

    def theis(t):
        arguments = np.outer(distances**2 * storage / (4 * conductivity), 1 / np.maximum(t, 1e-300))
        return -scipy.special.exp1(arguments) / (4 * np.pi * conductivity)

    pump = irgnm.PointLoad(well, lambda t: fd.conditional(t < 0.005, -1, 0))
    problem = irgnm.Problem(
        square(8),
        replace(HEAT, options={"source": 0, "storage": storage}, loads=[pump]),
        series(well + np.outer(distances, [0.6, 0.8]), times, 1e-4),
        dirichlet={"all": 0},
        initial=0,
        truth=np.log(conductivity),
    )
    exact = (theis(times) - theis(times - 0.005)).ravel()
    noise = 1e-4 * np.random.default_rng(0).standard_normal(len(exact))
    assert irgnm.simulate(problem) - noise == pytest.approx(exact, abs=5e-5)  # of drawdowns up to 0.13


def test_boundary_values_and_sources_may_depend_on_time():
    """u = (1 + x^2) sin(3 t)."""
    points, times = scattered(3), np.linspace(0.1, 1, 5)
    model = replace(HEAT, options={"source": lambda x, t: 3 * (1 + x[0] ** 2) * fd.cos(3 * t) - 2 * fd.sin(3 * t)})
    walls = {"all": lambda x, t: (1 + x[0] ** 2) * fd.sin(3 * t)}
    problem = irgnm.Problem(square(2), model, series(points, times), dirichlet=walls, initial=0)
    assert irgnm.predict(problem, 0.0) == pytest.approx(
        np.outer(1 + points[:, 0] ** 2, np.sin(3 * times)).ravel(), abs=2e-4
    )


@pytest.mark.parametrize(
    ("source", "switches"),
    [
        (lambda t: fd.conditional(fd.And(t > 0.123, t <= 0.7), 1 / 0.577, 0), [0.123, 0.7]),
        (lambda t: fd.conditional(abs(t - 0.4) < 1e-6, 5e5, 0), [0.4 - 1e-6, 0.4, 0.4 + 1e-6]),
        (lambda t: fd.conditional(fd.sin(4 * np.pi * t) > 0, 2, 0), [0.25, 0.5, 0.75]),
        (lambda t: exp(-(((t - 0.37) / 0.002) ** 2)) / (0.002 * np.pi**0.5), []),
        (lambda t: exp(-t / 0.001) / 0.001, []),
    ],
)
def test_no_switch_and_no_pulse_is_missed(source, switches):
    """Each puts one unit of heat into an insulated square."""
    model = replace(HEAT, options={"source": lambda x, t: source(t) * 2 * x[0]})
    problem = irgnm.Problem(square(2), model, series([[0.5, 0.5]], [1.0], 10.0), initial=0)
    assert start_of(problem).level.times.breaks[1:-1] == pytest.approx(switches, abs=1e-10)
    assert irgnm.predict(problem, 0.0) == pytest.approx([1], abs=1e-8 if switches else 1e-3)


def richards(q, u, v, u_t, t):
    """Nonlinear in u and u_t, with a coefficient that changes in time."""
    flux = exp(q) * (1 + 2 * u**2 + t) * grad(u)
    return ((1 + u**2 + q**2) * u_t * v + 0.01 * u_t**3 * v + inner(flux, grad(v)) - 10 * (1 + fd.sin(9 * t)) * v) * dx


def cooling(q, u, v, u_t):
    return (u_t * v + inner(grad(u), grad(v))) * dx + exp(q) * u * v * fd.ds(1)


def heating(q, u, v, u_t, t):
    return (u_t * v + inner(grad(u), grad(v)) - exp(q) * fd.cos(5 * t) * v) * dx


def creeping(q, state, test, u_t):
    """Unsteady Stokes flow: the pressure has no rate, and a free level."""
    (u, p), (v, r), x = fd.split(state), fd.split(test), fd.SpatialCoordinate(state.function_space().mesh().unique())
    force = fd.as_vector([50 * x[1], 0])
    return (inner(fd.split(u_t)[0] - force, v) + exp(q) * inner(grad(u), grad(v)) - p * div(v) - r * div(u)) * dx


def taylor_hood(mesh, degree):
    return fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)


WELLS = [irgnm.Experiment(loads=[irgnm.PointLoad(at, 1.0)]) for at in ((0.3, 0.31), (0.7, 0.52))]
PROBLEMS = {
    "nonlinear, from a steady state": {"model": irgnm.Model(richards), "initial": "steady"},
    "two wells": {"model": HEAT, "experiments": WELLS},
    "on a boundary": {
        "model": irgnm.Model(cooling),
        "parameter": irgnm.Parameter(boundary=1),
        "initial": 1,
        "dirichlet": {},
    },
    "a source": {"model": irgnm.Model(heating)},
    "Stokes": {"model": irgnm.Model(creeping, state_space=taylor_hood), "dirichlet": {"all": [0, 0, "free"]}},
    "the initial state": {
        "model": irgnm.Model(tracer.residual, options={"velocity": [1, lambda x, t: t], "diffusivity": 0.1}),
        "initial": lambda x, q: exp(q),
    },
}


def example(name, times=(0.03, 0.1), cells=4):
    settings = {"dirichlet": {"all": 0}, "initial": 0, "parameter": irgnm.Parameter(start=tilt)} | PROBLEMS[name]
    data = series(scattered(4), times, 1e3, len(settings.get("experiments", [0])))
    return irgnm.Problem(square(cells), data=data, **settings)


@pytest.mark.parametrize(
    "name",
    [*PROBLEMS, *(pytest.param(name, marks=pytest.mark.mpi, id=f"{name} on ranks") for name in list(PROBLEMS)[:2])],
)
def test_the_derivative_has_order_2_and_an_exact_adjoint(name):
    problem = example(name)
    test, state = irgnm.taylor_test(problem), start_of(problem).state
    assert test.order == pytest.approx(2, abs=0.1) and test.adjoint_error < 1e-9
    weights = np.random.default_rng(1).standard_normal(len(problem.data))
    gradient = state.adjoint(weights)
    assert weights @ state.rows_by_adjoints() == pytest.approx(gradient, abs=1e-9 * np.abs(gradient).max(initial=0))


@also_on_ranks
def test_options_for_the_state_reach_the_stages(ranks):
    """The initial state is a linear projection here, so only the stages are nonlinear."""
    problem = replace(example("nonlinear, from a steady state"), initial=0)
    start = start_of(problem).state
    with petsc_options({"state_snes_linesearch_type": "basic"}):
        assert solve_state(start.level, start.q).prediction == pytest.approx(start.prediction, rel=1e-7)
    with petsc_options({"state_snes_max_it": 0}), pytest.raises(SolveError, match="DIVERGED_MAX_IT"):
        solve_state(start.level, start.q)


def test_many_times_need_no_more_adjoints_than_there_are_nodes():
    state = start_of(example("two wells", np.linspace(0, 0.1, 200))).state
    (group,) = state.level.schedule.groups
    assert len(group.probes.functionals) <= 4 * len(state.level.times.nodes) < 200
    direction = np.random.default_rng(0).standard_normal(len(state.q))
    change = state.derivative(direction)
    assert state.rows_by_adjoints() @ direction == pytest.approx(change, abs=1e-9 * np.abs(change).max())


def test_steps_of_one_length_and_all_experiments_share_a_factorisation():
    start = start_of(example("two wells"))
    level = start.level.with_times(start.level.times.divided(16))
    before = (solves := level.context.ledger._solves)["operators"]
    solve_state(level, start.state.q).rows_by_adjoints()
    assert solves["operators"] - before == len(set(level.times.lengths)) <= 3


@also_on_ranks
def test_checkpoints_keep_to_the_memory_and_change_nothing(ranks):
    found = []
    for memory in (512, 4):
        start = start_of(example("two wells", cells=24), memory_mb=memory)
        level = start.level.with_times(start.level.times.divided(30))
        start.state.adjoint(weights := np.ones(len(start.state.residuals)))  # what is set up once is not counted
        tracemalloc.start()
        gradient = solve_state(level, start.state.q).adjoint(weights)
        found.append((gradient, tracemalloc.get_traced_memory()[1] * level.comm.size / 2**20))
        tracemalloc.stop()
    (whole, unlimited), (recomputed, limited) = found
    assert recomputed == pytest.approx(whole, rel=1e-12, abs=1e-20)
    assert limited < 4 * level.comm.size and unlimited > 16


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": None}, "no initial state"),
        ({"initial": "cold"}, 'or "steady"'),
        ({"initial": [0, 1]}, "has 2 components"),
        ({"model": irgnm.Model(lambda q, u, v: q * u * v * dx)}, "must take the rate"),
        ({"model": irgnm.Model(lambda q, u, v, u_t: q * u * v * dx)}, "does not depend on u_t"),
        ({"model": irgnm.Model(lambda q, u, v, u_t: u_t * v * dx)}, "or in the initial state"),
        ({"data": irgnm.Data(irgnm.Points([[0.5, 0.5]]), [0], 1)}, "time of each reading"),
    ],
)
def test_bad_problems_in_time_are_refused(change, message):
    with pytest.raises(irgnm.InputError, match=message):
        start_of(replace(example("a source"), **change))
