"""What filters and learning ask of dynamics and sensors, beyond their public methods.

The library's classes answer by private methods, which their subclasses override. These are functions, so that they
take no name away from a user's subclass. To run a part, see `next_state` and `linearized_step` in dynamics/base.py, and
`measure` and `linearized_measurement` in sensors/gaussian.py. Tensors are batch first.
"""

import torch
from torch import Tensor

from hybridfilt.models.dynamics.base import Dynamics, LinearDynamics
from hybridfilt.models.functions import Function
from hybridfilt.models.sensors.gaussian import Limit, Sensor

# Dynamics and sensors alike.


def angle_mask_of(part: Dynamics | Sensor) -> Tensor | None:
    """Which components of the full state or of the measurement are angles, for `wrap`; None if none is."""
    return part._angle_flags


def uses_matrices(part: Dynamics | Sensor) -> bool:
    """Whether ``part`` is just what its matrices say, with no method of a user's that changes it."""
    return part._uses_matrices()


def noise_reads_state(part: Dynamics | Sensor) -> bool:
    """Whether the noise depends on the state, so that it must come from ``covariance_at``."""
    return part._noise_reads_state()


# Dynamics.


def rests_at_zero_dt(dynamics: Dynamics) -> bool:
    """Whether the formulas themselves leave the state alone, and add no noise, when ``dt`` is 0."""
    return dynamics._rests_at_zero_dt()


def quaternion_start(dynamics: Dynamics) -> int | None:
    """The first component of the state's quaternion, if it has one."""
    return dynamics._quaternion_start()


def noise_before_gain(dynamics: LinearDynamics, dt: Tensor, control: Tensor | None, state: Tensor) -> Tensor:
    """The covariance ``(..., noises, noises)`` of ``w``, before the ``noise_gain`` carries it into the state."""
    return dynamics._noise_matrix(dt, control, state)


# Sensors.


def is_linear_class(sensor: Sensor) -> bool:
    """Whether the sensor's class, or one that it derives from, is linear. A user's override may have changed that."""
    return sensor._is_linear_class()


def matrix_and_offset(sensor: Sensor, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """A linear sensor's ``H`` ``(..., m, k)`` for the first ``k`` components, and its offset ``(..., m)`` or None."""
    return sensor._matrix_and_offset(control)


def gates_of(sensor: Sensor) -> tuple[Limit, ...]:
    """The gate of each `Gated` sensor within ``sensor``."""
    return sensor._nis_gates()


def located(sensor: Sensor, measurement: Tensor, state: Tensor, control: Tensor | None) -> Tensor:
    """`Sensor.locate`, also for a sensor whose station is in the ``control``."""
    return sensor._located(measurement, state, control)


def draw_measurement(
    sensor: Sensor, state: Tensor, control: Tensor | None, generator: torch.Generator | None
) -> Tensor:
    """A simulated measurement ``(..., m)`` of each state ``(..., n)``."""
    return sensor._draw(state, control, generator)


def check_state_size(sensor: Sensor, size: int) -> None:
    """Raise an error if ``sensor`` cannot measure a state of ``size`` components."""
    sensor._check_state(size)


def replace_noise(sensor: Sensor, noise: Function) -> None:
    """Put a function of the control in place of the sensor's ``noise``."""
    sensor._replace_noise(noise)
