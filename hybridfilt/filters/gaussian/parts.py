"""The mappings of a model's parts for one step."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last, join
from hybridfilt.core.quaternions import normalized
from hybridfilt.filters.gaussian.mappings import AffineMapping, Mapping, PartMapping, as_matrix
from hybridfilt.models.dynamics.base import AffineDynamics, Dynamics, linearized_step, next_state
from hybridfilt.models.functions import value_and_jacobian
from hybridfilt.models.sensors.gaussian import LinearSensor, Sensor, linearized_measurement, measure
from hybridfilt.models.steps import Steps, public_steps, stand_in
from hybridfilt.models.traits import (
    angle_mask_of,
    gates_of,
    located,
    matrix_and_offset,
    noise_reads_state,
    rests_at_zero_dt,
    uses_matrices,
)


def dynamics_mapping(dynamics: Dynamics, steps: Steps) -> Mapping:
    """Where ``dt`` is 0, this is the identity and has no noise."""
    (dt, control), rank, size = public_steps(steps), steps.batch_rank, dynamics.state_size
    if steps.moves is False:
        eye = linalg.identity(size, dt, rank)
        return AffineMapping(eye, None, torch.zeros_like(eye), angle_mask_of(dynamics))
    still, dt = (None, dt) if steps.moves or rests_at_zero_dt(dynamics) else stand_in(dt)

    def vector(moved: Tensor, resting: Tensor | float) -> Tensor:
        return moved if still is None else torch.where(still, resting, moved)

    def matrix(moved: Tensor, diagonal: float) -> Tensor:
        if still is None:
            return moved
        return torch.where(still.unsqueeze(-1), diagonal * linalg.identity(moved.shape[-1], moved, 0), moved)

    def linearized(state: Tensor) -> tuple[Tensor, Tensor]:
        value, jacobian = linearized_step(dynamics, state, dt, control)
        return vector(value, state), matrix(jacobian, 1.0)

    reads_state, angles = noise_reads_state(dynamics), angle_mask_of(dynamics)
    own = _unknown(size, dt) if reads_state else matrix(dynamics.covariance(dt, control), 0.0)
    noise = linalg.pad(as_matrix(own, rank), size, size)
    mapping: Mapping
    if isinstance(dynamics, AffineDynamics) and uses_matrices(dynamics):
        transition, offset = dynamics.matrices(dt, control)
        offset = None if offset is None else batch_last(vector(offset, 0.0), 1, rank).contiguous()
        mapping = AffineMapping(as_matrix(matrix(transition, 1.0), rank), offset, noise, angles)
    else:
        mapping = PartMapping(
            lambda x: vector(next_state(dynamics, x, dt, control), x), linearized, size, noise, angles
        )
    if reads_state:
        mapping.noise_of = _of_point(lambda x: matrix(dynamics.covariance_at(x, dt, control), 0.0), size, size)
    return mapping


def noise_mapping(dynamics: Dynamics, steps: Steps) -> Mapping:
    """The noise and the angles of the newest state alone, for a filter that runs the dynamics itself."""
    (dt, control), size, angles = public_steps(steps), dynamics.size, angle_mask_of(dynamics)
    dt, reads_state = dt if steps.moves else stand_in(dt)[1], noise_reads_state(dynamics)
    noise = _unknown(size, dt) if reads_state or steps.moves is False else dynamics.covariance(dt, control)
    mapping = Mapping(batch_last(noise, 2, steps.batch_rank), None if angles is None else angles[:size])
    if reads_state:
        mapping.noise_of = _of_point(lambda state: dynamics.covariance_at(state, dt, control), size, size)
    return mapping


def sensor_mapping(
    sensor: Sensor, steps: Steps, inputs: int, state_size: int, quaternion: int | None = None
) -> Mapping:
    """The sensor reads the first ``inputs`` of ``state_size`` components, among which a ``quaternion`` may start."""
    control, rank, angles = public_steps(steps)[1], steps.batch_rank, angle_mask_of(sensor)
    if not steps.measures:
        return Mapping(batch_last(_unknown(sensor.size, steps.dt), 2, rank), angles)
    noise, reads_state = steps.sensor_noise, steps.sensor_noise is None and noise_reads_state(sensor)
    if noise is None:
        noise = as_matrix(_unknown(sensor.size, steps.dt) if reads_state else sensor.covariance(control), rank)
    mapping: Mapping
    if uses_matrices(sensor):
        matrix, offset = _sensor_matrices(sensor, steps, inputs)
        mapping = AffineMapping(linalg.pad(matrix, sensor.size, state_size), offset, noise, angles)
    else:

        def reading(state: Tensor) -> Tensor:
            return measure(sensor, normalized(state, quaternion), control)

        def linearized(state: Tensor) -> tuple[Tensor, Tensor]:
            if quaternion is None:
                return linearized_measurement(sensor, state, control)
            unit, projection = value_and_jacobian(lambda point: normalized(point, quaternion), state, inputs)
            value, jacobian = linearized_measurement(sensor, unit, control)
            return value, jacobian @ projection

        mapping = PartMapping(reading, linearized, inputs, noise, angles)

    def locate(measurement: Tensor, state: Tensor) -> Tensor:
        moved = located(sensor, batch_first(measurement, 1), batch_first(state[:inputs], 1), control)
        return join([batch_last(moved, 1), state[inputs:]], 0)

    mapping.locate, mapping.limits = locate if sensor.relinearize else None, gates_of(sensor)
    if reads_state:
        mapping.noise_of = _of_point(
            lambda x: sensor.covariance_at(normalized(x, quaternion), control), inputs, sensor.size
        )
    return mapping


def _sensor_matrices(sensor: Sensor, steps: Steps, inputs: int) -> tuple[Tensor, Tensor | None]:
    """A linear sensor's matrix and offset, batch last."""
    rank, control = steps.batch_rank, public_steps(steps)[1]
    if steps.sensor_matrix is not None and isinstance(sensor, LinearSensor):
        offset = sensor.offset
    else:
        matrix, offset = matrix_and_offset(sensor, control)
    offset = None if offset is None else batch_last(offset, 1, rank)
    if steps.sensor_matrix is not None:
        return steps.sensor_matrix, offset
    columns, is_function = matrix.shape[-1], isinstance(sensor, LinearSensor) and callable(sensor.matrix)
    if columns > inputs or (is_function and columns < inputs):
        raise InputError(f"the sensor's matrix has {columns} columns, but the state has {inputs} components")
    return as_matrix(matrix, rank), offset


def _unknown(size: int, like: Tensor) -> Tensor:
    """A noise that must not be used."""
    return like.new_full((size, size), torch.nan)


def _of_point(covariance: Callable[[Tensor], Tensor], inputs: int, size: int) -> Callable[[Tensor], Tensor]:
    """A part's ``covariance`` of its first ``inputs`` components, as a batch-last ``(size, size, ...)``."""
    return lambda point: linalg.pad(as_matrix(covariance(batch_first(point[:inputs], 1)), point.ndim - 1), size, size)
