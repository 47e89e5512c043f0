"""The scorer and its rivals, against closed forms."""

import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.learning.scoring.targets import targets_of
from tests.filters.zoo import close


def tracks_at(times, position):
    time = torch.tensor([value for track in times for value in track], dtype=torch.float64)
    names = tuple(map(str, range(len(times))))
    return hf.Tracks(names, torch.tensor([len(track) for track in times]), time, position(time).unsqueeze(-1))


def line_filter():
    return hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, 1.0), hf.PositionSensor(1, 1e-12), ([0.0, 0.0], 1e6)))


def test_a_forecast_is_for_the_time_of_its_row_and_gaps_are_left_out():
    times = (1 + 0.5 * torch.arange(60.0).sin()).cumsum(0)
    times[45:] += 100
    scores = hf.evaluate(line_filter(), tracks_at([times.tolist()], lambda time: 3 * time), horizon=2)
    assert scores["model"]["forecast_rmse"] < 1e-4
    assert scores.across_gaps == 2
    leads = (times[32:] - times[30:-2]).double()
    assert scores["standing_still"]["forecast_rmse"] == pytest.approx(
        float(3 * leads[leads < 50].square().mean().sqrt())
    )


def test_each_rival_is_exact_on_its_own_kind_of_motion():
    def errors(position):
        scores = hf.evaluate(line_filter(), tracks_at([range(200)], position), horizon=3)
        return {name: own["forecast_rmse"] for name, own in scores.items()}

    assert errors(lambda time: 2 * time)["alpha_beta"] < 1e-6
    falling, swinging = errors(lambda time: time**2), errors(lambda time: (time / 2).sin())
    assert falling["constant_acceleration"] < 1e-3 < 1 < falling["alpha_beta"]
    assert swinging["ridge"] < 1e-3 < 0.3 < swinging["constant_acceleration"]


def test_a_fixed_lead_is_scored_between_rows_and_within_its_track():
    tracks = tracks_at([[0, 1, 2, 3, 20], [0, 1.5, 2]], lambda time: time**2)
    targets = targets_of(tracks, 1, lead=1.5)
    expected = torch.tensor([2.5, 6.5, *[math.nan] * 3, 2.25, math.nan, math.nan], dtype=torch.float64)
    torch.testing.assert_close(targets.values[:, 0], expected, equal_nan=True)
    assert targets.across_gap.nonzero()[:, 0].tolist() == [2, 3]


def test_filters_take_tracks_and_forecast_beyond_the_last_row():
    tracks = tracks_at([[0, 1, 2, 3, 9], [0, 1, 2]], lambda time: 2 * time)
    forecast = line_filter()(tracks, horizon=2).forecast[..., 0]
    close(forecast[0, 1:], [6.0, 18.0, 20.0, 22.0], 1e-4)
    close(forecast[1, 1:3], [6.0, 8.0], 1e-4)
    with pytest.raises(hf.InputError, match="their own dt"):
        line_filter()(tracks, dt=0.5)


@pytest.mark.parametrize(
    "adaptation", [None, hf.Scaled(4.0), hf.Huber(0.999), hf.Huber(), hf.PHuber(), hf.RMA(), hf.Mahalanobis()]
)
def test_a_log_likelihood_is_scored_only_if_it_is_a_density(adaptation, eager):
    model = hf.Model(hf.LinearDynamics([[1.0]], 1e-3), hf.PositionSensor(1, 1.0), ([0.0], 1e-3))
    estimator = hf.KalmanFilter(model, adaptation=adaptation)
    grid = torch.linspace(-18, 18, 20_001, dtype=torch.float64).sinh()  # wide enough for a rejected measurement's
    integral = torch.trapezoid(estimator.step(grid.unsqueeze(-1)).log_likelihood.exp(), grid)
    scores = hf.evaluate(estimator, tracks_at([range(4)], torch.sin), horizon=1, rivals=False)["model"]
    assert ("log_likelihood" in scores) == (abs(integral - 1) < 0.003)
