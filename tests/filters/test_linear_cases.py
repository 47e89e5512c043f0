"""Small cases with right answers, for every filter that is exact on a linear model."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridfilt as hf
from tests.filters.zoo import EXACT, close, model_of, unit_model
from tests.references import RandomSystem

pytestmark = pytest.mark.parametrize("build", EXACT.values(), ids=EXACT)
ONE_TWO_THREE = [[1.0], [2.0], [3.0]]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    size=st.sampled_from([1, 2, 4, 12]),
    sensors=st.sampled_from([1, 2, 3, 11]),
    seed=st.integers(0, 999),
    singular=st.booleans(),
)
def test_filter_and_smoother_equal_a_dense_solve(build, size, sensors, seed, singular):
    system = RandomSystem(size, sensors, seed, noise_rank=1 if singular else None)
    measurements = system.random.normal(size=(5, sensors))
    measurements[system.random.random(measurements.shape) < 0.3] = math.nan
    estimator = build(model_of(system))
    filtered, smoothed = estimator(measurements), estimator.smooth(measurements)
    means, covariances, log_likelihood = system.posterior(measurements)
    close(smoothed.mean, means, 1e-5)
    close(smoothed.covariance, covariances, 1e-5)
    close(filtered.log_likelihood.sum(), log_likelihood, 1e-7)
    means, covariances, _ = system.posterior(measurements[:3])
    close(filtered.mean[2], means[-1], 1e-7)
    close(filtered.covariance[2], covariances[-1], 1e-7)


def test_forecasts_equal_a_dense_solve(build):
    system = RandomSystem(3, 2)
    measurements, estimator = system.random.normal(size=(4, 2)), build(model_of(system))
    result = estimator(measurements, horizon=3)
    means, covariances, _ = system.posterior(np.vstack([measurements, np.full((3, 2), math.nan)]))
    forecast = estimator.forecast(result.state, 3)
    close(forecast.mean, means[4:])
    close(forecast.covariance, covariances[4:])
    close(result.forecast[-1], means[-1])


def test_unit_model(build):
    result = build(unit_model()).step([1.0])
    close(result.mean, 2 / 3)
    close(result.covariance, 2 / 3)
    close(result.nis, 1 / 3)


def test_no_noise_at_all(build):
    estimator = build(unit_model(noise=0.0, sensor_noise=0.0))
    if build is EXACT["proper_diffuse"]:  # an exact measurement of the start has infinite information
        with pytest.warns(hf.FilterWarning):
            assert estimator([[1.0]]).failed.all()
        return
    for result in (estimator([[1.0]] * 3), estimator.smooth([[1.0]] * 3)):
        close(result.mean, 1.0)
        close(result.covariance, 0.0)
        assert result.log_likelihood.isfinite().all()


@pytest.mark.filterwarnings("ignore:the prior's variance")
@pytest.mark.parametrize(("verb", "time"), [("forward", 2), ("smooth", 0)])
def test_vague_prior_in_float32(build, verb, time):
    if verb == "smooth" and build is EXACT["mixed_twin_imm"]:
        pytest.skip("a documented limit: float32 cancels the variance of a lag that starts equal to a vague state")
    result = getattr(build(unit_model(noise=0.0, sensor_noise=0.01, variance=1e8)).float(), verb)(ONE_TWO_THREE)
    close(result.mean[time], 2.0, 1e-3)
    close(result.covariance[time] * 300, 1.0, 1e-2)


def test_partly_missing_with_correlated_noise(build):
    model = hf.Model(hf.LinearDynamics(np.eye(2), 0.0), hf.LinearSensor(np.eye(2), [[1, 0.5], [0.5, 1]]), ([0, 0], 1))
    result = build(model).step([2.0, math.nan])
    close(result.mean, [1.0, 0.0])
    close(result.std**2, [0.5, 1.0])
    close(result.log_likelihood, -2.26551, 1e-5)


def test_smoother_with_a_matrix_that_varies_in_time(build):
    estimator = build(unit_model(matrix=lambda control: control.unsqueeze(-1)))
    close(estimator.smooth(ONE_TWO_THREE, control=[[1.0], [2.0], [0.5]]).mean[:, 0], [0.99187, 2.22764, 2.05691], 1e-5)


def test_smoother_with_controls(build):
    close(build(unit_model(control_matrix=[[1.0]])).smooth(ONE_TWO_THREE, control=[1.0]).mean, ONE_TWO_THREE)


def test_angles_meet_across_the_cut(build):
    dynamics = hf.LinearDynamics([[1.0]], 0.0, names=["heading"], angles=["heading"])
    sensor = hf.LinearSensor([[1.0]], 0.01, names=["compass"], angles=["compass"])
    estimator = build(hf.Model(dynamics, sensor, ([math.radians(179)], 0.01)))
    measurements = [[math.nan], [math.radians(-179)]]
    close(estimator(measurements).mean[-1].abs(), math.pi)
    smoothed = estimator.smooth(measurements)
    close(smoothed.mean.abs(), math.pi)
    for truth in (math.pi, -math.pi):
        close(smoothed.error([[truth]] * 2), 0.0)
        close(smoothed.nees([[truth]] * 2), 0.0)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 5e6)])
def test_results_do_not_depend_on_units_or_origin(build, unit, origin):
    def run(unit, origin):
        prior = ([origin, 0.0], unit**2)
        estimator = build(hf.Model(hf.ConstantVelocity(1, unit**2), hf.PositionSensor(1, unit**2), prior))
        result = estimator.smooth(origin + unit * torch.tensor(ONE_TWO_THREE, dtype=torch.float64))
        return torch.cat([(result.mean - torch.tensor([origin, 0.0])) / unit, result.std / unit])

    close(run(unit, origin), run(1.0, 0.0), 1e-6)
