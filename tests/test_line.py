"""Problems in one dimension, judged by closed forms."""

import runpy
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import cumulative_trapezoid

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine
from irgnm_hpc.formats.meshes.mesh import interval_mesh, read_mesh
from irgnm_hpc.formats.tables.table import read_points
from irgnm_hpc.problem.simplex import cell_vertices
from irgnm_hpc.report import figures

WELLS = Path(__file__).resolve().parent.parent / "drivers" / "wells"
ON_RANKS = pytest.mark.parametrize("ranks", ["one", pytest.param("several", marks=pytest.mark.mpi)])
PLACES, FINE, SIGMA = np.linspace(0.02, 0.98, 25), np.linspace(0, 1, 10_001), 1e-3


def rod(q, u, v, k=1.0):
    return k * fd.exp(q) * u.dx(0) * v.dx(0) * fd.dx - v * fd.ds(2)


def temperatures(q):
    """At the places, for q at the fine points, with a second source at 0.3."""
    return np.interp(PLACES, FINE, cumulative_trapezoid((1 + (FINE < 0.3)) * np.exp(-q), FINE, initial=0))


def rod_problem(**settings):
    values = temperatures(0.8 * np.exp(-(((FINE - 0.5) / 0.15) ** 2))) + np.random.default_rng(0).normal(0, SIGMA, 25)
    model, data = irgnm.Model(rod, loads=[irgnm.PointLoad([0.3])]), irgnm.Data(irgnm.Points(PLACES), values, SIGMA)
    return irgnm.Problem(fd.UnitIntervalMesh(4), model, data, dirichlet={1: 0}, **settings)


@ON_RANKS
def test_a_field_is_found_resumed_stored_and_drawn(ranks, shared_tmp_path):
    problem, out = rod_problem(), shared_tmp_path / "rod"
    first = irgnm.solve(problem, out=out, wall_time=0)
    assert first.status == "interrupted"
    with pytest.raises(irgnm.InputError, match="holds no state"):
        first.sample(PLACES, "state")
    assert (
        irgnm.solve(problem, out=out, resume=True, report=False, method=irgnm.Method(max_steps=2)).status
        == "step_limit"
    )
    fresh = irgnm.solve(problem, out=out, resume=True, report=False, uncertainty=True)
    assert fresh.converged
    for result in (fresh, irgnm.load(out)):
        exact = temperatures(result.sample(FINE))
        assert np.sqrt(np.mean((exact - problem.data.values) ** 2)) <= 1.15 * SIGMA
        assert result.sample([0.5]) == pytest.approx(0.8, abs=0.08)
        assert result.sample(PLACES, "state") == pytest.approx(exact, abs=SIGMA / 2)
        assert fd.assemble(result.state * fd.ds(1)) == pytest.approx(0, abs=1e-12)
    if MPI.COMM_WORLD.rank == 0:
        assert {"parameter", "uncertainty", "meshes", "indicators", "residuals"} <= set(figures(out))
        piece = meshio.read(out / "paraview" / "domain-0.vtu")
        assert np.interp(piece.points[:, 0], [0, *PLACES], [0, *exact]) == pytest.approx(
            piece.point_data["state"], abs=0.03
        )


def test_a_matern_prior_and_predictions_work_on_a_line():
    planned = irgnm.Planned(irgnm.Points([0.51]))
    result = irgnm.solve(rod_problem(penalty=irgnm.Penalty("matern", range=0.4, std=0.5), predictions=planned))
    assert result.converged and result.sample([0.5]) == pytest.approx(0.8, abs=0.08)
    exact = np.interp(
        0.51,
        FINE,
        cumulative_trapezoid(
            (1 + (FINE < 0.3)) * np.exp(-0.8 * np.exp(-(((FINE - 0.5) / 0.15) ** 2))), FINE, initial=0
        ),
    )
    (found,) = result.summary["predictions"]
    assert abs(found["value"] - exact) < 4 * found["std"] < 4 * SIGMA


def test_a_jump_of_the_known_data_and_a_load_get_vertices():
    def layered(q, u, v):
        (x,) = fd.SpatialCoordinate(v.function_space().mesh())
        return fd.exp(q.k) * fd.conditional(x < 0.437, 1, 0.01) * u.dx(0) * v.dx(0) * fd.dx

    data = irgnm.Data(irgnm.Points([0.2, 0.61]), [0.1, (0.437 + 17.3) / 2], 1e-3)  # the second lies on the load
    model, k = irgnm.Model(layered, loads=[irgnm.PointLoad([0.61])]), {"k": irgnm.Parameter(kind="constant")}
    result = irgnm.solve(irgnm.Problem(fd.UnitIntervalMesh(3), model, data, dirichlet={1: 0}, parameters=k))
    assert result.converged and result.summary["constants"]["k"]["value"] == pytest.approx(np.log(2), abs=1e-5)


@ON_RANKS
def test_layers_and_ends_keep_their_tags_when_refined(ranks):
    mesh, tags = interval_mesh(MPI.COMM_WORLD, [-1, 0.5, 0.6, 3])
    for _ in range(3):
        mesh = refine(mesh, cell_vertices(mesh)[: mesh.cell_set.size].mean(axis=(1, 2)) < 0.55)
    (x,), (normal,) = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    assert [fd.assemble(fd.Constant(1) * fd.dx(tag, domain=mesh)) for tag in (1, 2, 3)] == pytest.approx(
        [1.5, 0.1, 2.4]
    )
    assert [fd.assemble(x * normal * fd.ds(tag)) for tag in (1, 2)] == pytest.approx([1, 3])


def test_a_mesh_file_of_lines_has_regions_and_tagged_points(tmp_path):
    tags = [np.array([5, 6, 6]), np.array([7, 8])]
    cells = [("line", [[1, 0], [1, 2], [3, 2]]), ("vertex", [[0], [3]])]
    points = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [4.0, 0, 0]])
    file = meshio.Mesh(points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    meshio.gmsh.write(tmp_path / "rod.msh", file, "2.2", binary=False)
    (x,) = fd.SpatialCoordinate(read_mesh(tmp_path / "rod.msh", MPI.COMM_WORLD)[0])
    assert [fd.assemble(x * own) for own in (fd.dx(5), fd.dx(6), fd.ds(7), fd.ds(8))] == pytest.approx([0.5, 7.5, 0, 4])


def test_a_table_over_x_is_a_known_field_or_a_list_of_places(tmp_path):
    (tmp_path / "log.csv").write_text("x,value\n1,3\n0,1\n0.25,2\n")
    field = irgnm.read_field(tmp_path / "log.csv")
    problem = replace(rod_problem(), model=irgnm.Model(rod, options={"k": field}))
    exact = cumulative_trapezoid(1 / np.interp(FINE, [0, 0.25, 1], [1, 2, 3]), FINE, initial=0)
    assert irgnm.predict(problem, 0.0, refinements=3) == pytest.approx(np.interp(PLACES, FINE, exact), abs=1e-4)
    with pytest.raises(irgnm.InputError, match="x alone"):
        field(fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1)))
    for text in ("x\n0.2\n0.5\n", "0.2\n0.5\n", "name;x (m)\na;0.2\nb;0.5\n"):
        (tmp_path / "places.csv").write_text(text)
        assert read_points(tmp_path / "places.csv", 1)[0].tolist() == [[0.2], [0.5]]


def test_a_parameter_on_the_ends_is_refused():
    with pytest.raises(irgnm.InputError, match='kind = "constant"'):
        irgnm.solve(rod_problem(parameter=irgnm.Parameter(boundary=2)))


@pytest.mark.parametrize("interval", ["[1, 0]", "[0]", "3", "[0, 1, 1]"])
def test_a_bad_interval_is_refused(interval):
    with pytest.raises(irgnm.InputError, match="ascending numbers"):
        irgnm.solve_case(WELLS / "case.toml", overrides=[f"mesh.interval={interval}"])


def test_the_wells_starter_finds_hantush_and_jacobs_constants(tmp_path):
    result = irgnm.solve_case(WELLS / "case.toml", out=tmp_path / "out", overrides=["output.report=false"])
    assert result.converged
    for name, truth in {"k": 30, "Ss": 4e-5, "c": 250}.items():
        found = result.summary["constants"][name]
        assert abs(found["value"] - np.log(truth)) < 3 * found["std"] < 0.06
    last = runpy.run_path(str(WELLS / "simulate.py"))["head"](50, 0.5)
    assert irgnm.load(tmp_path / "out").sample([50], "state") == pytest.approx(last, abs=0.002)
    assert (
        len(
            {
                line.split('"')[1]
                for line in (tmp_path / "out/solution.pvd").read_text().splitlines()
                if "timestep" in line
            }
        )
        > 10
    )


def test_a_measured_pumping_test_gives_the_published_fit(reference_data, tmp_path):
    script = runpy.run_path(str(WELLS / "measured.py"))
    test, settings = script["TESTS"]["Sioux Flats"], [*script["SETTINGS"]["plain"], "output.report=false"]
    found = script["fitted"](test, settings, reference_data / "measured" / "pumping", tmp_path).summary["constants"]
    for name, std in {"k": 0.0040, "Ss": 0.0079}.items():
        assert abs(found[name]["value"] - np.log(test.published[name])) < 0.3 * std
        assert found[name]["std"] == pytest.approx(std, rel=0.15)
