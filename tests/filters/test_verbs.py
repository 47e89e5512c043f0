"""Details, draws, forecasts of the measurement and sensors that differ by row, against a dense solve."""

import math

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import EXACT, close, on_both_paths, unit_model
from tests.references import RandomSystem, dense_posterior, joint_posterior

DT = np.array([1.0, 1.0, 0.0, 1.0, 1.0])
LINEAR_SENSOR = {name: build for name, build in EXACT.items() if name not in ("extended", "unscented")} | {
    "cubature": hf.CubatureFilter,
    "square_root": hf.SquareRootCubatureFilter,
}


class Problem:
    """Five rows with gaps, two of which share a time. The sensor has an offset, and may differ by row."""

    def __init__(self, matrix_varies=False):
        self.system = system = RandomSystem(3, 2)
        self.rows, self.offset = system.random.normal(size=(5, 2)), np.array([3.0, -2.0])
        self.rows[1, 0], self.rows[3] = math.nan, math.nan
        self.noises = np.stack([system.covariance_of(2) for _ in DT])
        self.matrices = system.random.normal(size=(5, 2, 3)) if matrix_varies else np.stack([system.sensor] * 5)
        self.given = {"dt": DT, "sensor_noise": self.noises} | (
            {"sensor_matrix": self.matrices} if matrix_varies else {}
        )
        sensor = hf.LinearSensor(system.sensor, system.sensor_noise, offset=self.offset)
        self.model = hf.Model(
            hf.LinearDynamics(system.transition, system.noise), sensor, (system.mean, system.covariance)
        )

    def posterior(self, known=5, solve=dense_posterior):
        """Of all five states, given the first rows."""
        system, rows = self.system, np.where(np.arange(5)[:, None] < known, self.rows - self.offset, math.nan)
        moves = (
            [system.transition if dt else np.eye(3) for dt in DT],
            np.zeros((5, 3)),
            DT[:, None, None] * system.noise,
        )
        return solve(system.mean, system.covariance, *moves, self.matrices, self.noises, rows)

    def during(self, times):
        return {key: value[times] for key, value in self.given.items()}


@on_both_paths(EXACT, ["kalman", "proper_diffuse", "mixed_twin_imm"])
@torch.no_grad()
def test_the_details_of_each_update_equal_the_textbook(build, path):
    problem = Problem()
    result = build(problem.model)(problem.rows, details=True, **problem.given)
    for time, (row, matrix, noise) in enumerate(zip(problem.rows, problem.matrices, problem.noises, strict=True)):
        mean, covariance = (moment[time] for moment in problem.posterior(time)[:2])
        seen, spread, gain = np.isfinite(row), matrix @ covariance @ matrix.T + noise, np.zeros((3, 2))
        gain[:, seen] = covariance @ matrix[seen].T @ np.linalg.inv(spread[np.ix_(seen, seen)])
        close(result.predicted_mean[time], mean, 1e-6)
        close(result.predicted_covariance[time], covariance, 1e-6)
        np.testing.assert_allclose(result.innovation[time], row - matrix @ mean - problem.offset, atol=1e-6)
        close(result.innovation_covariance[time], spread, 1e-6)
        if result.mode_probabilities is None:
            close(result.gain[time], gain, 1e-6)


@on_both_paths(LINEAR_SENSOR, ["kalman", "proper_diffuse"])
def test_a_sensor_that_differs_by_row_serves_every_verb(build, path):
    problem = Problem(matrix_varies=True)
    estimator, (means, covariances, log_likelihood) = build(problem.model), problem.posterior()
    smoothed = estimator.smooth(problem.rows, **problem.given)
    close(smoothed.mean, means, 1e-6)
    close(smoothed.covariance, covariances, 1e-6)
    close(smoothed.log_likelihood.sum(), log_likelihood, 1e-6)

    state, (means, covariances, _) = None, problem.posterior(2)
    for time in range(2):
        state = estimator.step(problem.rows[time], state, **problem.during(time)).state
    readings, later = estimator.forecast_measurement(state, 3, **problem.during(slice(2, 5))), problem.matrices[2:]
    close(readings.mean, np.einsum("tmn,tn->tm", later, means[2:]) + problem.offset, 1e-6)
    close(readings.covariance, later @ covariances[2:] @ later.transpose(0, 2, 1) + problem.noises[2:], 1e-6)


@pytest.mark.parametrize("kind", [hf.ParticleFilter, hf.RaoBlackwellFilter])
def test_particles_take_a_sensor_that_differs_by_row_and_forecast_its_readings(kind):
    problem = Problem(matrix_varies=True)
    estimator, (means, covariances, _) = kind(problem.model, particles=20_000), problem.posterior(4)
    state = estimator(problem.rows[:4], **problem.during(slice(4))).state
    reading, matrix = estimator.forecast_measurement(state, 1, **problem.during(slice(4, 5))), problem.matrices[4]
    spread = matrix @ covariances[4] @ matrix.T + problem.noises[4]
    close(reading.mean[0], matrix @ means[4] + problem.offset, 0.1)
    close(reading.covariance[0], spread, 0.1)


SINGLE = {name: build for name, build in EXACT.items() if "imm" not in name}


@on_both_paths(SINGLE, ["kalman", "proper_diffuse"])
@torch.no_grad()
def test_drawn_paths_have_the_joint_posterior_of_all_steps(build, path):
    problem, count = Problem(), 4000 if path == "eager" else 400
    generator, (means, joint, _) = torch.Generator().manual_seed(0), problem.posterior(solve=joint_posterior)
    paths = build(problem.model).sample(problem.rows, count, generator=generator, **problem.given)
    drawn, std = paths.transpose(0, 1).flatten(1).numpy(), np.diag(joint) ** 0.5
    assert (abs(drawn.mean(0) - means.ravel()) < 4 * std / count**0.5).all()
    assert (abs(np.cov(drawn.T) - joint) < 4 * np.outer(std, std) * (2 / count) ** 0.5).all()


def test_each_form_of_a_rows_noise_means_the_same():
    problem, levels = Problem(), np.linspace(0.5, 2, 5)
    estimator, rows = hf.KalmanFilter(problem.model), np.stack([problem.rows] * 3)
    matrices = levels[:, None, None] * np.eye(2)
    expected, with_gaps = estimator(rows, sensor_noise=matrices).mean, levels[:, None] + 0 * problem.rows
    for noise in (levels, with_gaps, np.stack([matrices] * 3), np.tile(levels, (3, 1))[..., None, None]):
        close(estimator(rows, sensor_noise=noise).mean, expected)
    for noise in (0.5, [0.5, 0.5], matrices[0], np.full((3, 1, 1), 0.5)):
        close(estimator.step(rows[:, 0], sensor_noise=noise).mean, expected[:, 0])


def test_a_compiled_stream_takes_each_rows_sensor_by_the_quick_way(monkeypatch):
    problem = Problem(matrix_varies=True)
    plain, compiled, rows = hf.KalmanFilter(problem.model), hf.KalmanFilter(problem.model).compile(), np.ones((3, 2))
    noises = [0.5, [0.2, 0.7], problem.noises[1], problem.noises[2:], np.arange(3.0)[:, None, None]]
    calls = [{}, *({"sensor_noise": noise} for noise in noises)]
    calls += [{"sensor_matrix": problem.matrices[0]}, {"sensor_matrix": problem.matrices[2:]}]
    state = expected = None
    for turn in range(2):
        for given in calls:
            result, truth = compiled.step(rows, state, **given), plain.step(rows, expected, **given)
            state, expected = result.state, truth.state
            close(result.mean, truth.mean)
        if not turn:
            monkeypatch.setattr(hf.Filter, "_compiled_step", None)  # from here on, the slow way would fail
    for noise in (-1.0, [1.0, math.nan], [[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.5], [0.0, 1.0]], np.ones(3)):
        with pytest.raises(hf.InputError, match="sensor_noise"):
            compiled.step(rows, state, sensor_noise=noise)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sensor_noise": np.eye(2)}, "could be variances or matrices"),
        ({"sensor_noise": [1.0, -1.0]}, "negative variance, at step 1 of track 0"),
        ({"sensor_noise": [1.0, math.nan]}, "not finite for a component that is measured"),
        ({"sensor_noise": [[[1.0, 2.0], [2.0, 1.0]]] * 2}, "positive semidefinite"),
        ({"sensor_noise": np.ones(3)}, "must broadcast"),
        ({"sensor_matrix": np.ones((2, 3))}, r"must have shape \(time, 2, 3\)"),
    ],
)
def test_a_doubtful_sensor_row_is_refused(given, cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.KalmanFilter(Problem().model)(np.ones((2, 2)), **given)


def test_what_a_filter_cannot_do_is_refused():
    model = unit_model()
    for mistake, cause in [
        (lambda: EXACT["cubature"](model)([[1.0]], sensor_matrix=[[[1.0]]]), "FunctionSensor has none"),
        (lambda: EXACT["twin_imm"](model).sample([[1.0]], 2), "no single Gaussian smoother"),
        (lambda: hf.ParticleFilter(model)([[1.0]], details=True), "has no gain"),
        (lambda: hf.KalmanFilter(model)([[1.0]], expectation=True), "for the horizon"),
    ]:
        with pytest.raises(hf.InputError, match=cause):
            mistake()


@on_both_paths({"cubature": hf.CubatureFilter})
def test_the_path_of_the_mean_and_the_expectation_can_both_be_had(build, path):
    """For ``x' = x²`` the first is ``m²``, and the second ``m² + P``."""
    estimator = build(hf.Model(torch.square, lambda x: x, ([2.0], 0.5), process_noise=0.0, sensor_noise=1.0))
    given = {"dt": 0.0, "horizon": 1, "horizon_dt": 1.0}
    close(estimator([[math.nan]], **given).forecast, 4.0)
    close(estimator([[math.nan]], expectation=True, **given).forecast, 4.5)
    close(estimator.forecast(None, 1).mean, 4.5)
