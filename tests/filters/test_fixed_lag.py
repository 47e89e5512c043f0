"""Smoothing a stream, and late measurements."""

import math

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import EXACT, close, on_both_paths, unit_model
from tests.references import dense_posterior

PRIOR = (np.array([0.0, 1.0]), np.eye(2))


def model():
    return hf.Model(hf.ConstantVelocity(1, 0.3), hf.PositionSensor(1, 0.5), PRIOR)


def truth(times, values):
    """The smoothed means and covariances at ``times``, which may come in any order."""
    order = np.argsort(times)
    steps, count = np.diff(np.array(times)[order], prepend=0), len(times)
    transitions = [np.array([[1, dt], [0, 1]]) for dt in steps]
    noises = [0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]) for dt in steps]
    sensors = [np.eye(1, 2)] * count, [[[0.5]]] * count
    posterior = dense_posterior(*PRIOR, transitions, np.zeros((count, 2)), noises, *sensors, np.array(values)[order])
    return [moment[np.argsort(order)] for moment in posterior[:2]]


@on_both_paths({name: EXACT[name] for name in ("kalman", "square_root", "proper_diffuse", "twin_imm")}, ["kalman"])
def test_a_stream_with_late_measurements_equals_a_dense_solve_of_all_so_far(build, path):
    smoother, state, times, values, regular = hf.FixedLagSmoother(build(model()), lag=2), None, [], [], []
    for time, value in [(1, 0.8), (1.5, 1.9), (0.4, 0.1), (3, 2.6), (3.5, 3.9), (2, 2.4), (3, 3.3), (5, 4.8), (6, 7)]:
        now = max(times, default=0)
        if time > now:
            regular.append(len(times))
            result = smoother.step([value], state, dt=time - now)
        else:
            result = smoother.insert([value], state, age=now - time)
        state, times, values = result.state, [*times, time], [*values, value]
        means, covariances = (moment[regular[-3:]] for moment in truth(times, values))
        assert result.mean.shape == (3, 2)
        close(result.mean[-len(means) :], means, 1e-6)
        close(result.covariance[-len(means) :], covariances, 1e-6)


def test_tracks_have_late_measurements_of_their_own_and_come_and_go():
    smoother, state = hf.FixedLagSmoother(hf.KalmanFilter(model()), lag=2), None
    for value in (1.0, 2.0, 3.0):
        state = smoother.step([[value]] * 3, state).state
    state = smoother.insert([[0.5], [math.nan], [2.9]], state, age=[2.5, math.nan, 0.25]).state
    result = smoother.step([[4.0]] * 4, hf.State.join([state[[2, 1, 0]], smoother.step([3.0]).state]))
    for track, late in enumerate([(2.75, 2.9), (9.0, math.nan), (0.5, 0.5)]):
        close(result.mean[track], truth([1, 2, 3, 4, late[0]], [1.0, 2.0, 3.0, 4.0, late[1]])[0][1:4])
    close(result.mean[3, 1:], truth([1, 2], [3.0, 4.0])[0])


def test_the_window_does_not_grow():
    smoother, state, sizes = hf.FixedLagSmoother(hf.KalmanFilter(model()), lag=2), None, []
    for time in range(7):
        state = smoother.insert([time - 0.5], smoother.step([time], state).state, age=0.5).state
        sizes.append(state.belief.rows.dt.numel())
    assert sizes[-1] == sizes[3]


def test_a_late_measurement_that_cannot_be_placed_is_refused():
    smoother = hf.FixedLagSmoother(hf.KalmanFilter(unit_model()), lag=1)
    state = smoother.step([2.0], smoother.step([1.0]).state).state
    for age, cause in [(2.5, "from 0 to 2"), (-1.0, "from 0 to 2"), (0.5, "whole steps")]:
        with pytest.raises(hf.InputError, match=cause):
            smoother.insert([1.0], state, age=age)
    twice = smoother.filter.smooth([[1.0], [3.0], [2.0]], dt=[1.0, 0.0, 1.0])
    close(smoother.insert([3.0], state, age=torch.tensor(1.0)).mean, twice.mean[1:])
