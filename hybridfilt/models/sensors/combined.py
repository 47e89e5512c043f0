"""Several sensors at once."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join_batch_first
from hybridfilt.models.noisy import NoisyPart
from hybridfilt.models.sensors.gaussian import Sensor


class CombinedSensor(Sensor):
    """The measurements of ``sensors`` side by side, with independent errors. Each may be missing on its own.

    It is Gaussian, and suits the nonlinear Gaussian filters too, if all its members are. Where names repeat, each
    component's name gets its sensor's number: ``x_0``, ``x_1``.
    """

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        members = list(sensors) if isinstance(sensors, Sequence | nn.ModuleList) else []
        if not members or not all(isinstance(member, Sensor) for member in members):
            raise InputError("CombinedSensor takes a list of one or more sensors, such as [camera, infrared]")
        distinct = len({name for member in members for name in member.names}) == sum(member.size for member in members)
        tagged = [(member, "" if distinct else f"_{index}") for index, member in enumerate(members)]
        names = [name + tag for member, tag in tagged for name in member.names]
        NoisyPart.__init__(self, names, [name + tag for member, tag in tagged for name in member.angles], "y")
        self.sensors = nn.ModuleList(members)
        self._starts = (0, *itertools.accumulate(member.size for member in members))

    def _members(self) -> list[tuple[Sensor, slice]]:
        """Each sensor that is not itself combined, and its components."""
        found = []
        for sensor, start in zip(self.sensors, self._starts, strict=False):
            assert isinstance(sensor, Sensor)
            found += [(member, slice(start + own.start, start + own.stop)) for member, own in members_of(sensor)]
        return found

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        return join_batch_first([sensor(state, control) for sensor, _ in self._members()], -1)

    def covariance(self, control: Tensor | None) -> Tensor:
        rows = [
            torch.nn.functional.pad(sensor.covariance(control), (own.start, self.size - own.stop))
            for sensor, own in self._members()
        ]
        return join_batch_first(rows, -2)

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        return join_batch_first([sensor._draw(state, control, generator) for sensor, _ in self._members()], -1)

    def _check_state(self, size: int) -> None:
        for sensor, _ in self._members():
            sensor._check_state(size)


def members_of(sensor: Sensor) -> list[tuple[Sensor, slice]]:
    """The single sensors that make up ``sensor``, each with its components of the measurement."""
    return sensor._members() if isinstance(sensor, CombinedSensor) else [(sensor, slice(0, sensor.size))]
