"""The caller's own motions and splines, brought into the units of a survey."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.models.dynamics.base import Dynamics, linearized_step, next_state
from hybridfilt.models.dynamics.field import FieldDynamics, force_gain
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.field import SplineField


class Units(NamedTuple):
    """Our origin ``(dimensions,)``, unit of length and unit of time, in the caller's units."""

    corner: Tensor
    length: float
    frame: float

    @property
    def potential(self) -> float:
        return (self.length / self.frame) ** 2

    def theirs(self, field: SplineField) -> SplineField:
        origin, spacing = self.corner.to(field.origin) + self.length * field.origin, self.length * field.spacing
        return SplineField(self.potential * field.coefficients, origin, spacing, outside=field.outside).to(
            origin.device
        )

    def ours(self, field: SplineField) -> SplineField:
        return Units(-self.corner / self.length, 1 / self.length, 1 / self.frame).theirs(field)


class Rescaled(Dynamics):
    """``dynamics``, which are in the caller's units, for states and steps in ours."""

    _offset: Tensor
    _scale: Tensor
    _frame: Tensor

    def __init__(self, dynamics: Dynamics, units: Units) -> None:
        super().__init__(dynamics.names)
        self.dynamics, ones = dynamics, torch.ones_like(units.corner)
        # Buffers are inputs of a compiled loop, so that one kernel serves any tracks.
        self.register_buffer("_offset", torch.cat([units.corner, 0 * ones]))
        self.register_buffer("_scale", units.length * torch.cat([ones, ones / units.frame]))
        self.register_buffer("_frame", ones.new_tensor(units.frame))
        self._follow(dynamics)

    def _theirs(self, state: Tensor) -> Tensor:
        return self._offset + self._scale * state

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return (next_state(self.dynamics, self._theirs(state), self._frame * dt, control) - self._offset) / self._scale

    def linearize(self, state: Tensor, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        value, jacobian = linearized_step(self.dynamics, self._theirs(state), self._frame * dt, control)
        return (value - self._offset) / self._scale, jacobian * self._scale / self._scale[:, None]

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self.dynamics.covariance(self._frame * dt, control) / self._scale.outer(self._scale)

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        covariance = self.dynamics.covariance_at(self._theirs(state), self._frame * dt, control)
        return covariance / self._scale.outer(self._scale)

    def gain(self, dt: Tensor) -> Tensor:
        """The change of state ``(..., n, dimensions)`` for a unit force, if the dynamics are under a field."""
        assert isinstance(self.dynamics, FieldDynamics)
        return force_gain(self.dynamics, self._frame * dt) * (self._scale[0] / self._frame**2) / self._scale[:, None]


def own_motions(motions: Sequence[Dynamics | None] | None, modes: int, dimensions: int) -> tuple[Dynamics | None, ...]:
    """A frozen copy in float64 of each mode's own motion, or None where it has none."""
    if motions is None:
        return (None,) * modes
    if not isinstance(motions, Sequence) or len(motions) != modes:
        raise InputError(
            f"motions must be a list of {modes}, one for each mode, with None where the mode is to be learned"
        )
    names = tuple(motion_names(dimensions))
    for motion in motions:
        if motion is None:
            continue
        if not isinstance(motion, Dynamics):
            raise InputError(f"each of the motions is a Dynamics or None; got a {type(motion).__name__}")
        if isinstance(motion, FieldDynamics):
            raise InputError("give each motion without a field; the fitted one is added in the responsive modes")
        if motion.names != names or motion.lags > 1:
            raise InputError(
                f"these tracks move along {dimensions} axes, so a motion's state must be {', '.join(names)}, with no "
                f"lags; that of {type(motion).__name__} is {', '.join(motion.names)}"
            )
    return tuple(
        None if each is None else copy.deepcopy(each).double().requires_grad_(False).eval() for each in motions
    )
