"""What format 2 added survives a checkpoint, and a folder of format 1 reads as if it had been written in format 2."""

import dataclasses
import json
from pathlib import Path

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI

from irgnm_hpc import Data, Model, Parameter, Points, Problem, load
from irgnm_hpc.inversion.outcome import Outcome, Snapshot
from irgnm_hpc.method.history import Check, History, RefinementRecord
from irgnm_hpc.report import figures
from irgnm_hpc.results.folder import FORMAT
from irgnm_hpc.results.recorder import Recorder
from irgnm_hpc.results.stored import StoredRun, read_record

FIRST = Path(__file__).with_name("format-1") / "stopped"
also_on_ranks = pytest.mark.parametrize("ranks", ["one", pytest.param("many", marks=pytest.mark.mpi)])


def test_format_1_opens_whole():
    before = {path: path.read_bytes() for path in FIRST.iterdir()}
    written, result = json.loads(before[FIRST / "summary.json"]), load(FIRST)
    steps = [step | {"damped": False, "kkt_solver": "reduced"} for step in written["steps"]]
    findings = {"check": None, "notes": [], "prior_shift": 0}
    refinements = [own | {"time_steps": None, "knots": None} for own in written["refinement_history"]]
    assert written["format"] == 1 and len(steps) == 9
    noise = {"stop": "discrepancy", "noise_factor": 1, "noise_interval": None, "effective_readings": None}
    noise |= {"noise_correlation": None, "suspects": [], "unexplained": None, "doubts": []}
    assert result.summary == written | findings | noise | {
        "format": FORMAT,
        "steps": steps,
        "refinement_history": refinements,
        "checked_misfit_over_noise": None,
    }
    with h5py.File(FIRST / "checkpoint.h5") as file:
        history = json.loads(file["record"][()].tobytes())["history"] | findings | {"steps": steps}
    history |= {"refinements": refinements, "unknowns": {}, "offsets": [], "time_nodes": [], "noise": {}, "curves": {}}
    assert dataclasses.asdict(result.history) == read_record(FIRST)["history"] == history
    assert result.parameter.ufl_element().family() == "Lagrange"
    assert {path: path.read_bytes() for path in FIRST.iterdir()} == before


def stepped(points):
    """Linear on either side of x = 1/2, where it jumps by 10."""
    return points[..., 0] + 2 * points[..., 1] + 10 * (points[..., 0] > 0.5)


def store(folder, history, degree=1, boundary=None):
    """Write the folder of a run whose answer is `stepped`."""
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    parameter = fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(
        x + 2 * y + 10 * (fd.sign(x - 0.5) + 1) / 2
    )
    data = Data(Points([[0.5, 0.5]]), [0.0], 0.1)
    problem = Problem(mesh, Model(lambda q, u, v: q * u * v * fd.dx), data, parameter=Parameter(boundary=boundary))
    record = read_record(FIRST) | {"parameter_boundary": boundary}
    recorder = Recorder(folder, problem, record, case=None, began=0, resumed=False)
    outcome = Outcome(
        "converged",
        "",
        Snapshot({"parameter": parameter}, history),
        [],
        {},
        None,
        {"status": "converged", "message": ""},
    )
    recorder.started(outcome.snapshot, 1.0, 1)
    recorder.store(outcome)
    recorder.finish({"format": FORMAT, **outcome.summary})


def test_the_findings_survive_a_checkpoint(tmp_path):
    history = History.from_dict(read_record(FIRST)["history"])
    history.steps[2].damped = True
    history.refinements += [RefinementRecord(9, name, "why", 3.0, 1.0, 9, 4, False) for name in ("check", "data")]
    history.check, history.notes, history.prior_shift = Check(1.04, 900, 400, 0.002), ["u has a free level."], -11.5
    store(tmp_path, history)
    result = load(tmp_path)
    assert result.history == history
    assert {key: result.summary[key] for key in history.findings()} == {
        "checked_misfit_over_noise": 1.04,
        "check": {"misfit_over_noise": 1.04, "state_dofs": 900, "cells": 400, "smallest_feature": 0.002},
        "notes": ["u has a free level."],
        "prior_shift": -11.5,
    }
    assert np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True, dtype=None)["damped"].sum() == 1
    drawn = figures(tmp_path)
    assert {"check", "data"} <= {axes.get_title("left").partition(":")[0] for axes in drawn["estimates"].axes}
    image = drawn["parameter"].axes[0].images[0].get_array()
    pixels = (np.moveaxis(np.indices(image.shape)[::-1], 0, 2) + 0.5) / image.shape
    assert np.allclose(image, stepped(pixels))


@also_on_ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_is_stored_sampled_and_shown(shared_tmp_path, ranks, degree):
    store(shared_tmp_path, History(), degree)
    points = np.vstack([np.random.default_rng(0).random((40, 2)), [[0.5 - 1e-6, 0.3], [0.5 + 1e-6, 0.3]]])
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        result = load(shared_tmp_path, comm=comm)
        element = result.parameter.ufl_element()
        assert (element.family(), element.degree()) == ("Discontinuous Lagrange", degree)
        assert result.sample(points) == pytest.approx(stepped(points), abs=1e-11)

    run = StoredRun.read(shared_tmp_path)
    x, y = run.mesh.vertices.T
    cells_right = np.select([x != 0.5, y == 0, y == 1], [x > 0.5, 1 / 3, 2 / 3], 1 / 2)
    assert run.at_vertices["parameter"] == pytest.approx(x + 2 * y + 10 * cells_right)
    for path in (shared_tmp_path / "paraview").glob("domain-*.vtu"):
        piece = meshio.read(path)
        cells = piece.cells[0].data
        places = piece.points[cells]
        inside = places + 1e-9 * (places.mean(axis=1, keepdims=True) - places)
        assert np.allclose(piece.point_data["parameter"][cells], stepped(inside))


@also_on_ranks
def test_a_jump_along_a_boundary(shared_tmp_path, ranks):
    store(shared_tmp_path, History(), boundary=[3])
    points = np.array([[0, 0], [0.25, 0], [0.499, 0], [0.501, -0.001], [0.3, 0.3]])
    assert load(shared_tmp_path).sample(points) == pytest.approx(
        [0, 0.25, 0.499, 10.501, np.nan], abs=1e-6, nan_ok=True
    )
    curve = figures(shared_tmp_path)["parameter"].axes[0].lines[0]
    assert curve.get_xdata()[:-1] == pytest.approx([0, 0.25, 0.25, 0.5, 0.5, 0.75, 0.75, 1])
    assert curve.get_ydata()[:-1] == pytest.approx([0, 0.25, 0.25, 0.5, 10.5, 10.75, 10.75, 11])
