"""The ball of Gu and Veloso's simulation, which rolls freely or is driven by a robot, at random.

The state is ``x, y, vx, vy`` in metres and seconds. The paper leaves out the process noise and the input; those
below are ours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.gaussian import draw_noise
from hybridfilt.core.settings import Values
from hybridfilt.models.dynamics.base import LinearDynamics
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor
from hybridfilt.models.traits import draw_measurement
from hybridfilt.models.transitions import Transitions

DT = 0.033
MODES = ("free", "actuated")
NOMINAL = (0.1, 4.0)  # the variance that a step adds to each velocity, by mode
CHANGED = (1.0, 80.0)  # in the paper's second test: 10 and 20 times as much
_DECAY = 0.95
_INPUT = (0.0, 0.0, 1.0, 1.0)
_START = (10.0, 10.0, 0.0, 0.0)


class Runs(NamedTuple):
    """True ``states`` ``(runs, time, 4)``, ``measurements`` ``(runs, time, m)`` and ``modes`` ``(runs, time)``."""

    states: Tensor
    measurements: Tensor
    modes: Tensor
    control: Tensor | None = None


def rolling(noise: Values, decay: float, offset: Values = None) -> LinearDynamics:
    """Constant velocity with a decay. The noise enters the velocity alone, so its covariance is singular."""
    matrix = [[1, 0, DT, 0], [0, 1, 0, DT], [0, 0, decay, 0], [0, 0, 0, decay]]
    gain = [[0, 0], [0, 0], [1, 0], [0, 1]]
    return LinearDynamics(matrix, noise, offset=offset, noise_gain=gain, names=motion_names(2))


def models(noises: Sequence[float]) -> list[Model]:
    """The two modes, which share a camera with a variance of 1 m². A run starts at the mean of their prior."""
    camera, prior = PositionSensor(2, 1.0), (_START, 1.0)
    return [
        Model(rolling(noise, _DECAY, offset), camera, prior)
        for noise, offset in zip(noises, (None, _INPUT), strict=True)
    ]


def transitions() -> Transitions:
    return Transitions([[0.8, 0.2], [0.25, 0.75]], [0.95, 0.05])


def simulate(noises: Sequence[float], runs: int, steps: int, generator: torch.Generator) -> Runs:
    truth, chain = models(noises), transitions()
    mode = torch.multinomial(chain.initial, runs, replacement=True, generator=generator)
    state, states, modes = truth[0].prior_mean.expand(runs, -1), [], []
    for _ in range(steps):
        mode = torch.multinomial(chain.matrix[mode], 1, generator=generator)[:, 0]
        state = move(truth, mode, state, generator)
        states.append(state)
        modes.append(mode)
    stacked = torch.stack(states, 1)
    return Runs(stacked, draw_measurement(truth[0].sensor, stacked, None, generator), torch.stack(modes, 1))


def move(truth: Sequence[Model], mode: Tensor, state: Tensor, generator: torch.Generator) -> Tensor:
    """One step of each run's ``mode``."""
    dt, runs = state.new_full((1,), DT), len(state)
    options = [
        model.dynamics.advance(state, dt, None) + draw_noise(model.dynamics.covariance(dt, None), (runs,), generator)
        for model in truth
    ]
    return torch.stack(options)[mode, torch.arange(runs)]
