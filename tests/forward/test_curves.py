"""Series, laws and unknown Dirichlet values: their derivatives, and the look-ups that a law is made of."""

import firedrake as fd
import numpy as np
import problems
import pytest
import scipy.interpolate
from firedrake import dS, ds, dx, exp, grad, inner, sin

import irgnm_hpc as irgnm
from irgnm_hpc.api.tasks import _start
from irgnm_hpc.integrals.assembler import Assembler
from irgnm_hpc.integrals.pieces import Table, spelt_out, spline
from irgnm_hpc.method.spline import Knots, Spline

KNOTS = Knots(np.array([-1, -0.2, 0.1, 0.15, 0.9, 2]))
COEFFICIENTS = np.random.default_rng(0).standard_normal(KNOTS.size)
PLACES = np.array([[0.03, 0.4], [0.5, 0.6], [0.8, 0.97]])  # two are in cells at the boundary
CONSTANT, SERIES = irgnm.Parameter(kind="constant", prior=0.3), irgnm.Parameter(kind="series", prior=lambda t: 1 + t)
LAW = irgnm.Parameter(kind="law", range=[-1, 4], prior=lambda u: sin(u) / 3)


def test_splines_are_scipys():
    padded, points = np.r_[-1, -1, KNOTS.places, 2, 2], np.linspace(-1, 2, 40)
    exact = scipy.interpolate.BSpline(padded, COEFFICIENTS, 2)
    for order in range(3):
        assert KNOTS.basis(points, order) @ COEFFICIENTS == pytest.approx(exact(points, order))
    finer = KNOTS.halved(np.arange(5) % 2 == 0)
    assert Spline(finer, KNOTS.moved_to(finer, COEFFICIENTS)).at(points) == pytest.approx(exact(points))
    assert Spline(KNOTS, COEFFICIENTS).at([-5, 7]) == pytest.approx(exact([-1, 2]))


def test_look_ups_give_what_comparisons_do():
    mesh = problems.square(3)
    table, v = (
        Table(fd.VectorFunctionSpace(mesh, "CG", 1, dim=KNOTS.size)),
        fd.TestFunction(fd.FunctionSpace(mesh, "CG", 2)),
    )
    table.dat.data_wo[:] = table.entries = COEFFICIENTS
    x, y = fd.SpatialCoordinate(mesh)
    law = spline(KNOTS, table, 4 * x * y - 1.3)
    form = inner(grad(law), grad(v)) * dx + law * v * ds
    assert Assembler(form, 4).vector() == pytest.approx(Assembler(spelt_out(form), 4).vector())
    by_table = Assembler(fd.derivative(form, table), 4).operator()
    assert by_table(table.dat.data_ro.ravel()) == pytest.approx(Assembler(form, 4).vector())


def diffusion(u, v, coefficient=1.0):
    return coefficient * inner(grad(u), grad(v)) * dx - 5 * v * dx


CASES = {
    "series as a load": (lambda q, u, v, u_t: u_t * v * dx + diffusion(u, v) - exp(q.s) * v * ds(2), {"s": SERIES}, 0),
    "series as a coefficient, beside a field": (
        lambda q, u, v, u_t: u_t * v * dx + diffusion(u, v, q.s * exp(q.f)), {"s": SERIES, "f": irgnm.Parameter()}, 0,
    ),
    "law in time": (lambda q, u, v, u_t: exp(q.k(u)) * u_t * v * dx + diffusion(u, v, exp(q.k(u / 2))), {"k": LAW}, 0),
    "stationary law": (lambda q, u, v: diffusion(u, v, exp(q.k(u))), {"k": LAW}, 0),
    "laws on the boundary and of a slope": (
        lambda q, u, v: diffusion(u, v, exp(q.k(u.dx(0)) + q.c)) + exp(q.h(u)) * u * v * ds(2),
        {"k": LAW, "h": LAW, "c": CONSTANT}, 0,
    ),
    "law between cells": (
        lambda q, u, v: diffusion(u, v) + q.k(u("+")) * v("+") * dS, {"k": LAW}, 0,
    ),
    "constant on the boundary": (
        lambda q, u, v: diffusion(u, v, 1 + u**2), {"c": CONSTANT}, lambda x, q: exp(q.c * x[1]),
    ),
    "constant on the boundary and inside": (
        lambda q, u, v: diffusion(u, v, exp(q.c + q.f)), {"f": irgnm.Parameter(), "c": CONSTANT}, lambda x, q: q.c**2,
    ),
    "series on the boundary": (
        lambda q, u, v, u_t: u_t * v * dx + diffusion(u, v), {"s": SERIES}, lambda x, q: q.s**2 * x[1],
    ),
    "series and constant on the boundary of a nonlinear PDE": (
        lambda q, u, v, u_t: u_t * v * dx + diffusion(u, v, q.s + u**2), {"s": SERIES, "c": CONSTANT},
        lambda x, t, q: q.s * sin(q.c + t),
    ),
}  # fmt: skip


def blank(residual, parameters, value, **settings):
    in_time = "u_t" in residual.__code__.co_varnames
    times = {"times": np.repeat([0.0, 0.13, 0.2], 3)} if in_time else {}
    places = np.tile(PLACES, (3 if in_time else 1, 1))
    data = irgnm.Data(irgnm.Points(places), np.zeros(len(places)), 100.0, **times)
    settings = {"initial": 0.5 if in_time else None, "dirichlet": {1: value}} | settings
    return irgnm.Problem(problems.square(3), irgnm.Model(residual), data, parameters=parameters, **settings)


def derivatives_are_right(problem):
    test = irgnm.taylor_test(problem)
    assert test.order == pytest.approx(2, abs=0.15)
    assert test.adjoint_error < 1e-8
    with _start(problem, irgnm.Solver(), as_given=True) as start:
        weights = np.random.default_rng(0).standard_normal(len(problem.data))
        assert weights @ start.state.rows_by_adjoints() == pytest.approx(start.state.adjoint(weights), abs=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_taylor_tests_give_order_two(case):
    derivatives_are_right(blank(*CASES[case]))


@pytest.mark.mpi
def test_derivatives_on_two_ranks():
    derivatives_are_right(blank(*CASES["laws on the boundary and of a slope"]))
    derivatives_are_right(blank(*CASES["series and constant on the boundary of a nonlinear PDE"], initial="steady"))


def test_quantities_may_use_series_and_laws():
    sensors = [irgnm.Points(PLACES, quantity=lambda q, u: q.s * q.k(u)), irgnm.Integrals(lambda q, u: q.k(u) * ds(2))]
    data = irgnm.Data(sensors, np.zeros(4), 100.0, times=[0.05, 0.1, 0.2, 0.2])
    model = irgnm.Model(lambda q, u, v, u_t: u_t * v * dx + diffusion(u, v, q.s + q.k(u)))
    derivatives_are_right(irgnm.Problem(problems.square(2), model, data, parameters={"s": SERIES, "k": LAW}, initial=1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: irgnm.Parameter(kind="law"), "least and largest argument"),
        (lambda: irgnm.Parameter(kind="law", range=[2, 1]), "least and largest argument"),
        (lambda: irgnm.Parameter(kind="series", range=[0, 1]), 'belongs to the kind "law"'),
        (lambda: irgnm.Parameter(kind="series", degree=2), "no meaning for a series"),
        (lambda: irgnm.Parameter(penalty=irgnm.Penalty("h2")), "for a series or a law"),
        (lambda: blank(lambda q, u, v: diffusion(u, v, q.s), {"s": SERIES}, 0), "the problem is stationary"),
        (lambda: blank(lambda q, u, v: diffusion(u, v, q.k(grad(u))), {"k": LAW}, 0), "takes one scalar"),
        (lambda: blank(lambda q, u, v: diffusion(u, v, 2 * q.k), {"k": LAW}, 0), r"as in q.k\(u\)"),
        (lambda: blank(lambda q, u, v: diffusion(u, v, exp(q.k)), {"k": LAW}, 0), r"as in q.k\(u\)"),
        (lambda: blank(lambda q, u, v: diffusion(u, v), {"f": irgnm.Parameter()}, lambda x, q: q.f), "only a constant"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(irgnm.InputError, match=message):
        irgnm.taylor_test(make())
