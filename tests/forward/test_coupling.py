"""Many states under one operator, against a matrix for each that Firedrake assembles."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from judge import also_on_ranks
from problems import scattered, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.forward import coupling, responses
from irgnm_hpc.forward.coupling import MANY_STATES, Coupling, SharedCoupling
from irgnm_hpc.models import electrodes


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
    for way, own in zip((shared, separate), rows, strict=True):
        way.subtract_combined(own, v[:5], scipy.sparse.hstack(weights, format="csr"))
    assert rows[0] == pytest.approx(rows[1], abs=1e-12)


def test_many_states_are_coupled_as_each_alone():
    compare(fd.UnitSquareMesh(4, 3))


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [1, 4])
def test_many_states_are_coupled_as_each_alone_on_several_ranks(cells):
    compare(fd.UnitSquareMesh(cells, cells))


def test_a_source_with_the_parameter_in_it_gets_a_matrix_for_each_state():
    assert type(state_of(fd.UnitSquareMesh(4, 3), heated_by_q).couplings[0][1]) is Coupling


def ring_of_electrodes():
    """Twelve facets around a square, in all neighbouring pairs. The last only drives."""
    mesh = fd.UnitSquareMesh(3, 3)
    x, facets = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "HDiv Trace", 0)
    middles = [place for t in (1 / 6, 1 / 2, 5 / 6) for place in ((t, 0), (1, t), (1 - t, 1), (0, 1 - t))]
    near = (fd.conditional(fd.dot(x - fd.Constant(at), x - fd.Constant(at)) < 1e-6, 1, 0) for at in middles)
    mesh = fd.RelabeledMesh(mesh, [fd.Function(facets).interpolate(own) for own in near], list(range(11, 23)))
    a, m = np.array([(a, m) for a in range(11, 22) for m in range(11, 21)]).T
    sensors = irgnm.Electrodes(np.r_[a, a[:20]], np.r_[a + 1, a[:20] + 5], np.r_[m, m[:20]], np.r_[m + 1, m[:20] + 1])
    data = irgnm.Data(sensors, np.zeros(len(sensors)), 1e3)
    return irgnm.Problem(mesh, irgnm.Model(electrodes.residual), data, parameter=irgnm.Parameter(prior=tilt))


def screened(q, u, v, wavenumber):
    """At the last wavenumber it is free of q."""
    conductivity = 1 if wavenumber == 5 else fd.exp(q)
    return (conductivity * fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(wavenumber**2) * u * v) * fd.dx


def sum_over(*wavenumbers, poles=True):
    a, m = np.array([(a, m) for a in range(9) for m in range(9) if m not in (a, (a + 1) % 9)]).T
    sensors = irgnm.Electrodes(a, -1 if poles else (a + 1) % 9, m, -1, positions=scattered(9, 2))
    return irgnm.Problem(
        fd.UnitSquareMesh(4, 4),
        irgnm.Model(screened),
        irgnm.Data(sensors, np.zeros(len(a)), 1e3, combination=[0.5, -2, 3]),
        experiments=[irgnm.Experiment(options={"wavenumber": own}) for own in wavenumbers],
        parameter=irgnm.Parameter(prior=tilt),
    )


def unknown_drift():
    """Its operator is symmetric at q = 0, and its derivative is not."""
    model = irgnm.Model(lambda q, u, v: (fd.inner(fd.grad(u), fd.grad(v)) + q * u.dx(0) * v + u * v) * fd.dx)
    poles = sum_over(1, 2, 3)
    return irgnm.Problem(poles.mesh, model, irgnm.Data(poles.data.sensors, poles.data.values, 1e3))


@also_on_ranks
@pytest.mark.parametrize(
    ("make", "factors", "one_array"),
    [
        pytest.param(ring_of_electrodes, [1], True, id="one operator"),
        pytest.param(unknown_drift, [1], True, id="a derivative that is not symmetric"),
        pytest.param(lambda: sum_over(1, 2, 3), [1, -4, 6], True, id="a sum of three"),
        pytest.param(lambda: sum_over(1, 2, 5, poles=False), [1, -4, 6], False, id="dipoles, and a term without q"),
    ],
)
def test_electrodes_are_their_own_adjoint_states(monkeypatch, ranks, make, factors, one_array):
    posed = make()

    def linearisation():
        state = start_of(posed).state
        rng = np.random.default_rng(0)
        dq, weights = rng.standard_normal(len(state.q)), np.random.default_rng(1).standard_normal(len(state.residuals))
        return state, [state.prediction, state.derivative(dq), state.adjoint(weights), state.rows_by_adjoints()]

    state, found = linearisation()
    assert (state.u is state.responses.rows) == one_array
    assert state.responses.combination() == pytest.approx(factors)
    state.responses.weights[-1] = state.responses.weights[-1][::-1]
    assert len(factors) == 1 or state.responses.combination() is None
    for module in (coupling, responses):
        monkeypatch.setattr(module, "MANY_STATES", 100)
    state, expected = linearisation()
    assert not state.responses
    for own, other in zip(found, expected, strict=True):
        assert own == pytest.approx(other, abs=1e-12)
