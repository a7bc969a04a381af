"""Ordinary problems on which a verdict could easily be false. A plain Firedrake solve judges each answer."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from judge import Judge, also_on_ranks, conduction, hill, spot
from problems import solve, start_of

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.runaway import RunawayWatch
from irgnm_hpc.adaptivity.scanning import DataScan
from irgnm_hpc.problem.simplex import cell_vertices

WALLS, ENDS = {"all": 0.0}, {1: 1.0, 2: 0.0}


@pytest.fixture(scope="module")
def plain():
    return Judge(conduction, WALLS)


@also_on_ranks
def test_a_known_field_that_is_finer_than_the_mesh(ranks):
    mesh = fd.UnitSquareMesh(48, 48)
    ridge = 1 - 0.9 * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 0.69) / 0.03) ** 2))
    raster = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(ridge)
    Judge(conduction, WALLS, sigma=5e-3, cells=96, options={"thickness": raster}).confirms()


@also_on_ranks
def test_a_source_between_the_quadrature_points(ranks):
    def heater(x):
        return 10 + fd.conditional(fd.And(abs(x[0] - 0.61) < 0.01, abs(x[1] - 0.34) < 0.01), 500, 0)

    result = Judge(conduction, WALLS, cells=100, options={"source": heater}).confirms()
    assert result.summary["check"]["smallest_feature"] == pytest.approx(1 / 500)


def test_a_feature_of_the_stated_size_is_seen_wherever_it_lies(plain):
    centre = fd.Constant([0.0, 0.0])

    def speck(x):
        return 10 + fd.conditional(fd.inner(x - centre, x - centre) < (1 / 1000) ** 2, 1e4, 0)

    level = start_of(plain.problem(irgnm.Model(conduction, options={"source": speck}))).level
    for place in np.random.default_rng(0).uniform(0.01, 0.99, (8, 2)):
        centre.assign(place)
        corners = cell_vertices(DataScan(level).resolved(level.mesh, 4000).mesh)
        nearest = np.linalg.norm(corners.mean(axis=1) - place, axis=1).argmin()
        assert np.ptp(corners[nearest], axis=0).max() < 0.02


def test_a_space_that_ignores_the_degree(plain):
    linear = irgnm.Model(conduction, state_space=lambda mesh, _: fd.FunctionSpace(mesh, "CG", 1))
    result = plain.confirms(plain.problem(linear))
    assert "check" in {record.estimator for record in result.history.refinements}


def test_a_form_that_depends_on_the_cell_size_does_not_converge_on_a_coarse_mesh(plain):
    def smeared(q, u, v):
        return conduction(q, u, v, thickness=1 + 4 * fd.CellDiameter(u.function_space().mesh()))

    result = solve(plain.problem(irgnm.Model(smeared)), refinement=irgnm.Refinement(max_dofs=3000))
    assert result.status == "mesh_limit"
    assert "cell size" in result.message


@also_on_ranks
def test_si_units_with_the_default_prior(ranks):
    aquifer = Judge(conduction, {1: 0.0, 2: 0.0}, truth=lambda x: np.log(1e-5) + hill(x), options={"source": 2e-5})
    result = aquifer.confirms()
    assert result.summary["prior_shift"] == pytest.approx(np.log(1e-5), abs=0.5)
    assert any("was added" in warning for warning in result.summary["warnings"])


def test_a_prior_at_which_the_pde_has_no_solution():
    def unlogged(q, u, v):
        return q * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 10 * v * fd.dx

    judge = Judge(unlogged, WALLS, truth=lambda x: 3 + hill(x), sigma=1e-3)
    judge.confirms()
    judge.confirms(judge.problem(parameter=irgnm.Parameter(prior="fit", start=2)))


def test_a_step_far_out_onto_a_plateau_does_not_hide_the_priors_constant():
    """From a diffusivity of 1, the first Gauss-Newton step for its logarithm is about -100,000."""

    def plume(q, u, v):
        return conduction(q, u, v, 1e-5) + 5e-5 * u.dx(0) * v * fd.dx

    result = Judge(plume, WALLS, truth=lambda x: np.log(1e-5) + hill(x), sigma=2e-4).confirms()
    assert result.summary["prior_shift"] == pytest.approx(np.log(1e-5), abs=0.5)


def test_a_jump_in_a_flux_is_refined_where_it_lies_and_not_where_a_coefficient_is_rough():
    def radiator(q, u, v, thickness):
        flux = fd.conditional(fd.SpatialCoordinate(v.function_space().mesh())[0] < 5 / 12, 20.0, 0.0)
        return conduction(q, u, v, fd.Constant(0), thickness) - flux * v * fd.ds(4) + u * v * fd.ds(3)

    ripples = {"thickness": lambda x: 20 + 4 * fd.sin(40 * x[1])}
    assert Judge(radiator, {}, sigma=0.01, options=ripples).confirms().summary["state_dofs"] < 8000


@also_on_ranks
def test_a_state_that_newtons_method_cannot_reach_from_zero(ranks):
    def unconfined(q, u, v):
        return conduction(q, u, v, 50.0, thickness=u)

    Judge(unconfined, {1: 20.0, 2: 15.0}, sigma=0.01, level=20.0).confirms()


@pytest.mark.parametrize("guess", [None, 600.0])
def test_radiation_fixes_the_level_although_it_is_tiny_near_zero(guess):
    def radiator(q, u, v):
        return conduction(q, u, v, fd.Constant(0), 2000.0) - 1e4 * v * fd.ds(1) + 5.1e-8 * (u**4 - 81) * v * fd.ds(2)

    judge = Judge(radiator, {}, sigma=0.01, level=600.0)
    problem = judge.problem(irgnm.Model(radiator, guess=guess))
    assert irgnm.predict(problem, hill, refinements=1) == pytest.approx(judge.exact, abs=0.01)
    assert judge.confirms(problem).summary["notes"] == []


def test_the_guess_chooses_among_several_states(plain):
    def bistable(q, u, v):
        return (fd.inner(fd.grad(u), fd.grad(v)) + (u**3 - fd.exp(q) * u) * v) * fd.dx

    for guess in (-3.0, 3.0):
        problem = plain.problem(irgnm.Model(bistable, guess=guess), dirichlet={})
        assert irgnm.predict(problem, np.log(4)) == pytest.approx(np.full(40, 2 * np.sign(guess)))


def test_large_strain_has_its_closed_form(plain):
    def rubber(q, u, v):
        stretch = fd.Identity(2) + fd.grad(u)
        return fd.exp(q) * fd.inner(stretch + (2 * fd.ln(fd.det(stretch)) - 1) * fd.inv(stretch).T, fd.grad(v)) * fd.dx

    model = irgnm.Model(rubber, state_space=lambda mesh, degree: fd.VectorFunctionSpace(mesh, "CG", degree))
    for pull in (-0.3, 0.5):
        rollers = {1: [0.0, "free"], 2: [pull, "free"], 3: ["free", 0.0], 4: ["free", 0.0]}
        readings = irgnm.predict(plain.problem(model, dirichlet=rollers), 0.0)
        assert readings == pytest.approx(pull * plain.points[:, 0], abs=1e-8)


@also_on_ranks
def test_a_load_with_no_way_out_is_refused(plain, ranks):
    with pytest.raises(irgnm.InputError, match="readings cannot depend on the parameter"):
        solve(plain.problem(dirichlet={}))


@also_on_ranks
@pytest.mark.parametrize("sink", [1.0, 0.3])
def test_a_free_level_is_named_with_what_follows_from_it(plain, sink, ranks):
    def dipole(x):
        return 50 * (spot(x, 0.3, 0.3, 0.1) - fd.Constant(sink) * spot(x, 0.7, 0.7, 0.1))

    problem = plain.problem(irgnm.Model(conduction, options={"source": dipole}), dirichlet={}, truth=hill)
    problem = replace(problem, data=replace(problem.data, values=irgnm.predict(problem, 0.0, refinements=1)))
    summary = solve(problem).summary
    assert "up to a constant" in summary["notes"][0]
    assert any("depend on the level" in warning for warning in summary["warnings"])
    assert any("out of balance" in warning for warning in summary["warnings"]) == (sink != 1)


def zones(x):
    return fd.conditional(x[0] < 0.375, 0, fd.conditional(x[1] < 0.5, 2.3, -1.2))


@also_on_ranks
def test_a_prior_with_jumps_on_mesh_lines_is_held_exactly(ranks):
    judge = Judge(conduction, ENDS, truth=zones, cells=64, options={"source": 1.0})
    result = judge.confirms(judge.problem(parameter=irgnm.Parameter(prior=zones)))
    assert result.summary["state_dofs"] < 3000
    beside = [[0.375 - 1e-6, 0.2], [0.375 + 1e-6, 0.2], [0.375 + 1e-6, 0.8]]
    assert np.diff(result.sample(beside))[0] == pytest.approx(2.3, abs=1e-3)
    assert result.sample(beside) == pytest.approx([0, 2.3, -1.2], abs=0.1)


def test_a_prior_with_jumps_keeps_its_bounds_and_resumes(tmp_path):
    judge = Judge(conduction, ENDS, truth=lambda x: zones(x) + hill(x), cells=64, options={"source": 1.0})
    problem = judge.problem(parameter=irgnm.Parameter(prior=zones, lower=-1.3, upper=3.2))
    stored = {"out": tmp_path, "report": False}
    assert solve(problem, method=irgnm.Method(max_steps=2), **stored).status == "step_limit"
    values = judge.confirms(problem, resume=True, **stored).sample(np.random.default_rng(0).random((2000, 2)))
    assert -1.3 - 1e-9 <= values.min() and values.max() <= 3.2 + 1e-9


@pytest.mark.parametrize(("order", "gives_up"), [(0.0, True), (-0.5, True), (1 / 3, False), (1.0, False)])
def test_refinement_ends_unless_it_shrinks_the_estimate(order, gives_up):
    watch, sizes = RunawayWatch(), [1000 * 2**k for k in range(9)]
    verdicts = [watch.verdict(0, "eta3", size, 1e4 * size**-order) for size in sizes]
    assert any(verdicts) == gives_up
    assert verdicts[5] is None or "likely cause" in verdicts[5]


def test_a_sensor_on_a_singular_point_ends_soon_with_the_cause():
    """The boundary value jumps at the corner, so each mesh gives the same wrong reading beside it."""
    mesh, corner = fd.UnitSquareMesh(4, 4), [[1e-9, 1e-9], [0.5, 0.5]]
    data = irgnm.Data(irgnm.Points(corner), [0.5, 0.9], 1e-3)
    result = solve(irgnm.Problem(mesh, irgnm.Model(conduction), data, dirichlet={1: 1.0, 3: 0.0}))
    assert result.status in ("mesh_limit", "cannot_fit")
    assert result.summary["state_dofs"] < 20_000
