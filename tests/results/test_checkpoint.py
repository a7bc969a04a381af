"""A stored mesh and its functions come back exactly, on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from irgnm_hpc.linalg import cellwise
from irgnm_hpc.results.checkpoint import MeshWriter, exact_values, read_functions
from irgnm_hpc.results.fingerprint import _mesh_digest
from irgnm_hpc.results.folder import CHECKPOINT, FORMAT

RECORD = {"format": FORMAT, "discontinuous": []}


def refined(mesh):
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data_wo[::3] = 1
    return mesh.refine_marked_elements(marks)


def tagged_mesh(dimension, comm):
    """Sides 1 to 2d, cells 7 where x < 1/2, and the inner facets 9 at x = 1/2."""
    mesh = fd.UnitSquareMesh(4, 4, comm=comm) if dimension == 2 else fd.UnitCubeMesh(2, 2, 2, comm=comm)
    x = fd.SpatialCoordinate(mesh)[0]
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    middle = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))
    return refined(fd.RelabeledMesh(mesh, [left, middle], [7, 9]))


def polynomial(mesh, degree):
    x = fd.SpatialCoordinate(mesh)
    return (x[0] - 2 * x[1] + 3 * x[len(x) - 1] + 0.3) ** degree


def check_round_trip(folder, dimension, degree, writers, readers):
    if writers != MPI.COMM_NULL:
        mesh = tagged_mesh(dimension, writers)
        function = fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(polynomial(mesh, degree))
        MeshWriter(mesh, None).write(folder / CHECKPOINT, RECORD, {"functions/q": exact_values(function)}, {})
        digest = _mesh_digest(mesh)
    digest = MPI.COMM_WORLD.bcast(digest if MPI.COMM_WORLD.rank == 0 else None)
    if readers == MPI.COMM_NULL:
        return
    function = read_functions(folder, readers)["q"]
    mesh = function.function_space().mesh()
    assert function.ufl_element().degree() == degree
    assert fd.errornorm(polynomial(mesh, degree), function) < 1e-11
    assert _mesh_digest(mesh) == digest
    cells = readers.allgather(mesh.cell_set.size)
    assert min(cells) > 0.7 * max(cells)
    finer = refined(mesh)
    x = fd.SpatialCoordinate(finer)[0]
    assert fd.assemble(x * fd.dx(7)) == pytest.approx(1 / 8)
    assert fd.assemble(x * fd.ds(2)) == pytest.approx(1)
    assert fd.assemble(x("+") * fd.dS(9)) == pytest.approx(1 / 2)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_round_trip(tmp_path, dimension, degree):
    check_round_trip(tmp_path, dimension, degree, MPI.COMM_WORLD, MPI.COMM_WORLD)


@pytest.mark.mpi
@pytest.mark.parametrize(("dimension", "degree"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("direction", ["one to all", "all to one"])
def test_round_trip_between_rank_counts(shared_tmp_path, dimension, degree, direction):
    world = MPI.COMM_WORLD
    one = MPI.COMM_SELF if world.rank == 0 else MPI.COMM_NULL
    check_round_trip(shared_tmp_path, dimension, degree, *((one, world) if direction == "one to all" else (world, one)))


@pytest.mark.mpi
def test_fewer_cells_than_ranks(shared_tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        mesh = fd.UnitTriangleMesh(comm=MPI.COMM_SELF)
        values = cellwise.corners(mesh)[..., 0]
        MeshWriter(mesh, None).write(shared_tmp_path / CHECKPOINT, RECORD, {"functions/q": values}, {})
    function = read_functions(shared_tmp_path, MPI.COMM_WORLD)["q"]
    assert fd.assemble(function * fd.dx) == pytest.approx(1 / 6)
    MeshWriter(function.function_space().mesh(), "all").write(
        shared_tmp_path / CHECKPOINT, RECORD, {"functions/q": exact_values(function)}, {}
    )
    assert np.isclose(fd.assemble(read_functions(shared_tmp_path, MPI.COMM_WORLD)["q"] * fd.dx), 1 / 6)
