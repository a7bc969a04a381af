"""The sparse whitening against dense algebra, and the fit against noise of a known correlation."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from irgnm_hpc.errors import InputError
from irgnm_hpc.method.correlation import (
    KERNELS,
    Correlation,
    Layout,
    degrees_of_freedom,
    stated_correlation,
    whitening_for,
)
from irgnm_hpc.method.correlation_fit import fit_noise, fit_variance

RNG = np.random.default_rng
IMAGE = Layout(np.zeros(1600, int), np.indices((40, 40)).reshape(2, -1).T * 1.0, np.zeros(1600))
SCATTERED = Layout(np.arange(1200) % 2, RNG(0).uniform(0, 40, (1200, 2)), np.zeros(1200))
LOGGERS = Layout(np.zeros(1500, int), np.repeat(np.arange(5.0), 300)[:, None], 1.7e9 + np.tile(np.arange(300.0), 5))
CASES = {
    "image": (IMAGE, Correlation(length=8, white=0.1, shape="gaussian")),
    "weak": (IMAGE, Correlation(length=15, white=0.8)),
    "two components": (SCATTERED, Correlation(length=6, white=0.3)),
    "loggers": (LOGGERS, Correlation(time=40, white=0.5)),
    "space and time": (LOGGERS, Correlation(length=2, time=20, white=0.2, shape="rough")),
}


def dense(layout, own):
    places, times = cdist(layout.places, layout.places), abs(np.subtract.outer(layout.times, layout.times))
    distances = np.hypot(places / (own.length or 1e-9), times / (own.time or 1e-9))
    shared = KERNELS[own.shape](distances) * np.equal.outer(layout.kinds, layout.kinds)
    return (1 - own.white) * shared + own.white * np.eye(len(shared))


@pytest.mark.parametrize("name", CASES)
def test_a_whitened_fit_of_a_wave_has_the_variance_that_it_claims(name):
    layout, own = CASES[name]
    matrix, whitening = dense(layout, own), whitening_for(layout, own)
    along = layout.times - layout.times.min() if own.time else layout.places[:, 0]
    waves = np.cos(np.pi * np.outer([0, 1, 3, 8, 20], along / along.max()))
    information, weights = np.sum(whitening(waves) ** 2, axis=1), whitening.transposed(whitening(waves))
    assert np.all(np.sum(weights @ matrix * weights, axis=1) / information < 1.35)
    exact = np.sum(waves.T * np.linalg.solve(matrix, waves.T), axis=0)
    assert information[:2] == pytest.approx(exact[:2], rel=0.25)
    assert whitening.undone(whitening(waves)) == pytest.approx(waves)
    assert whitening.undone(weights, transposed=True) == pytest.approx(whitening(waves))
    assert degrees_of_freedom(layout, own) == pytest.approx(len(matrix) ** 2 / np.sum(matrix**2), rel=0.25)


def test_a_reading_that_is_apart_keeps_its_row_and_spreads_nowhere():
    spike = 1.0 * (np.arange(1500) == 77)
    assert whitening_for(*CASES["loggers"], apart={77})(spike) == pytest.approx(spike)


@pytest.mark.parametrize("name", ["image", "loggers", "space and time"])
def test_the_correlation_is_found_from_the_errors(name):
    layout, own = CASES[name]
    errors = 3 * RNG(1).standard_normal((9, len(layout.kinds))) @ np.linalg.cholesky(dense(layout, own)).T / 9**0.5
    found = fit_noise(layout, errors, frozenset(), None, None)
    assert (found.correlation.length or 0, found.correlation.time or 0) == pytest.approx(
        (own.length or 0, own.time or 0), rel=0.3
    )
    assert found.correlation.white == pytest.approx(own.white, abs=0.07)
    assert found.variance == pytest.approx(9, rel=0.25)
    assert fit_noise(layout, errors, frozenset(), found, None) is found
    assert fit_variance(layout, errors, frozenset(), own, None).variance == pytest.approx(9, rel=0.1)


def test_white_noise_shows_none_whatever_sigma_is_stated():
    layout = Layout(np.zeros(120, int), np.repeat(np.arange(4.0), 30)[:, None], np.tile(np.arange(30.0), 4))
    found = [fit_noise(layout, RNG(seed).standard_normal((1, 120)), frozenset(), None, 9.0) for seed in range(60)]
    assert sum(own is not None for own in found) <= 1


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("yes", '"estimate", "none" or a table'),
        ({"white": 0.1}, "needs a length, a time or both"),
        ({"range": 3}, "has no key 'range'"),
        ({"length": -1}, "length must be positive"),
        ({"length": "far"}, "must be a number"),
        ({"length": 1, "white": 10}, "a share, from 0 to 1"),
        ({"time": 1, "shape": "round"}, "shape must be one of"),
    ],
)
def test_a_bad_correlation_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        stated_correlation(given)
