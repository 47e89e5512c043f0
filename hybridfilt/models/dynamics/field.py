"""Motion under the force of a potential field."""

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.settings import POSITIVE, Values, check_choice
from hybridfilt.models.dynamics.base import AffineDynamics, Augmented, Continuous, Dynamics, linearized_step, next_state
from hybridfilt.models.dynamics.physics import DampedMotion, _AxisMotion
from hybridfilt.models.field import SplineField


class EulerMotion(_AxisMotion):
    """Damped motion in whole steps: ``v' = v + dt (a - damping v)``, for an ``a`` of variance ``noise / dt``.

    Args:
        dimensions: 1, 2 or 3. The state is the positions, and then the velocities.
        noise: the intensity of the random acceleration: one, or one for each axis.
        damping: the rate at which the velocity decays.
        scheme: how the position moves. ``"semi_implicit"`` is ``x' = x + dt v'``: the velocity is that of the last
            step, and ``damping = 1 / dt`` gives Brownian motion. ``"explicit"`` is ``x' = x + dt v + a dt² / 2``, as
            in Kadochnikova and Kadirkamanathan (2023).
    """

    damping: Tensor

    def __init__(self, dimensions: int, noise: Values, damping: Values, *, scheme: str = "semi_implicit") -> None:
        super().__init__(dimensions, ("", "v"), noise, None)
        self._declare("damping", damping, POSITIVE)
        self.scheme = check_choice(scheme, "scheme", ("semi_implicit", "explicit"))

    def _transition(self, dt: Tensor) -> Tensor:
        kept = 1 - self.damping.unsqueeze(-1) * dt
        travel = dt.expand_as(kept) if self.scheme == "explicit" else dt * kept
        return torch.cat([torch.ones_like(kept), travel, torch.zeros_like(kept), kept], -1).unflatten(-1, (2, 2))

    def _direction(self, dt: Tensor) -> Tensor:
        return torch.cat([dt / 2 if self.scheme == "explicit" else dt, torch.ones_like(dt)], -1)

    def _response(self, dt: Tensor) -> Tensor:
        return dt * self._direction(dt)

    def _spread(self, dt: Tensor) -> Tensor:
        return self._response(dt).unsqueeze(-1) * self._direction(dt).unsqueeze(-2)


class FieldDynamics(Augmented, Continuous):
    """Any dynamics, pushed up the gradient of a field. The force at a step's start is held over the step.

    The position is the components named ``x``, ``y`` and ``z``. The force is an acceleration if the state has
    ``vx`` and so on, and a velocity if it has not.

    Args:
        physics: the motion without the field, and its noise.
        field: the potential.
    """

    _reads: Tensor
    _pushes: Tensor

    def __init__(self, physics: Dynamics, field: SplineField) -> None:
        if not isinstance(physics, Dynamics) or not isinstance(field, SplineField):
            raise InputError("FieldDynamics takes a Dynamics and then a SplineField")
        super().__init__(physics.names, None, physics.angles, physics.lags)
        axes = "xyz"[: field.dimensions]
        if not set(axes) <= set(self.names):
            raise InputError(
                f"the field acts on components named {', '.join(axes)}, but the state has {', '.join(self.names)}; "
                "give the dynamics those names"
            )
        self.physics, self.field = physics, field
        self._inertial = all(f"v{axis}" in self.names for axis in axes)
        eye = torch.eye(self.state_size, dtype=torch.float64)
        prefixes = ("", "v") if self._inertial else ("",)
        places = torch.stack([eye[:, [self.names.index(prefix + axis) for axis in axes]] for prefix in prefixes])
        self._constant("_reads", places[0].T.contiguous())
        self._constant("_pushes", places.flatten(1))
        self._follow(physics)

    def _rests_at_zero_dt(self) -> bool:
        return super()._rests_at_zero_dt() and self.physics._rests_at_zero_dt()

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        force = self.field.gradient(state @ self._reads.T)
        return next_state(self.physics, state, dt, control) + (force_gain(self, dt) * force.unsqueeze(-2)).sum(-1)

    def linearize(self, state: Tensor, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        field, physics = self.field, self.physics
        rank = max(state.ndim, dt.ndim) - 1
        point, gain = batch_last(state, 1, rank), batch_last(force_gain(self, dt), 2, rank)
        if isinstance(physics, AffineDynamics) and physics._uses_matrices():
            matrix, offset = physics.matrices(dt, control)
            jacobian = batch_last(matrix, 2, rank).contiguous()
            value = linalg.matvec(jacobian, point)
            value = value if offset is None else value + batch_last(offset, 1, rank)
        else:
            value, matrix = linearized_step(physics, state, dt, control)
            value, jacobian = batch_last(value, 1, rank), batch_last(matrix, 2, rank)
        reads = batch_last(self._reads, 2, rank)
        table = field._derivatives(linalg.matvec(reads, point), 2)
        jacobian = linalg.matmul(gain, linalg.matmul(field._hessian(table), reads), jacobian)
        return batch_first(value + linalg.matvec(gain, field._gradient(table)), 1), batch_first(jacobian, 2)


def force_gain(dynamics: FieldDynamics, dt: Tensor) -> Tensor:
    """The change of state ``(..., n, dimensions)`` for a unit force."""
    if isinstance(dynamics.physics, (DampedMotion, EulerMotion)):
        response = dynamics.physics._response(dt)
    else:
        response = torch.cat([dt * dt / 2, dt], -1) if dynamics._inertial else dt
    return (response @ dynamics._pushes).unflatten(-1, (dynamics.state_size, -1))
