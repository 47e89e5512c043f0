"""Agents that follow a potential field some of the time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.gaussian import draw_noise
from hybridfilt.data.tracks import Tracks
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.field import EulerMotion, FieldDynamics
from hybridfilt.models.dynamics.physics import DampedMotion
from hybridfilt.models.field import SplineField

# Section 4 of Kadochnikova and Kadirkamanathan (2023). The first mode is the responsive one.
MAP_SIZE = 1000.0
DAMPING, NOISE, SENSOR_NOISE = (0.3, 0.7), (0.2, 0.5), 1.0
TRANSITIONS = ((0.9, 0.1), (0.2, 0.8))


class Agents(NamedTuple):
    """Simulated tracks.

    Attributes:
        measurements: ``(tracks, time, dimensions)``, NaN after a track's end.
        modes: ``(tracks, time)``, the mode of the move into each step.
        lengths: ``(tracks,)``.
    """

    measurements: Tensor
    modes: Tensor
    lengths: Tensor


def simulate_agents(
    dynamics: Sequence[Dynamics],
    transitions: Sequence[Sequence[float]],
    starts: Tensor,
    steps: int,
    sensor_noise: float,
    generator: torch.Generator,
    view: tuple[float, float] = (-torch.inf, torch.inf),
) -> Agents:
    """Switch among ``dynamics`` from the states ``starts`` ``(tracks, 2 * dimensions)``, in steps of length 1.

    A track ends before its first measurement with a coordinate outside ``view``.
    """
    count, dimensions = len(starts), starts.shape[1] // 2
    matrix, tracks = torch.tensor(transitions, dtype=torch.float64), torch.arange(count)
    noises = [draw_noise(mode.covariance(starts.new_ones(1), None), (steps, count), generator) for mode in dynamics]
    states, modes = [starts], [torch.randint(len(matrix), (count,), generator=generator)]
    for time in range(1, steps):
        modes.append(torch.multinomial(matrix[modes[-1]], 1, generator=generator)[:, 0])
        moved = torch.stack([mode(states[-1]) + noise[time] for mode, noise in zip(dynamics, noises, strict=True)])
        states.append(moved[modes[-1], tracks])
    positions = torch.stack(states, 1)[..., :dimensions]
    seen = positions + sensor_noise**0.5 * torch.randn(positions.shape, generator=generator, dtype=torch.float64)
    gone = ((seen < view[0]) | (seen > view[1])).any(-1)
    gone[:, 0] = False
    gone = gone.cumsum(1) > 0
    return Agents(seen.masked_fill(gone[..., None], torch.nan), torch.stack(modes, 1), (~gone).sum(1))


def paper_field() -> SplineField:
    """Four by four splines that lie wholly inside the map, and rise along x."""
    rows = torch.tensor([10.0, 100.0, 190.0, 290.0], dtype=torch.float64)
    return SplineField(rows[:, None].repeat(1, 4), [2 * MAP_SIZE / 7] * 2, MAP_SIZE / 7, outside="zero")


def paper_motions() -> list[EulerMotion]:
    """Those of the responsive and the diffusing mode, without the field."""
    return [EulerMotion(2, *pair, scheme="explicit") for pair in zip(NOISE, DAMPING, strict=True)]


def paper_agents(generator: torch.Generator, tracks: int = 100, steps: int = 100) -> Agents:
    """One run of the paper's study: agents start anywhere on the map, and are followed until they leave it."""
    responsive, diffusing = paper_motions()
    positions = MAP_SIZE * torch.rand(tracks, 2, generator=generator, dtype=torch.float64)
    starts = torch.cat([positions, torch.randn(tracks, 2, generator=generator, dtype=torch.float64)], 1)
    dynamics = [FieldDynamics(responsive, paper_field()), diffusing]
    return simulate_agents(dynamics, TRANSITIONS, starts, steps, SENSOR_NOISE, generator, (0.0, MAP_SIZE))


def wound_field(pull: float = 1.0, dimensions: int = 2) -> SplineField:
    """A force of about ``pull`` µm/min² towards (260, 150, 150) µm, in a view 400 µm wide."""
    field = SplineField.covering([0.0] * dimensions, [400.0] * dimensions, 25.0)
    lines = [field.origin[axis] + field.spacing * torch.arange(size) for axis, size in enumerate(field.grid)]
    offsets = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1) - torch.tensor([260.0, 150.0, 150.0])[:dimensions]
    return SplineField(-pull * (offsets.square().sum(-1) + 30.0**2).sqrt(), field.origin, field.spacing)


def wound_cells(
    generator: torch.Generator, tracks: int = 120, steps: int = 40, *, pull: float = 1.0, dimensions: int = 2
) -> tuple[Tracks, Agents]:
    """Cells, seen once a minute, that are drawn by `wound_field`, wander or rest: modes 0, 1 and 2.

    They move in continuous time, so the model that `fit_field` assumes is only an approximation to them.
    """
    dynamics = [
        FieldDynamics(DampedMotion(dimensions, 2.0, 0.4), wound_field(pull, dimensions)),
        DampedMotion(dimensions, 12.0, 1.2),
        DampedMotion(dimensions, 0.3, 4.0),
    ]
    transitions = ((0.92, 0.06, 0.02), (0.08, 0.88, 0.04), (0.03, 0.05, 0.92))
    positions = 400 * torch.rand(tracks, dimensions, generator=generator, dtype=torch.float64)
    starts = torch.cat([positions, torch.zeros_like(positions)], 1)
    agents = simulate_agents(dynamics, transitions, starts, steps, 0.09, generator, (0.0, 400.0))
    return Tracks.from_padded(agents.measurements, lengths=agents.lengths, position_unit="µm", time_unit="min"), agents
