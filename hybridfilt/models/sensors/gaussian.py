"""What is measured of a state."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import draw_noise
from hybridfilt.core.layout import stack_components
from hybridfilt.core.settings import MATRIX, POSITIVE, VECTOR, Setting, Values, as_tensor
from hybridfilt.models.dynamics.base import apply_matrix
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of, value_and_jacobian
from hybridfilt.models.noisy import Names, NoisyPart


class Sensor(NoisyPart):
    """``y = h(x, control) + v`` with ``v ~ N(0, R)``. A subclass writes `forward`.

    Args:
        names: the measurement's components, or their number.
        noise: ``R`` as a variance, variances or a matrix, or a function of ``control`` that returns it.
        angles: the components that are angles, in radians.
    """

    relinearize = False  # whether Gaussian filters are to use `locate`

    def __init__(self, names: Names, noise: Values, angles: Sequence[str] = ()) -> None:
        super().__init__(names, angles, "y")
        self._declare_noise(noise, self.size, ("control",))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        """The expected measurement ``(..., m)`` of a state ``(..., n)``."""
        raise NotImplementedError

    def covariance(self, control: Tensor | None) -> Tensor:
        """``R``, as ``(..., m, m)``."""
        return self._noise_matrix(None, control)

    def linearize(self, state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        """``h`` and its Jacobian ``(..., m, n)``; by autograd unless a subclass knows better."""
        return value_and_jacobian(lambda point: self(point, control), state, self.size)

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        """A simulated measurement ``(..., m)`` of each state."""
        return self(state, control) + draw_noise(self.covariance(control), tuple(state.shape[:-1]), generator)

    def locate(self, measurement: Tensor, state: Tensor) -> Tensor:
        """``state``, moved to where it gives exactly ``measurement``. Only a sensor that relinearises needs this."""
        raise NotImplementedError

    def _check_state(self, size: int) -> None:
        """Raise an error if a state of ``size`` components cannot be measured."""


class LinearSensor(Sensor):
    """``y = H x + v``, for a ``matrix`` ``H`` of shape ``(m, n)``."""

    matrix: Tensor

    def __init__(
        self, matrix: Values, noise: Values, *, names: Names | None = None, angles: Sequence[str] = ()
    ) -> None:
        super().__init__(names or (1, 1, *as_tensor(matrix, "LinearSensor's matrix").shape)[-2], noise, angles)
        self._declare_matrix(matrix)

    def _declare_matrix(self, matrix: Values) -> None:
        self._declare("matrix", matrix, MATRIX, (self.size, None))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        return apply_matrix(self.matrix, state)

    def _check_state(self, size: int) -> None:
        if self.matrix.shape[-1] != size:
            raise InputError(
                f"the sensor's matrix has {self.matrix.shape[-1]} columns, but the state has {size} components"
            )


class PositionSensor(LinearSensor):
    """Measures the first ``dimensions`` components of the state, which in the motion models are the position."""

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
    """The distance from the origin to the state's first ``dimensions`` components. `FromStation` moves the origin."""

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
    """The distance from ``location``, and the bearing in radians, anticlockwise from the x axis.

    A target that passes close by can throw a Gaussian filter off for good. With ``relinearize``, an update that ends
    far from its own measurement is done again, linearised at the measured position.
    """

    def __init__(self, noise: Values, *, location: Values = (0.0, 0.0), relinearize: bool = False) -> None:
        super().__init__("range", noise, location, relinearize)

    def _range_of(self, first: Tensor) -> Tensor:
        return first.abs()

    def _of_squared_range(self, squared: Tensor) -> Tensor:
        return squared.sqrt()


class SignalBearingSensor(_BearingSensor):
    """The signal strength ``power - 10 path_loss log₁₀(range)`` in decibels, and the bearing.

    ``relinearize`` is as in `RangeBearingSensor`.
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
    """``y = function(x) + v``, for any function or module that maps ``(..., n)`` to ``(..., m)``.

    The function also gets ``control`` ``(..., inputs)`` if it has an argument of that name.
    """

    def __init__(self, function: Function, names: Names, noise: Values, *, angles: Sequence[str] = ()) -> None:
        super().__init__(names, noise, angles)
        self.function, self._keywords = adopt(function), keywords_of(function, 1, ("control",))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        measurement = call(self.function, self._keywords, state, control=control)
        return check_output(measurement, state.shape[:-1], self.size, "the sensor function")
