"""Whole inversions on simulated data: how they end, and what they must not depend on."""

import gc
import weakref
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from problems import bump, problem, scattered, solve, square, start_of, true_misfit, with_values

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import mark, refine
from irgnm_hpc.api.invert import invert
from irgnm_hpc.forward.level import Level
from irgnm_hpc.inversion.outcome import Observer
from irgnm_hpc.models import diffusion, reaction, robin, source

ALGEBRAIC = {"pde_mg_coarse_pc_type": "gamg", "enriched_mg_coarse_pc_type": "gamg"}


@pytest.fixture(scope="module")
def posed():
    return problem(square(4), sigma=1e-3)


@pytest.fixture(scope="module")
def result(posed):
    return solve(posed)


def test_the_answer_holds_up_on_a_finer_discretisation(posed, result):
    assert result.converged
    assert result.summary["refinements"] > 0
    assert true_misfit(posed, result.parameter) <= 1.045 * result.summary["tau"]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": irgnm.Method(name="tikhonov")},
        {"refinement": irgnm.Refinement(strategy="uniform")},
        {"solver": irgnm.Solver(pde="multigrid")},
        {"solver": irgnm.Solver(pde="multigrid", petsc=ALGEBRAIC)},
        {"solver": irgnm.Solver(petsc={"pde_pc_factor_mat_solver_type": "mumps"})},
        {"solver": irgnm.Solver(spectrum="slepc")},
    ],
    ids=["tikhonov", "uniform", "multigrid", "gamg", "mumps", "slepc"],
)
def test_every_route_leads_to_such_an_answer(posed, result, settings):
    other = solve(posed, **settings)
    assert other.converged
    assert true_misfit(posed, other.parameter) <= 1.045 * other.summary["tau"]
    assert other.summary["relative_error"] == pytest.approx(result.summary["relative_error"], abs=0.06)


def test_little_memory_leads_to_the_same_answer(posed):
    """The evidence sees only the eigenpairs that fit, so this holds for the discrepancy principle."""
    method = irgnm.Method(stop="discrepancy")
    usual, cramped = (solve(posed, method=method, solver=irgnm.Solver(memory_mb=size)) for size in (512, 0.01))
    assert cramped.summary["relative_error"] == pytest.approx(usual.summary["relative_error"], abs=0.06)
    for result in (cramped, solve(posed, solver=irgnm.Solver(memory_mb=0.01))):
        assert result.converged and true_misfit(posed, result.parameter) <= 1.045 * result.summary["tau"]


def test_certified_mode_keeps_the_conditions_and_estimates_everything(posed):
    summary = solve(
        replace(posed, parameter=irgnm.Parameter(start=lambda x: 0.2 * bump(x))), method=irgnm.Method(mode="certified")
    ).summary
    assert summary["status"] == "converged"
    for name in ("constants", "band", "condition_A", "condition_C"):
        assert summary["audit"][name]["held"], summary["steps"]
    assert all(None not in step.values() for step in summary["steps"])


def test_limits_stop_the_run_and_say_what_to_raise(posed):
    short = solve(posed, method=irgnm.Method(max_steps=2))
    assert (short.status, short.summary["newton_steps"]) == ("step_limit", 2)
    assert "max_steps" in short.message
    coarse = solve(posed, refinement=irgnm.Refinement(max_dofs=130))
    assert coarse.status == "mesh_limit"
    assert coarse.summary["state_dofs"] <= 130
    assert "max_dofs" in coarse.message


@pytest.fixture(scope="module")
def coarse_parameter():
    """A quartic state resolves the misfit on a mesh that cannot resolve the step."""
    return problem(square(5), irgnm.Model(source.residual, degree=4), sigma=2e-5, sensors=irgnm.Points(scattered(12)))


@pytest.mark.parametrize("name", ["irgnm", "tikhonov"])
def test_a_resumed_run_mends_a_last_step_that_its_mesh_did_not_resolve(coarse_parameter, name, tmp_path):
    settings = {"method": irgnm.Method(name=name), "out": tmp_path, "report": False}
    short = solve(coarse_parameter, refinement=irgnm.Refinement(strategy="none"), **settings).summary
    assert short["status"] == "mesh_limit"
    assert short["audit"]["discrepancy"]["held"] and short["audit"]["final_mesh"]["held"]
    mended = solve(coarse_parameter, resume=True, **settings).summary
    assert mended["status"] == "converged"
    assert mended["refinements"] > 0
    assert abs(mended["steps"][-1]["eta1"]) <= mended["steps"][-1]["eta1_limit"]


def test_a_resumed_run_is_not_certified_over_steps_that_broke_the_conditions(coarse_parameter, tmp_path):
    settings = {"method": irgnm.Method(mode="certified"), "out": tmp_path, "report": False}
    short = solve(coarse_parameter, refinement=irgnm.Refinement(max_dofs=450), **settings)
    resumed = solve(coarse_parameter, resume=True, **settings)
    assert not resumed.summary["audit"]["condition_A"]["held"]
    for run in (short, resumed):
        assert run.status == "mesh_limit"
        assert "again from the start" in run.message


def test_a_prior_that_fits_is_the_step(posed):
    flat = problem(square(8), truth=0.5, parameter=irgnm.Parameter(prior=0.5, start=0.0))
    found = solve(flat)
    assert (found.status, found.summary["newton_steps"]) == ("converged", 1)
    assert found.summary["relative_error"] < 1e-6


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_prior_is_fitted_across_many_orders_of_magnitude(factor):
    far = problem(square(8), truth=np.log(factor), sigma=1e-3 / factor, parameter=irgnm.Parameter(prior="fit"))
    assert solve(far).summary["fitted_prior"] == pytest.approx(np.log(factor), abs=0.01)


def test_contradictory_readings_name_the_noise_that_they_support():
    twice = problem(square(4), sensors=irgnm.Points(np.tile(scattered(15), (2, 1))), sigma=1e-3)
    found = solve(with_values(twice, twice.data.values + np.repeat([0.01, -0.01], 15)))
    assert found.status == "cannot_fit"
    assert found.summary["supported_noise_factor"] == pytest.approx(10, rel=0.1)
    assert found.summary["state_dofs"] < 3000


def test_no_iterate_leaves_the_bounds_and_tight_ones_are_blamed(posed):
    extremes = []

    class Watch(Observer):
        def stepped(self, snapshot):
            values = snapshot.parameters["parameter"].dat.data_ro
            extremes.extend([values.min(), values.max()])

    def run(lower, upper):
        bounded = replace(posed, parameter=irgnm.Parameter(lower=lower, upper=upper))
        settings = {"method": irgnm.Method(), "refinement": irgnm.Refinement(), "solver": irgnm.Solver()}
        return invert(bounded, observers=[Watch()], **settings)

    assert run(0.0, 0.9).status == "converged"
    assert 0 <= min(extremes) < 0.01
    assert max(extremes) <= 0.9
    excluded = run(-0.1, 0.1)
    assert excluded.status == "cannot_fit"
    assert "bound" in excluded.message


def test_a_step_that_leaves_the_solvable_region_is_shortened():
    def residual(q, u, v):
        return diffusion.residual(q, u, v, 10 + 1e-9 * fd.sqrt(q + 3.5))

    kept = irgnm.Parameter(start=0.0)  # or the prior would be shifted onto this truth
    found = solve(problem(square(4), irgnm.Model(residual), truth=-2.0, sigma=0.05, parameter=kept))
    assert found.converged
    assert found.summary["steps"][0]["step_length"] <= 0.25


def test_a_run_that_jams_at_the_edge_of_the_solvable_region_does_not_blame_the_noise():
    def residual(q, u, v):
        return fd.sqrt(1 + q) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 10 * v * fd.dx

    posed = problem(square(4), irgnm.Model(residual), truth=-0.8, sigma=0.02, parameter=irgnm.Parameter(start=0.0))
    rescued = solve(posed)
    assert rescued.converged and rescued.summary["prior_shift"] == pytest.approx(-0.8, abs=0.02)
    assert solve(replace(posed, parameter=irgnm.Parameter(start=0.0, lower=-0.9))).converged

    # With a reference the prior has to stay.
    stuck = solve(with_values(posed, posed.data.values, reference=irgnm.predict(posed, 0.0, refinements=2)))
    assert stuck.status == "forward_failed"
    assert stuck.summary["steps"][-1]["I4"] == pytest.approx(stuck.summary["I3"])
    assert "Bounds" in stuck.message


def test_fields_written_on_the_coarse_mesh_follow_the_run_to_finer_ones(posed, result):
    x = fd.SpatialCoordinate(posed.mesh)
    ten = fd.Function(fd.FunctionSpace(posed.mesh, "CG", 1)).interpolate(10 + x[0]) - x[0]
    found = solve(replace(posed, model=irgnm.Model(diffusion.residual, options={"source": ten}), truth=bump(x)))
    assert found.summary["refinements"] > 0
    assert found.summary["relative_error"] == pytest.approx(result.summary["relative_error"], rel=1e-6)
    closure = solve(replace(posed, model=irgnm.Model(lambda q, u, v: diffusion.residual(q, u, v, ten))))
    assert closure.summary["relative_error"] == pytest.approx(result.summary["relative_error"], rel=1e-6)


def test_a_nonlinear_pde_may_start_at_its_solution():
    assert solve(problem(square(4), irgnm.Model(source.residual, options={"cubic": 10.0}), sigma=1e-3)).converged


@pytest.mark.parametrize("sigma", [2e-5, 5e-5, 1e-4])
def test_tikhonov_goes_on_after_a_linear_problem_is_minimised_in_one_step(sigma):
    linear = problem(
        square(5), irgnm.Model(source.residual, degree=4), sigma=sigma, sensors=irgnm.Points(scattered(12))
    )
    found = solve(linear, method=irgnm.Method(name="tikhonov"), refinement=irgnm.Refinement(strategy="none"))
    assert found.summary["misfit_over_noise"] <= found.summary["tau"]


def test_total_variation_copes_with_a_constant_that_fits():
    found = solve(problem(square(4), truth=0.7, sigma=1e-2, penalty=irgnm.Penalty("tv")))
    assert found.converged
    assert found.summary["relative_error"] < 0.1


def test_an_unsolvable_start_is_a_status(posed):
    def residual(q, u, v):
        return fd.sqrt(-1 - q**2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx

    assert solve(replace(posed, model=irgnm.Model(residual))).status == "forward_failed"


def test_refinement_that_piles_up_at_sensors_is_warned_of():
    unsafe = problem(
        square(8),
        sensors=irgnm.Points(scattered(5)),
        penalty=irgnm.Penalty("l1"),
        model=irgnm.Model(source.residual),
        sigma=1e-5,
    )
    found = solve(unsafe, method=irgnm.Method(mode="certified"), refinement=irgnm.Refinement(max_dofs=4000))
    assert any("piles up" in warning for warning in found.summary["warnings"])


def test_a_boundary_parameter_is_found():
    model = irgnm.Model(robin.residual, options={"boundary": 2, "source": 10.0})
    sensors = irgnm.Points(np.column_stack([np.full(25, 0.95), np.linspace(0.02, 0.98, 25)]))
    for kind in ("h1", "tv"):
        wall = {"dirichlet": {1: 0.0}, "parameter": irgnm.Parameter(boundary=2), "penalty": irgnm.Penalty(kind)}
        found = solve(problem(square(4), model, sensors=sensors, truth=lambda x: 1 + fd.sin(3 * x[1]), **wall))
        assert found.converged
        assert found.summary["relative_error"] < 0.1


@pytest.mark.parametrize(
    ("length", "value", "shift", "kind"),
    [(1e6, 1, 0, "h1"), (1e-6, 1e9, 0, "h1"), (1e3, 1e-9, 5e6, "h1"), (1e6, 1e-6, 0, "tv")],
)
def test_units_do_not_change_the_answer(posed, length, value, shift, kind):
    mesh = square(4)
    mesh.coordinates.dat.data[:] = shift + length * mesh.coordinates.dat.data_ro
    data = irgnm.Data(irgnm.Points(shift + length * scattered(30)), value * posed.data.values, value * posed.data.sigma)
    model = irgnm.Model(diffusion.residual, options={"source": fd.Constant(10 * value / length**2)})
    scaled = solve(irgnm.Problem(mesh, model, data, dirichlet={"all": 0.0}, penalty=irgnm.Penalty(kind)))
    plain = solve(replace(posed, penalty=irgnm.Penalty(kind)))
    assert scaled.summary["newton_steps"] == plain.summary["newton_steps"]
    assert scaled.sample(shift + length * scattered(50)) == pytest.approx(plain.sample(scattered(50)), abs=1e-4)


def test_the_units_of_the_parameter_do_not_change_the_answer():
    plain = problem(square(4), irgnm.Model(source.residual), sigma=3e-5, penalty=irgnm.Penalty("tv"))
    scaled = with_values(plain, 1e6 * plain.data.values, sigma=30.0)
    assert solve(scaled).sample(scattered(50)) / 1e6 == pytest.approx(solve(plain).sample(scattered(50)), abs=1e-4)


def resident_megabytes():
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * 4096 / 2**20


@pytest.fixture
def quick_collections():
    """Each would search all that earlier tests have left."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


def check_nothing_leaks(comm):
    """Each mesh gets a step and its estimates. MPI reuses the lowest free handle, which counts those in use."""
    iterate, meshes, sizes, handles = start_of(problem(square(12, comm), irgnm.Model(reaction.residual))), [], [], []
    for number in range(50):
        assert iterate.step_estimator(iterate.step(1.0)).eta1.size > 0
        level = iterate.level
        marks = (np.arange(level.mesh.cell_set.size) == number) & (comm.rank == 0)
        iterate = iterate.on(Level(level.context, refine(level.mesh, marks)))
        meshes.append(weakref.ref(iterate.level.mesh))
        gc.collect()
        fd.PETSc.garbage_cleanup(comm)
        probes = [comm.Dup() for _ in range(20)]
        sizes.append(resident_megabytes())
        handles.append(max(probe.py2f() for probe in probes))
        for probe in probes:
            probe.Free()
    assert sum(mesh() is not None for mesh in meshes) <= 3
    assert max(handles[40:]) <= max(handles[:10])
    assert sizes[-1] - sizes[9] < 30


def test_fifty_meshes_leak_nothing(quick_collections):
    check_nothing_leaks(fd.COMM_SELF)


@pytest.mark.mpi
def test_fifty_meshes_leak_nothing_on_several_ranks(quick_collections):
    check_nothing_leaks(fd.COMM_WORLD)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "solver"),
    [
        ({}, {"pde": "multigrid", "spectrum": "slepc"}),
        ({}, {"pde": "multigrid", "petsc": ALGEBRAIC | {"penalty_mg_coarse_pc_factor_mat_solver_type": "mumps"}}),
        ({"penalty": irgnm.Penalty("tv"), "misfit": irgnm.Misfit("huber"), "parameter": irgnm.Parameter(lower=0)}, {}),
        ({"penalty": irgnm.Penalty("l1"), "misfit": irgnm.Misfit("l1"), "sigma": 2e-2}, {}),
    ],
    ids=["large-problem path", "many-rank options", "tv, huber and a bound", "l1"],
)
def test_the_ranks_do_not_change_the_answer(settings, solver):
    limits = {"solver": irgnm.Solver(**solver), "refinement": irgnm.Refinement(max_dofs=3000)}
    if settings.get("penalty") == irgnm.Penalty("l1"):  # with point data it has no minimiser for the evidence to go to
        limits["method"] = irgnm.Method(stop="discrepancy")
    alone, shared = (
        solve(problem(square(4, comm), **settings), **limits).summary for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    assert shared["status"] == alone["status"]
    assert abs(shared["newton_steps"] - alone["newton_steps"]) <= 1
    assert shared["relative_error"] == pytest.approx(alone["relative_error"], abs=0.01)


@pytest.mark.mpi
def test_refinement_in_one_corner_leaves_the_ranks_even_and_the_parameter_exact():
    corner = irgnm.Points(0.1 * scattered(10))  # so that some ranks have no points
    iterate = start_of(problem(square(4), sensors=corner, parameter=irgnm.Parameter(start=bump)))
    before = fd.assemble(iterate.parameters["parameter"] ** 2 * fd.dx)
    for _ in range(5):
        level = iterate.level
        marks = mark(level.comm, iterate.eta3.cells, 0.9)
        iterate = iterate.on(Level(level.context, refine(level.mesh, marks)))
    mesh = iterate.level.mesh
    cells = MPI.COMM_WORLD.allgather(mesh.cell_set.size)
    assert max(cells) <= 1.25 * np.mean(cells)
    assert fd.assemble(iterate.parameters["parameter"] ** 2 * fd.dx) == pytest.approx(before, rel=1e-12)
    assert [fd.assemble(1 * wall(domain=mesh)) for wall in (fd.ds(1), fd.ds)] == pytest.approx([1, 4])


@pytest.mark.mpi
def test_a_rank_may_start_without_cells():
    found = solve(problem(square(1), sensors=irgnm.Points(scattered(4)), sigma=1e-2))
    assert found.converged
