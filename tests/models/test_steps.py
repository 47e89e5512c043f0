"""The length of a step, as every dynamics takes it."""

import math

import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close


def network(inputs, outputs):
    return hf.MLP(inputs, 3, outputs, spread=0.5, generator=torch.Generator().manual_seed(0))


class Drifting(hf.ConstantVelocity):
    def advance(self, state, dt, control):
        return super().advance(state, dt, control) + 1


DYNAMICS = {
    "linear": lambda: hf.LinearDynamics([[1.0, 1.0], [0.0, 1.0]], 0.3, offset=[1.0, 2.0]),
    "autoregressive": lambda: hf.Autoregressive([0.5, 0.3], 0.3),
    "function": lambda: hf.FunctionDynamics(lambda x, dt: x + dt.log(), 2, lambda dt: 1 / dt[..., None]),
    "subclass": lambda: Drifting(1, 0.3),
    "hybrid": lambda: hf.HybridDynamics(hf.ConstantVelocity(1, 0.3), network(10, 2), lags=2),
    "piecewise": lambda: hf.ConstantVelocity(1, 0.3, piecewise=True),
    "acceleration": lambda: hf.ConstantAcceleration(1, 0.3),
    "damped": lambda: hf.DampedMotion(1, 0.3, 2.0),
    "turn": lambda: hf.CoordinatedTurn(0.3, 0.1),
    "under the floor": lambda: hf.Ballistic(1, 0.3, [-9.8], drag=0.1, floor=[5.0]),
}


@pytest.mark.parametrize("build", DYNAMICS.values(), ids=DYNAMICS)
def test_a_step_of_no_length_moves_nothing_and_adds_no_noise(build):
    dynamics, control = build(), torch.ones(6, dtype=torch.float64)
    size, state = dynamics.size, torch.linspace(1, 2, dynamics.state_size, dtype=torch.float64)
    for dt in (0, 0.0, torch.zeros(())):
        close(dynamics(state, dt, control), state)
    model = hf.Model(dynamics, hf.PositionSensor(1, 1.0), (state, 0.5))
    for kind in (hf.ExtendedKalmanFilter, hf.CubatureFilter):
        result = kind(model).smooth([[math.nan]] * 3, dt=[0.0, 0.4, 0.0], control=control)
        close(result.mean[[0, 2]], torch.stack([state[:size], result.mean[1]]))
        close(result.covariance[[0, 2]], torch.stack([0.5 * torch.eye(size), result.covariance[1]]))
    states = model.simulate(3, dt=[0.4, 0.0, 0.4], control=control, generator=torch.Generator().manual_seed(0)).states
    assert torch.equal(states[0], states[1])
    assert not torch.equal(states[1], states[2])


def test_a_first_step_of_no_length_puts_the_prior_at_the_first_measurement():
    model = hf.Model(hf.LinearDynamics([[1, 1], [0, 1]], 0.01), hf.PositionSensor(1, 1.0), ([0, 10], 1.0))
    close(hf.KalmanFilter(model)([[1.0]], dt=[0.0]).mean, [[0.5, 10.0]])


@pytest.mark.parametrize("shape", [(8,), (8, 1)])
def test_each_state_of_a_batch_takes_its_own_step(shape):
    dt = torch.arange(8.0, dtype=torch.float64)
    moved = hf.ConstantVelocity(1, 0.1)(torch.ones(8, 2, dtype=torch.float64), dt.view(shape))
    torch.testing.assert_close(moved, torch.stack([1 + dt, torch.ones_like(dt)], -1))


def test_a_state_of_whole_numbers_does_not_round_the_step():
    close(hf.ConstantVelocity(1, 0.1)(torch.tensor([1, 1]), 0.5).double(), [1.5, 1.0])


@pytest.mark.parametrize("name", ["piecewise", "hybrid"])
def test_compiled_dynamics_take_steps_of_changing_length(name):
    torch.compiler.reset()
    dynamics = DYNAMICS[name]()
    compiled = torch.compile(dynamics, fullgraph=True, backend="eager")
    state, control = torch.ones(3, dynamics.state_size, dtype=torch.float64), torch.ones(6, dtype=torch.float64)
    for dt in (0.02, 0.021, 0.0):
        close(compiled(state, dt, control), dynamics(state, dt, control))
