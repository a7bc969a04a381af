"""Many states under one operator, against a matrix for each that Firedrake assembles."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from problems import scattered, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.forward.coupling import MANY_STATES, Coupling, SharedCoupling


def drifting(q, u, v, source):
    return (fd.exp(q) * fd.inner(fd.grad(u), fd.grad(v)) + q**2 * u.dx(0) * v - source * v) * fd.dx


def heated_by_q(q, u, v, source):
    return drifting(q, u, v, source * q)


def state_of(mesh, residual):
    sensors = irgnm.Points(scattered(MANY_STATES, mesh.geometric_dimension), experiment=range(MANY_STATES))
    wave = [lambda x, k=k: fd.sin(fd.Constant(k) * x[0]) for k in range(1, MANY_STATES + 1)]
    problem = irgnm.Problem(
        mesh,
        irgnm.Model(residual),
        irgnm.Data(sensors, np.zeros(MANY_STATES), 1e3),
        dirichlet={1: 0.0},
        experiments=[irgnm.Experiment(options={"source": source}) for source in wave],
        parameter=irgnm.Parameter(prior=tilt),
    )
    return start_of(problem).state


def compare(mesh):
    state, rng = state_of(mesh, drifting), np.random.default_rng(mesh.comm.rank)
    ((_, shared),) = state.couplings
    assert isinstance(shared, SharedCoupling)
    separate = Coupling(state.level.equations, state.q, state.u)
    dq, (w, v) = rng.standard_normal(len(state.q)), rng.standard_normal((2, *state.u.shape))
    assert shared(dq) == pytest.approx(separate(dq), abs=1e-12)
    assert shared.transposed(v) == pytest.approx(separate.transposed(v), abs=1e-12)
    assert shared.second_order(dq, w, v) == pytest.approx(separate.second_order(dq, w, v), abs=1e-11)
    assert shared.cell_residuals(v) == pytest.approx(separate.cell_residuals(v), abs=1e-12)

    weights = [scipy.sparse.random_array((9, 5), density=0.1, format="csr", rng=seed) for seed in range(len(v))]
    rows = np.zeros((2, 9, len(dq)))
    for coupling, own in zip((shared, separate), rows, strict=True):
        coupling.subtract_combined(own, v[:5], weights)
    assert rows[0] == pytest.approx(rows[1], abs=1e-12)


def test_many_states_are_coupled_as_each_alone():
    compare(fd.UnitSquareMesh(4, 3))


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 4])
def test_many_states_are_coupled_as_each_alone_on_several_ranks(cells):
    compare(fd.UnitSquareMesh(cells, cells))


def test_a_source_with_the_parameter_in_it_gets_a_matrix_for_each_state():
    assert type(state_of(fd.UnitSquareMesh(4, 3), heated_by_q).couplings[0][1]) is Coupling
