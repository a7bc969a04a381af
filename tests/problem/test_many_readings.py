"""Readings are handled as arrays, and cost memory in proportion to their number."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from judge import also_on_ranks

import irgnm_hpc as irgnm
from irgnm_hpc.adaptivity.refinement import refine
from irgnm_hpc.forward.observation import Observation
from irgnm_hpc.geometry import distinct_rows
from irgnm_hpc.linalg import cellwise
from irgnm_hpc.linalg.points import locate, node_coordinates
from irgnm_hpc.problem.observation_plan import ObservationPlan


@pytest.mark.parametrize("count", [0, 1, 300])
def test_distinct_rows_are_numpys(count):
    rows = np.random.default_rng(0).choice([-1.5, -0.0, 0.0, 2.0], (count, 3))
    distinct, numbers = distinct_rows(rows)
    assert np.array_equal(distinct, np.unique(rows, axis=0)) and np.array_equal(distinct[numbers], rows)


def test_series_are_numbered_in_the_order_of_first_use_across_groups():
    groups = (
        irgnm.Points([[1, 1], [0, 0], [1, 1]]),
        irgnm.Means([4, 3, 4]),
        irgnm.Points([[0, 0]] * 2, component=[1, 0]),
    )
    assert irgnm.Data(groups, np.zeros(8)).series_numbers.tolist() == [0, 1, 0, 2, 3, 2, 4, 1]


@also_on_ranks
def test_an_image_of_two_states_is_read_exactly_with_under_a_kilobyte_a_pixel(ranks):
    mesh = fd.UnitSquareMesh(8, 8)
    for reach in (0.8, 0.5, 0.2):
        mesh = refine(mesh, cellwise.corners(mesh).mean(axis=1).sum(axis=1) < reach)
    space = fd.FunctionSpace(mesh, "CG", 3)
    random = np.random.default_rng(0)
    pixels = random.permutation(np.indices((257, 257)).reshape(2, -1).T / 256)  # many lie on edges and vertices
    experiments = random.integers(2, size=len(pixels))
    experiments[:2] = 0, 1

    def states(x, y):
        return np.array([x**3 - x * y, 1 + x * y**2])

    tracemalloc.start()
    data = irgnm.Data(irgnm.Points(pixels, experiment=experiments), np.zeros(len(pixels)), 1.0)
    plan = ObservationPlan(data, pixels, superpose=False)
    readings = Observation.of(plan, space, locate(mesh, plan.points))(states(*node_coordinates(space).T))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(readings - np.choose(experiments, states(*pixels.T))).max() < 1e-12
    assert peak < 1000 * len(pixels)
