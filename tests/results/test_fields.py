"""ParaView files, sampling on a boundary, and fingerprints, against functions known in closed form."""

import dataclasses
import runpy
import sys
from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest

from irgnm_hpc import Data, Method, Model, Parameter, Points, Problem
from irgnm_hpc.inversion.outcome import Outcome, Snapshot
from irgnm_hpc.method.history import History
from irgnm_hpc.results.fingerprint import changes, fingerprint
from irgnm_hpc.results.layout import Layout
from irgnm_hpc.results.paraview import write_paraview
from irgnm_hpc.results.sampling import sample

also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])


def linear(mesh):
    x = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x[0] + 2 * x[1])


def pieces(folder, part):
    index = folder / ElementTree.parse(folder / "solution.pvd").findall(".//DataSet")[part].get("file")
    return [meshio.read(index.with_name(piece.get("Source"))) for piece in ElementTree.parse(index).iter("Piece")]


@also_on_ranks
def test_paraview_holds_mixed_states_on_well_formed_cells(shared_tmp_path, ranks):
    mesh = fd.UnitCubeMesh(2, 2, 2)
    x = fd.SpatialCoordinate(mesh)
    state = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "RT", 1))
    state.sub(0).interpolate(x * x[1])
    state.sub(1).interpolate(x)
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x[2])
    outcome = Outcome(
        "converged", "", Snapshot({"parameter": linear(mesh)}, History()), [state, state], {"eta3": indicator}, None, {}
    )
    write_paraview(shared_tmp_path, outcome, Layout())
    volume = 0
    for piece in pieces(shared_tmp_path, 0):
        points, cells = piece.points, piece.points[piece.cells_dict["tetra10"]]
        assert np.allclose(piece.point_data["parameter"], points @ [1, 2, 0])
        assert np.allclose(piece.point_data["state_1_field_0"], points * points[:, 1:2])
        assert np.allclose(piece.point_data["state_0_field_1"], points)
        assert np.allclose(piece.cell_data["eta3"][0], cells[:, :4, 2].mean(axis=1))
        assert np.allclose(cells[:, 4:], (cells[:, [0, 1, 2, 0, 1, 2]] + cells[:, [1, 2, 0, 3, 3, 3]]) / 2)
        volume += np.linalg.det(cells[:, 1:4] - cells[:, :1]).sum() / 6
    assert volume == pytest.approx(1)


@also_on_ranks
def test_a_boundary_parameter_shows_only_on_its_boundary(shared_tmp_path, ranks):
    parameter = linear(fd.UnitSquareMesh(4, 4))
    outcome = Outcome("converged", "", Snapshot({"parameter": parameter}, History()), [parameter], {}, None, {})
    write_paraview(shared_tmp_path, outcome, Layout([1, 3]))
    assert all(list(piece.point_data) == ["state"] for piece in pieces(shared_tmp_path, 0))
    walls = pieces(shared_tmp_path, 1)
    assert sum(len(piece.cells_dict["line"]) for piece in walls) == 8
    for piece in walls:
        assert np.allclose(piece.points[:, 0] * piece.points[:, 1], 0)
        assert np.allclose(piece.point_data["parameter"], piece.points @ [1, 2, 0])
    points = np.array([[0.3, 0], [0, 0.9], [0.6, -0.001], [0.125, 0.125], [1, 0.5], [7, 7]])
    assert np.allclose(sample(parameter, points, [1, 3]), [0.3, 1.8, 0.6, np.nan, np.nan, np.nan], equal_nan=True)


def test_fingerprints_name_what_changed_and_nothing_else():
    def problem(cells=2, load=1.0, value=0.0, prior=1.0):
        mesh = fd.UnitSquareMesh(cells, cells)
        model = Model(lambda q, u, v: (q * u - load) * v * fd.dx)
        data = Data(Points([[0.5, 0.5]]), [value], 0.1)
        field = linear(mesh)
        field.dat.data[:] *= prior
        return Problem(mesh, model, data, parameter=Parameter(prior=field))

    def changed(other, **method):
        return changes(fingerprint(problem(), Method(), None, {}), fingerprint(other, Method(**method), None, {}))

    assert changed(problem(), tau=1.01, max_steps=99) == []
    assert changed(problem(), mode="certified") == ['method.mode (was "practical", is "certified")']
    assert changed(problem(load=2.0)) == ["model.residual"]
    assert changed(problem(value=1e-9)) == ["the data's values"]
    assert changed(problem(prior=1.001)) == ["parameter.prior"]
    assert "the mesh" in changed(problem(cells=3))
    assert changed(dataclasses.replace(problem(), dirichlet={1: 0})) == ["dirichlet.1 (was unset, is 0)"]


@pytest.mark.parametrize("script", ["script.py", "runs/../script.py", "runs/link.py"])
def test_a_scripts_fingerprint_follows_what_it_uses_of_a_module_beside_it(tmp_path, monkeypatch, script):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "link.py").symlink_to(tmp_path / "script.py")
    (tmp_path / "soil.py").write_text("LOAD, UNUSED = 1, 1\n")
    (tmp_path / "script.py").write_text(
        "import firedrake, soil\ndef residual(q, u, v): return (q * u - soil.LOAD) * v * firedrake.dx\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = Model(runpy.run_path(str(tmp_path / script))["residual"])
    problem = Problem(fd.UnitSquareMesh(2, 2), model, Data(Points([[0.5, 0.5]]), [0.0], 0.1))
    soil, before = sys.modules.pop("soil"), fingerprint(problem, Method(), None, {})
    soil.UNUSED = 2
    assert changes(before, fingerprint(problem, Method(), None, {})) == []
    soil.LOAD = 2
    assert changes(before, fingerprint(problem, Method(), None, {})) == ["model.residual"]
