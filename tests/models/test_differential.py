"""Physics as a differential equation, state-space models and hidden states."""

import math

import pytest
import torch
from torch import nn

import hybridfilt as hf
from tests.filters.zoo import close

MATRIX = torch.tensor([[0.0, 1.0], [-4.0, -0.4]], dtype=torch.float64)
START = torch.tensor([1.0, -0.5], dtype=torch.float64)


def spring(substeps=8, noise=0.1):
    return hf.FunctionODE(lambda state: state @ MATRIX.T, ["x", "v"], noise, substeps=substeps)


def exact(matrix, dt):
    return torch.linalg.matrix_exp(matrix * dt) @ START


def test_the_error_falls_with_the_fourth_power_of_the_substep():
    coarse, fine = ((spring(substeps)(START, 0.5) - exact(MATRIX, 0.5)).norm() for substeps in (4, 8))
    assert fine < 1e-4
    assert 14 < coarse / fine < 18


def test_a_network_inside_the_derivative_holds_for_any_step():
    network = nn.Linear(2, 2, bias=False)
    hybrid = hf.HybridODE(spring(40), network)
    for dt in (0.0, 0.1, 1.0):
        close(hybrid(START, dt), exact(MATRIX + network.weight, dt), 1e-5)


def test_noise_grows_with_the_step_and_may_depend_on_the_state():
    dt = torch.tensor([0.25], dtype=torch.float64)
    close(spring(noise=[1.0, 2.0]).covariance(dt, None), [[0.25, 0.0], [0.0, 0.5]])
    close(spring(noise=lambda state: state[..., 1:, None] ** 2).covariance_at(START, dt, None), torch.eye(2) / 16)


def test_a_derivative_may_change_its_state_in_place_and_a_limit_holds():
    class Filling(hf.ODE):
        def derivative(self, state, control):
            return state.mul_(-1).add_(control)

        def constrain(self, state):
            return state.clamp_max(1.0)

    tank, empty = Filling(1, 0.1, substeps=20), torch.zeros(1, dtype=torch.float64)
    close(tank(empty, 1.0, [1.0]), 1 - math.exp(-1), 1e-6)
    close(tank(empty, 1.0, [9.0]), 1.0)


def test_a_network_is_not_put_inside_an_ode_that_steps_in_its_own_way():
    class Jumping(hf.ODE):
        def advance(self, state, dt, control):
            return state + 1

    with pytest.raises(hf.InputError, match="no advance of its own"):
        hf.HybridODE(Jumping(2, 0.1), nn.Linear(2, 2))


@pytest.mark.parametrize("physics", [spring(), hf.ConstantVelocity(1, 0.1)])
def test_hidden_states_decay_and_leave_the_physics_alone(physics):
    plain = hf.Model(physics, hf.LinearSensor([[1.0, 1.0]], 0.1), ([0.0, 0.0], 1.0))
    model, measurements = hf.with_hidden_states(plain, [2.0]), torch.tensor([[0.3], [0.5], [0.2]])
    close(model.dynamics(torch.cat([START, START[:1]]), 0.5), [*physics(START, 0.5), math.exp(-0.25)], 1e-7)
    with_them, without = (hf.CubatureFilter(each)(measurements, dt=0.5).mean for each in (model, plain))
    close(with_them[:, :2], without)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_a_filter_gives_a_state_space_model_the_inputs_that_it_asks_for(feedthrough):
    space = hf.StateSpace(
        [[0.5]], [[1.0]], 0.0, control_matrix=[[1.0]], direct_matrix=[[10.0]], feedthrough=feedthrough
    )
    inputs, time = torch.tensor([[0.0], [1.0], [2.0], [4.0]]).double(), torch.arange(4.0).double()
    tracks = hf.Tracks(("a",), torch.tensor([4]), time, torch.full_like(inputs, torch.nan), inputs)
    estimator = hf.KalmanFilter(hf.Model(space, hf.PositionSensor(1, 1.0), ([0.0, 0.0], 0.0)))
    close(estimator(tracks).mean[0, :, 0], [0, 10, 21, 42.5] if feedthrough else [0, 0, 10, 21])
    space.recorded_dt = 0.5
    with pytest.warns(hf.FilterWarning, match="each row as one step of 0.5"):
        estimator(tracks)
