"""Firedrake's ways to state a problem mean what they do there, and a wrong argument gets an InputError."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from judge import Judge, also_on_ranks, conduction, hill
from problems import solve

import irgnm_hpc as irgnm
from irgnm_hpc.api.tasks import validate


@pytest.fixture(scope="module")
def plain():
    return Judge(conduction, {"all": 0.0})


def scalars(cells=8, side=1.0):
    return fd.FunctionSpace(fd.SquareMesh(cells, cells, side), "CG", 2)


def model(**options):
    return irgnm.Model(conduction, options=options)


SPELLINGS = {
    "on_boundary": lambda: {"dirichlet": {"on_boundary": 0}},
    "tuple of tags": lambda: {"dirichlet": {(1, 2, 3, 4): fd.Constant(0)}},
    "DirichletBC": lambda: {"dirichlet": [fd.DirichletBC(scalars(), 0, "on_boundary")]},
    "Real": lambda: {"model": model(source=fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "R", 0), val=10.0))},
    "NumPy scalar": lambda: {"model": model(source=np.float64(10))},
    "equation": lambda: {"model": irgnm.Model(lambda q, u, v: conduction(q, u, v, fd.Constant(0)) == 10 * v * fd.dx)},
}


@also_on_ranks
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_states_the_same_problem(plain, name, ranks):
    assert irgnm.predict(plain.problem(**SPELLINGS[name]()), hill, refinements=2) == pytest.approx(
        plain.exact, abs=1e-4
    )


def test_a_users_tape_stays_on_and_empty(plain, tmp_path):
    problem = plain.problem(truth=hill)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            assert solve(problem, out=tmp_path, report=False).converged
            assert np.isfinite(irgnm.load(tmp_path).sample([[0.5, 0.5]])).all()
            assert irgnm.taylor_test(problem).passed
            assert pyadjoint.annotate_tape()
        finally:
            pyadjoint.pause_annotation()
    assert tape.get_blocks() == []


MISTAKES = {
    "NumPy or math": lambda: {"parameter": irgnm.Parameter(prior=lambda x: np.exp(-x[0]))},
    "cover the whole mesh": lambda: {"parameter": irgnm.Parameter(prior=fd.Function(scalars(16, 0.9)))},
    "nodal values into a Function": lambda: {"parameter": irgnm.Parameter(prior=np.zeros(81))},
    "must be a scalar": lambda: {"parameter": irgnm.Parameter(prior=lambda x: x)},
    "The residual failed": lambda: {"model": irgnm.Model(lambda q, u, v: conduction(q[0], u, v))},
    "linear in v": lambda: {"model": irgnm.Model(lambda q, u, v: conduction(q, u, v) + u * fd.dx)},
    "must be a Model": lambda: {"model": conduction},
    "since the mesh changes": lambda: {"model": irgnm.Model(conduction, state_space=scalars())},
    "outer boundary": lambda: {"model": irgnm.Model(lambda q, u, v: conduction(q, u, v) + fd.avg(v) * fd.dS(1))},
    "which the mesh lacks": lambda: {"dirichlet": {7: 0.0}},
    "has 2 entries": lambda: {"dirichlet": {1: [0.0, "free"]}},
    "would be ignored": lambda: {
        "model": irgnm.Model(conduction, state_space=lambda mesh, degree: fd.FunctionSpace(mesh, "DG", degree))
    },
    "second derivatives": lambda: {"penalty": irgnm.Penalty(lambda p: (p - fd.div(fd.grad(p))) ** 2 * fd.dx)},
}


@also_on_ranks
@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_refused_with_its_cause(plain, cause, ranks):
    with pytest.raises(irgnm.InputError, match=cause):
        solve(plain.problem(**MISTAKES[cause]()))


def test_ds_on_an_interior_tag_is_refused(plain):
    mesh = fd.UnitSquareMesh(4, 4)
    middle = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    mesh = fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(middle)], [9])
    seam = irgnm.Model(lambda q, u, v: conduction(q, u, v) - v * fd.ds(9))
    with pytest.raises(irgnm.InputError, match=r"inside the mesh.*dS\(9\)"):
        solve(irgnm.Problem(mesh, seam, plain.data, dirichlet={"all": 0}))


def test_a_raviart_thomas_component_cannot_be_observed(plain):
    def darcy(q, state, tests):
        (flux, head), (tau, v) = fd.split(state), fd.split(tests)
        return (fd.exp(-q) * fd.inner(flux, tau) - head * fd.div(tau) + (fd.div(flux) - 10) * v) * fd.dx

    def spaces(mesh, degree):
        return fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)

    with pytest.raises(irgnm.InputError, match="Raviart-Thomas space, whose unknowns are not values at points"):
        solve(plain.problem(irgnm.Model(darcy, state_space=spaces), dirichlet={}))


@pytest.mark.parametrize(("wall", "warned"), [(0.0, True), ([0.0, 0.0, "free"], False)])
def test_a_value_for_all_components_that_holds_a_pressure_is_warned_of(plain, wall, warned):
    def stokes(q, state, tests):
        (u, p), (v, r), x = fd.split(state), fd.split(tests), fd.SpatialCoordinate(q.function_space().mesh())
        return (fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - r * fd.div(u) - x[1] * v[0]) * fd.dx

    def spaces(mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)

    problem = plain.problem(irgnm.Model(stokes, state_space=spaces), dirichlet={"all": wall})
    said = validate(problem, irgnm.Method(), irgnm.Refinement(), irgnm.Solver())
    assert any("acts as a pressure" in line for line in said) == warned


@also_on_ranks
def test_a_sensor_is_forgiven_its_rounding_but_not_a_share_of_its_cell(ranks):
    def reading(height):
        data = irgnm.Data(irgnm.Points([[2e4, height]]), [0.5], 1e-3)
        layer = irgnm.Problem(fd.RectangleMesh(25, 4, 5e4, 100), model(source=1e-4), data, dirichlet={3: 0})
        return irgnm.predict(layer, 0.0)[0]

    assert reading(100.004) == pytest.approx(0.5)
    with pytest.raises(irgnm.InputError, match="outside the mesh"):
        reading(108.0)


@also_on_ranks
@pytest.mark.parametrize(
    "options",
    [
        {"pde_pc_type": "gamg"},
        {"pde_pc_type": "jacobi", "pde_ksp_type": "preonly"},
        {"pde_ksp_type": "cg", "pde_pc_type": "none", "pde_ksp_rtol": 0.1},
    ],
    ids=["preconditioner alone", "no Krylov method", "loose tolerance"],
)
def test_petsc_options_cannot_spoil_a_solve(plain, options, ranks):
    expected, found = (irgnm.estimate(plain.problem(), 1.0, solver=irgnm.Solver(petsc=own)) for own in ({}, options))
    assert [found[name] for name in ("I1", "I3")] == pytest.approx([expected[name] for name in ("I1", "I3")], rel=1e-6)


@also_on_ranks
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pde_pc_factor_mat_solver_type": "mkl_pardiso"}, "which this PETSc lacks"),
        ({"pde_ksp_type": "gmress"}, "which this PETSc lacks"),
        ({"kkt_pc_type": "ilu"}, "part of the method"),
        ({"kkt_ksp_max_it": 1}, "steps would be wrong"),
    ],
)
def test_options_that_cannot_work_are_refused(plain, options, cause, ranks):
    with pytest.raises(irgnm.InputError, match=cause):
        solve(plain.problem(), solver=irgnm.Solver(petsc=options))
