"""A setting that is optimised, frozen or loaded after a filter was built takes effect."""

import warnings

import pytest
import torch
from torch import nn

import hybridfilt as hf
from tests.filters.zoo import close, unit_model

ROWS = [[1.0], [2.0], [3.0]]


@pytest.mark.parametrize("as_held", [torch.Tensor.requires_grad_, nn.Parameter])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimised_setting_is_the_one_in_use(as_held, dtype):
    noise = as_held(torch.tensor(1.0))
    estimator, optimiser = hf.KalmanFilter(unit_model(sensor_noise=noise)).to(dtype), torch.optim.SGD([noise], 0.5)
    (-estimator(ROWS).log_likelihood.sum()).backward()
    optimiser.step()
    assert abs(noise.item() - 1) > 0.1
    close(estimator([[1.0]]).mean, 2 / (2 + noise.item()), 1e-6)


def test_a_setting_computed_from_an_optimised_tensor_says_that_it_is_stale():
    log_noise = torch.zeros((), requires_grad=True)
    estimator = hf.KalmanFilter(unit_model(sensor_noise=log_noise.exp()))
    with torch.no_grad():
        log_noise += 1
    with pytest.warns(hf.FilterWarning, match="still has its old value"):
        estimator(ROWS)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("change", ["in place", "loaded", "assigned"])
@torch.no_grad()
def test_a_changed_variance_takes_effect_and_a_negative_one_is_reported_at_once(compiled, change):
    estimator = hf.KalmanFilter(unit_model(noise=0.0))
    estimator = estimator.compile() if compiled else estimator
    state, sensor = estimator.step([0.0]).state, estimator.model.sensor  # with a variance of 1/2

    def set_noise(value):
        value = torch.tensor(value, dtype=torch.float64)
        if change == "in place":
            sensor.noise.copy_(value)
        elif change == "loaded":
            estimator.load_state_dict(estimator.state_dict() | {"model.sensor.noise": value})
        else:
            sensor.noise = value

    set_noise(2.0)
    close(estimator.step([1.0], state).mean, 0.2)
    set_noise(-0.1)
    for verb in (lambda: estimator.step([1.0], state), lambda: estimator(ROWS), lambda: estimator.model.simulate(1)):
        with pytest.raises(hf.InputError, match=r"sensor\.noise .* negative variance: -0.1"):
            verb()


def test_a_parameter_that_an_optimiser_takes_below_zero_is_named():
    noise = nn.Parameter(torch.tensor(0.05))
    estimator, optimiser = hf.KalmanFilter(unit_model(noise=noise)), torch.optim.Adam([noise], 0.1)
    (-estimator([[0.0]] * 3).log_likelihood.sum()).backward()
    optimiser.step()
    with pytest.raises(hf.InputError, match=r"dynamics\.noise .*make_learnable"):
        estimator(ROWS)


def test_a_variance_that_goes_negative_behind_torchs_back_is_named():
    noise = torch.ones(1, dtype=torch.float64)
    estimator = hf.KalmanFilter(unit_model(sensor_noise=noise))
    noise.numpy()[0] = -0.1
    with pytest.raises(hf.InputError, match="negative variance"):
        estimator(ROWS)


def test_a_float32_filter_keeps_its_precision_under_autocast():
    model = hf.Model(hf.ConstantVelocity(1, 0.01), hf.PositionSensor(1, 0.01), ([999, 1], 1.0))
    estimator, rows = hf.KalmanFilter(model).float(), 1000 + torch.arange(5.0)[:, None]

    def verbs():
        state = estimator.step(rows[0]).state
        results = [estimator(rows), estimator.smooth(rows), estimator.step(rows[1], state), estimator.predict(state)]
        results += [estimator.forecast(state, 2), hf.FixedLagSmoother(estimator, 1).step(rows[0])]
        return [result.mean for result in results]

    expected = verbs()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(verbs(), expected, atol=0, rtol=0)


@pytest.mark.parametrize("kind", [hf.APBM, hf.LowRankAPBM])
@pytest.mark.parametrize("later", [False, True])
@torch.no_grad()
def test_frozen_weights_stay_and_the_others_are_learned(kind, later):
    network = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1))
    for weight in network.parameters():
        weight.fill_(0.3)
    plain = unit_model()
    model = hf.Model(hf.HybridDynamics(plain.dynamics, network), plain.sensor, plain.prior)
    estimator = kind(model if later else hf.freeze(model, "dynamics.network.0"))
    if later:
        hf.freeze(estimator, "model.dynamics.network.0")
    learned = estimator.learned(estimator(ROWS).state).network
    for name, weight in learned.named_parameters():
        assert ((weight - 0.3).abs().max() < 1e-7) == name.startswith("0."), name


def test_an_apbm_that_records_a_long_history_warns_once():
    plain = unit_model()
    model = hf.Model(hf.HybridDynamics(plain.dynamics, hf.MLP(1, 16, 1)), plain.sensor, plain.prior)
    estimator, rows = hf.APBM(model), torch.zeros(110, 2, 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with torch.no_grad():
            estimator(rows)
        assert not caught
        estimator(rows)
        estimator(rows[:1])
    assert ["torch.no_grad()" in str(warning.message) for warning in caught] == [True]


def test_a_noise_bank_refuses_a_member_that_learns_the_noise_itself():
    with pytest.raises(hf.InputError, match="learns the noise level itself"):
        hf.noise_bank(hf.StrongTrackingFilter(unit_model()))


@pytest.mark.parametrize(
    ("build", "name", "value"),
    [
        (hf.Huber, "confidence", 0.5),
        (hf.PHuber, "reject", 0.999),
        (lambda: hf.Gated(hf.PositionSensor(1, 1.0)), "confidence", 0.5),
        (lambda: hf.ConstantVelocity(1, 1.0), "piecewise", True),
        (lambda: hf.ConstantVelocity(1, 1.0), "angles", ("x",)),
        (lambda: hf.DiffuseKalmanFilter(unit_model()), "diffuse", ()),
        (lambda: hf.ParticleFilter(unit_model(), particles=4), "proposal", "auxiliary"),
    ],
)
def test_an_argument_that_would_be_ignored_cannot_be_assigned(build, name, value):
    part = build()
    setattr(part, name, getattr(part, name))
    with pytest.raises(hf.InputError, match=f"{name} cannot be changed"):
        setattr(part, name, value)
    assert getattr(part, name) != value
