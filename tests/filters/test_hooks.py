"""Filters that a user writes, by the public hooks and by those of the first release."""

import math

import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close, unit_model

ROWS = [[0.1], [0.9], [2.2]]


class FadingFilter(hf.CubatureFilter):
    """The example of the first release's manual, as it stood there."""

    def _predict(self, belief, frame):
        return super()._predict(belief.with_moments(belief.mean, 1.05 * belief.covariance), frame)


class Fading:
    def predict_belief(self, belief, step_model):
        return super().predict_belief(belief.with_moments(belief.mean, 1.05 * belief.covariance), step_model)


class PublicFading(Fading, hf.KalmanFilter):
    pass


class TwiceFading(Fading, FadingFilter):
    pass


@pytest.mark.parametrize(("kind", "factor"), [(FadingFilter, 1.05), (PublicFading, 1.05), (TwiceFading, 1.05**2)])
def test_a_prediction_is_overridden_under_either_name(kind, factor):
    mean, variance = 0.0, 1.0
    for (value,) in ROWS:
        variance = factor * variance + 1
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    estimator = kind(unit_model())
    for result in (estimator(ROWS), hf.IMM([estimator, hf.KalmanFilter(unit_model())], [[1, 0], [1, 0]])(ROWS)):
        close(result.mean[-1], mean)
        close(result.covariance[-1], variance)


class RunningMean(hf.Filter):
    """The belief is the sum of the measurements and their count."""

    names, angles, measurement_size = ("level",), (), 1

    def initial_belief(self, tracks):
        return torch.zeros(1, tracks, dtype=torch.float64), torch.zeros(1, tracks, dtype=torch.float64)

    def discretize(self, steps):
        return None

    def predict_belief(self, belief, step_model):
        return belief

    def update_belief(self, belief, step_model, observation):
        total, count = belief
        count = count + (1 if observation.observed is None else observation.observed)
        return (total + observation.values, count), hf.Score(0 * count[0], 0 * count[0], {})

    def summarize(self, belief):
        total, count = belief
        return {"mean": total / count, "covariance": 1 / count.unsqueeze(0)}


def test_five_hooks_make_a_filter_with_its_own_belief():
    result = RunningMean()([[1.0], [math.nan], [3.0]], horizon=1)
    close(result.mean[:, 0], [1.0, 1.0, 2.0])
    close(result.forecast, result.mean)
    close(RunningMean().step([8.0], result.state).mean, 4.0)
    close(RunningMean().forecast(result.state, 2).covariance, 0.5)
