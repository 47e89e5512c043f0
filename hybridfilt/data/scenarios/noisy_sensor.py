"""The uncertain system of Sun et al. (2024), whose sensor variance is drawn anew at each step from 1 to ``level``."""

import torch
from torch import Tensor

from hybridfilt.models.dynamics.base import LinearDynamics
from hybridfilt.models.model import Model, Simulation
from hybridfilt.models.sensors.gaussian import LinearSensor

EFFECT, OF_STATE = ((0.0198,), (0.0,)), ((0.0, 5.0),)  # M and E_f
_MATRIX = ((0.9802, 0.0196), (0.0, 0.9802))
_NOISE = ((0.02 * 1.9608, 0.02 * 0.0195), (0.02 * 0.0195, 0.02 * 1.9605))


def model() -> Model:
    """What the filters are told: the nominal matrices, and a sensor variance of 1."""
    return Model(LinearDynamics(_MATRIX, _NOISE), LinearSensor([[1.0, 1.0]], 1.0), ([0.0, 0.0], 1.0))


def informed_model() -> Model:
    """The nominal model, told each step's sensor variance as its control."""
    return Model(model().dynamics, LinearSensor([[1.0, 1.0]], _variance), ([0.0, 0.0], 1.0))


def _variance(control: Tensor) -> Tensor:
    return control[..., :1, None]


def simulate(runs: int, steps: int, level: float, generator: torch.Generator) -> tuple[Simulation, Tensor]:
    """The runs, and each step's sensor variance ``(runs, steps, 1)``."""
    nominal, effect, of_state = (torch.tensor(part, dtype=torch.float64) for part in (_MATRIX, EFFECT, OF_STATE))
    variance, error = torch.rand(2, runs, steps, 1, generator=generator, dtype=torch.float64)
    control = torch.cat([1 + (level - 1) * variance, 2 * error - 1], -1)
    dynamics = LinearDynamics(lambda control: nominal + control[..., 1:, None] * (effect @ of_state), _NOISE, names=2)
    truth = Model(dynamics, informed_model().sensor, ([0.0, 0.0], 0.0))
    return truth.simulate(steps, runs, control=control, generator=generator), control[..., :1]
