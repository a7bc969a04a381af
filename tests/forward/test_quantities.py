"""Readings of integrals and point expressions: their values, their derivatives, and the order of fluxes."""

import firedrake as fd
import numpy as np
import problems
import pytest
from firedrake import div, dot, ds, dx, exp, grad, inner, sin, sym

import irgnm_hpc as irgnm

PLACES = problems.scattered(4)


def normal(u):
    return fd.FacetNormal(u.function_space().mesh().unique())


def conduction(q, u, v, source=10.0):
    return exp(q) * (1 + u**2) * inner(grad(u), grad(v)) * dx - source * v * dx


def heating(q, u, v, u_t, source=10.0):
    return exp(q / 2) * u_t * v * dx + conduction(q, u, v, source)


def outflow(q, u):
    return -exp(q) * (1 + u**2) * dot(grad(u), normal(u)) * ds(2)


def velocity(q, u, source):
    return -exp(q) * grad(u) / source


KINDS = {
    "flux": irgnm.Integrals(outflow),
    "squared slope on the boundary": irgnm.Integrals(lambda q, u: u.dx(0) ** 2 * ds(1)),
    "integral": irgnm.Integrals(lambda q, u: exp(q) * u**2 * dx),
    "point": irgnm.Points(PLACES, quantity=velocity, component=[0, 1, 0, 1]),
    "point of q alone": irgnm.Points(PLACES, quantity=lambda q, u: exp(q)),
    "mean": irgnm.Means([1, 3], over="boundary", quantity=velocity),
    "parameter beside the state": [irgnm.Points(PLACES, quantity="parameter"), irgnm.Points(PLACES)],
}


def blank(sensors, mesh=None, residual=conduction, times=None, model=None, **settings):
    count = sum(map(len, sensors)) if isinstance(sensors, list) else len(sensors)
    data = irgnm.Data(sensors, np.zeros(count), 100.0, times=None if times is None else np.resize(times, count))
    settings = {"dirichlet": {"all": 0}, "initial": None if times is None else 0.0} | settings
    return irgnm.Problem(mesh or problems.square(4), model or irgnm.Model(residual), data, **settings)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_taylor_tests_give_order_two(kind, in_time):
    timing = {"residual": heating, "times": [0.2, 0.13, 0.2]} if in_time else {}
    problem = blank(KINDS[kind], parameter=irgnm.Parameter(start=problems.tilt), **timing)
    test = irgnm.taylor_test(problem)
    assert test.order == pytest.approx(2, abs=0.1)
    assert test.adjoint_error < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("in_time", [False, True])
def test_the_rows_agree_with_the_products(in_time):
    sensors = [KINDS["flux"], KINDS["point"], *KINDS["parameter beside the state"]]
    timing = {"residual": heating, "times": [0.2, 0.13, 0.0]} if in_time else {}
    state = problems.start_of(blank(sensors, parameter=irgnm.Parameter(start=problems.tilt), **timing)).state
    rows = state.rows_by_adjoints()
    assert rows == pytest.approx(state.adjoints(np.eye(len(rows)))[0], abs=1e-9 * np.abs(rows).max())


def test_the_states_own_readings_are_special_cases():
    def state(q, u):
        return u

    plain = [irgnm.Points(PLACES), irgnm.Means([2], over="boundary")]
    general = [irgnm.Points(PLACES, quantity=state), irgnm.Means([2], over="boundary", quantity=state)]
    timing = {"residual": heating, "times": [0.2, 0.13], "dirichlet": {1: 0}}
    first, second = (irgnm.predict(blank(own, **timing), problems.tilt) for own in (plain, general))
    assert second == pytest.approx(first, rel=1e-10)


def orders(make, exact, meshes=(4, 8, 16)):
    errors = np.array([abs(irgnm.predict(make(problems.square(n)), problems.tilt)[0] - exact) for n in meshes])
    return np.log2(errors[:-1] / errors[1:])


def manufactured(x):
    return sin(2 * x[0] + 0.5) * exp(x[1])


def fine_integral(integrand, tag):
    mesh = problems.square(8)
    return fd.assemble(integrand(fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)) * ds(tag, degree=12))


@pytest.mark.parametrize(
    ("fixed", "conductive", "order"), [((1, 2), True, 4), ((1, 2), False, 3.75), ((1, 2, 3, 4), True, 3)]
)
def test_a_flux_through_a_dirichlet_boundary_converges_at_the_higher_order(fixed, order, conductive):
    """Quadratic elements give the gradient to order 2. The adjoint of a plain slope has r log r at the corners,
    which costs a logarithm. Where the part meets another fixed one, the adjoint jumps."""

    def residual(q, u, v):
        x = fd.SpatialCoordinate(u.function_space().mesh())
        flux = exp(q) * grad(manufactured(x))
        return (exp(q) * inner(grad(u), grad(v)) + div(flux) * v) * dx - dot(flux, normal(u)) * v * ds

    def quantity(q, u):
        return (exp(q) if conductive else 1) * u.dx(0) * ds(2)

    def make(mesh):
        return blank(irgnm.Integrals(quantity), mesh, residual, dirichlet={fixed: manufactured})

    exact = fine_integral(lambda x, n: exp(conductive * problems.tilt(x)) * manufactured(x).dx(0), 2)
    assert orders(make, exact).min() > order - 0.25


def test_a_load_cell_converges_at_the_higher_order():
    def displacement(x):
        return fd.as_vector([manufactured(x), sin(x[0] * x[1] + x[0])])

    def stress(q, u):
        return exp(q) * (2 * sym(grad(u)) + 3 * div(u) * fd.Identity(2))

    def residual(q, u, v):
        exact = stress(q, displacement(fd.SpatialCoordinate(u.function_space().mesh())))
        return (inner(stress(q, u), grad(v)) + dot(div(exact), v)) * dx - dot(exact * normal(u), v) * ds((3, 4))

    def make(mesh):
        model = irgnm.Model(residual, state_space=lambda mesh, degree: fd.VectorFunctionSpace(mesh, "CG", degree))
        force = irgnm.Integrals(lambda q, u: stress(q, u)[1, 0] * ds(2))
        return blank(force, mesh, model=model, dirichlet={(1, 2): displacement})

    exact = fine_integral(lambda x, n: stress(problems.tilt(x), displacement(x))[1, 0], 2)
    assert orders(make, exact).min() > 3.6


def test_in_time_the_flux_allows_for_what_the_boundary_stores():
    def state(x, t):
        return (1 + t) * sin(2 * x[0] + 0.5)

    def residual(q, u, v, u_t, t):
        x = fd.SpatialCoordinate(u.function_space().mesh())
        return ((u_t - state(x, 0) - 4 * state(x, t) + q - problems.tilt(x)) * v + inner(grad(u), grad(v))) * dx

    def make(mesh):
        flux = irgnm.Integrals(lambda q, u: u.dx(0) * ds(2))
        return blank(flux, mesh, residual, [0.7], dirichlet={(1, 2): state}, initial=lambda x: state(x, 0))

    assert orders(make, 1.7 * 2 * np.cos(2.5), (2, 4, 8)).min() > 3.5


def test_all_that_a_well_by_the_boundary_injects_flows_out():
    model = irgnm.Model(conduction, options={"source": 0.0}, loads=[irgnm.PointLoad((0.95, 0.4), 0.3)])
    total = irgnm.Integrals(lambda q, u: -exp(q) * (1 + u**2) * dot(grad(u), normal(u)) * ds)
    assert irgnm.predict(blank(total, model=model), problems.tilt) == pytest.approx([0.3], rel=1e-8)


@pytest.mark.parametrize("kkt", ["reduced", "direct", "block"])
def test_every_solver_takes_the_same_step(kkt):
    sensors = [KINDS["flux"], KINDS["point"], *KINDS["parameter beside the state"]]
    start = problems.start_of(blank(sensors, parameter=irgnm.Parameter(start=problems.tilt)), kkt=kkt)
    rows, state, step = start.state.rows_by_adjoints(), start.state, start.step(1e6, 1e-10)
    hessian = start.shared.prior.precision(state.p).apply(np.eye(len(state.q))) / 2
    expected = np.linalg.solve(rows.T @ rows + hessian / 1e6, rows.T @ (rows @ state.p - state.residuals))
    assert step.p == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        (irgnm.Points(PLACES, quantity=outflow), "outflow is an integral, so it has no place"),
        (irgnm.Integrals(velocity), "velocity has no place, so it must return an integral"),
        (irgnm.Points(PLACES, quantity=velocity, component=2), "no component 2"),
        (irgnm.Points(PLACES, quantity="storage"), "must name one of the unknowns"),
        (irgnm.Integrals(lambda q, u: u * ds(7)), "boundary tag 7"),
        (irgnm.Points(PLACES, quantity=lambda q, u: np.exp(u)), "Its arguments are symbols"),
        (irgnm.Points(PLACES, quantity=lambda q, u: u * normal(u)[0]), "cannot be read at a point"),
    ],
)
def test_a_faulty_quantity_is_bad_input(sensors, message):
    with pytest.raises(irgnm.InputError, match=message):
        irgnm.predict(blank(sensors), 0.0)


def test_complex_values_are_to_be_split():
    with pytest.raises(irgnm.InputError, match="amplitude and phase"):
        irgnm.Data(irgnm.Points(PLACES), np.ones(4) * 1j, 0.1)
