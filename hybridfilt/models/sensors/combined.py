"""Several sensors at once."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.overrides import is_users
from hybridfilt.models.noisy import NoisyPart
from hybridfilt.models.sensors.gaussian import Limit, Sensor, linearized_measurement, measure


class CombinedSensor(Sensor):
    """The measurements of several sensors side by side, with independent errors. Each may be missing on its own.

    It is Gaussian if all its members are, and linear if all are. Where names repeat, each component's name gets its
    sensor's number: ``x_0``, ``x_1``.

    Args:
        sensors: the members, in the order of the measurement's components. Any may be `Gated`.
    """

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        members = list(sensors) if isinstance(sensors, (Sequence, nn.ModuleList)) else []
        if not members or not all(isinstance(member, Sensor) for member in members):
            raise InputError("CombinedSensor takes a list of one or more sensors, such as [camera, infrared]")
        if any(member.relinearize for member in members):
            raise InputError("a sensor cannot relinearize within a CombinedSensor; give it relinearize=False")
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
        return join_batch_first([measure(sensor, state, control) for sensor, _ in self._members()], -1)

    def covariance(self, control: Tensor | None) -> Tensor:
        return self._block_diagonal([sensor.covariance(control) for sensor, _ in self._members()])

    def covariance_at(self, state: Tensor, control: Tensor | None) -> Tensor:
        if is_users(self, "covariance"):
            return self.covariance(control)
        return self._block_diagonal([sensor.covariance_at(state, control) for sensor, _ in self._members()])

    def linearize(self, state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        each = [linearized_measurement(sensor, state, control) for sensor, _ in self._members()]
        values, jacobians = zip(*each, strict=True)
        return join_batch_first(values, -1), join_batch_first(jacobians, -2)

    def _block_diagonal(self, blocks: list[Tensor]) -> Tensor:
        places = [(own.start, self.size - own.stop) for _, own in self._members()]
        return join_batch_first([nn.functional.pad(*pair) for pair in zip(blocks, places, strict=True)], -2)

    def _noise_reads_state(self) -> bool:
        return super()._noise_reads_state() or any([sensor._noise_reads_state() for sensor, _ in self._members()])  # noqa: C419

    def _is_linear_class(self) -> bool:
        return all([sensor._is_linear_class() for sensor, _ in self._members()])  # noqa: C419

    def _uses_matrices(self) -> bool:
        return super()._uses_matrices() and all([sensor._uses_matrices() for sensor, _ in self._members()])  # noqa: C419

    def _matrix_and_offset(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        parts = [sensor._matrix_and_offset(control) for sensor, _ in self._members()]
        width = max([matrix.shape[-1] for matrix, _ in parts])
        joined = join_batch_first([nn.functional.pad(matrix, (0, width - matrix.shape[-1])) for matrix, _ in parts], -2)
        if all(offset is None for _, offset in parts):
            return joined, None
        offsets = [matrix.new_zeros(matrix.shape[-2]) if offset is None else offset for matrix, offset in parts]
        return joined, join_batch_first(offsets, -1)

    def _nis_gates(self) -> tuple[Limit, ...]:
        return tuple(
            Limit(own.start + start, own.start + stop, thresholds)
            for sensor, own in self._members()
            for start, stop, thresholds in sensor._nis_gates()
        )

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        if _is_rewritten(self):
            return super()._draw(state, control, generator)
        return join_batch_first([sensor._draw(state, control, generator) for sensor, _ in self._members()], -1)

    def _check_state(self, size: int) -> None:
        for sensor, _ in self._members():
            sensor._check_state(size)


def members_of(sensor: Sensor) -> list[tuple[Sensor, slice]]:
    """The single sensors that make up ``sensor``, each with its components of the measurement."""
    if isinstance(sensor, CombinedSensor) and not _is_rewritten(sensor):
        return sensor._members()
    return [(sensor, slice(0, sensor.size))]


def _is_rewritten(sensor: Sensor) -> bool:
    """Whether a subclass has made a combination more than its members side by side."""
    return is_users(sensor, "forward") or is_users(sensor, "covariance") or is_users(sensor, "covariance_at")
