import math

import numpy as np
import pytest
import torch
from torch import nn

import hybridfilt as hf
from tests.filters.zoo import close, idle_apbm, uncertainty
from tests.references import sigma_step


def numpy_of(function):
    return lambda point: function(torch.tensor(point)).detach().numpy()


def turning(start=(30.0, 20.0, 1.0, 2.0, 0.1)):
    return hf.Model(hf.CoordinatedTurn(0.1, 0.01), hf.RangeBearingSensor([0.5, 0.001]), (start, [4, 4, 1, 1, 0.01]))


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (hf.CubatureFilter, {}),
        (hf.SquareRootCubatureFilter, {}),
        (hf.UnscentedFilter, {"alpha": 0.5, "beta": 2.0, "kappa": 1.0}),
    ],
)
def test_sigma_point_filters_equal_the_textbook(kind, rule):
    model = turning()
    measurements = model.simulate(5, generator=torch.Generator().manual_seed(0)).measurements
    result, belief = kind(model, **rule)(measurements), [part.numpy() for part in model.prior]
    noise = model.dynamics.covariance(torch.ones(1), None).numpy()
    for measurement in measurements.numpy():
        parts = (numpy_of(model.dynamics), noise, numpy_of(model.sensor), np.diag([0.5, 0.001]))
        belief = sigma_step(*belief, *parts, measurement, **rule)
    close(result.mean[-1], belief[0], 1e-6)
    close(result.covariance[-1], belief[1], 1e-6)


def test_the_extended_filter_equals_a_step_by_hand():
    model = hf.Model(torch.sin, lambda x: x**3, ([1.0], 2.0), process_noise=0.1, sensor_noise=0.5)
    mean, variance = math.sin(1), 2 * math.cos(1) ** 2 + 0.1
    gain = variance * 3 * mean**2 / (variance * 9 * mean**4 + 0.5)
    close(hf.ExtendedKalmanFilter(model).step([0.2]).mean, mean + gain * (0.2 - mean**3))


@pytest.mark.parametrize("kind", [hf.ExtendedKalmanFilter, hf.UnscentedFilter, hf.SquareRootCubatureFilter])
def test_crossing_the_bearings_cut_is_like_crossing_zero(kind):
    start = torch.tensor([30.0, -4.0, 0.0, 1.0, 0.0])
    flip = torch.tensor([-1.0, -1.0, -1.0, -1.0, 1.0])
    measurements = turning(start).simulate(10, 5, generator=torch.Generator().manual_seed(0)).measurements
    behind = measurements - torch.tensor([0, math.pi], dtype=torch.float64) * measurements.sign()
    close(kind(turning(start * flip)).smooth(behind).mean * flip, kind(turning(start)).smooth(measurements).mean, 1e-7)


def test_an_extended_filter_under_lightning_gives_the_same_numbers():
    import lightning

    estimator, seen = hf.ExtendedKalmanFilter(turning()), []
    measurements = turning().simulate(4, 2, generator=torch.Generator().manual_seed(0)).measurements

    class Evaluation(lightning.LightningModule):
        def validation_step(self, batch, _):
            seen.append(estimator(batch).mean)

        test_step = predict_step = validation_step

    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, enable_checkpointing=False)
    for stage in (trainer.validate, trainer.test, trainer.predict):
        stage(Evaluation(), torch.utils.data.DataLoader(measurements, batch_size=2))
    close(torch.stack(seen), estimator(measurements).mean, 1e-12)


def layers(inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(inputs, 3), nn.Tanh(), nn.Linear(3, 2))


def perceptron(inputs):
    return hf.MLP(inputs, 3, 2, skip=True, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("network", [layers, perceptron])
@pytest.mark.parametrize(
    ("history", "lags", "gates"), [("augmented", 3, True), ("approximate", 3, False), ("augmented", 1, False)]
)
def test_the_structured_apbm_step_equals_a_dense_joint_cubature_filter(network, history, lags, gates):
    dynamics = hf.HybridDynamics(
        hf.LinearDynamics([[0.5, -0.3], [0.4, 0.2]], 0.1), network(2 * lags), lags=lags, gates=gates
    )
    start, sensor = np.linspace(-1, 1, 2 * lags), np.array([[1.0, 0.5]])
    estimator = hf.APBM(hf.Model(dynamics, hf.LinearSensor(sensor, 0.2), (start, 1.0)), history=history, pull=3.0)
    measurements = np.random.default_rng(0).normal(size=(5, 1))
    result = estimator(measurements)
    learned = nn.utils.parameters_to_vector(estimator.learned(result.state).parameters())

    weights = nn.utils.parameters_to_vector(dynamics.parameters()).detach().numpy()
    carried, count = 2 * lags if history == "augmented" else 2, len(weights)
    anchor, past = np.eye(count)[0] * gates, start[carried:]
    mean, covariance = np.r_[start[:carried], weights], np.diag([1.0] * carried + [0.01] * count)
    noise, sensor_noise = np.diag([0.1] * 2 + [0] * (carried - 2) + [1e-6] * count), np.diag([0.2] + [1 / 3] * count)

    def move(joint):
        nn.utils.vector_to_parameters(torch.tensor(joint[carried:]), dynamics.parameters())
        return np.r_[numpy_of(dynamics)(np.r_[joint[:carried], past])[:carried], joint[carried:]]

    for measurement in measurements:
        previous = mean[:2]
        mean, covariance = sigma_step(
            mean,
            covariance,
            move,
            noise,
            lambda z: np.r_[sensor @ z[:2], z[carried:]],
            sensor_noise,
            np.r_[measurement, anchor],
        )
        past = np.r_[previous, past][: len(past)]
    close(result.mean[-1], mean[:2], 1e-9)
    close(result.covariance[-1], covariance[:2, :2], 1e-9)
    close(learned, mean[carried:], 1e-9)


def test_apbm_learns_a_force_that_the_physics_lacks():
    sensor, prior = hf.PositionSensor(1, 1e-4), ([1.0, 0.0], 0.01)
    spring = hf.Model(hf.LinearDynamics([[0.955, 0.296], [-0.296, 0.955]], 1e-5), sensor, prior)
    measurements = spring.simulate(300, generator=torch.Generator().manual_seed(0)).measurements
    network = hf.MLP(2, 2, 2, skip=True, generator=torch.Generator().manual_seed(0))
    before, physics = network.weights.clone(), hf.ConstantVelocity(1, 1e-3)
    estimator = hf.APBM(hf.Model(hf.HybridDynamics(physics, network), sensor, prior))
    plain = hf.KalmanFilter(hf.Model(hf.ConstantVelocity(1, 0.3), sensor, prior))
    with torch.no_grad():
        errors = [
            (f(measurements, dt=0.3, horizon=5).forecast[150:-5, :1] - measurements[155:]).std()
            for f in (estimator, plain)
        ]
    assert errors[0] < 0.1 * errors[1]
    assert torch.equal(network.weights, before)


@pytest.mark.parametrize("kind", [hf.APBM, hf.LowRankAPBM])
def test_apbm_starts_afresh_when_its_dynamics_run_away(kind):
    """These weights double a component that the sensor never sees, and soon it would overflow."""
    network = nn.Linear(2, 2, bias=False)
    nn.init.zeros_(network.weight)
    dynamics = hf.HybridDynamics(hf.LinearDynamics(np.eye(2), 0.1), network)
    model = hf.Model(dynamics, hf.PositionSensor(1, 1.0), ([0.0, 0.0], 1.0))
    doubling = kind(model, weights=[0.0, 0.0, 0.0, 1.0], weight_variance=0.0, weight_noise=0.0)
    measurements = torch.ones(600, 1)
    with torch.no_grad():
        with pytest.warns(hf.FilterWarning, match="track 0 failed at step 21"):
            result = doubling(measurements)
        assert result.covariance.isfinite().all()
        close(result.mean[-1, 0], 1.0, 1e-3)
        assert not kind(model, weight_variance=0.0, weight_noise=0.0)(measurements).failed.any()


@pytest.mark.parametrize(
    "build",
    [
        hf.ExtendedKalmanFilter,
        hf.CubatureFilter,
        hf.SquareRootCubatureFilter,
        lambda model: idle_apbm(model, "approximate"),
        lambda model: hf.noise_bank(hf.CubatureFilter(model), (1, 1.01)),
        lambda model: hf.RobustFilter(model, uncertainty(model, 0.0)),
        lambda model: hf.RaoBlackwellFilter(model, particles=2),
    ],
)
def test_relinearising_rescues_a_close_pass_and_changes_nothing_else(build):
    def step(relinearize, position):
        sensor = hf.SignalBearingSensor([1e-4, 1e-4], relinearize=relinearize)
        model = hf.Model(hf.ConstantVelocity(2, 0.0), sensor, ([20.0, 0.0, 0.0, 0.0], [9.0, 9.0, 0.01, 0.01]))
        return build(model).step(sensor(torch.tensor(position, dtype=torch.float64))).mean[:2]

    assert (step(False, [-1.0, 1.0]) - torch.tensor([-1.0, 1.0])).norm() > 10
    close(step(True, [-1.0, 1.0]), [-1.0, 1.0], 0.01)
    close(step(True, [20.1, 0.2]), step(False, [20.1, 0.2]))


def test_a_filter_composes_with_torch_func():
    estimator = hf.CubatureFilter(turning())
    measurements = turning().simulate(3, 2, generator=torch.Generator().manual_seed(0)).measurements

    def last(values):
        return estimator(values).mean[-1]

    close(torch.func.vmap(last)(measurements), estimator(measurements).mean[:, -1])
    close(torch.func.jacfwd(last)(measurements[0]), torch.func.jacrev(last)(measurements[0]))
