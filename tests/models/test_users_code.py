"""A user's functions and subclasses are obeyed, or refused with what to change."""

import math

import numpy as np
import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close, unit_model

MATRIX = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
ROWS = [[1.0], [2.0], [3.5]]


def linear(state):
    return state @ MATRIX.T


def model_with(dynamics=linear, sensor=lambda state: state[..., :1], sensor_noise=1.0):
    return hf.Model(dynamics, sensor, ([5.0, 1.0], 2.0), process_noise=0.1, sensor_noise=sensor_noise)


def kalman():
    return hf.KalmanFilter(hf.Model(hf.LinearDynamics(MATRIX, 0.1), hf.PositionSensor(1, 1.0), ([5.0, 1.0], 2.0)))


FOR_ONE_VECTOR = {
    "index": {"dynamics": lambda x: torch.stack([x[0] + x[1], x[1]])},
    "unpacking": {"dynamics": lambda x: torch.stack([sum(x), list(x)[1]])},
    "norm": {"dynamics": lambda x: x / x.norm()},
    "mean": {"dynamics": lambda x: x - x.mean()},
    "column": {"dynamics": lambda x: torch.stack([x[:, 0] + x[:, 1], x[:, 1]], 1)},
    "layer": {"dynamics": torch.nn.Softmax(0)},
    "flip": {"dynamics": lambda x: x.flip(0)},
    "product from the left": {"dynamics": lambda x: MATRIX @ x},
    "sensor's slice": {"sensor": lambda x: x[:1]},
    "sensor's norm": {"sensor": lambda x: x[..., :1] / x.norm()},
    "noise's sum": {"sensor_noise": lambda state: state.square().sum().view(1, 1)},
}


@pytest.mark.parametrize("parts", FOR_ONE_VECTOR.values(), ids=FOR_ONE_VECTOR)
@pytest.mark.parametrize("kind", [hf.ExtendedKalmanFilter, hf.CubatureFilter, hf.ParticleFilter])
@pytest.mark.parametrize("tracks", [1, 2])
def test_a_function_of_one_vector_is_refused(parts, kind, tracks):
    with pytest.raises(hf.InputError, match="leading axes"):
        kind(model_with(**parts))([ROWS] * tracks)


@pytest.mark.parametrize("function", [lambda x, dt: x + dt[..., :1, :], lambda x: x - x.mean(-2, keepdim=True)])
def test_a_function_that_mixes_tracks_is_refused_as_soon_as_there_are_several(function):
    estimator = hf.CubatureFilter(model_with(function))
    estimator(ROWS)
    with pytest.raises(hf.InputError, match="leading axes"):
        estimator([ROWS] * 2, dt=[[1.0], [2.0]])


def in_place(state):
    state[..., 0] += state[..., 1]
    return state


def spoiling(state):
    return state.mul_(2)[..., :1] / 2


@pytest.mark.parametrize("kind", [hf.ExtendedKalmanFilter, hf.CubatureFilter])
def test_a_function_may_change_its_state_in_place(kind):
    close(kind(model_with(in_place, spoiling)).smooth(ROWS).mean, kalman().smooth(ROWS).mean)


def test_a_network_may_change_its_input_in_place():
    network = torch.nn.Sequential(torch.nn.ReLU(inplace=True), hf.MLP(2, 2, 2, spread=0.0))
    close(hf.HybridDynamics(hf.ConstantVelocity(1, 0.1), network)(-torch.ones(2, dtype=torch.float64)), [-2.0, -1.0])


def test_a_function_may_not_change_its_step_in_place():
    with pytest.raises(hf.InputError, match="in place"):
        hf.CubatureFilter(model_with(lambda x, dt: x + dt.mul_(2)))(ROWS)


WITHOUT_GRADIENT = {
    "detached": lambda x: linear(x.detach()),
    "partly detached": lambda x: torch.stack([x[..., 0] + x[..., 1].detach(), x[..., 1]], -1),
    "numpy": lambda x: torch.from_numpy(x.detach().numpy() @ MATRIX.numpy().T),
}


@pytest.mark.parametrize("function", WITHOUT_GRADIENT.values(), ids=WITHOUT_GRADIENT)
def test_a_missing_gradient_is_named_where_one_is_needed(function):
    with pytest.raises(hf.InputError, match="gradient of the dynamics"):
        hf.ExtendedKalmanFilter(model_with(function))(ROWS)
    with pytest.raises(hf.InputError, match="gradient of the sensor"):
        hf.ExtendedKalmanFilter(model_with(sensor=lambda x: function(x)[..., :1]))(ROWS)
    with pytest.warns(hf.FilterWarning, match="gradients through this filter will be wrong"):
        hf.CubatureFilter(hf.make_learnable(model_with(function), "sensor.noise"))(ROWS)
    close(hf.CubatureFilter(model_with(function))(ROWS).mean, kalman()(ROWS).mean)


@pytest.mark.parametrize("function", [torch.relu, torch.round, torch.sign, lambda x: x % 0.3, lambda x: (9 * x).sin()])
def test_a_kink_or_a_jump_is_no_missing_gradient(function):
    assert hf.ExtendedKalmanFilter(model_with(lambda x: x + function(x)))(ROWS).mean.isfinite().all()


def test_a_function_that_is_put_in_later_is_checked_too():
    estimator = hf.ExtendedKalmanFilter(model_with())
    estimator(ROWS)
    estimator.model.dynamics.function = WITHOUT_GRADIENT["detached"]
    with pytest.raises(hf.InputError, match="gradient of the dynamics"):
        estimator(ROWS)


def test_a_plain_sensor_gets_the_control():
    model = model_with(sensor=lambda state, control: state[..., :1] * control)
    close(hf.CubatureFilter(model)(ROWS, control=[1.0]).mean, kalman()(ROWS).mean)
    with pytest.raises(hf.InputError, match="pass control="):
        hf.CubatureFilter(model)(ROWS)


@pytest.mark.parametrize("kind", [hf.KalmanFilter, hf.noise_bank, hf.RaoBlackwellFilter])
def test_a_forecast_of_the_state_needs_no_sensor(kind):
    model = unit_model(sensor_noise=lambda control: control[..., None])
    estimator = kind(hf.KalmanFilter(model) if kind is hf.noise_bank else model)
    result = estimator([[2.0]], control=[2.0])
    close(estimator.forecast(result.state, 2).covariance[:, 0, 0], result.covariance[0, 0] + torch.tensor([1, 2]))


class Falling(hf.ConstantVelocity):
    def advance(self, state, dt, control):
        return super().advance(state, dt, control) - 9.8 * torch.cat([dt * dt / 2, dt], -1)


class FallingByForward(hf.ConstantVelocity):
    def forward(self, state, dt=1.0, control=None):
        return super().forward(state, dt, control) - state.new_tensor([4.9, 9.8])


class FallingByMatrices(hf.ConstantVelocity):
    def matrices(self, dt, control):
        return super().matrices(dt, control)[0], -9.8 * torch.cat([dt * dt / 2, dt], -1)


def falling_by_a_hook(*arguments):
    dynamics = hf.ConstantVelocity(*arguments)
    dynamics.register_forward_hook(lambda _, __, state: state - state.new_tensor([4.9, 9.8]))
    return dynamics


class Biased(hf.PositionSensor):
    def forward(self, state, control=None):
        return super().forward(state, control) + 10


def as_apbm(model):
    dynamics = hf.HybridDynamics(model.dynamics, hf.MLP(2, 2, 2, spread=0.0))
    return hf.APBM(hf.Model(dynamics, model.sensor, model.prior), weight_variance=0, weight_noise=0)


@pytest.mark.parametrize("falling", [Falling, FallingByForward, FallingByMatrices, falling_by_a_hook])
def test_an_overridden_method_is_obeyed_by_every_filter(falling):
    rows, prior = np.array([[5.0], [-9.0], [-35.0]]), ([0.0, 0.0], 1.0)
    plain = hf.LinearDynamics(MATRIX, [[0.1, 0.15], [0.15, 0.3]], offset=[-4.9, -9.8])
    expected = hf.KalmanFilter(hf.Model(plain, hf.PositionSensor(1, 1.0), prior))(rows - 10, horizon=1)
    model = hf.Model(falling(1, 0.3), hf.CombinedSensor([Biased(1, 1.0)]), prior)
    kinds = [hf.KalmanFilter, hf.ExtendedKalmanFilter, hf.SquareRootCubatureFilter, as_apbm]
    estimators = [kind(model) for kind in kinds]
    estimators += [hf.IMM(estimators[:1] * 2), hf.DiffuseKalmanFilter(model, diffuse=())]
    for estimator in (*estimators, hf.RaoBlackwellFilter(model, particles=2)):
        result = estimator(rows, horizon=1)
        close(result.mean, expected.mean, 1e-6)
        close(result.forecast, expected.forecast, 1e-6)


def test_the_kalman_filter_refuses_a_subclass_that_is_no_longer_linear():
    class Squared(hf.PositionSensor):
        def forward(self, state, control=None):
            return state[..., :1] ** 2

    with pytest.raises(hf.InputError, match="makes the sensor nonlinear"):
        hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, 0.1), Squared(1, 1.0), ([0.0, 0.0], 1.0)))(ROWS)


class Fading(hf.CubatureFilter):
    def __init__(self, model, rate):
        super().__init__(model)
        self.rate = rate

    def _predict(self, belief, frame):
        return super()._predict(belief.with_moments(belief.mean, self.rate * belief.covariance), frame)


def test_each_member_of_a_bank_runs_as_itself():
    members = [Fading(unit_model(), 1), Fading(unit_model(), 50)]
    evidence = torch.stack([member(ROWS).log_likelihood.sum() for member in members])
    assert abs(evidence[0] - evidence[1]) > 1
    close(hf.IMM(members, transitions=1.0)(ROWS).mode_probabilities[-1], evidence.softmax(0))


def test_a_member_that_is_changed_later_runs_as_itself():
    model = model_with(torch.sin)
    members = [hf.UnscentedFilter(model) for _ in range(3)]
    bank = hf.IMM(members, transitions=1.0)
    bank(ROWS)
    members[1].model, members[2].alpha = model_with(torch.cos), 0.3
    evidence = torch.stack([member(ROWS).log_likelihood.sum() for member in members])
    close(bank(ROWS).mode_probabilities[-1], evidence.softmax(0))


def test_a_subclass_predicts_once_a_step_and_only_where_time_passes():
    estimator = Fading(unit_model(), 3)
    prior = estimator.predict()
    close(prior.covariance, 4.0)
    close(estimator.update([1.0], prior.state).covariance, 0.8)
    for each in (estimator, hf.IMM([estimator])):
        for verb in (each, each.smooth):
            close(verb([[1.0], [math.nan]], dt=[1.0, 0.0]).covariance, 0.8)


def test_a_bank_whose_members_share_no_component_says_so():
    sensor, prior = hf.PositionSensor(1, 1.0), ([0.0, 0.0], 1.0)
    motions = [hf.ConstantVelocity(1, 0.1), hf.LinearDynamics(MATRIX, 0.1)]
    with pytest.warns(hf.FilterWarning, match="x, vx, and another has x0, x1"):
        hf.IMM([hf.KalmanFilter(hf.Model(motion, sensor, prior)) for motion in motions])
