"""Local refinement of tetrahedra keeps the mesh conforming, its tags in place, and its cells in shape."""

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks, conduction
from mpi4py import MPI

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity import bisection, check
from irgnm_hpc.adaptivity.balance import was_rebalanced
from irgnm_hpc.adaptivity.refinement import ENGINES, refine, refine_for, refine_uniformly
from irgnm_hpc.problem.simplex import cell_vertices


def tagged_cube():
    """Its left half is region 20, and the plane between the halves is 10. The inner vertices are moved at random."""
    mesh = fd.UnitCubeMesh(4, 3, 3)
    points = mesh.coordinates.dat.data
    points += 0.06 * np.sin(points @ [[31, 17, 53], [47, 71, 13], [23, 59, 37]]) * (np.abs(points * 2 % 1) > 1e-9)
    x = fd.SpatialCoordinate(mesh)[0]
    plane = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))
    half = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    return fd.RelabeledMesh(mesh, [plane, half], [10, 20])


def centres(mesh):
    own = cell_vertices(mesh)[: mesh.cell_set.size].mean(axis=1)
    return sorted(np.concatenate(mesh.comm.allgather(own)).round(9).tolist())


def worst_shape(mesh):
    """The least volume over the longest edge cubed."""
    corners = cell_vertices(mesh)
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return mesh.comm.allreduce((abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / longest**3).min(), MPI.MIN)


@also_on_ranks
@pytest.mark.parametrize("engine", ENGINES)
def test_ten_bisections_around_a_point(engine, ranks):
    mesh, shapes = tagged_cube(), []
    for _ in range(5):
        corners = cell_vertices(mesh)[: mesh.cell_set.size]
        distances = np.linalg.norm(corners - [0.5, 0.02, 0.4], axis=2).min(axis=1)
        mesh = refine(mesh, distances < np.ptp(corners, axis=1).max(axis=1), engine)
        shapes.append(worst_shape(mesh))
    assert mesh.comm.allreduce(np.ptp(cell_vertices(mesh), axis=1).max(axis=1).min(), MPI.MIN) < 0.05
    assert shapes[-1] > 0.5 * shapes[1]
    measures = fd.dx, fd.dx(20), fd.ds, fd.ds(3), fd.dS(10)  # a face that two cells split unlike would be outer
    assert [fd.assemble(1 * measure(domain=mesh)) for measure in measures] == pytest.approx([1, 0.5, 6, 1, 1])
    x, y, z = fd.SpatialCoordinate(mesh)
    quadratic = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x * y + z**2)
    assert fd.assemble(quadratic * fd.dx) == pytest.approx(7 / 12)


def errors_near_a_point(mesh):
    """Of second order in the width."""
    corners = cell_vertices(mesh)[: mesh.cell_set.size]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return volumes ** (5 / 3) * np.exp(-4 * np.sum((corners.mean(axis=1) - 0.3) ** 2, axis=1))


@also_on_ranks
def test_a_mesh_grows_by_what_the_estimate_needs(ranks):
    mesh = tagged_cube()
    counts, before = [], mesh.comm.allreduce(errors_near_a_point(mesh).sum())
    for wanted in (0.75, 0.45):
        fine = refine_for(mesh, errors_near_a_point(mesh), 0.8, wanted)
        assert 0.7 * wanted < mesh.comm.allreduce(errors_near_a_point(fine).sum()) / before < 1.15 * wanted
        counts.append(mesh.comm.allreduce(fine.cell_set.size))
    assert counts[0] < 1.7 * 216 and counts[1] < 3.5 * 216


@pytest.mark.mpi
@pytest.mark.parametrize(("dimension", "engine"), [(2, "auto"), (3, "auto"), (3, "petsc")])
def test_ranks_without_cells_get_their_share(dimension, engine):
    simplex = [np.arange(dimension + 1)], np.eye(dimension + 1)[:, 1:]
    first = mesh = fd.Mesh(fd.mesh.plex_from_cell_list(dimension, *simplex, fd.COMM_WORLD))
    for _ in range(3):
        corners = cell_vertices(mesh)[: mesh.cell_set.size]
        coarse, mesh = mesh, refine(mesh, corners.sum(axis=2).min(axis=1) < 0.3, engine)
    cells = mesh.comm.allgather(mesh.cell_set.size)
    assert min(cells) > 0 and max(cells) <= 1.15 * np.mean(cells) + 1
    assert was_rebalanced(first, mesh) and not was_rebalanced(coarse, refine_uniformly(coarse))


@pytest.mark.mpi
@pytest.mark.parametrize("engine", ENGINES)
def test_the_ranks_make_the_same_tetrahedra(engine):
    def refined(comm):
        mesh = fd.UnitCubeMesh(3, 2, 2, comm=comm)
        return centres(refine_for(mesh, errors_near_a_point(mesh), 0.8, 0.4, engine))

    assert refined(fd.COMM_WORLD) == refined(fd.COMM_SELF)


@also_on_ranks
def test_our_bisection_is_petscs_if_it_holds_as_strictly_to_the_longest_edges(ranks, monkeypatch):
    def refined(engine):
        mesh = tagged_cube()
        return centres(refine_for(mesh, errors_near_a_point(mesh), 0.8, 0.6, engine))

    petscs = refined("petsc")
    assert 216 < len(refined("auto")) < len(petscs)
    monkeypatch.setattr(bisection, "NEARLY_LONGEST", 1 - 1e-12)
    assert refined("auto") == petscs


@also_on_ranks
def test_petsc_alone_refines_a_run_that_is_resumed_and_checked(ranks, shared_tmp_path, monkeypatch):
    points = np.random.default_rng(0).uniform(0.2, 0.8, (12, 3))
    data = irgnm.Data(irgnm.Points(points), 20 * np.prod(points * (1 - points), axis=1), 0.012)
    problem = irgnm.Problem(fd.UnitCubeMesh(2, 2, 2), irgnm.Model(conduction), data, dirichlet={"all": 0})
    ours = irgnm.solve(problem, progress=False)

    monkeypatch.delattr(bisection.Simplices, "bisected")
    monkeypatch.setitem(check.CHEAP_DOFS, 3, 0)  # so that the final check refines locally too
    settings = {"refinement": irgnm.Refinement(engine="petsc"), "out": shared_tmp_path, "report": False}
    first = irgnm.solve(problem, method=irgnm.Method(max_steps=1), progress=False, **settings)
    assert first.status == "step_limit" and first.summary["refinements"] > 0
    result = irgnm.solve(problem, resume=True, progress=False, **settings)
    assert ours.converged and result.converged
    found = ours.sample(points)
    assert np.linalg.norm(result.sample(points) - found) < 0.25 * np.linalg.norm(found)
