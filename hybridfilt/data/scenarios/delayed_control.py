"""A target steered round a square by feedback that arrives late, as Tang et al. (2024) ran it.

The state is ``x, y, vx, vy`` and a step is 1 s. The control is ``-2.5 tanh(G e / 2)``, where ``e`` is the state three
steps back minus the reference, and ``G`` is the coordinated-turn matrix of a turn rate that walks at random.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.gaussian import draw_noise
from hybridfilt.models.dynamics.base import Dynamics, FunctionDynamics, LinearDynamics, apply_matrix
from hybridfilt.models.dynamics.physics import CoordinatedTurn
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import SignalBearingSensor

DELAY = 3
_START, _VARIANCES = (10.0, 10.0, 0.0, 0.0), (0.1, 0.1, 0.01, 0.01)
_FIRST_RATE, _RATE_VARIANCE = 0.05 * torch.pi, 1e-4


class Flights(NamedTuple):
    """``(runs, steps, ...)``. ``control`` is what only the true model knows: see `true_model`."""

    states: Tensor
    measurements: Tensor
    control: Tensor


def physics(noise_factor: float | Tensor = 1.0) -> LinearDynamics:
    """Constant velocity, with the true process noise times ``noise_factor``, a number or ``(runs, 1, 1)``."""
    eye = torch.eye(2, dtype=torch.float64)
    matrix, gain = torch.kron(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), eye), torch.cat([eye / 2, eye])
    return LinearDynamics(matrix, 0.01 * noise_factor, noise_gain=gain, names=["x", "y", "vx", "vy"])


def model(dynamics: Dynamics) -> Model:
    """``dynamics`` with the study's sensor and prior. Many runs pass close to the sensor, so it relinearises."""
    return Model(dynamics, SignalBearingSensor(0.01, relinearize=True), (_START, _VARIANCES))


class _Steered(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.free, self.turn = physics(), CoordinatedTurn(0.0, 0.0)

    def forward(self, history: Tensor, control: Tensor) -> Tensor:
        reference, rate, arrived = control.split([4, 1, 1], -1)
        error = history[..., DELAY - 1, :] * arrived - reference
        turned = self.turn(torch.cat([error, rate.expand(*error.shape[:-1], 1)], -1))[..., :4]
        return apply_matrix(self.free.matrix, history[..., 0, :]) - 2.5 * torch.tanh(
            torch.lerp(error, turned, arrived) / 2
        )


def true_model() -> Model:
    """The exact third-order model. Its control is the reference, the delayed turn rate, and whether feedback exists."""
    free = physics()
    return model(FunctionDynamics(_Steered(), free.names, free.covariance(torch.ones(1), None), lags=DELAY))


def reference(steps: int) -> Tensor:
    """``(steps, 4)``: round a square of side 100, from rest at the origin, in samples of 0.1 s."""
    side = torch.tensor([0.4] * 100 + [0.0] * 150 + [-0.4] * 100, dtype=torch.float64)
    directions = torch.tensor([[1, 0], [0, 1], [-1, 0], [0, -1]], dtype=torch.float64)
    acceleration = (directions[:, None] * side[:, None]).flatten(0, 1).repeat(steps // 1400 + 1, 1)[:steps]
    velocity = 0.1 * (acceleration.cumsum(0) - acceleration)
    moves = 0.1 * velocity + 0.005 * acceleration
    return torch.cat([moves.cumsum(0) - moves, velocity], -1)


def simulate(runs: int, steps: int, generator: torch.Generator) -> Flights:
    walk = draw_noise(torch.tensor([[_RATE_VARIANCE]], dtype=torch.float64), (runs, steps), generator)
    rates = _FIRST_RATE + (walk.cumsum(1) - walk).roll(DELAY - 1, 1)
    arrived = (torch.arange(steps) >= DELAY - 1).double()[:, None].expand(runs, -1, -1)
    control = torch.cat([reference(steps).expand(runs, -1, -1), rates * arrived, arrived], -1)
    truth = true_model()
    known_start = Model(truth.dynamics, truth.sensor, (_START, 0.0))
    return Flights(*known_start.simulate(steps, runs, control=control, generator=generator), control)
