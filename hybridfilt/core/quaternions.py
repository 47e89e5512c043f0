"""Quaternions ``(w, x, y, z)`` along the last axis. A unit quaternion turns a body's axes into the world's."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join_batch_first, stack_components
from hybridfilt.core.settings import Values, as_tensor


def multiply(first: Tensor, second: Tensor) -> Tensor:
    """Hamilton's product: the turn ``first``, followed by ``second`` about the turned axes."""
    (a, b, c, d), (w, x, y, z) = first.unbind(-1), second.unbind(-1)
    return stack_components(
        [
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        ]
    )


def from_turn(turn: Tensor) -> Tensor:
    """The unit quaternion of a rotation vector ``(..., 3)``, whose length is the angle."""
    squared = turn.square().sum(-1, keepdim=True)
    small = squared < 1e-8  # the length has no gradient at zero, so a series stands in
    angle = squared.masked_fill(small, 1.0).sqrt()
    cosine = torch.where(small, 1 - squared / 8, (angle / 2).cos())
    return torch.cat([cosine, turn * torch.where(small, 0.5 - squared / 48, (angle / 2).sin() / angle)], -1)


def rotate(quaternion: Values, vector: Values, *, inverse: bool = False) -> Tensor:
    """Express a vector of a body in the world's axes, or with ``inverse`` a vector of the world in the body's.

    Args:
        quaternion: ``(..., 4)``, the body's orientation as ``(w, x, y, z)``. Its length does not matter.
        vector: ``(..., 3)``. The leading axes broadcast.
        inverse: whether to turn from the world to the body, as a compass or a camera on the body does.

    Returns:
        The turned vector, ``(..., 3)``.
    """
    like = quaternion if isinstance(quaternion, Tensor) else vector
    like = like if isinstance(like, Tensor) and like.is_floating_point() else None
    quaternion = quaternion if isinstance(quaternion, Tensor) else as_tensor(quaternion, "quaternion", like)
    vector = vector if isinstance(vector, Tensor) else as_tensor(vector, "vector", like)
    if quaternion.shape[-1:] != (4,) or vector.shape[-1:] != (3,):
        shapes = f"{tuple(quaternion.shape)} and {tuple(vector.shape)}"
        raise InputError(f"rotate takes a quaternion (..., 4) and then a vector (..., 3); got {shapes}")
    real, axis = quaternion[..., :1], -quaternion[..., 1:] if inverse else quaternion[..., 1:]
    twice = 2 * _cross(axis, vector) / quaternion.square().sum(-1, keepdim=True)
    return vector + real * twice + _cross(axis, twice)


def _cross(first: Tensor, second: Tensor) -> Tensor:
    (a, b, c), (x, y, z) = first.unbind(-1), second.unbind(-1)
    return stack_components([b * z - c * y, c * x - a * z, a * y - b * x])


def normalized(state: Tensor, first: int | None) -> Tensor:
    """``state`` ``(..., n)``, with the quaternion that starts at component ``first``, if any, of unit length."""
    if first is None:
        return state
    before, quaternion, after = state.tensor_split([first, first + 4], -1)
    return join_batch_first([before, quaternion * quaternion.square().sum(-1, keepdim=True).rsqrt(), after], -1)


def embedded(state: Tensor, first: int) -> Tensor:
    """``state`` ``(..., n)`` with zeros in all components but the quaternion's."""
    return torch.nn.functional.pad(state[..., first : first + 4], (first, state.shape[-1] - first - 4))


def tangent_covariance(state: Tensor, covariance: Tensor, first: int) -> Tensor:
    """The covariance ``(..., n, n)`` of `normalized`, to first order. It has no variance along the quaternion."""
    radial, inside = embedded(state, first), embedded(torch.ones_like(state), first)
    shrink = radial.square().sum(-1, keepdim=True).rsqrt()
    jacobian = torch.diag_embed(1 + inside * (shrink - 1)) - (radial * shrink**3).unsqueeze(-1) * radial.unsqueeze(-2)
    return jacobian @ covariance @ jacobian.mT
