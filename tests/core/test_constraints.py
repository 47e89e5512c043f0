"""Unconstrained numbers for settings, and learning under constraints."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridfilt as hf
from hybridfilt.core.constraints import Transform
from hybridfilt.core.settings import COVARIANCE, MATRIX, POSITIVE, Constraint, Setting, as_tensor, checked
from hybridfilt.filters import calls
from tests.filters.zoo import close

FORMS = {
    "real": (MATRIX, [[1.0, -2.0, 3.0], [0.0, 5.0, 6.0]], (2, 3)),
    "positive": (POSITIVE, 0.3, ()),
    "variance": (COVARIANCE, 0.3, (1, 1)),
    "variances": (COVARIANCE, [0.3, 0.0], (2, 2)),
    "matrix": (COVARIANCE, [[4e8, 1.0, 0.0], [1.0, 1e-8, 0.0], [0.0, 0.0, 0.0]], (3, 3)),
    "singular": (COVARIANCE, [[1.0, 2.0], [2.0, 4.0]], (2, 2)),
    "variance_per_track": (COVARIANCE, [[[0.1]], [[0.2]]], (1, 1)),
    "probabilities": (Setting(2, Constraint.PROBABILITIES), [[0.9, 0.1], [0.0, 1.0]], (2, 2)),
}
every_form = pytest.mark.parametrize(("setting", "value", "shape"), FORMS.values(), ids=FORMS)


@every_form
def test_a_value_comes_back(setting, value, shape):
    value = as_tensor(value, "value")
    transform = Transform(setting, value)
    free = transform.unconstrain(value)
    assert free.isfinite().all()
    torch.testing.assert_close(transform.constrain(free), value, rtol=1e-12, atol=0)


@every_form
@settings(max_examples=5, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**31))
def test_any_numbers_give_a_valid_value_for_each_particle(setting, value, shape, seed):
    transform = Transform(setting, as_tensor(value, "value"))
    free = 3 * torch.randn(4, 5, transform.size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    values = transform.constrain(free)
    assert values.shape == (4, 5, *shape)
    checked(values[0], "value", setting, shape)
    close(transform.constrain(transform.unconstrain(values)), values)


def model(noise=1.0):
    return hf.Model(hf.ConstantVelocity(2, noise), hf.PositionSensor(2, [[1.0, 0.0], [0.0, 1.0]]), ([0.0] * 4, 1.0))


def test_an_optimiser_finds_the_sample_covariance_and_leaves_the_rest():
    still = hf.Model(hf.LinearDynamics(torch.eye(2), 0.0), hf.PositionSensor(2, torch.eye(2)), ([0.0, 0.0], 0.0))
    draws = torch.randn(50, 1, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(-1)
    estimator = hf.KalmanFilter(hf.make_learnable(still, "sensor.noise"))
    optimiser = torch.optim.LBFGS(estimator.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -estimator(draws).log_likelihood.sum()
        value.backward()
        return value

    optimiser.step(loss)
    close(hf.freeze(still).sensor.noise, draws[:, 0].T @ draws[:, 0] / 50, 1e-4)
    assert still.dynamics.noise == 0
    assert not list(still.parameters())
    assert type(still.sensor) is hf.PositionSensor


def test_a_learnable_setting_for_each_track_survives_a_split_batch(monkeypatch):
    estimator = hf.KalmanFilter(hf.make_learnable(model([[[0.1]], [[2.0]]]), "*noise"))
    measurements = torch.arange(12.0).view(2, 3, 2)

    def gradients():
        return torch.autograd.grad(estimator(measurements).log_likelihood.sum(), list(estimator.parameters()))

    whole = gradients()
    monkeypatch.setattr(calls, "WORKING_BYTES", 1)
    torch.testing.assert_close(gradients(), whole)


def test_freezing_a_copy_leaves_the_original_learnable():
    original = hf.make_learnable(model(0.5), "dynamics.noise")
    hf.freeze(copy.deepcopy(original))
    assert original.dynamics.noise.requires_grad
    close(original.dynamics.noise, 0.5)


def test_a_submodule_names_its_parameters_and_a_typo_lists_the_names():
    hybrid = hf.HybridDynamics(hf.ConstantVelocity(1, 1.0), hf.MLP(2, 3, 2))
    assert not hf.freeze(hybrid, "network").network.weights.requires_grad
    assert hf.make_learnable(hybrid, "network").network.weights.requires_grad
    with pytest.raises(hf.InputError, match=r"'physics.nois'.*physics.noise"):
        hf.make_learnable(hybrid, "physics.nois")
