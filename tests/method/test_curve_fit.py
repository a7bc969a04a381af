"""The arithmetic of a few numbers: shifts within bounds, combinations, and what widens an error bar."""

import numpy as np
import pytest

from irgnm_hpc.method.curve_fit import Known, curve_fit
from irgnm_hpc.method.error_bars import ErrorBars


def fitted(columns, residuals, lower=-np.inf):
    count = columns.shape[1]
    known = Known(np.zeros(count), np.zeros(count), np.full(count, np.inf), np.outer([lower, np.inf], np.ones(count)))
    return known, curve_fit(columns.T @ columns, columns.T @ residuals, known, np.ones(count))


def test_a_bound_holds_one_number_and_the_other_adapts():
    columns = 100 * np.array([[1.0, 1], [0, 1]])
    assert fitted(columns, -columns @ [0.3, -0.1], lower=0)[1].shift == pytest.approx([0.2, 0], abs=1e-12)


def test_two_separate_combinations_are_not_mixed():
    columns = (
        100 * np.random.default_rng(0).standard_normal((20, 3)) @ [[1, -1, 0, 0, 0], [0, 0, 1, 0.5, 0], [0, 0, 0, 0, 1]]
    )
    fit = fitted(columns, np.zeros(20))[1]
    assert fit.determined.tolist() == [False] * 4 + [True]
    assert fit.combinations == pytest.approx(np.array([[1, -1, 0, 0, 0], [0, 0, 1, 0.5, 0]]))


def test_doubt_adds_in_squares_and_a_found_noise_level_takes_students_t():
    known, fit = fitted(np.array([[1 / 0.03]]), np.zeros(1))
    found = ErrorBars(["a"], [None], known, fit, np.zeros(1), np.array([0.04]), 10).constants["a"]
    assert found["std"] == pytest.approx(0.05) and found["interval"][1] == pytest.approx(2.228 * 0.05, rel=1e-3)
