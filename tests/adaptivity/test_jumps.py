"""Cells cut along the jumps of known data, against volumes and states in closed form."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks, conduction
from problems import scattered, start_of

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity import jumps
from irgnm_hpc.adaptivity.check import FinerSolve
from irgnm_hpc.adaptivity.refinement import refine
from irgnm_hpc.adaptivity.scanning import DataScan
from irgnm_hpc.geometry import measures
from irgnm_hpc.linalg.cellwise import corners

in_both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


def unit_box(dimension, cells, **more):
    if dimension == 2:
        return fd.UnitSquareMesh(cells, cells, diagonal="right", **more)
    return fd.UnitCubeMesh(cells, cells, cells, **more)


def cut(mesh, function):
    return jumps.cut_along_jumps(mesh, [jumps.RoughTerm(lambda x: 1.0 * function(x), lambda *_: 0.03)])


def volume_inside(mesh, inside):
    """Of the cells whose centres are."""
    own = corners(mesh)
    volumes = measures(own.reshape(-1, own.shape[2]), np.arange(own[..., 0].size).reshape(own.shape[:2]))
    return mesh.comm.allreduce(volumes @ inside(own.mean(axis=1)))


def cell_count(mesh):
    return mesh.comm.allreduce(mesh.cell_set.size)


@also_on_ranks
@in_both_dimensions
@pytest.mark.parametrize("cells", [1, 4])
def test_a_slanted_plane_is_followed_exactly_and_the_tags_are_kept(ranks, dimension, cells):
    def below(x):
        return x[:, 0] < 0.31 + 0.22 * x[:, 1]

    whole = unit_box(dimension, cells)
    x = fd.SpatialCoordinate(whole)
    region = fd.Function(fd.FunctionSpace(whole, "DG", 0)).interpolate(fd.conditional(x[0] > x[1], 1, 0))
    mesh = cut(fd.RelabeledMesh(whole, [region], [9]), below)
    assert volume_inside(mesh, below) == pytest.approx(0.42, abs=1e-9)
    assert cut(mesh, below) is mesh
    assert cell_count(mesh) == cell_count(cut(unit_box(dimension, cells, comm=fd.COMM_SELF), below))
    for own in (mesh, refine(mesh, below(corners(mesh).mean(axis=1)))):
        x = fd.SpatialCoordinate(own)
        assert fd.assemble(1 * fd.ds(own)) == pytest.approx(2 * dimension)  # no face is left hanging
        assert [fd.assemble(x[0] * fd.ds(tag)) for tag in (1, 2, 3, 4)] == pytest.approx([0, 1, 0.5, 0.5])
        assert fd.assemble(x[0] * fd.dx(9)) == pytest.approx(1 / 3)


def test_both_sides_of_a_layer_within_one_cell_are_found():
    def layer(x):
        return abs(x[:, 0] - 0.37) < 0.04

    assert volume_inside(cut(unit_box(2, 4), layer), layer) == pytest.approx(0.08, abs=1e-9)


def test_a_circle_is_followed_to_second_order():
    def disc(x):
        return np.linalg.norm(x - [0.47, 0.52], axis=1) < 0.3

    for cells in (8, 16, 32):
        assert volume_inside(cut(unit_box(2, cells), disc), disc) == pytest.approx(0.09 * np.pi, abs=0.7 / cells**2)


@pytest.mark.parametrize(
    "function",
    [lambda x: np.sin(25 * x[:, 0]), lambda x: x[:, 0] - x[:, 1] > 0.25, lambda x: 0.01 * (x[:, 0] > 0.4)],
    ids=["smooth", "along the mesh's lines", "small"],
)
def test_nothing_is_cut_without_need(function):
    mesh = unit_box(2, 4)
    assert cut(mesh, function) is mesh


def test_jumps_in_every_cell_of_a_large_mesh_are_left_alone(monkeypatch):
    monkeypatch.setattr(jumps, "SPARE_CELLS", 0)
    mesh = unit_box(2, 8)
    assert cut(mesh, lambda x: np.floor(8 * x[:, 0] + 0.4) % 2) is mesh


JUMP, RATIO = 0.388, 0.14  # the poor conductor begins just before a plane of a mesh with five cells a side


def layered(dimension, residual=conduction):
    """A flux through two layers in a row, and its exact readings."""
    points = scattered(20, dimension)
    exact = np.interp(points[:, 0], [0, JUMP, 1], np.array([0, JUMP, JUMP + (1 - JUMP) / RATIO]))
    exact /= JUMP + (1 - JUMP) / RATIO
    options = {"source": fd.Constant(0), "thickness": lambda x: fd.conditional(x[0] < JUMP, 1, RATIO)}
    data = irgnm.Data(irgnm.Points(points), exact, 1e-3)
    model = irgnm.Model(residual, options=options)
    return irgnm.Problem(unit_box(dimension, 5), model, data, dirichlet={1: 0.0, 2: 1.0}), exact


@also_on_ranks
@in_both_dimensions
def test_the_check_sees_a_thin_layer_beside_a_line_of_the_mesh(ranks, dimension):
    start = start_of(layered(dimension)[0])
    assert np.abs(start.state.residuals).max() > 5
    assert FinerSolve(start.estimator, DataScan(start.level)).state.residuals == pytest.approx(np.zeros(20), abs=1e-3)


@in_both_dimensions
def test_a_run_and_a_simulation_follow_the_jump(dimension):
    posed, exact = layered(dimension)
    result = irgnm.solve(posed, method=irgnm.Method(stop="discrepancy"), progress=False)
    assert result.converged
    assert result.summary["misfit_over_noise"] < 1e-3
    assert irgnm.simulate(replace(posed, truth=0.0), noise=lambda u: 0 * u + 1e-7) == pytest.approx(exact, abs=1e-6)


def test_a_form_that_uses_the_cells_sizes_gets_no_thin_cells():
    def stabilised(q, u, v, source, thickness):
        return conduction(q, u, v, source, thickness + 0.01 * fd.CellDiameter(u.function_space().mesh()))

    level = start_of(layered(2, stabilised)[0]).level
    scan = DataScan(level)
    mesh = scan.resolved(level.mesh, 4000).mesh
    assert scan.following_jumps(mesh) is mesh
