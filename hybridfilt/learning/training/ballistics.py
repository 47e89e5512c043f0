"""A first guess at the `Ballistic` physics of some tracks, for a gradient method to refine."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.models.dynamics.ballistic import Ballistic

_REACH = 4  # the rows on each side of a bounce that must show the fall and the rise


class Scales(NamedTuple):
    """The usual size of a speed and of an acceleration along one axis, and the usual step."""

    speed: float
    acceleration: float
    step: float


def motion_scales(states: Tensor, dt: Tensor, step: float, noise: Tensor) -> Scales:
    """From smoothed ``states`` ``(tracks, time, 2 d)``, NaN in the padding, and the tuned intensity of their noise."""
    least = float((noise.mean() / step).sqrt()) / 100  # tracks that never move still need scales above 0
    acceleration = max(float(_accelerations(states, dt).square().nanmean().nan_to_num(0.0).sqrt()), least)
    speed = float(states[..., states.shape[-1] // 2 :].square().nanmean().sqrt())
    return Scales(max(speed, acceleration * step), acceleration, step)


def guess_ballistic(states: Tensor, dt: Tensor, scales: Scales, noise: Tensor, sensor_noise: Tensor) -> Ballistic:
    """Gravity from the median acceleration, which bounces do not move, a little drag, and a floor if one shows."""
    gravity = _accelerations(states, dt).flatten(0, 1).nanmedian(0).values.nan_to_num(0.0)
    axis = int(gravity.abs().argmax())
    normal = torch.zeros_like(gravity).index_fill(0, torch.tensor(axis), 1.0) * -gravity[axis].sign()
    floor = _floor(states[..., : len(gravity)], normal, float(sensor_noise[axis].sqrt()))
    drag = 0.05 * min(scales.acceleration / scales.speed**2, 1 / (scales.speed * scales.step))
    bounce = {} if floor is None else {"floor": floor, "normal": normal, "slide": 0.9}
    return Ballistic(len(gravity), noise, gravity, drag=drag, **bounce)


def _accelerations(states: Tensor, dt: Tensor) -> Tensor:
    steps = dt[:, 1:, None]
    return states[..., states.shape[-1] // 2 :].diff(dim=1) / steps.masked_fill(steps == 0, torch.nan)


def _floor(positions: Tensor, normal: Tensor, deviation: float) -> Tensor | None:
    """The middle of the points where a fall turns into a rise, if most of them lie at about one height."""
    heights = positions @ normal
    if heights.shape[1] <= 2 * _REACH:
        return None
    around = heights.unfold(1, 2 * _REACH + 1, 1)
    around = around - around[..., _REACH, None]
    turns = (around >= 0).all(-1) & (around[..., [0, -1]] > 3 * deviation).all(-1)
    if not turns.any():
        return None
    points = positions[:, _REACH:-_REACH][turns]
    level, fall = (points @ normal).median(), around[turns][:, 0].median()
    near = (points @ normal - level).abs() < fall
    if near.double().mean() <= 0.5:
        return None
    centre = points[near].mean(0)
    return centre + (level - fall / (4 * _REACH) - centre @ normal) * normal  # no row is taken at the very bottom
