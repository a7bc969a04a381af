"""Solves in teams of ranks, against dense ones."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from irgnm_hpc.errors import SolveError
from irgnm_hpc.linalg.algebra import Operator, own_size
from irgnm_hpc.linalg.linear import LinearSolver
from irgnm_hpc.linalg.options import petsc_options
from irgnm_hpc.linalg.strategy import Strategy
from irgnm_hpc.linalg.teams import Copies, Teams, shares_of, solve_in_teams, team_count
from irgnm_hpc.linalg.transfer import between_degrees
from irgnm_hpc.parallel import first_index

WORLD = MPI.COMM_WORLD
SIZE = 30
every_count = pytest.mark.parametrize("count", range(2, max(WORLD.size, 2) + 1))


def banded(shift, skew=0.0):
    return (2 + shift) * np.eye(SIZE) - (1 + skew) * np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)


def own_rows(idle=None):
    """Uneven, and none for the `idle` rank."""
    weights = np.array([0 if rank == idle else rank + 1 for rank in range(WORLD.size)])
    ends = SIZE * np.cumsum([0, *weights]) // weights.sum()
    return slice(int(ends[WORLD.rank]), int(ends[WORLD.rank + 1]))


def spread(dense, mine):
    rows = scipy.sparse.csr_array(dense[mine])
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], SIZE),) * 2, csr=csr, comm=WORLD)


def solvers_for(matrices, mine, count):
    size = mine.stop - mine.start
    strategy = Strategy("pde_", 2, teams=Teams(WORLD, count, size))
    return [LinearSolver(Operator(spread(dense, mine)), np.zeros(size, bool), strategy) for dense in matrices]


def test_the_count_follows_the_size_and_the_loads():
    assert team_count(1000, 4000, 448) == 448
    assert team_count(1000, 1_000_000, 448) == 10
    assert team_count(1000, 100_000_000, 448) == team_count(1000, 4000, 1) == 1


def test_seven_wavenumbers_cost_two_teams_four_factorisations_each():
    assert shares_of([64] * 7, 2).tolist() == [[64, 64, 64, 32, 0, 0, 0], [0, 0, 0, 32, 64, 64, 64]]


@pytest.mark.mpi
@every_count
@pytest.mark.parametrize("idle", [None, 0, WORLD.size - 1])
@pytest.mark.parametrize("transposed", [False, True])
def test_matrices_of_all_kinds_side_by_side_and_alone(count, idle, transposed):
    matrices, mine = [banded(0.1), banded(0.5, skew=0.3), banded(-1.3), banded(2.0)], own_rows(idle)
    solvers, random = solvers_for(matrices, mine, count), np.random.default_rng(1)
    for shapes in ([(5,), (), (3,), (0,)], [(1,), (9,), (9,), (2,)]):
        wanted = [random.standard_normal((*shape, SIZE)) for shape in shapes]
        loads = [(x @ (dense if transposed else dense.T))[..., mine] for x, dense in zip(wanted, matrices, strict=True)]
        together = LinearSolver.solve_each(solvers, loads, transposed=transposed)
        for solver, load, found, x in zip(solvers, loads, together, wanted, strict=True):
            assert found == pytest.approx(x[..., mine], abs=1e-10)
            assert solver.solve(load, transposed=transposed) == pytest.approx(x[..., mine], abs=1e-10)
            assert isinstance(solver.way, Copies)


@pytest.mark.mpi
@every_count
def test_each_team_gets_its_share_and_no_more_matrices(count):
    mine, made, solved = own_rows(), [], []
    teams = Teams(WORLD, count, size := mine.stop - mine.start)

    def solver_for(matrix):
        made.append(matrix)
        return lambda loads, _: solved.append(len(loads)) or loads

    matrices = [Copies(teams, spread(banded(1), mine), solver_for) for _ in range(2 * count)]
    for _ in range(2):
        solve_in_teams(matrices, [np.ones((3, size))] * len(matrices), [False] * len(matrices))
    assert (len(made), sum(solved)) == (2, 12)
    solve_in_teams(matrices[-1:], [np.ones(size)], [False])
    assert len(made) == 2 and matrices[-1].holders == [count - 1]
    solved.clear()
    solve_in_teams(matrices[-1:], [np.ones((10 * count, size))], [False])
    assert solved == [10]


@pytest.mark.mpi
@every_count
@pytest.mark.parametrize("place", [0, -1])
def test_a_matrix_that_is_singular_in_one_team_fails_on_all_ranks(count, place):
    matrices, mine = [banded(1.0) for _ in range(count)], own_rows()
    matrices[place] = np.kron(np.eye(SIZE // 2), np.ones((2, 2)))
    solvers, load = solvers_for(matrices, mine, count), np.arange(1.0, SIZE + 1)
    with pytest.raises(SolveError, match="singular"):
        LinearSolver.solve_each(solvers, [load[mine]] * count)
    with pytest.raises(SolveError, match="singular"):
        solvers_for([matrices[place]], mine, count)[0].solve(load[mine])
    assert solvers[place + 1 if place == 0 else 0].solve(load[mine]) == pytest.approx(
        np.linalg.solve(banded(1.0), load)[mine]
    )


@pytest.mark.mpi
def test_an_error_of_petsc_in_one_team_is_raised_on_all_ranks():
    mine = own_rows()
    teams = Teams(WORLD, 2, size := mine.stop - mine.start)

    def solve(loads, _):
        if teams.own == 1:
            raise PETSc.Error(55)
        return loads

    with pytest.raises(PETSc.Error) as raised:
        solve_in_teams([Copies(teams, spread(banded(1), mine), lambda _: solve)], [np.ones((2, size))], [False])
    assert raised.value.ierr == 55


@pytest.mark.mpi
@every_count
@pytest.mark.parametrize("cells", [1, 6])
def test_multigrid_within_teams_for_a_vector_field(count, cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    linear, space = (fd.VectorFunctionSpace(mesh, "CG", degree) for degree in (1, 2))
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    matrix = fd.assemble((fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v)) * fd.dx, mat_type="aij").petscmat
    size, up = own_size(space), between_degrees(linear, space)
    strategy = Strategy("pde_", 2, lambda: up, 1e-12, teams=Teams(WORLD, count, size))
    wanted = np.random.default_rng(1).standard_normal((3, space.dim()))[:, first_index(WORLD, size) :][:, :size]
    solver = LinearSolver(Operator(matrix), np.zeros(size, bool), strategy)
    assert solver.solve(solver.apply(wanted)) == pytest.approx(wanted, abs=1e-7)
    assert not strategy.within_team.direct


@pytest.mark.mpi
def test_a_users_options_keep_all_ranks_together():
    mine, load = own_rows(), np.ones(SIZE)
    with petsc_options({"pde_pc_type": "jacobi"}):
        (solver,) = solvers_for([banded(1.0)], mine, 2)
        assert solver.solve(load[mine]) == pytest.approx(np.linalg.solve(banded(1.0), load)[mine])
    assert solver.way.asked.way.ksp.getPC().getType() == "jacobi" and solver.way.asked.way.ksp.comm.size == WORLD.size


@pytest.mark.mpi(min_size=3)
def test_communicators_are_shared_and_end_with_their_parent():
    parent = WORLD.Dup()
    first, second = (Teams(parent, 2, 5).comm for _ in range(2))
    assert first is second and first.size < parent.size
    parent.Free()
    assert first == MPI.COMM_NULL
