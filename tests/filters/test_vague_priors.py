"""Vague and diffuse starts, against a regression that they cannot trouble."""

import math
import warnings

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import EXACT, close, on_both_paths
from tests.references import least_squares_posterior

NOISES, SENSOR_NOISE = [7e-4, 1e-6, 6e-5], 1e-4


def seasonal(size, steps, variance):
    """A trend with ``size - 1`` seasons: the model, its measurements and their posterior."""
    matrix, sensor, times = np.zeros((size, size)), np.eye(size)[:1] + np.eye(size)[2:3], np.arange(steps)
    matrix[:2, :2], matrix[2, 2:], matrix[3:, 2:-1] = [[1, 1], [0, 1]], -1, np.eye(size - 3)
    rows = 5 + 0.01 * times + 0.1 * np.sin(2 * np.pi * times / (size - 1))
    rows = (rows + 0.02 * np.random.default_rng(1).normal(size=steps))[:, None]
    dynamics = hf.LinearDynamics(matrix, NOISES + [0] * (size - 3))
    prior = (np.zeros(size), np.where(np.isinf(variance), 1.0, variance))
    posterior = least_squares_posterior(np.ones(size) * variance, matrix, NOISES, sensor, SENSOR_NOISE, rows)
    return hf.Model(dynamics, hf.LinearSensor(sensor, SENSOR_NOISE), prior), rows, posterior


def assert_near(result, posterior, share):
    """Within some ``share`` of a standard deviation."""
    means, std, _ = posterior
    assert (abs(result.mean.numpy() - means) < share * std).all()
    assert (abs(result.std.numpy() - std) < share * std).all()


@on_both_paths({"kalman": hf.KalmanFilter, "square_root": hf.SquareRootCubatureFilter}, ["kalman"])
@pytest.mark.parametrize("size", [5, 13])
def test_the_smoother_bears_a_vague_prior_at_any_size(build, path, size):
    model, rows, posterior = seasonal(size, 20, 1e8)
    assert_near(build(model).smooth(rows), posterior, 0.01)


@pytest.mark.parametrize(("size", "variance"), [(5, 1.0), (5, 1e8), (13, 1e8)])
@pytest.mark.usefixtures("eager")
def test_the_parallel_scan_bears_a_vague_prior(size, variance):
    model, rows, posterior = seasonal(size, 170, variance)
    result = hf.KalmanFilter(model, parallel=True).smooth(rows)
    assert_near(result, posterior, 0.01)
    close(result.log_likelihood.sum(), posterior[2], 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [hf.KalmanFilter, hf.SquareRootCubatureFilter])
@pytest.mark.usefixtures("eager")
def test_a_filter_is_accurate_or_says_that_it_is_not(dtype, kind):
    warned = []
    for variance in 10.0 ** np.arange(-2, 15, 2):
        model, rows, posterior = seasonal(5, 8, variance)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = kind(model).to(dtype).smooth(rows)
        warned.append(any("DiffuseKalmanFilter" in str(warning.message) for warning in caught))
        if not warned[-1]:
            assert_near(result, posterior, 0.05)
    assert warned == sorted(warned)
    assert (warned[0], warned[-1]) == (False, True)


@on_both_paths({"ag_apbm": EXACT["idle_ag_apbm"]})
@torch.no_grad()
def test_an_apbm_whose_covariance_cannot_be_factored_marks_the_step(build, path):
    """Seasons that are passed on without noise make the covariance of the lags singular."""
    model, rows, (means, std, _) = seasonal(8, 16, 1e4)
    with warnings.catch_warnings(action="ignore"):
        result = build(model)(rows)
    assert result.failed.any() or (abs(result.mean[-1].numpy() - means[-1]) < 0.01 * std[-1]).all()


def test_kalman_particles_say_that_a_prior_is_too_vague():
    model, rows, _ = seasonal(5, 2, 1e5)
    with pytest.warns(hf.FilterWarning, match="RaoBlackwellFilter in float32"):
        hf.RaoBlackwellFilter(model, particles=2).float()(rows)


def test_a_vague_start_is_noticed_after_the_first_call_too():
    model, rows, _ = seasonal(5, 2, 1e-2)
    estimator = hf.KalmanFilter(model).float()
    estimator(rows)
    with pytest.warns(hf.FilterWarning, match="rounding"):
        estimator(rows, state=estimator.initial_state(np.zeros(5), 1e6))
    model.prior_covariance.fill_(1e6)
    with pytest.warns(hf.FilterWarning, match="rounding"):
        estimator(rows)


def test_float32_says_that_it_cannot_hold_centimetres_in_map_coordinates():
    estimator = hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, 1e-4), hf.PositionSensor(1, 1e-4), ([5e6, 0], 0.01)))
    with warnings.catch_warnings(action="error"):
        estimator([[5e6 + 0.1]])
    with pytest.warns(hf.FilterWarning, match="move the origin"):
        estimator.float()([[5e6 + 0.1]])


@on_both_paths({"diffuse": hf.DiffuseKalmanFilter})
@pytest.mark.parametrize("variances", [[math.inf] * 5, [math.inf, math.inf, 0.1, 0.2, 1e12]])
def test_a_diffuse_start_is_exact(build, path, variances):
    model, rows, posterior = seasonal(5, 9, np.array(variances))
    result = build(model, diffuse=model.dynamics.names[: variances.count(math.inf)]).smooth(rows)
    assert_near(result, posterior, 1e-6)
    close(result.log_likelihood.sum(), posterior[2])


@pytest.mark.parametrize(("variance", "diffuse"), [(math.inf, None), (1e8, ())])
def test_a_diffuse_start_holds_in_float32_above_ten_states(variance, diffuse):
    model, rows, posterior = seasonal(13, 20, variance)
    assert_near(hf.DiffuseKalmanFilter(model, diffuse=diffuse).float().smooth(rows), posterior, 0.01)


def test_a_variance_is_infinite_until_the_measurements_determine_it():
    model = hf.Model(hf.ConstantVelocity(1, 0.0), hf.PositionSensor(1, 1.0), ([0.0, 0.0], 1.0))
    result = hf.DiffuseKalmanFilter(model)([[math.nan], [1000.0], [math.nan], [1004.0]])
    assert result.std.isinf().tolist() == [[True, True], [False, True], [True, True], [False, False]]
    close(result.mean[-1], [1004.0, 2.0])
    close(result.covariance[-1], [[1.0, 0.5], [0.5, 0.5]])
    assert not result.failed.any()
