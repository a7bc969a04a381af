"""The Runge-Kutta method against a closed form, and the grids' arithmetic."""

import numpy as np
import pytest

from irgnm_hpc.method.time_grid import FROM_STAGES, FROM_START, GAMMA, STAGES, TimeGrid

BREAKS = np.array([0, 0.3, 1.0])
FIRST = TimeGrid(BREAKS, BREAKS)


def relaxed(grid, rate):
    """u_t = -rate (u - cos t) - sin t from u = 2, whose solution is cos t + exp(-rate t)."""
    u = 2.0
    for times, length in zip(grid.stage_times, grid.lengths, strict=True):
        stages, shift = np.zeros(STAGES), 1 / (GAMMA * length)
        for i, t in enumerate(times):
            base = FROM_START[i] * u + FROM_STAGES[i] @ stages
            stages[i] = (shift * base + rate * np.cos(t) - np.sin(t)) / (shift + rate)
        u = stages[-1]
    return u - np.cos(1) - np.exp(-rate)


def test_the_method_has_order_3_and_is_exact_in_the_stiff_limit():
    assert np.log2(relaxed(FIRST.divided(20), 2.0) / relaxed(FIRST.divided(40), 2.0)) == pytest.approx(3, abs=0.1)
    assert abs(relaxed(FIRST, 1e12)) < 1e-10


def test_interpolation_is_exact_for_cubics_and_never_crosses_a_switch():
    grid = FIRST.divided(8).graded(np.array([0.001, 0.301]))
    times = np.concatenate([np.random.default_rng(0).uniform(0.001, 0.3, 50), [0.3, 1.0], np.linspace(0.301, 1, 50)])

    def jumping(t):
        return np.where(t <= 0.3, 1 + t**3, -5 + t - 2 * t**3)

    nodes, weights = grid.interpolation(times)
    assert np.sum(weights * jumping(grid.nodes)[nodes], axis=1) == pytest.approx(jumping(times), abs=1e-12)


def test_refinement_follows_the_indicators_with_few_lengths():
    grid = FIRST.divided(4)
    finer = grid.refined_for(np.array([1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1, 1e-6]), 0.05)
    assert set(grid.nodes) <= set(finer.nodes)
    assert np.bincount(grid.steps_at(finer.nodes[1:])).tolist() == [1, 1, 1, 1, 1, 2, 4, 2]
    assert len(set(finer.lengths)) == 4
