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
    """A sensor that stands somewhere else at each row. Its coordinates are subtracted from the state's position.

    Args:
        sensor: what is measured from the station, such as a `RangeSensor`.
        dimensions: how many coordinates the station has.
        control_start: the component of the control at which those coordinates start.
    """

    def __init__(self, sensor: Sensor, dimensions: int, *, control_start: int = 0) -> None:
        super().__init__(sensor)
        self.dimensions = check_count(dimensions, "dimensions")
        self.control_start = check_count(control_start, "control_start", 0)

    def station(self, control: Tensor | None) -> Tensor:
        """The station's coordinates ``(..., dimensions)`` within ``control`` ``(..., inputs)``."""
        return _columns(control, self.control_start, self.dimensions, "the station's coordinates")

    def _inner(self, state: Tensor, control: Tensor | None) -> Tensor:
        return state - self._origin(control, state.shape[-1])

    def _origin(self, control: Tensor | None, size: int) -> Tensor:
        return torch.nn.functional.pad(self.station(control), (0, size - self.dimensions))

    def _matrix_and_offset(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        matrix, offset = self.sensor._matrix_and_offset(control)
        shift = apply_matrix(matrix, self._origin(control, matrix.shape[-1]))
        return matrix, -shift if offset is None else offset - shift

    def _control_width(self) -> int:
        return self.control_start + self.dimensions

    def _check_state(self, size: int) -> None:
        if size < self.dimensions:
            raise InputError(f"the station has {self.dimensions} coordinates, but the state only {size} components")
        self.sensor._check_state(size)


class StatedAccuracy(Part):
    """A sensor's noise from the standard deviations that come with each row. Give it to a sensor as its ``noise``.

    Args:
        count: how many deviations a row has: one for all measured components, or one for each.
        control_start: the component of the control at which they start.
        noise: a factor on their squares.
    """

    noise: Tensor

    def __init__(self, count: int, *, control_start: int = 0, noise: Values = 1.0) -> None:
        super().__init__()
        self.count = check_count(count, "count")
        self.control_start = check_count(control_start, "control_start", 0)
        self._declare("noise", noise, POSITIVE)

    def forward(self, control: Tensor | None) -> Tensor:
        """The covariance ``(..., count, count)`` for ``control`` ``(..., inputs)``."""
        deviations = _columns(control, self.control_start, self.count, "the row's accuracy")
        return torch.diag_embed(self.noise.unsqueeze(-1) * deviations.square())

    def _control_width(self) -> int:
        return self.control_start + self.count


def _columns(control: Tensor | None, first: int, count: int, meaning: str) -> Tensor:
    if control is None or control.shape[-1] < first + count:
        given = 0 if control is None else control.shape[-1]
        raise InputError(
            f"this sensor needs a control of {first + count} components that ends in {meaning}; got {given}"
        )
    return control[..., first : first + count]
