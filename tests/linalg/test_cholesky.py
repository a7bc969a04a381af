"""The Cholesky factorisation over ranks, against dense solves."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from irgnm_hpc.linalg import cholesky
from irgnm_hpc.linalg.algebra import Operator
from irgnm_hpc.linalg.linear import LinearSolver
from irgnm_hpc.linalg.options import petsc_options
from irgnm_hpc.linalg.strategy import Strategy
from irgnm_hpc.parallel import first_index

pytestmark = pytest.mark.skipif(cholesky.analyze is None, reason="the extra `cholmod` is not installed")

COMMS = [pytest.param(MPI.COMM_SELF, id="alone"), pytest.param(MPI.COMM_WORLD, id="shared", marks=pytest.mark.mpi)]


def helmholtz(mesh, shift=1.0, contrast=0.0):
    space = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    weight = fd.exp(fd.Constant(contrast) * fd.SpatialCoordinate(mesh)[0])
    form = weight * (fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(shift) * u * v) * fd.dx(degree=4)
    return fd.assemble(form, mat_type="aij").petscmat


def solver_for(matrix):
    return LinearSolver(Operator(matrix), np.zeros(matrix.getLocalSize()[0], bool), Strategy("pde_", 2))


def check_solves(solve, matrix):
    comm, (own, size) = matrix.comm.tompi4py(), matrix.getSizes()[0]
    starts, columns, entries = matrix.getValuesCSR()
    dense = np.vstack(comm.allgather(scipy.sparse.csr_array((entries, columns, starts), (own, size)).toarray()))
    wanted = np.random.default_rng(1).standard_normal((3, size))
    mine = slice(first := first_index(comm, own), first + own)
    loads = (wanted @ dense)[:, mine]
    assert solve(loads) == pytest.approx(wanted[:, mine], abs=1e-7)
    assert solve(loads[0]) == pytest.approx(wanted[0, mine], abs=1e-7)


@pytest.mark.parametrize("comm", COMMS)
def test_one_factoriser_serves_changing_entries_and_patterns(comm):
    factorise = cholesky.Factoriser(2)
    square = fd.UnitSquareMesh(12, 12, comm=comm)
    matrices = [helmholtz(square), helmholtz(square, contrast=12.0), helmholtz(fd.UnitSquareMesh(1, 1, comm=comm))]
    for matrix, factors in [(matrix, factorise(matrix)) for matrix in matrices]:
        check_solves(factors.solve, matrix)


@pytest.mark.parametrize("comm", COMMS)
def test_a_cube(comm):
    matrix = helmholtz(fd.UnitCubeMesh(5, 5, 5, comm=comm))
    check_solves(cholesky.Factoriser(3)(matrix).solve, matrix)


@pytest.mark.parametrize("comm", COMMS)
@pytest.mark.parametrize("shift", [-1.0, -150.0], ids=["barely", "on each rank"])
def test_an_indefinite_matrix_with_a_positive_diagonal_is_left_to_petsc(comm, shift):
    matrix = helmholtz(fd.UnitSquareMesh(8, 8, comm=comm), shift)
    assert cholesky.Factoriser(2)(matrix) is None
    check_solves(solver_for(matrix).solve, matrix)


@pytest.mark.mpi
def test_a_large_interface_is_left_to_mumps(monkeypatch):
    monkeypatch.setattr(cholesky, "LARGEST_INTERFACE", 5)
    matrix = helmholtz(fd.UnitSquareMesh(8, 8))
    assert cholesky.Factoriser(2)(matrix) is None
    check_solves(solver_for(matrix).solve, matrix)


@pytest.mark.parametrize("comm", COMMS)
def test_petsc_serves_without_scikit_sparse(comm, monkeypatch):
    monkeypatch.setattr(cholesky, "analyze", None)
    matrix = helmholtz(fd.UnitSquareMesh(8, 8, comm=comm))
    check_solves(solver_for(matrix).solve, matrix)


def test_a_users_options_choose_the_solver():
    matrix = helmholtz(fd.UnitSquareMesh(4, 4, comm=MPI.COMM_SELF))
    load = np.ones(matrix.getSize()[0])
    with petsc_options({"pde_pc_type": "jacobi"}):
        solved = (solver := solver_for(matrix)).solve(load)
    assert solver.way.asked.way.ksp.getPC().getType() == "jacobi"
    assert matrix[:, :] @ solved == pytest.approx(load)  # a preconditioner alone gets a Krylov method
    assert "pde_pc_type" not in PETSc.Options()
