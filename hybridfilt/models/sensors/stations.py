"""Sensors whose place or accuracy differs from row to row. Those values travel in the control, after any inputs."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, Values, check_count
from hybridfilt.models.dynamics.base import apply_matrix
from hybridfilt.models.sensors.gaussian import Sensor
from hybridfilt.models.sensors.wrappers import SensorWrapper


class FromStation(SensorWrapper):
    """``sensor`` as seen from a station: the station's coordinates are taken off the state's first components.

    The ``dimensions`` coordinates are the components of the control from number ``first`` on.
    """

    def __init__(self, sensor: Sensor, dimensions: int, first: int = 0) -> None:
        super().__init__(sensor)
        self.dimensions = check_count(dimensions, "dimensions")
        self.first = check_count(first, "first", 0)

    def station(self, control: Tensor | None) -> Tensor:
        return _columns(control, self.first, self.dimensions, "the station's coordinates")

    def _inner(self, state: Tensor, control: Tensor | None) -> Tensor:
        return state - self._origin(control, state.shape[-1])

    def _origin(self, control: Tensor | None, size: int) -> Tensor:
        return torch.nn.functional.pad(self.station(control), (0, size - self.dimensions))

    def _matrices(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        matrix, offset = self.sensor._matrices(control)
        shift = apply_matrix(matrix, self._origin(control, matrix.shape[-1]))
        return matrix, -shift if offset is None else offset - shift

    def _control_width(self) -> int:
        return self.first + self.dimensions

    def _check_state(self, size: int) -> None:
        if size < self.dimensions:
            raise InputError(f"the station has {self.dimensions} coordinates, but the state only {size} components")
        self.sensor._check_state(size)


class StatedAccuracy(Part):
    """A sensor's noise from each row's own standard deviations: their squares, times ``noise``.

    The ``count`` deviations, one for all measured components or one for each, are the components of the control from
    number ``first`` on.
    """

    noise: Tensor

    def __init__(self, count: int, first: int = 0, noise: Values = 1.0) -> None:
        super().__init__()
        self.count, self.first = check_count(count, "count"), check_count(first, "first", 0)
        self._declare("noise", noise, POSITIVE)

    def forward(self, control: Tensor | None) -> Tensor:
        deviations = _columns(control, self.first, self.count, "the row's accuracy")
        return torch.diag_embed(self.noise.unsqueeze(-1) * deviations.square())

    def _control_width(self) -> int:
        return self.first + self.count


def _columns(control: Tensor | None, first: int, count: int, meaning: str) -> Tensor:
    if control is None or control.shape[-1] < first + count:
        given = 0 if control is None else control.shape[-1]
        raise InputError(
            f"this sensor needs a control of {first + count} components that ends in {meaning}; got {given}"
        )
    return control[..., first : first + count]
