"""Position and orientation in space, driven by a gyroscope and an accelerometer."""

import torch
from torch import Tensor

from hybridfilt.core import quaternions
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.settings import POSITIVE, VECTOR, Values
from hybridfilt.models.dynamics.base import Continuous
from hybridfilt.models.dynamics.physics import motion_names, velocity_walk

_QUATERNION = ("qw", "qx", "qy", "qz")
_INPUTS = 6


class InertialMotion(Continuous):
    """Strapdown navigation on ``x, y, z, vx, vy, vz, qw, qx, qy, qz``.

    The unit quaternion turns the body's axes into the world's. The control ``(..., 6)`` is the gyroscope's rate in
    radians and then the accelerometer's specific force, both in the body's axes and held over the step. A level body
    at rest reads ``-gravity``. The turn is exact, and the force is taken at the middle of the step.

    Args:
        noise: the intensity of the accelerometer's white noise, which is its noise density squared.
        turn_noise: the same for the gyroscope.
        gravity: ``(3,)``, in the world's axes.
    """

    noise: Tensor
    turn_noise: Tensor
    gravity: Tensor

    def __init__(self, noise: Values, turn_noise: Values, *, gravity: Values = (0.0, 0.0, -9.80665)) -> None:
        super().__init__([*motion_names(3), *_QUATERNION], quaternion=_QUATERNION)
        self._declare("noise", noise, POSITIVE)
        self._declare("turn_noise", turn_noise, POSITIVE)
        self._declare("gravity", gravity, VECTOR, (3,))

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        if control is None or control.shape[-1] < _INPUTS:
            raise InputError(
                "InertialMotion needs a control of 6 components: the gyroscope's, then the accelerometer's"
            )
        position, velocity, orientation = state.split([3, 3, 4], -1)
        half_turn = quaternions.from_turn(control[..., :3] * (dt / 2))
        halfway = quaternions.multiply(orientation, half_turn)
        gain = (quaternions.rotate(halfway, control[..., 3:_INPUTS]) + self.gravity) * dt
        moved = [position + (velocity + gain / 2) * dt, velocity + gain, quaternions.multiply(halfway, half_turn)]
        return join_batch_first(moved, -1)

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        """A small turn moves a quaternion by half its angle. Noise along the quaternion is normalised away."""
        eye = torch.eye(4, dtype=dt.dtype, device=dt.device)
        motion = velocity_walk(dt, self.noise[..., None, None] * eye[:3, :3])
        turn = (self.turn_noise.unsqueeze(-1) * dt / 4).unsqueeze(-1) * eye
        return torch.nn.functional.pad(motion, (0, 4, 0, 4)) + torch.nn.functional.pad(turn, (6, 0, 6, 0))

    def _control_width(self) -> int:
        return _INPUTS
