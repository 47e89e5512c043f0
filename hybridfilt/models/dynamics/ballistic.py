"""Free flight."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import POSITIVE, VECTOR, Values
from hybridfilt.models.dynamics.base import Continuous
from hybridfilt.models.dynamics.physics import motion_names, velocity_walk


class Ballistic(Continuous):
    """``dv = (gravity - drag |v| v) dt + dW`` on ``x, y, vx, vy``, with bounces if there is a floor.

    A step takes the drag at its middle, in an implicit form that stays stable over long steps.

    Args:
        dimensions: the number of axes: 1, 2 or 3.
        noise: the intensity of ``dW``, as in `ConstantVelocity`.
        gravity: any constant acceleration, ``(dimensions,)``.
        drag: the coefficient of the quadratic drag, per unit of length.
        floor: ``(dimensions,)``, a point of a plane that the body bounces off.
        normal: ``(dimensions,)``, the direction in which the floor faces; against ``gravity`` by default.
        restitution: the share of the speed across the floor that a bounce returns.
        slide: the share of the speed along the floor that a bounce keeps.
    """

    gravity: Tensor
    drag: Tensor
    floor: Tensor | None
    normal: Tensor | None
    restitution: Tensor
    slide: Tensor

    def __init__(
        self,
        dimensions: int,
        noise: Values,
        gravity: Values,
        *,
        drag: Values = 0.0,
        floor: Values = None,
        normal: Values = None,
        restitution: Values = 0.8,
        slide: Values = 1.0,
    ) -> None:
        super().__init__(motion_names(dimensions))
        self.dimensions = dimensions
        self._declare_noise(noise, dimensions)
        for name, value in (("gravity", gravity), ("floor", floor), ("normal", normal)):
            self._declare(name, value, VECTOR, (dimensions,))
        for name, value in (("drag", drag), ("restitution", restitution), ("slide", slide)):
            self._declare(name, value, POSITIVE)
        if floor is not None and not self._upward().any(-1).all():
            raise InputError("a floor must face some way; give a normal, or a gravity, that is not zero")

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        position, velocity = state.split(self.dimensions, -1)
        fall, resistance = self.gravity * dt, self.drag.unsqueeze(-1) * dt
        middle = (velocity + fall / 2) / (1 + resistance / 2 * _length(velocity))
        slowing = resistance / 2 * _length(middle)
        position, after = position + dt * middle, (velocity * (1 - slowing) + fall) / (1 + slowing)
        if self.floor is None:
            return torch.cat([position, after], -1)
        upward = self._upward() / _length(self._upward())
        height, rise = (
            ((position - self.floor) * upward).sum(-1, keepdim=True),
            (after * upward).sum(-1, keepdim=True),
        )
        hit = (height < 0) & (height > 3 * dt * rise)  # a body far below the floor has gone past its edge
        slide = self.slide.unsqueeze(-1)
        kick = hit * ((slide - 1) * after - (slide + self.restitution.unsqueeze(-1)) * rise * upward)
        return torch.cat([position + kick * height / torch.where(hit, rise, 1.0), after + kick], -1)

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._discretized(self._noise_matrix(dt, control), dt)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        return velocity_walk(dt, noise)

    def _upward(self) -> Tensor:
        return -self.gravity if self.normal is None else self.normal


def _length(vectors: Tensor) -> Tensor:
    """With a finite gradient at zero."""
    return (vectors.square().sum(-1, keepdim=True) + 1e-30).sqrt()
