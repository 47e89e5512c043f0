"""Standard motion models. Each is discretised exactly for a step of any length.

A state lists all positions, then all velocities: ``x, y, vx, vy``. ``noise`` is the intensity of the white noise that
drives the highest derivative: one number, one for each axis, or a matrix over the axes.
"""

import math

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import stack_components
from hybridfilt.core.overrides import is_users
from hybridfilt.core.settings import MATRIX, POSITIVE, Values
from hybridfilt.models.dynamics.base import AffineDynamics, Continuous, control_effect


def motion_names(dimensions: int, prefixes: tuple[str, ...] = ("", "v")) -> list[str]:
    if dimensions not in (1, 2, 3):
        raise InputError(f"dimensions must be 1, 2 or 3; got {dimensions!r}")
    return [prefix + axis for prefix in prefixes for axis in "xyz"[:dimensions]]


def over_axes(block: Tensor, axes: Tensor) -> Tensor:
    """The Kronecker product of a matrix over derivatives and a matrix over axes."""
    return (block[..., :, None, :, None] * axes[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def velocity_walk(dt: Tensor, noise: Tensor) -> Tensor:
    """What white acceleration of intensity ``noise`` adds to the covariance of positions and velocities."""
    return over_axes(torch.cat([dt**3 / 3, dt**2 / 2, dt**2 / 2, dt], -1).unflatten(-1, (2, 2)), noise)


class _AxisMotion(AffineDynamics, Continuous):
    """The same linear motion along each axis. A subclass gives the matrices of one axis."""

    control_matrix: Tensor | None
    _axes: Tensor

    def __init__(self, dimensions: int, prefixes: tuple[str, ...], noise: Values, control_matrix: Values) -> None:
        super().__init__(motion_names(dimensions, prefixes))
        self.dimensions = dimensions
        self._declare_noise(noise, dimensions)
        self._declare("control_matrix", control_matrix, MATRIX, (dimensions, None))
        self._constant("_axes", torch.eye(dimensions, dtype=torch.float64))

    def _transition(self, dt: Tensor) -> Tensor:
        raise NotImplementedError

    def _response(self, dt: Tensor) -> Tensor:
        """The effect ``(..., order)`` of a unit input that is held over the step."""
        raise NotImplementedError

    def _spread(self, dt: Tensor) -> Tensor:
        """The covariance that white noise of unit intensity adds over the step."""
        raise NotImplementedError

    def matrices(self, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        offset = None
        if self.control_matrix is not None:
            offset = (
                self._response(dt)[..., None] * control_effect(self.control_matrix, control)[..., None, :]
            ).flatten(-2)
        return over_axes(self._transition(dt), self._axes), offset

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._discretized(self._noise_matrix(dt, control), dt)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        return over_axes(self._spread(dt), noise)

    def _rests_at_zero_dt(self) -> bool:
        return super()._rests_at_zero_dt() and not is_users(self, "matrices")


class _Polynomial(_AxisMotion):
    """A chain of integrators, whose matrices are powers of ``dt`` over whole numbers."""

    _powers: Tensor
    _divisors: Tensor

    def __init__(self, dimensions: int, prefixes: tuple[str, ...], noise: Values, control_matrix: Values) -> None:
        super().__init__(dimensions, prefixes, noise, control_matrix)
        order, factorial = len(prefixes), math.factorial
        up, down = range(order), range(order - 1, -1, -1)
        tables = [
            [[(j - i, factorial(j - i)) if j >= i else (0, math.inf) for j in up] for i in up],
            [[(i + j + 1, (i + j + 1) * factorial(i) * factorial(j)) for j in down] for i in down],
            [[(i + 1, factorial(i + 1)) for i in down]] * order,
        ]
        powers, divisors = torch.tensor(tables, dtype=torch.float64).unbind(-1)
        self._constant("_powers", powers.contiguous())
        self._constant("_divisors", divisors.contiguous())

    def _table(self, index: int, dt: Tensor) -> Tensor:
        return dt.unsqueeze(-1) ** self._powers[index] / self._divisors[index]

    def _transition(self, dt: Tensor) -> Tensor:
        return self._table(0, dt)

    def _spread(self, dt: Tensor) -> Tensor:
        return self._table(1, dt)

    def _response(self, dt: Tensor) -> Tensor:
        return self._table(2, dt)[..., 0, :]


class ConstantVelocity(_Polynomial):
    """Motion with white-noise acceleration, on the positions and then the velocities, such as ``x, y, vx, vy``.

    For each axis, with ``q`` the ``noise``:

        F = [[1, dt], [0, 1]]        Q = q [[dt³/3, dt²/2], [dt²/2, dt]]

    Args:
        dimensions: the number of axes: 1, 2 or 3.
        noise: the intensity of the random acceleration: one number, ``(dimensions,)`` or a matrix over the axes.
        piecewise: whether the random acceleration is held over each step, with variance ``noise / dt``. ``dt³/4`` then
            takes the place of ``dt³/3``, which forecasts smooth and precisely measured motion better.
        control_matrix: ``(dimensions, inputs)``; turns a control into an acceleration.

    Examples:
        >>> hf.ConstantVelocity(1, noise=0.1)(torch.tensor([0.0, 2.0], dtype=torch.float64), dt=0.5)
        tensor([1., 2.], dtype=torch.float64)
    """

    _fixed = (*Continuous._fixed, "piecewise")

    def __init__(
        self, dimensions: int, noise: Values, *, piecewise: bool = False, control_matrix: Values = None
    ) -> None:
        super().__init__(dimensions, ("", "v"), noise, control_matrix)
        self.piecewise = piecewise
        if piecewise:
            self._divisors[1, 0, 0] = 4

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        if self.control_matrix is not None or is_users(self, "matrices"):
            return super().advance(state, dt, control)
        position, velocity = state.split(self.dimensions, -1)
        position = torch.addcmul(position, dt, velocity)
        return torch.cat([position, velocity.expand_as(position)], -1)


class ConstantAcceleration(_Polynomial):
    """Motion with white-noise jerk, on the positions, velocities and accelerations, such as ``x, y, vx, vy, ax, ay``.

    Args:
        dimensions: the number of axes: 1, 2 or 3.
        noise: the intensity of the random jerk: one number, ``(dimensions,)`` or a matrix over the axes.
        control_matrix: ``(dimensions, inputs)``; turns a control into a jerk.
    """

    def __init__(self, dimensions: int, noise: Values, *, control_matrix: Values = None) -> None:
        super().__init__(dimensions, ("", "v", "a"), noise, control_matrix)


class DampedMotion(_AxisMotion):
    """Motion with an Ornstein-Uhlenbeck velocity, ``dv = -damping v dt + dW``, on the state of `ConstantVelocity`.

    Args:
        dimensions: the number of axes: 1, 2 or 3.
        noise: the intensity of the random acceleration: one number, ``(dimensions,)`` or a matrix over the axes.
        damping: the rate at which the velocity decays; ``1 / damping`` is its correlation time.
        control_matrix: ``(dimensions, inputs)``; turns a control into an acceleration.
    """

    damping: Tensor

    def __init__(self, dimensions: int, noise: Values, damping: Values, *, control_matrix: Values = None) -> None:
        super().__init__(dimensions, ("", "v"), noise, control_matrix)
        self._declare("damping", damping, POSITIVE)

    def _transition(self, dt: Tensor) -> Tensor:
        decay = self.damping.unsqueeze(-1) * dt
        entries = [torch.ones_like(decay), dt * _phi(1, decay), torch.zeros_like(decay), torch.exp(-decay)]
        return torch.cat(entries, -1).unflatten(-1, (2, 2))

    def _response(self, dt: Tensor) -> Tensor:
        decay = self.damping.unsqueeze(-1) * dt
        return torch.cat([dt**2 * _phi(2, decay), dt * _phi(1, decay)], -1)

    def _spread(self, dt: Tensor) -> Tensor:
        decay = self.damping.unsqueeze(-1) * dt
        cross = (dt * _phi(1, decay)) ** 2 / 2
        position = dt**3 * (4 * _phi(3, 2 * decay) - 2 * _phi(3, decay))
        return torch.cat([position, cross, cross, dt * _phi(1, 2 * decay)], -1).unflatten(-1, (2, 2))


def _phi(order: int, z: Tensor) -> Tensor:
    """``Σₖ (-z)ᵏ / (k + order)!``: by its series near 0, where the closed form cancels."""
    near = z < 0.25
    small, large = torch.where(near, z, 0.0), torch.where(near, 1.0, z)
    series = torch.ones_like(z)
    for term in range(order + 10, order, -1):
        series = 1 - small * series / term
    closed = torch.exp(-large)
    for term in range(order):
        closed = (1 / math.factorial(term) - closed) / large
    return torch.where(near, series / math.factorial(order), closed)


class CoordinatedTurn(Continuous):
    """Motion in the plane at a steady speed and turn rate, on ``x, y, vx, vy, turn_rate``.

    The rate is in radians for each unit of time, and a positive one turns anticlockwise.

    Args:
        noise: the intensity of the random acceleration: one number, ``(2,)`` or ``(2, 2)``.
        turn_noise: the intensity of the turn rate's random walk.
    """

    turn_noise: Tensor

    def __init__(self, noise: Values, turn_noise: Values) -> None:
        super().__init__([*motion_names(2), "turn_rate"])
        self._declare_noise(noise, 2)
        self._declare("turn_noise", turn_noise, POSITIVE)

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        x, y, vx, vy, rate = state.unbind(-1)
        dt = dt.squeeze(-1)
        half = rate * (dt / 2)
        sin, cos = half.sin(), half.cos()
        straight = half.abs() < 1e-4
        chord = dt * torch.where(straight, 1 - half * half / 6, sin / half.masked_fill(straight, 1.0))
        vx, vy = cos * vx - sin * vy, sin * vx + cos * vy  # the velocity at mid-step points along the chord
        return stack_components([x + chord * vx, y + chord * vy, cos * vx - sin * vy, sin * vx + cos * vy, rate])

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._discretized(self._noise_matrix(dt, control), dt)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        plane = velocity_walk(dt, noise)
        turn = (self.turn_noise.unsqueeze(-1) * dt).unsqueeze(-1)
        return torch.nn.functional.pad(plane, (0, 1, 0, 1)) + torch.nn.functional.pad(turn, (4, 0, 4, 0))
