"""Nonlinear time steps that shorten themselves, and safe points within a sweep."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.control import MeshControl
from irgnm_hpc.adaptivity.following import following_the_state
from irgnm_hpc.api.invert import invert, prepare
from irgnm_hpc.errors import SolveError
from irgnm_hpc.forward.solution import solve_state
from irgnm_hpc.forward.stepping import Stepper
from irgnm_hpc.inversion.outcome import Observer
from irgnm_hpc.method.history import History

TIMES, DEPTHS = np.linspace(0.01, 0.1, 4), [0.1, 0.2]


def capacity(u, exp, width=0.1):
    return 1 + 3 * exp(-((u / width) ** 2)) / width


def freezing(q, u, v, u_t, width=0.1):
    return (capacity(u, fd.exp, width) * u_t * v + fd.exp(q.k) * u.dx(0) * v.dx(0)) * fd.dx


def by_finite_differences(k, cells=200):
    def rates(_, u):
        return np.exp(k) * np.diff([-1, *u, u[-2]], 2) * cells**2 / capacity(u, np.exp)

    u = solve_ivp(rates, [0, TIMES[-1]], np.full(cells, 0.5), "LSODA", TIMES, lband=1, uband=1, rtol=1e-6).y
    return np.concatenate([u[round(depth * cells) - 1] for depth in DEPTHS])


def problem(cells, residual=freezing, dirichlet=None):
    data = irgnm.Data(irgnm.Points(np.repeat(DEPTHS, 4)), by_finite_differences(0.0), 0.02, times=np.tile(TIMES, 2))
    parameters, held = {"k": irgnm.Parameter(kind="constant")}, {1: -1} if dirichlet is None else dirichlet
    return irgnm.Problem(
        fd.UnitIntervalMesh(cells), irgnm.Model(residual), data, dirichlet=held, initial=0.5, parameters=parameters
    )


def first_level(problem):
    return prepare(problem, irgnm.Method(), irgnm.Solver(), History())[0]


@pytest.mark.parametrize("ranks", ["one", pytest.param("several", marks=pytest.mark.mpi)])
def test_shortened_steps_keep_their_exact_derivative(ranks):
    level = first_level(problem(16, partial(freezing, width=0.03)))
    state = solve_state(level, q := level.parameter.prior)
    assert len(state.level.times) > len(level.times) and np.isin(level.times.nodes, state.level.times.nodes).all()
    ahead, behind = (solve_state(state.level, q + change).residuals for change in (1e-4, -1e-4))
    slope = state.derivative(np.ones_like(q))
    assert np.linalg.norm((ahead - behind) / 2e-4 - slope) < 0.01 * np.linalg.norm(slope)


def test_the_first_mesh_follows_a_front():
    first = first_level(problem(4))
    level, records = following_the_state(first, MeshControl(irgnm.Refinement()))
    before, after = (np.sqrt(np.mean(solve_state(own, own.parameter.prior).residuals ** 2)) for own in (first, level))
    assert records and after < 1.5 < before


def test_a_state_that_blows_up_is_a_failure_with_its_time():
    def burning(q, u, v, u_t):
        return ((u_t - 40 * u**2) * v + fd.exp(q.k) * u.dx(0) * v.dx(0)) * fd.dx  # 0.5 / (1 - 20 t)

    level = first_level(problem(2, burning, {}))
    with pytest.raises(SolveError, match="however short the time step") as failure:
        solve_state(level.with_times(level.times.divided(8)), level.parameter.prior)
    assert float(str(failure.value).split("t = ")[1].split(",")[0]) == pytest.approx(0.05, rel=0.1)


def test_a_run_that_was_stopped_at_its_start_resumes_as_if_it_had_not_been(tmp_path):
    def heat(q, u, v, u_t):
        return (u_t * v + fd.exp(q.k) * u.dx(0) * v.dx(0)) * fd.dx

    stated = replace(problem(4, heat), parameters={"k": irgnm.Parameter(kind="constant", prior="fit")})
    settings = {"report": False, "method": irgnm.Method(max_steps=1)}
    stopped = irgnm.solve(stated, out=tmp_path, wall_time=0, **settings)
    assert stopped.status == "interrupted" and stopped.summary["misfit_over_noise"] is None
    resumed, whole = irgnm.solve(stated, out=tmp_path, resume=True, **settings), irgnm.solve(stated, **settings)
    assert resumed.history.found == whole.history.found and resumed.summary["I3"] == pytest.approx(whole.summary["I3"])
    assert len(resumed.summary["launches"]) == 2


class StopsAt(Observer):
    def __init__(self, question):
        self.left = question

    def wants_stop(self):
        self.left -= 1
        return self.left <= 0


@pytest.mark.parametrize(("question", "has_iterate"), [(3, False), (90, True)])
def test_a_run_stops_within_a_sweep(question, has_iterate):
    settings = {"method": irgnm.Method(), "refinement": irgnm.Refinement(strategy="none"), "solver": irgnm.Solver()}
    outcome = invert(problem(64), observers=[asked := StopsAt(question)], **settings)
    assert outcome.status == "interrupted" and asked.left == 0
    assert (outcome.residuals is not None) == has_iterate


@pytest.mark.parametrize("role", ["plain", "enriched", "check"])
def test_a_mesh_on_which_no_step_is_short_enough_is_refined(role, monkeypatch):
    def heat(q, u, v, u_t):
        return (u_t * v + fd.exp(q.k) * (1 + 1e-9 * u**2) * u.dx(0) * v.dx(0)) * fd.dx

    advance, failing = Stepper.advance, []

    def fails_on_its_first_mesh(stepper, step, start):
        level = stepper._level
        if level.pde.role == role and not failing:
            failing.append(level.mesh)
        if level.pde.role == role and level.mesh is failing[0]:
            raise SolveError("Newton's method fails")
        return advance(stepper, step, start)

    monkeypatch.setattr(Stepper, "advance", fails_on_its_first_mesh)
    values = 0.5 - 1.5 * erfc(0.1 / (2 * np.sqrt(TIMES)))
    data = irgnm.Data(irgnm.Points([0.1] * 4), values, 0.05, times=TIMES)
    result = irgnm.solve(replace(problem(8, heat), data=data))
    assert result.converged and "front" in [own.estimator for own in result.history.refinements]
    assert result.summary["constants"]["k"]["value"] == pytest.approx(0, abs=0.1)
