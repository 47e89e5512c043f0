"""A pass and a catch between two robots, after Gu and Veloso's test on Segways.

The observer stands at the origin, and its teammate 2.5 m along x. The paper names the three motion models, the
tactics and the infrared sensor, but gives no equations or tables: all that follows is ours.

The teammate holds the ball, then kicks it at some moment of its pass. The observer may catch it within reach of its
catcher, where its camera cannot see and its infrared sensor can. The control is the team's tactic.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.settings import Values
from hybridfilt.data.scenarios.ball import Runs, move, rolling
from hybridfilt.models.dynamics.base import LinearDynamics
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.combined import CombinedSensor
from hybridfilt.models.sensors.gaussian import PositionSensor
from hybridfilt.models.sensors.likelihoods import BinarySensor
from hybridfilt.models.traits import draw_measurement
from hybridfilt.models.transitions import Transitions

MODES = ("free", "grab", "kick")
TACTICS = ("hold", "pass", "catch")
CATCHER, REACH = (0.3, 0.0), 0.25  # metres
BLIND = 0.7  # the camera does not see the ball this close to the observer
_FREE, _GRAB, _KICK = range(3)
_START = (2.3, 0.0, 0.0, 0.0)
_HOLD_STEPS, _PASS_STEPS = (5, 25), 15
_KICK_CHANCE, _CATCH_CHANCE, _DROPOUT = 0.35, 0.3, 0.1  # in a step: of a pass, within reach, and of the camera


class Noise(NamedTuple):
    """Variances: of the camera (m²), and what a step adds to a free ball's velocity and a held ball's position."""

    camera: Values
    free: Values
    grab: Values


TRUE = Noise(camera=0.15**2, free=0.06**2, grab=0.005**2)
GUESSED = Noise(camera=0.05**2, free=0.02**2, grab=0.015**2)  # each standard deviation is off by a factor of 3


def within_reach(state: Tensor) -> Tensor:
    return torch.hypot(state[..., 0] - CATCHER[0], state[..., 1] - CATCHER[1]) < REACH


def infrared_chance(state: Tensor) -> Tensor:
    """The chance ``(..., 1)`` that the infrared sensor says yes."""
    return 0.02 + 0.93 * within_reach(state).unsqueeze(-1).to(state.dtype)


def models(noise: Noise, infrared: bool = True) -> list[Model]:
    """Free-Ball rolls. Grab-Ball stops and stays with its holder. Kick-Ball leaves at about 3 m/s."""
    names, identity = motion_names(2), torch.eye(4, dtype=torch.float64)
    stop = identity[:, :2] @ identity[:2]
    motions = (
        rolling(noise.free, 0.985),
        LinearDynamics(stop, noise.grab, noise_gain=identity[:, :2], names=names),
        LinearDynamics(stop, 0.3**2, offset=(0.0, 0.0, -3.0, 0.0), noise_gain=identity[:, 2:], names=names),
    )
    camera = PositionSensor(2, noise.camera)
    sensor = CombinedSensor([camera, BinarySensor(infrared_chance, ["infrared"])]) if infrared else camera
    return [Model(motion, sensor, (_START, [0.01, 0.01, 0.0, 0.0])) for motion in motions]


def transitions(tactics: bool = True) -> Transitions:
    """A table for each tactic; or one table with about the rates of a whole play."""
    initial, kicked = [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]
    if not tactics:
        return Transitions([[0.98, 0.02, 0.0], [0.0, 0.97, 0.03], kicked], initial)
    holding = [[0.0, 1.0, 0.0], [0.0, 1.0, 0.0], kicked]
    passing = [[1.0, 0.0, 0.0], [0.0, 1 - _KICK_CHANCE, _KICK_CHANCE], kicked]
    catching = [[0.98, 0.02, 0.0], [0.0, 1.0, 0.0], kicked]
    return Transitions([holding, passing, catching], initial, selector=0)


def simulate(runs: int, steps: int, generator: torch.Generator) -> Runs:
    """The measurements are the camera's x and y, and the infrared reading.

    Whether the ball is caught depends on where it is, which the filters' tables do not know.
    """
    truth = models(TRUE)
    since_hold = torch.arange(steps) - torch.randint(*_HOLD_STEPS, (runs, 1), generator=generator)
    tactics = (since_hold >= 0).long() + (since_hold >= _PASS_STEPS)
    state, mode = truth[0].prior_mean.expand(runs, -1), torch.full((runs,), _GRAB)
    states, modes = [], []
    for tactic in tactics.T:
        luck = torch.rand(runs, generator=generator)
        kicks = (mode == _GRAB) & (tactic == TACTICS.index("pass")) & (luck < _KICK_CHANCE)
        caught = (mode == _FREE) & (tactic == TACTICS.index("catch")) & within_reach(state) & (luck < _CATCH_CHANCE)
        mode = mode.masked_fill(mode == _KICK, _FREE).masked_fill(kicks, _KICK).masked_fill(caught, _GRAB)
        state = move(truth, mode, state, generator)
        states.append(state)
        modes.append(mode)
    stacked = torch.stack(states, 1)
    measurements = draw_measurement(truth[0].sensor, stacked, None, generator)
    unseen = (stacked[..., :2].norm(dim=-1) < BLIND) | (torch.rand(runs, steps, generator=generator) < _DROPOUT)
    measurements[..., :2].masked_fill_(unseen.unsqueeze(-1), math.nan)
    return Runs(stacked, measurements, torch.stack(modes, 1), tactics.unsqueeze(-1).double())
