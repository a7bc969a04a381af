"""When multigrid is chosen, and that it solves with GAMG beneath it as SciPy's factorisation does."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg
from judge import also_on_ranks
from problems import problem, square, start_of

from irgnm_hpc.forward import solvers
from irgnm_hpc.forward.null_modes import candidate_modes
from irgnm_hpc.linalg import cholesky, costs, ksp, linear
from irgnm_hpc.linalg.algebra import Operator
from irgnm_hpc.linalg.costs import Workload
from irgnm_hpc.linalg.transfer import between_degrees
from irgnm_hpc.parallel import first_index


@pytest.mark.parametrize(
    ("dimension", "ranks", "unknowns", "interface", "loads", "expected"),
    [
        (2, 256, 1_000_000, 30_000, 180, True),
        (3, 16, 150_000, 15_000, 70, True),
        (3, 2, 150_000, 4_000, 2, False),  # few ranks
        (2, 4, 1_000_000, 2_500, 2, False),  # the ranks' own factors can be joined
        (3, 16, 150_000, 15_000, 1_400, False),  # electrodes
        (2, 1000, 60_000, 15_000, 180, False),  # all messages and no work
        (3, 64, 8_000, 4_000, 2, False),
    ],
)
def test_the_choice(dimension, ranks, unknowns, interface, loads, expected):
    assert Workload(dimension, ranks, unknowns, 20 * unknowns, interface, loads).favours_multigrid == expected


@pytest.mark.mpi
def test_a_workload_has_about_the_matrixs_entries_and_interface():
    space = fd.FunctionSpace(square(16), "CG", 2)
    matrix = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
    starts, columns, _ = matrix.getValuesCSR()
    workload, comm = Workload.of(space, 1), space.mesh().comm
    assert workload.entries == pytest.approx(comm.allreduce(len(columns)), rel=0.3)
    first, size = matrix.getOwnershipRange()[0], len(starts) - 1
    coupled = np.unique(np.repeat(np.arange(size), np.diff(starts))[columns < first])
    assert workload.interface == pytest.approx(comm.allreduce(len(coupled)), rel=0.3)


def as_on_many_ranks(monkeypatch):
    for module in (costs, ksp, solvers):
        monkeypatch.setattr(module, "FEW_RANKS", 0.5)
    monkeypatch.setattr(cholesky, "LARGEST_INTERFACE", -1)
    monkeypatch.setattr(costs, "SMALL", {2: 0, 3: 0})
    monkeypatch.setattr(costs, "FACTORISATION", {2: (1.0, 1.5)})


def coarse_type(solver):
    return solver.way.ksp.getPC().getMGCoarseSolve().getPC().getType()


@also_on_ranks
def test_a_step_is_the_same_once_multigrid_chooses_itself_and_direct_still_wins(monkeypatch, ranks):
    posed = problem(square(10))
    expected = start_of(posed).step(1e-3).q
    as_on_many_ranks(monkeypatch)
    start = start_of(posed, teams=1)
    assert start.step(1e-3).q == pytest.approx(expected, abs=1e-5 * posed.mesh.comm.allreduce(abs(expected).sum()))
    assert coarse_type(next(start.state.solvers())[1]) == "gamg"
    assert start_of(posed, pde="direct").level.solvers.strategy.direct


def test_many_states_on_one_matrix_stay_direct_for_longer(monkeypatch):
    posed = problem(square(6))
    monkeypatch.setattr(solvers, "DIRECT_LIMIT", {2: 100})
    assert not start_of(posed).level.solvers.strategy.direct
    monkeypatch.setattr(solvers, "BLOCK_STATES", 1)
    assert start_of(posed).level.solvers.strategy.direct


def conduction(u, v, x):
    return fd.exp(7 * fd.sign(fd.sin(9 * x[0]) * fd.sin(7 * x[1]))) * fd.inner(fd.grad(u), fd.grad(v))


FORMS = {
    "contrast": conduction,
    "drift": lambda u, v, _: fd.inner(fd.grad(u), fd.grad(v)) + 30 * u.dx(0) * v,
    "indefinite": lambda u, v, _: fd.inner(fd.grad(u), fd.grad(v)) - 300 * u * v,
    "elastic": lambda u, v, _: fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + fd.div(u) * fd.div(v),
}


@also_on_ranks
@pytest.mark.parametrize("name", FORMS)
def test_solves_with_gamg_beneath(name, monkeypatch, ranks):
    as_on_many_ranks(monkeypatch)
    mesh, make = square(20), fd.VectorFunctionSpace if name == "elastic" else fd.FunctionSpace
    space, low, comm = make(mesh, "CG", 2), make(mesh, "CG", 1), mesh.comm
    form = FORMS[name](fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)) * fd.dx(degree=4)
    matrix = fd.assemble(form, mat_type="aij").petscmat
    fixed = np.repeat(np.isin(np.arange(space.node_set.size), space.boundary_nodes(1)), space.block_size)
    modes = (lambda: candidate_modes(low)) if name == "elastic" else None
    strategy = linear.Strategy("pde_", 2, lambda: between_degrees(low, space), 1e-10, rigid_modes=modes)
    solver = linear.LinearSolver(Operator(matrix), fixed, strategy)
    rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], (len(fixed), space.dim()))
    whole = scipy.sparse.vstack(comm.allgather(rows)).tocsc()
    load = np.random.default_rng(0).random(space.dim()) * ~np.concatenate(comm.allgather(fixed))
    own = slice(first := first_index(comm, len(fixed)), first + len(fixed))
    for transposed in (False, True):
        exact = scipy.sparse.linalg.spsolve(whole.T if transposed else whole, load)
        assert solver.solve(load[own], transposed=transposed) == pytest.approx(exact[own], abs=1e-7 * abs(exact).max())
    if name != "indefinite":
        assert coarse_type(solver) == "gamg"
        assert solver.way.ksp.getIterationNumber() < (40 if name == "elastic" else 200)
