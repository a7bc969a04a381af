"""Every example converges, finds its truth, and keeps its misfit on a finer mesh."""

import functools
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import irgnm_hpc
from irgnm_hpc.cases.case import load_case

DRIVERS = Path(__file__).resolve().parent.parent / "drivers"

# Points, and the range in which the parameter must lie there: on each feature of the truth, then away from them.
FEATURES = {
    "poisson": {(0.7, 0.65): (1, 2), (0.28, 0.3): (-2, -1), (0.25, 0.8): (-0.2, 0.2)},
    "source": {(0.4, 0.6, 0.45): (40, 70), (0.8, 0.2, 0.8): (-5, 5)},
    "reaction": {(0.3, 0.7): (11, 19), (0.7, 0.35): (11, 19), (0.25, 0.25): (0, 2)},
    "robin": {(0.495, 0.495): (0.3, 0.8), (-0.7, 0): (1, 1.4), (0, -0.7): (1.9, 2.1)},
    "elasticity": {(0.55, 0.45): (-1.2, -0.8), (0.2, 0.8): (-0.1, 0.1)},
    "electrodes": {(13, -3): (-3.2, -2.1), (26, -3): (-4.1, -3.7)},
    "pumping": {(0.5, 0.5): (-1.4, -0.7), (0.85, 0.85): (-0.2, 0.2)},
    "tracer": {(0.3, 0.35): (0.7, 1.1), (0.25, 0.75): (0.25, 0.7), (0.75, 0.4): (-0.15, 0.15)},
    "lame": {(0.6, 0.5): (0.7, 1.2), (0.2, 0.8): (-0.1, 0.1)},
    "sparse": {(0.8, 0.2): (-1, 1), (0.5, 0.5): (-1, 1)},  # its sources have a test of their own
}
SOURCES = {(0.26, 0.72): 400, (0.73, 0.61): 300, (0.47, 0.27): -350}


@functools.cache
def solved(name):
    if name == "reaction":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("sys.argv", ["absorption.py"])
            patch.setattr("sys.exit", lambda status: None)
            script = runpy.run_path(str(DRIVERS / name / "absorption.py"), run_name="__main__")
        return script["problem"], script["result"]
    case = load_case(DRIVERS / name / "case.toml", comm=MPI.COMM_WORLD)
    return case.problem, irgnm_hpc.solve(case.problem, method=case.method, refinement=case.refinement)


def misfit_on_a_finer_mesh(problem, result):
    """Over the noise level."""
    data, readings = problem.data, irgnm_hpc.predict(problem, result.parameters, refinements=1)
    if data.reference is not None:
        mesh = result.parameter.function_space().mesh()
        readings += data.reference - irgnm_hpc.predict(problem, result.history.fitted_prior, mesh=mesh, refinements=1)
    return np.linalg.norm((readings - data.values) / data.sigma) / result.summary["delta"]


def test_every_case_is_tested():
    elsewhere = {"tank", "challenge", "plate", "wells", "sandbox", "insulation", "forecast"}
    assert {path.parent.name for path in DRIVERS.glob("*/case.toml")} <= {*FEATURES, *elsewhere}


@pytest.mark.parametrize("name", FEATURES)
def test_a_driver_finds_its_truth_and_its_misfit_holds_up(name):
    problem, result = solved(name)
    assert result.converged, result.message
    assert misfit_on_a_finer_mesh(problem, result) <= 1.045 * result.summary["tau"]
    found = result.sample(list(FEATURES[name]), next(iter(result.parameters)))
    low, high = np.transpose(list(FEATURES[name].values()))
    assert ((low < found) & (found < high)).all(), found


def near_each_source(field, mesh):
    """The field's integrals within 0.1 of each source, which is 9.4% of the square in all."""
    x, y = fd.SpatialCoordinate(mesh)
    discs = [fd.conditional((x - fd.Constant(a)) ** 2 + (y - fd.Constant(b)) ** 2 < 0.1**2, 1, 0) for a, b in SOURCES]
    return np.array([fd.assemble(disc * field * fd.dx(degree=8)) for disc in discs])


def share_near_the_sources(q):
    return near_each_source(abs(q), q.function_space().mesh()).sum() / fd.assemble(abs(q) * fd.dx(degree=8))


def test_l1_finds_three_small_sources_that_l2_smears():
    problem, sparse = solved("sparse")
    smeared = irgnm_hpc.solve(replace(problem, penalty=irgnm_hpc.Penalty("l2")))
    assert sparse.converged and smeared.converged
    shares = share_near_the_sources(sparse.parameter), share_near_the_sources(smeared.parameter)
    strengths = near_each_source(sparse.parameter, sparse.parameter.function_space().mesh())
    assert shares[0] >= 0.9 and shares[1] < 0.6
    assert strengths == pytest.approx(np.pi * 0.03**2 * np.array(list(SOURCES.values())), rel=0.2)


def test_the_reference_cancels_the_topsoil():
    def topsoil_in(result):
        """The amplitude of sin(1.3 x) just under the electrodes, over six of its periods. It is 0.12 in the ground."""
        x = 2.5 + np.linspace(0, 12 * np.pi / 1.3, 120, endpoint=False)
        return 2 * np.mean(result.sample(np.c_[x, np.full_like(x, -0.1)]) * np.sin(1.3 * x))

    problem, difference = solved("electrodes")
    absolute = irgnm_hpc.solve(replace(problem, data=replace(problem.data, reference=None)))
    assert topsoil_in(absolute) > 3 * abs(topsoil_in(difference))


def test_the_meshes_are_those_that_their_script_writes(tmp_path):
    committed = [path for path in DRIVERS.glob("*/*.msh") if path.parent.name != "tank"]
    for path in committed:
        (tmp_path / path.parent.name).mkdir()
    runpy.run_path(str(shutil.copy(DRIVERS / "meshes.py", tmp_path)), run_name="__main__")
    assert committed
    for path in committed:
        assert (tmp_path / path.relative_to(DRIVERS)).read_text() == path.read_text()


def test_contradictory_repeats_end_in_cannot_fit(command, tmp_path):
    # Each reading is given twice, 10 sigma apart, so no parameter comes nearer to both than 5 sigma.
    once = np.loadtxt(DRIVERS / "poisson" / "data.csv", delimiter=",", skiprows=1)[::3]
    shift = np.outer(5 * once[:, 3], [0, 0, 1, 0])
    np.savetxt(tmp_path / "twice.csv", np.vstack([once - shift, once + shift]), header="x y value sigma")
    changes = "--set", "data.file=twice.csv", "--set", "output.report=false"
    done = command("solve", DRIVERS / "poisson" / "case.toml", *changes, "--out", "out", cwd=tmp_path)
    result = irgnm_hpc.load(tmp_path / "out")
    summary = result.summary
    assert (done.returncode, result.status) == (3, "cannot_fit")
    assert 5 <= summary["supported_noise_factor"] < 5.5
    assert f"noise level of about {summary['supported_noise_factor']:.2g} times" in done.stderr
    assert summary["state_dofs"] < 10_000
    assert result.sample([[0.7, 0.65]])[0] > 0.7  # the iterate that was kept shows the inclusion


MODEL = """\
from firedrake import dx, exp, grad, inner
def residual(q, u, v, heating):
    return exp(q) * (1 + u**2) * inner(grad(u), grad(v)) * dx - heating * v * dx
"""
CASE = """\
model = { file = "model.py", heating = 50 }
boundary.dirichlet = { bore = 0 }
mesh.file = "pipe.msh"
data = { file = "data.csv", sigma = 0.002 }
truth.parameter = "-exp(-((x - 0.6)^2 + (y - 0.6)^2) / 0.04)"
output.report = false
"""


def test_a_three_line_nonlinear_model_on_a_named_boundary_converges_on_two_ranks(command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "case.toml").write_text(CASE)
    shutil.copy(DRIVERS / "robin" / "pipe.msh", tmp_path)
    sensors = np.outer([0.8, 0.95], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
    np.savetxt(tmp_path / "data.csv", np.c_[sensors.real, sensors.imag], header="x y")
    plan = load_case(tmp_path / "case.toml", comm=MPI.COMM_WORLD, values_needed=False).problem
    np.savetxt(tmp_path / "data.csv", np.c_[sensors.real, sensors.imag, irgnm_hpc.simulate(plan)], header="x y value")

    done = command("solve", "case.toml", "--out", "out", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = irgnm_hpc.load(tmp_path / "out")
    assert result.converged and result.summary["ranks"] == 2 and result.summary["relative_error"] < 0.4
    problem = load_case(tmp_path / "case.toml", comm=MPI.COMM_WORLD).problem
    assert misfit_on_a_finer_mesh(problem, result) <= 1.045 * result.summary["tau"]
