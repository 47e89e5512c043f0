"""An encoder and a decoder that put a network's inputs and outputs on a scale of about 1, for any state."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import Part
from hybridfilt.core.settings import VECTOR, Values


class Standardized(Part):
    """An encoder that gives ``(values - centre) × weight``.

    The values are the newest state, then its changes between lags, newest first, and then the control.
    """

    centre: Tensor
    weight: Tensor

    def __init__(self, centre: Values, weight: Values) -> None:
        super().__init__()
        self._declare("centre", centre, VECTOR)
        self._declare("weight", weight, VECTOR, (self.centre.shape[-1],))

    def forward(self, history: Tensor, control: Tensor | None) -> Tensor:
        values = self.values(history, control)
        if values.shape[-1] != self.centre.shape[-1]:
            given = 0 if control is None else control.shape[-1]
            wanted = self.centre.shape[-1] - values.shape[-1] + given
            raise InputError(f"these dynamics need a control with {wanted} components; got {given}")
        return (values - self.centre) * self.weight

    @staticmethod
    def values(history: Tensor, control: Tensor | None) -> Tensor:
        values = history[..., 0, :]
        if history.shape[-2] > 1:
            values = torch.cat([values, (history[..., :-1, :] - history[..., 1:, :]).flatten(-2)], -1)
        if control is None:
            return values
        batch = torch.broadcast_shapes(values.shape[:-1], control.shape[:-1])
        return torch.cat([values.expand(*batch, -1), control.expand(*batch, -1)], -1)


class AsRate(Part):
    """A decoder that takes the network's output, times ``scale`` ``(n,)``, as the state's rate of change."""

    scale: Tensor

    def __init__(self, scale: Values) -> None:
        super().__init__()
        self._declare("scale", scale, VECTOR)

    def forward(self, output: Tensor, dt: Tensor) -> Tensor:
        return output * (self.scale * dt)
