"""The statistics of a linear model, against dense Gaussian formulas and against data drawn from the model."""

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats

from irgnm_hpc.method.evidence import LinearModel
from irgnm_hpc.method.residuals import wild_readings


def drawn(count, seed=0, beta=1e4, sigma=1.0):
    """A blurred series, whose coefficients come from the prior of this beta."""
    rng, waves = np.random.default_rng(seed), np.arange(1, 81)
    blur = np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, waves)) / waves**2
    return LinearModel(blur, sigma * (blur @ rng.standard_normal(80) * beta**0.5 + rng.standard_normal(count)))


def test_the_optimum_maximises_the_density_of_the_data():
    model = drawn(60)

    def cost(log_beta):
        covariance = np.eye(60) + np.exp(log_beta) * model.sensitivities @ model.sensitivities.T
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(model.data)

    best = scipy.optimize.minimize_scalar(cost, bounds=(0, 15)).x
    assert model.optimum(1.0).beta == pytest.approx(np.exp(best), rel=0.03)


@pytest.mark.parametrize("count", [40, 400])
def test_the_interval_holds_the_true_level_as_often_as_it_says(count):
    intervals = [drawn(count, seed, sigma=3e-7).noise_interval for seed in range(200)]
    assert 0.9 <= np.mean([low <= 3e-7 <= high for low, high in intervals]) <= 0.99


def test_readings_that_cannot_show_their_noise_are_not_interpolated():
    model = drawn(15, beta=1e12)
    assert model.noise_interval[0] == 0
    assert model.optimum(None).informed <= 0.9 * 15


def test_noise_alone_is_seldom_taken_for_signal():
    assert np.mean([drawn(100, seed, beta=0).optimum(1.0).significant for seed in range(100)]) <= 0.06


def test_leaving_one_out_matches_a_fit_without_that_reading():
    clean = drawn(100, beta=50)
    model = LinearModel(clean.sensitivities, clean.data + 40 * (np.arange(100) == 7))
    rest = model.without(np.array([7]))
    normal = rest.sensitivities.T @ rest.sensitivities + np.eye(80) / rest.optimum(1.0).beta
    fit = np.linalg.solve(normal, rest.data @ rest.sensitivities)
    assert wild_readings(model, 1.0) == {7: pytest.approx(model.sensitivities[7] @ fit - model.data[7])}


@pytest.mark.parametrize("variance", [1.0, None])
def test_many_wild_readings_among_many_are_found_and_no_others(variance):
    clean, rng = drawn(1500), np.random.default_rng(5)
    errors = np.zeros(1500)
    errors[rng.choice(1500, 90, replace=False)] = rng.choice([-1, 1], 90) * np.geomspace(10, 3000, 90)
    model = LinearModel(clean.sensitivities, clean.data + errors)
    assert set(wild_readings(model, variance)) == set(np.flatnonzero(errors))
    gross = set(wild_readings(model, variance, least=100))
    assert set(np.flatnonzero(abs(errors) > 115)) <= gross <= set(np.flatnonzero(abs(errors) > 85))


def test_a_found_level_is_not_below_its_floor():
    model = drawn(200, sigma=0.1)
    assert model.optimum(None).variance == pytest.approx(0.01, rel=0.3)
    found = LinearModel(model.sensitivities, model.data, least_variance=0.25).optimum(None)
    assert (found.floored, found.variance, found.beta) == (True, 0.25, model.optimum(0.25).beta)


@pytest.mark.parametrize("variance", [1.0, None])
def test_leverage_does_not_hide_a_wild_reading(variance):
    clean = drawn(100)
    lever = np.column_stack([clean.sensitivities, 0.05 * (np.arange(100) == 40)])  # a direction for one reading alone
    model = LinearModel(lever, clean.data + 45 * (np.arange(100) == 40) - 20 * (np.arange(100) == 70))
    assert abs(model.residuals(1e4)[40]) < 2.5
    assert set(wild_readings(model, variance)) == {40, 70}
    assert wild_readings(clean, variance) == {}


def diagonal_model(decay, seed):
    """Coefficients of variance lambda^decay, so that signal and noise are equal at lambda = 1, for a beta of 1."""
    rng, values = np.random.default_rng(seed), np.geomspace(1e5, 1e-3, 300)
    truth = values ** (decay / 2) * rng.standard_normal(300)
    return LinearModel(np.diag(np.sqrt(values)), np.sqrt(values) * truth + rng.standard_normal(300))


def test_a_smooth_truth_gets_the_beta_at_which_its_signal_ends():
    for decay, plain_beta in ((0.0, (0.7, 1.4)), (0.5, (10, 100))):
        models = [diagonal_model(decay, seed) for seed in range(9)]
        plain = [model.optimum(1.0) for model in models]
        corrected = [model.for_smoother_truth(own).beta for model, own in zip(models, plain, strict=True)]
        assert plain_beta[0] < np.median([own.beta for own in plain]) < plain_beta[1]
        assert 0.7 < np.median(corrected) < 1.4


def test_directions_with_a_flat_prior_say_nothing_of_beta():
    alone = diagonal_model(0.0, 1)
    sensitivities = np.diag(np.append(alone.sensitivities.diagonal(), np.full(600, 1e4)))
    joined = LinearModel(sensitivities, np.append(alone.data, np.zeros(600)), free=np.eye(900)[300:])
    assert joined.optimum(1.0).beta == pytest.approx(alone.optimum(1.0).beta, rel=0.06)
