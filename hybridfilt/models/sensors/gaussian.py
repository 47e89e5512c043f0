"""What is measured of a state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import draw_noise
from hybridfilt.core.layout import stack_components
from hybridfilt.core.overrides import is_newer, is_users
from hybridfilt.core.settings import MATRIX, POSITIVE, VECTOR, Setting, Values, as_tensor
from hybridfilt.models.dynamics.base import apply_matrix
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of, value_and_jacobian
from hybridfilt.models.noisy import Names, NoisyPart


class Limit(NamedTuple):
    """A gate on the components from ``start`` to ``stop``: the largest NIS that passes, by how many are measured."""

    start: int
    stop: int
    thresholds: Tensor


class Sensor(NoisyPart):
    """``y = h(x, control) + v`` with ``v ~ N(0, R)``. A subclass writes `forward`.

    Args:
        names: the measurement's components, or their number.
        noise: ``R`` as a variance, variances or a matrix, or a function of ``control`` and ``state`` that returns it.
        angles: the components that are angles, in radians.
    """

    relinearize = False  # whether Gaussian filters are to use `locate`

    def __init__(self, names: Names, noise: Values, angles: Sequence[str] = ()) -> None:
        super().__init__(names, angles, "y")
        if noise is not None or not (is_users(self, "covariance") or is_users(self, "covariance_at")):
            self._declare_noise(noise, self.size, ("control", "state"))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        """``h`` ``(..., m)``, for ``state`` ``(..., n)`` and ``control`` ``(..., inputs)`` or None."""
        raise NotImplementedError

    def covariance(self, control: Tensor | None) -> Tensor:
        """``R`` ``(..., m, m)``, for ``control`` ``(..., inputs)`` or None."""
        return self._noise_matrix(None, control)

    def covariance_at(self, state: Tensor, control: Tensor | None) -> Tensor:
        """`covariance` under ``control`` for a measurement of ``state``. Write this if it depends on the state."""
        if "state" in self._noise_keywords and not is_users(self, "covariance"):
            return self._noise_matrix(None, control, state)
        return self.covariance(control)

    def linearize(self, state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        """``h`` and its Jacobian ``(..., m, n)``, for ``state`` and ``control`` as in `forward`.

        They come from autograd, unless a subclass writes this.
        """
        return value_and_jacobian(lambda point: measure(self, point, control), state, self.size)

    def _is_linear_class(self) -> bool:
        """Whether this class, or one that it derives from, is linear."""
        return False

    def _uses_matrices(self) -> bool:
        """Whether ``h`` is just what `_matrix_and_offset` says."""
        return self._is_linear_class() and not (is_users(self, "forward") or is_users(self, "linearize"))

    def _matrix_and_offset(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """``H`` ``(..., m, k)`` for the first ``k`` components of the state, and the offset ``(..., m)`` or None."""
        raise NotImplementedError

    def _nis_gates(self) -> tuple[Limit, ...]:
        return ()

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        """A simulated measurement ``(..., m)`` of each state."""
        noise = draw_noise(self.covariance_at(state, control), tuple(state.shape[:-1]), generator)
        return measure(self, state, control) + noise

    def locate(self, measurement: Tensor, state: Tensor) -> Tensor:
        """``state`` ``(..., n)``, moved to where it gives exactly ``measurement`` ``(..., m)``.

        Only a sensor that sets ``relinearize`` needs this.
        """
        raise NotImplementedError

    def _located(self, measurement: Tensor, state: Tensor, control: Tensor | None) -> Tensor:
        return self.locate(measurement, state)

    def _replace_noise(self, noise: Function) -> None:
        self._forget("noise")
        self._declare_noise(noise, self.size, ("control",))

    def _check_state(self, size: int) -> None:
        """Raise an error if a state of ``size`` components cannot be measured."""


def measure(sensor: Sensor, state: Tensor, control: Tensor | None) -> Tensor:
    """``h`` as the library calls it. A user's `forward` gets a copy of the state, which it may change in place."""
    return sensor(state.clone() if is_users(sensor, "forward") else state, control)


def linearized_measurement(sensor: Sensor, state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
    """``h`` and its Jacobian: `Sensor.linearize`, unless that was written for another ``h`` than the class has."""
    if is_newer(sensor, "forward", "linearize"):
        return Sensor.linearize(sensor, state, control)
    return sensor.linearize(state.clone() if is_users(sensor, "linearize") else state, control)


class LinearSensor(Sensor):
    """``y = H x + offset + v``. For a matrix or a noise by row, give a filter ``sensor_matrix`` or ``sensor_noise``.

    Args:
        matrix: ``H`` ``(m, n)``, or a function of ``control`` that returns ``(..., m, n)`` (then give ``names`` too).
        noise: the covariance of ``v``, as for `Sensor`.
        offset: ``(m,)``, a constant bias.
        names: the measurement's components, or their number.
        angles: the components that are angles, in radians.
    """

    matrix: Values
    offset: Tensor | None

    def __init__(
        self,
        matrix: Values,
        noise: Values,
        *,
        offset: Values = None,
        names: Names | None = None,
        angles: Sequence[str] = (),
    ) -> None:
        if callable(matrix) and names is None:
            raise InputError("a matrix given as a function needs names: the measured components, or their number")
        names = names or torch.atleast_2d(as_tensor(matrix, "LinearSensor's matrix")).shape[-2]
        super().__init__(names, noise, angles)
        self._declare_matrix(matrix)
        self._declare("offset", offset, VECTOR, (self.size,))

    def _declare_matrix(self, matrix: Values) -> None:
        if callable(matrix):
            self.matrix, self._keywords = adopt(matrix), keywords_of(matrix, 0, ("control",))
        else:
            self._declare("matrix", matrix, MATRIX, (self.size, None))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        matrix, offset = self._matrix_and_offset(control)
        _check_columns(matrix, state.shape[-1])
        return apply_matrix(matrix, state) if offset is None else apply_matrix(matrix, state) + offset

    def _is_linear_class(self) -> bool:
        return True

    def _matrix_and_offset(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        matrix = self.matrix
        if not isinstance(matrix, Tensor):
            matrix = call(matrix, self._keywords, control=control)
            if matrix.ndim < 2 or matrix.shape[-2] != self.size:
                raise InputError(f"the matrix function must return (..., {self.size}, n); got {tuple(matrix.shape)}")
        return matrix, self.offset

    def _check_state(self, size: int) -> None:
        if isinstance(self.matrix, Tensor):
            _check_columns(self.matrix, size)


def _check_columns(matrix: Tensor, size: int) -> None:
    if matrix.shape[-1] != size:
        raise InputError(f"the sensor's matrix has {matrix.shape[-1]} columns, but the state has {size} components")


class PositionSensor(LinearSensor):
    """Measures the first components of the state, which in the motion models are the position.

    Args:
        dimensions: how many: 1, 2 or 3. They are named ``x``, ``y`` and ``z``.
        noise: one variance, ``(dimensions,)`` variances, or any other form that `Sensor` takes.
    """

    _fixed = (*Sensor._fixed, "dimensions")

    def __init__(self, dimensions: int, noise: Values) -> None:
        names = motion_names(dimensions, ("",))
        super().__init__(torch.eye(dimensions, dtype=torch.float64), noise, names=names)
        self.dimensions = dimensions

    def _declare_matrix(self, matrix: Values) -> None:
        self._constant("matrix", matrix)

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        return state[..., : self.dimensions]

    def _check_state(self, size: int) -> None:
        _check_position(self.dimensions, size)


def _check_position(dimensions: int, size: int) -> None:
    if size < dimensions:
        raise InputError(f"the sensor reads {dimensions} coordinates, but the state has only {size} components")


class RangeSensor(Sensor):
    """Measures the distance from the origin to the state's position. `FromStation` moves the origin.

    Args:
        dimensions: how many leading components of the state are the position: 1, 2 or 3.
        noise: the variance of the distance, in any form that `Sensor` takes.
    """

    def __init__(self, dimensions: int, noise: Values) -> None:
        super().__init__(["range"], noise)
        self.dimensions = len(motion_names(dimensions, ("",)))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        squared = state[..., : self.dimensions].square().sum(-1, keepdim=True)
        return squared.clamp_min(torch.finfo(state.dtype).tiny ** 0.5).sqrt()  # at the origin there is no gradient

    def _check_state(self, size: int) -> None:
        _check_position(self.dimensions, size)


class _BearingSensor(Sensor):
    """A function of the distance from ``location`` to the state's first two components, and the bearing."""

    location: Tensor

    def __init__(self, first: str, noise: Values, location: Values, relinearize: bool) -> None:
        super().__init__([first, "bearing"], noise, ["bearing"])
        self.relinearize = relinearize
        self._declare("location", location, VECTOR, (2,))

    def _of_squared_range(self, squared: Tensor) -> Tensor:
        raise NotImplementedError

    def _range_of(self, first: Tensor) -> Tensor:
        raise NotImplementedError

    def locate(self, measurement: Tensor, state: Tensor) -> Tensor:
        first, bearing = measurement.unbind(-1)
        position = self.location + self._range_of(first).unsqueeze(-1) * stack_components(
            [bearing.cos(), bearing.sin()]
        )
        return torch.cat([position.expand(*state.shape[:-1], 2), state[..., 2:]], -1)

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        x, y = state[..., 0] - self.location[..., 0], state[..., 1] - self.location[..., 1]
        tiny = torch.finfo(x.dtype).tiny ** 0.25
        x = torch.where(x.abs() + y.abs() < tiny, tiny, x)  # at the sensor itself, neither has a gradient
        return stack_components([self._of_squared_range(torch.addcmul(x * x, y, y)), torch.atan2(y, x)])

    def _check_state(self, size: int) -> None:
        _check_position(2, size)


class RangeBearingSensor(_BearingSensor):
    """Measures the distance to the state's first two components, and their bearing.

    The bearing is in radians, anticlockwise from the x axis.

    Args:
        noise: the variances ``(2,)`` of the range and the bearing, or any other form that `Sensor` takes.
        location: ``(2,)``, where the sensor stands.
        relinearize: whether an update that ends far from its own measurement is done again, linearised at the measured
            position. Without that, a target that passes close by can make a Gaussian filter lose it for good.

    Examples:
        >>> hf.RangeBearingSensor([1.0, 0.01])(torch.tensor([3.0, 4.0], dtype=torch.float64))
        tensor([5.0000, 0.9273], dtype=torch.float64)
    """

    def __init__(self, noise: Values, *, location: Values = (0.0, 0.0), relinearize: bool = False) -> None:
        super().__init__("range", noise, location, relinearize)

    def _range_of(self, first: Tensor) -> Tensor:
        return first.abs()

    def _of_squared_range(self, squared: Tensor) -> Tensor:
        return squared.sqrt()


class SignalBearingSensor(_BearingSensor):
    """Measures the signal strength ``power - 10 path_loss log₁₀(range)`` in decibels, and the bearing in radians.

    Args:
        noise: the variances ``(2,)`` of the signal and the bearing, or any other form that `Sensor` takes.
        location: ``(2,)``, where the sensor stands.
        power: the strength at a range of 1.
        path_loss: the exponent by which the signal falls with the range.
        relinearize: as in `RangeBearingSensor`.
    """

    power: Tensor
    path_loss: Tensor

    def __init__(
        self,
        noise: Values,
        *,
        location: Values = (0.0, 0.0),
        power: Values = 30.0,
        path_loss: Values = 2.2,
        relinearize: bool = False,
    ) -> None:
        super().__init__("signal", noise, location, relinearize)
        self._declare("power", power, Setting(0))
        self._declare("path_loss", path_loss, POSITIVE)

    def _of_squared_range(self, squared: Tensor) -> Tensor:
        return self.power - self.path_loss * (5 / math.log(10)) * squared.log()

    def _range_of(self, first: Tensor) -> Tensor:
        return 10 ** ((self.power - first) / (10 * self.path_loss))


class FunctionSensor(Sensor):
    """``y = function(x) + v``, for any function or module.

    Args:
        function: maps ``(..., n)`` to ``(..., m)``. It also gets ``control`` ``(..., inputs)`` if it has an argument of
            that name.
        names: the measurement's components, or their number.
        noise: the covariance of ``v``, as for `Sensor`.
        angles: the components that are angles, in radians.
    """

    def __init__(self, function: Function, names: Names, noise: Values, *, angles: Sequence[str] = ()) -> None:
        super().__init__(names, noise, angles)
        self.function, self._keywords = adopt(function), keywords_of(function, 1, ("control",))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        measurement = call(self.function, self._keywords, state, control=control)
        return check_output(measurement, state.shape[:-1], self.size, "the sensor function")
