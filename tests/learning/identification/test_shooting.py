"""Multiple shooting and Levenberg-Marquardt, against autograd and dense solves."""

import dataclasses

import pytest
import torch
from torch import nn

import hybridfilt as hf
from hybridfilt.learning.identification import marquardt
from hybridfilt.learning.identification.records import records_of
from hybridfilt.learning.identification.shooting import Shooting
from hybridfilt.learning.identification.uncertainty import estimates
from hybridfilt.learning.sharing import OneProcess
from tests.filters.zoo import close

pytestmark = pytest.mark.usefixtures("eager")


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def windows_of(tracks, length, size):
    records = records_of(tracks, torch.ones(len(tracks.time), dtype=torch.bool), even=False)
    return Shooting(records, length, random(len(tracks.time), size, seed=1))


def test_a_step_is_the_dense_damped_gauss_newton_step():
    network = hf.MLP(3, 2, 2, activation="tanh", spread=0.3, generator=torch.Generator().manual_seed(0))
    dynamics = hf.HybridDynamics(hf.DampedMotion(1, 1.0, damping=0.5), network)
    model = hf.Model(dynamics, hf.LinearSensor([[1.0, 0.0], [0.5, 2.0]], 1.0), ([0.0, 0.0], 1e30))
    learned = list(hf.make_learnable(model, "dynamics.physics.damping").parameters())
    measured = random(2, 7, 2).index_fill(1, torch.tensor([2]), torch.nan)
    shooting = windows_of(hf.Tracks.from_padded(measured, 0.3, random(2, 7, 1, seed=2), [7, 4]), 4, 2)

    starts = shooting.starts.clone().requires_grad_()
    errors = shooting.errors(model, starts)
    scale = shooting.scale(errors.detach())
    residuals = (errors * scale.weights(errors.detach()).sqrt()).flatten()
    rows = [torch.autograd.grad(each, [*learned, starts], retain_graph=True) for each in residuals]
    jacobian = torch.stack([torch.cat([*(part.flatten() for part in row[:-1]), row[-1].T.flatten()]) for row in rows])
    curvature = jacobian.T @ jacobian
    dense = -torch.linalg.solve(curvature + 0.1 * curvature.diag().diag(), jacobian.T @ residuals.detach())

    with torch.no_grad():
        normal = marquardt.normal_equations(shooting, model, learned, errors.detach(), scale, OneProcess())
    change, moves, _ = marquardt.damped_step(normal, normal.θθ.diagonal(), 0.1)
    close(torch.cat([change, moves.flatten()]), dense, 1e-7)


def test_standard_errors_are_those_of_a_regression_and_name_what_is_not_determined():
    class Ramp(hf.ODE):
        def __init__(self):
            super().__init__(1, 1.0)
            self.slope, self.unused = nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.tensor(1.0))

        def derivative(self, state, control):
            return self.slope + 0 * self.unused * state

    time, noise = torch.arange(6.0).double(), 0.1
    tracks = hf.Tracks.from_padded(2 * time[:, None] + noise * random(600, 6, 1))
    model, shooting = hf.Model(Ramp().double(), hf.PositionSensor(1, 1.0), ([0.0], 1e12)), windows_of(tracks, 6, 1)
    marquardt.fit_starts(shooting, model, 20)
    found = estimates(model, list(model.parameters()), shooting)
    expected = noise / (600 * (time - time.mean()).square().sum()).sqrt()
    assert found["physics.slope"].standard_error / expected == pytest.approx(1, abs=0.1)
    assert found["physics.unused"].standard_error.isinf()


@pytest.mark.parametrize(("smooth", "lengths"), [(True, [200]), (False, [100, 98])])
def test_a_gap_is_bridged_only_if_its_inputs_can_be_interpolated(smooth, lengths):
    inputs = (torch.arange(200.0) / 20).sin().view(1, -1, 1) if smooth else random(1, 200, 1)
    tracks = hf.Tracks.from_padded(random(1, 200, 1), 1.0, inputs)
    tracks = tracks.where((tracks.time < 100) | (tracks.time > 101))
    assert records_of(tracks, torch.ones(198, dtype=torch.bool), even=True).lengths.tolist() == lengths
    uneven = dataclasses.replace(tracks, time=tracks.time + 0.4 * (tracks.time == 50))
    with pytest.raises(hf.InputError, match="resample the record"):
        records_of(uneven, torch.ones(198, dtype=torch.bool), even=True)


def test_code_that_cannot_be_differentiated_is_told_what_to_change():
    def writes_into_a_tensor(state):
        result = torch.zeros(state.shape, dtype=state.dtype)
        result[..., 0] = state[..., 0]
        return result

    model = hf.Model(writes_into_a_tensor, hf.PositionSensor(1, 1.0), ([0.0], 1.0), process_noise=1.0)
    with pytest.raises(hf.InputError, match="do not write into tensors"):
        marquardt.fit_starts(windows_of(hf.Tracks.from_padded(random(1, 4, 1)), 4, 1), model, 1)
