"""Enriched solves beside the plain factorisation, against direct ones."""

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks
from problems import problem, scattered, square, start_of, tilt

import irgnm_hpc as irgnm
from irgnm_hpc.forward import solvers
from irgnm_hpc.linalg import two_level


def estimates(posed):
    start = start_of(posed)
    solver = next(start.estimator.enriched.solvers())[1]
    return [start.eta3.value, start.step_estimator(start.step(1e-3)).eta1.value], solver


def iterate_from_the_start(monkeypatch):
    monkeypatch.setattr(solvers, "ENRICHED_DIRECT_LIMIT", {2: 0, 3: 0})


@pytest.fixture
def posed():
    return problem(square(8), parameter=irgnm.Parameter(start=tilt))


@also_on_ranks
def test_the_estimates_keep_their_digit(posed, monkeypatch, ranks):
    expected, _ = estimates(posed)
    iterate_from_the_start(monkeypatch)
    found, solver = estimates(posed)
    assert isinstance(solver.way, two_level.TwoLevel)
    assert found == pytest.approx(expected, rel=0.05)


def test_a_block_of_loads_is_solved_to_a_small_share_of_the_plain_error(monkeypatch):
    posed = problem(fd.UnitSquareMesh(4, 16), sensors=irgnm.Points(scattered(5)))
    start = start_of(posed)
    enriched, up = start.estimator.enriched, start.shared.enrichment.states.up
    loads = np.vstack([enriched.level.observation.functionals.toarray(), np.zeros(enriched.u.shape[1])])
    direct, plain = next(enriched.solvers())[1], next(start.state.solvers())[1]
    exact = direct.solve(loads)
    iterate_from_the_start(monkeypatch)
    found = next(start_of(posed).estimator.enriched.solvers())[1].solve(loads)

    def energies(errors):
        return np.sum(errors * direct.apply(errors), axis=1)

    assert np.all(energies(found - exact) <= 5e-3 * energies(up(plain.solve(up.transposed(loads))) - exact))


def test_multigrid_takes_over_if_that_is_too_slow(posed, monkeypatch):
    expected, _ = estimates(posed)
    iterate_from_the_start(monkeypatch)
    monkeypatch.setattr(two_level, "MOST_ITERATIONS", 1)
    found, solver = estimates(posed)
    assert not isinstance(solver.way, two_level.TwoLevel)
    assert found == pytest.approx(expected, rel=0.01)
