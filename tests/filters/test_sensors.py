"""Sensors side by side, their gates, and noise that depends on the state."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2

import hybridfilt as hf
from tests.filters.zoo import EXACT, close, on_both_paths, unit_model
from tests.references import dense_posterior

MATRIX, NOISE = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.1, 0.2])
PRIOR = (np.array([0.0, 1.0]), np.eye(2))

# These take the model's own sensor and noise, with no plain function in between.
DIRECT = {name: EXACT[name] for name in EXACT if name.startswith(("kalman", "idle", "certain")) or "imm" in name} | {
    "cubature": hf.CubatureFilter,
    "square_root": hf.SquareRootCubatureFilter,
}


def truth(rows, sensor, noises, sensor_noises):
    steps = len(rows)
    return dense_posterior(
        *PRIOR, [MATRIX] * steps, np.zeros((steps, 2)), noises, [sensor] * steps, sensor_noises, rows
    )


def test_linear_sensors_side_by_side_are_one_linear_sensor():
    rows = np.array([[math.nan, 6.0], [2.2, math.nan], [3.1, 5.9]])
    both = hf.CombinedSensor([hf.PositionSensor(1, 0.04), hf.LinearSensor([[0, 1]], 0.01, offset=[5.0])])
    result = hf.KalmanFilter(hf.Model(hf.LinearDynamics(MATRIX, NOISE), both, PRIOR)).smooth(rows)
    close(result.mean, truth(rows - [0, 5], np.eye(2), [NOISE] * 3, [np.diag([0.04, 0.01])] * 3)[0])


def test_a_sensors_matrix_may_be_a_function_of_the_control():
    rows, regressors = np.array([[2.9], [5.2], [-1.1], [7.0]]), np.array([[1, 1], [2, 1], [-1, 1], [3, 1]])
    sensor = hf.LinearSensor(lambda control: control[..., None, :], 0.1, names=1)
    estimator = hf.KalmanFilter(hf.Model(hf.LinearDynamics(np.eye(2), 0.0), sensor, ([0, 0], 10.0)))
    ridge = np.linalg.solve(regressors.T @ regressors + 0.01 * np.eye(2), regressors.T @ rows[:, 0])
    close(estimator(rows, control=regressors).mean[-1], ridge)


@on_both_paths(DIRECT, ["kalman", "twin_imm"])
def test_a_broken_sensor_is_left_out_and_does_not_silence_a_good_one(build, path):
    rows = np.array([[1.0, 1.1], [500.0, 0.7], [2.9, -80.0], [math.nan, 1.0], [1e9, 1e9]])
    broken = abs(rows) > 50
    both = hf.CombinedSensor([hf.Gated(hf.PositionSensor(1, 0.04)), hf.Gated(hf.LinearSensor([[0, 1]], 0.01))])
    result = build(hf.Model(hf.LinearDynamics(MATRIX, NOISE), both, PRIOR)).smooth(rows)
    means, covariances, _ = truth(np.where(broken, math.nan, rows), np.eye(2), [NOISE] * 5, [np.diag([0.04, 0.01])] * 5)
    assert result.rejected.tolist() == broken.tolist()
    close(result.mean, means, 1e-6)
    close(result.covariance, covariances, 1e-6)


def test_a_gate_stands_at_the_quantile_for_the_components_that_are_measured():
    model = hf.Model(hf.LinearDynamics(np.eye(2), 0.0), hf.Gated(hf.PositionSensor(2, 0.5), 0.9), ([0.0, 0.0], 0.5))
    one, two = chi2.ppf(0.9, [1, 2]) ** 0.5
    rows = [[0.99 * one, math.nan], [1.01 * one, math.nan], [0.99 * two, 0.0], [1.01 * two, 0.0]]
    result = hf.KalmanFilter(model).step(rows)
    assert result.rejected.tolist() == [[False, False], [True, False], [False, False], [True, True]]
    close(result.nis[[1, 3]], [one**2, two**2], 1e-6)


@on_both_paths(DIRECT, ["kalman", "idle_ap_apbm"])
def test_noise_that_depends_on_the_state_is_taken_at_the_mean(build, path):
    """The dynamics' at the mean before the step, and the sensor's at the predicted one."""
    rows, sensor, noises, sensor_noises, mean = np.array([[1.4], [2.9], [3.1]]), np.eye(1, 2), [], [], PRIOR[0]
    for time in range(3):
        noises.append((0.1 + mean[1] ** 2) * np.eye(2))
        sensor_noises.append(np.array([[0.2 * (MATRIX @ mean)[0] ** 2]]))
        means, covariances, log_likelihood = truth(rows[: time + 1], sensor, noises, sensor_noises)
        mean = means[-1]
    dynamics = hf.LinearDynamics(MATRIX, lambda state: 0.1 + state[..., 1:, None] ** 2)
    model = hf.Model(dynamics, hf.LinearSensor(sensor, lambda state: 0.2 * state[..., :1, None] ** 2), PRIOR)
    result = build(model).smooth(rows)
    close(result.mean, means, 1e-6)
    close(result.covariance, covariances, 1e-6)
    close(result.log_likelihood.sum(), log_likelihood, 1e-6)


def test_particles_and_simulations_take_the_noise_at_each_state():
    """``E[0.5 x²]`` is 1 for a prior variance of 2, although the noise at the mean is 0."""
    model = unit_model(noise=lambda state: 0.5 * state[..., None] ** 2, variance=2.0)
    close(hf.ParticleFilter(model, particles=20_000).forecast(None, 1).covariance, 3.0, 0.05)
    close(model.simulate(1, 20_000, generator=torch.Generator().manual_seed(0)).states.var(), 3.0, 0.05)


def test_a_noise_function_that_goes_negative_marks_the_track():
    estimator = hf.KalmanFilter(unit_model(sensor_noise=lambda control: control[..., None]))
    with pytest.warns(hf.FilterWarning, match="track 1 failed at step 0"):
        assert estimator(torch.ones(2, 1, 1), control=[[[0.1]], [[-0.1]]]).failed.tolist() == [[False], [True]]
