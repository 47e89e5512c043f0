import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import chi2

import hybridfilt as hf
from tests.filters.zoo import close, unit_model
from tests.references import RandomSystem


@pytest.mark.parametrize(("seed", "uncertain_gain", "rows"), [(0, False, 1), (1, True, 1), (2, True, 2), (3, False, 2)])
def test_the_robust_step_solves_the_min_max_problem(seed, uncertain_gain, rows):
    system = RandomSystem(3, 2, seed)
    draw = system.random.normal
    gain, noise, effect, measurement = (
        draw(size=(3, 2)),
        system.covariance_of(2),
        0.3 * draw(size=(3, 1)),
        3 * draw(size=2),
    )
    of_state, of_noise = 0.3 * draw(size=(rows, 3)), 0.3 * draw(size=(rows, 2)) * uncertain_gain

    def worst_cost(unknowns):
        state, kick = unknowns[:3], unknowns[3:]
        residual = measurement - system.sensor @ (system.transition @ state + gain @ kick)
        reach = system.sensor @ effect[:, 0] * np.linalg.norm(of_state @ state + of_noise @ kick)
        worst = max(
            error @ np.linalg.solve(system.sensor_noise, error) for error in (residual + reach, residual - reach)
        )
        offset = state - system.mean
        return offset @ np.linalg.solve(system.covariance, offset) + kick @ np.linalg.solve(noise, kick) + worst

    best = np.r_[system.mean, 0, 0]
    for _ in range(6):  # restarts carry the simplex along the cost's kinks
        best = minimize(
            worst_cost, best, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14, "adaptive": True}
        ).x
    dynamics = hf.LinearDynamics(system.transition, noise, noise_gain=gain)
    model = hf.Model(dynamics, hf.LinearSensor(system.sensor, system.sensor_noise), (system.mean, system.covariance))
    uncertainty = hf.Uncertainty(effect, of_state, of_noise if uncertain_gain else None)
    result = hf.RobustFilter(model, uncertainty, margin=None).step(measurement)
    close(result.mean, system.transition @ best[:3] + gain @ best[3:], 1e-4)


def test_a_fixed_strength_gives_the_regularised_least_squares_solution():
    system = RandomSystem(3, 2)
    effect, of_state, of_noise = (system.random.normal(size=shape) for shape in ((3, 2), (2, 3), (2, 3)))
    measurement, seen = system.random.normal(size=2), system.sensor @ effect
    strength = 1.5 * np.linalg.norm(seen.T @ np.linalg.solve(system.sensor_noise, seen), 2)
    weight = np.linalg.inv(system.sensor_noise - seen @ seen.T / strength)
    move, bound = np.hstack([system.transition, np.eye(3)]), np.hstack([of_state, of_noise])
    prior = np.linalg.inv(np.block([[system.covariance, np.zeros((3, 3))], [np.zeros((3, 3)), system.noise]]))
    spread = np.linalg.inv(
        prior + strength * bound.T @ bound + move.T @ system.sensor.T @ weight @ system.sensor @ move
    )
    best = spread @ (prior @ np.r_[system.mean, 0, 0, 0] + move.T @ system.sensor.T @ weight @ measurement)
    dynamics, sensor = (
        hf.LinearDynamics(system.transition, system.noise),
        hf.LinearSensor(system.sensor, system.sensor_noise),
    )
    model = hf.Model(dynamics, sensor, (system.mean, system.covariance))
    result = hf.RobustFilter(model, hf.Uncertainty(effect, of_state, of_noise)).step(measurement)
    close(result.mean, move @ best)
    close(result.covariance, move @ spread @ move.T)


LIMIT = chi2.ppf(0.99, 1)


@pytest.mark.parametrize(
    ("factor", "measurement", "noise"),
    [
        (hf.Huber(), 4.0, 1.0),
        (hf.Huber(), 9.0, math.sqrt(27 / LIMIT)),
        (hf.Huber(root=False), 9.0, 27 / LIMIT),
        (hf.Huber(test_root=True), 9.0, 1.0),
        (hf.Huber(test_root=True), 15.0, math.sqrt(75) / LIMIT),
        (hf.RMA(test_root=True), 9.0, 1.0),
        (hf.RMA(test_root=True), 15.0, math.sqrt(75.001)),
        (hf.RMA(), 4.0, 1.0),
        (hf.RMA(), 9.0, math.sqrt(27.001)),
        (hf.RMA(root=False), 9.0, 27.001),
        (hf.Mahalanobis(), 4.0, 1.0),
        (hf.Mahalanobis(), 9.0, 81 / LIMIT - 2),
        (hf.PHuber(), 3.0, 1.0),
        (hf.PHuber(), 4.2, math.sqrt(4.2**2 / 3 / chi2.ppf(0.975, 1))),
        (hf.PHuber(), 9.0, math.inf),
    ],
)
def test_each_factor_gives_the_papers_noise(factor, measurement, noise):
    result = hf.KalmanFilter(unit_model(), adaptation=factor).step([measurement])
    close(result.mean, measurement * 2 / (2 + noise))
    if math.isfinite(noise):
        close(result.noise_scale, noise)
        close(result.log_likelihood, -(measurement**2 / (2 + noise) + math.log(2 * math.pi * (2 + noise))) / 2)


def test_a_threshold_counts_only_the_measured_components():
    model = hf.Model(hf.LinearDynamics(np.eye(3), 1.0), hf.PositionSensor(3, 1.0), ([0, 0, 0], 1.0))
    scales = hf.KalmanFilter(model, adaptation=hf.Huber()).step([[9, 0, 0], [9, math.nan, math.nan]]).noise_scale
    close(scales, np.sqrt(27 / chi2.ppf(0.99, [3, 1])))


@pytest.mark.parametrize("build", [lambda model: hf.noise_bank(hf.CubatureFilter(model)), hf.StrongTrackingFilter])
def test_the_noise_level_of_a_nonlinear_sensor_is_followed_through_a_bad_spell(build):
    def model(noise):
        return hf.Model(hf.ConstantVelocity(2, 0.001), hf.RangeBearingSensor(noise), ([500, 500, 1, 0], 0.01))

    nominal = torch.tensor([[1.0, 0.0], [0.0, 1e-6]], dtype=torch.float64)
    level = torch.tensor([1.0] * 60 + [16.0] * 100).unsqueeze(-1)
    noisy = model(lambda control: control.unsqueeze(-1) * nominal)
    truth = noisy.simulate(160, 30, control=level, generator=torch.Generator().manual_seed(0))
    scale = build(model(nominal))(truth.measurements).noise_scale
    assert 0.7 < scale[:, 30:60].median() < 2
    assert 10 < scale[:, 130:].median() < 24
