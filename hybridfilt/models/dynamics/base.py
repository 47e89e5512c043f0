"""How a state moves over one step: the base class, linear dynamics, and the user's own function."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core.angles import angle_mask
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.overrides import is_newer, is_users
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.quaternions import normalized
from hybridfilt.core.settings import MATRIX, POSITIVE, VECTOR, Values, as_tensor, check_count
from hybridfilt.models.controls import ANY_WIDTH, check_width
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of, value_and_jacobian
from hybridfilt.models.noisy import Names, NoisyPart
from hybridfilt.models.steps import stand_in


class Dynamics(NoisyPart):
    """``x' = f(x, dt, control) + w`` with ``w ~ N(0, Q)``.

    A subclass writes `advance`, in which ``state`` is ``(..., n)``, ``dt`` is ``(..., 1)`` and ``control`` is
    ``(..., inputs)`` or None. Their leading axes broadcast. A step of ``dt = 0`` leaves the state as it is and adds no
    noise, whatever `advance` and `covariance` return for it.

    Args:
        names: the state's components, or their number.
        noise: ``Q`` as a variance, variances or a matrix, or a function of ``dt``, ``control`` and ``state`` that
            returns it. A subclass that writes its own `covariance` or `covariance_at` leaves it out.
        angles: the components that are angles, in radians.
        lags: how many states the next one depends on. The full state stacks them, newest first.
        quaternion: four components in a row, ``w, x, y, z``, that are a unit quaternion. The dynamics and the sensor
            get it at unit length, and filters report it so.
    """

    _fixed = (*NoisyPart._fixed, "lags", "state_size")
    recorded_dt: float | None = None  # the usual step of the data that the dynamics were learned on, if known

    def __init__(
        self,
        names: Names,
        noise: Values = None,
        angles: Sequence[str] = (),
        lags: int = 1,
        *,
        quaternion: Sequence[str] = (),
    ) -> None:
        super().__init__(names, angles, "x")
        self._quaternion_names = tuple(quaternion)  # private: a user's subclass may well have its own `quaternion`
        fours = [self.names[first : first + 4] for first in range(self.size - 3)]
        if quaternion and self._quaternion_names not in fours:
            raise InputError(
                f"quaternion must name four components in a row of {', '.join(self.names)}; got {quaternion}"
            )
        self.lags = check_count(lags, "lags")
        self.state_size = self.size * self.lags
        self._angle_flags = angle_mask([name in self.angles for name in self.names] * self.lags)
        writes_noise = type(self).covariance is not Dynamics.covariance or is_users(self, "covariance_at")
        if noise is not None or not writes_noise:
            self._declare_noise(noise, self.size)

    @without_autocast
    def forward(self, state: Tensor, dt: float | Tensor | None = None, control: Tensor | None = None) -> Tensor:
        """The expected next state.

        Args:
            state: ``(..., state_size)``.
            dt: a number, ``(...)`` or ``(..., 1)``. If left out it is 1, with a warning if ``recorded_dt`` is another
                step.
            control: ``(..., inputs)``.

        Returns:
            ``(..., state_size)``.
        """
        dt = self._given_or_one(dt)
        if not state.is_floating_point():  # or dt would be rounded to a whole number
            state = state.to(reference_tensor(self).dtype)
        if state.shape[-1] != self.state_size:
            cure = "; state_from makes it from recent rows" if self.lags > 1 else ""
            raise InputError(f"the state must have {self.state_size} components; got shape {tuple(state.shape)}{cure}")
        if control is not None:
            control = torch.atleast_1d(as_tensor(control, "control", state))
            if not is_newer(self, "forward", "advance") and not torch.compiler.is_compiling():
                check_width(self, control.shape[-1])
        lengths = as_tensor(dt, "dt", state)
        is_column = lengths.ndim == state.ndim > 1 and lengths.shape[-1] == 1
        lengths = lengths if is_column else lengths.unsqueeze(-1)
        if self._rests_at_zero_dt() or (isinstance(dt, (int, float)) and dt != 0):
            return self._advanced(state, lengths, control)
        still, lengths = stand_in(lengths)
        return torch.where(still, state, self._advanced(state, lengths, control))

    def state_from(self, rows: Values, dt: float | None = None) -> Tensor:
        """The full state after some recent rows. Lags that the rows do not reach repeat the oldest state.

        Args:
            rows: ``(..., time, size)``, oldest first. Filtered states serve best. If the state is positions and
                velocities, positions alone will do: each velocity is then the difference from the row before, over
                ``dt``.
            dt: the time between rows of positions; ``recorded_dt`` by default.

        Returns:
            ``(..., state_size)``.
        """
        rows, axes = as_tensor(rows, "rows", reference_tensor(self)), self.size // 2
        is_motion = self.names == tuple(prefix + axis for prefix in ("", "v") for axis in "xyz"[:axes])
        if is_motion and rows.ndim > 1 and rows.shape[-1] == axes and rows.shape[-2] > 1:
            step = self.recorded_dt if dt is None else dt
            if step is None or not step > 0:
                raise InputError("rows of positions need dt, the time between them, above 0")
            rows = torch.cat([rows[..., 1:, :], rows.diff(dim=-2) / step], -1)
        elif rows.ndim < 2 or rows.shape[-1] != self.size or not rows.shape[-2]:
            positions = f", or at least two rows of {axes} coordinates" if is_motion else ""
            raise InputError(f"rows must be (..., time, {self.size}){positions}; got shape {tuple(rows.shape)}")
        elif dt is not None:
            raise InputError("dt is for rows of positions; with whole states, leave it out")
        newest_first = (rows.shape[-2] - 1 - torch.arange(self.lags, device=rows.device)).clamp_min(0)
        return rows[..., newest_first, :].flatten(-2)

    def _given_or_one(self, dt: float | Tensor | None) -> float | Tensor:
        if dt is None and self.recorded_dt not in (None, 1.0):
            warnings.warn(
                f"these dynamics were learned on steps of {self.recorded_dt:g}, but without dt a step is 1; "
                f"pass dt={self.recorded_dt:g}",
                FilterWarning,
                stacklevel=6,
            )
        return 1.0 if dt is None else dt

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """``f`` ``(..., n)``, for ``state`` ``(..., n)``, ``dt`` ``(..., 1)`` and ``control`` ``(..., inputs)``."""
        raise NotImplementedError

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        """``Q`` ``(..., size, size)`` of the newest state, for ``dt`` and ``control`` as in `advance`."""
        return self._noise_matrix(dt, control)

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """`covariance` for a step of ``dt`` and ``control`` from ``state``. Write this if it depends on the state."""
        if "state" in self._noise_keywords and not is_users(self, "covariance"):
            return self._discretized(self._noise_matrix(dt, control, state[..., : self.size]), dt)
        return self.covariance(dt, control)

    def linearize(self, state: Tensor, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        """``f`` and its Jacobian ``(..., n, n)``, for ``state``, ``dt`` and ``control`` as in `advance`.

        They come from autograd, unless a subclass writes this.
        """
        return value_and_jacobian(lambda point: next_state(self, point, dt, control), state, self.state_size)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        """``Q``, from the matrix that the argument ``noise`` stands for."""
        return noise

    def _advanced(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        first, given = self._quaternion_start(), state.clone() if is_users(self, "advance") else state
        return normalized(self.advance(normalized(given, first), dt, control), first)

    def _is_overridden(self) -> bool:
        return is_users(self, "advance") or is_users(self, "forward") or is_users(self, "linearize")

    def _uses_matrices(self) -> bool:
        """Whether ``f`` is just what `AffineDynamics.matrices` says."""
        return False

    def _rests_at_zero_dt(self) -> bool:
        """Whether the formulas themselves leave the state alone when ``dt`` is 0."""
        return False

    def _quaternion_start(self) -> int | None:
        """Where the quaternion of these dynamics, or of those that they hold, lies in the state."""
        if self._quaternion_names:
            return self.names.index(self._quaternion_names[0])
        for part in self._modules.values():
            if isinstance(part, Dynamics) and (first := part._quaternion_start()) is not None:
                return self.names.index(part.names[first]) if part.names[first] in self.names else None
        return None


def next_state(dynamics: Dynamics, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
    """``f`` as the library calls it: by whichever of `forward` and `advance` a subclass has written last."""
    if is_newer(dynamics, "forward", "advance"):
        return dynamics(state.clone(), dt.squeeze(-1), control)
    return dynamics._advanced(state, dt, control)


def linearized_step(dynamics: Dynamics, state: Tensor, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
    """``f`` and its Jacobian: `Dynamics.linearize`, unless that was written for another ``f`` than the class has."""
    outdated = is_newer(dynamics, "advance", "linearize") or is_newer(dynamics, "forward", "linearize")
    if outdated or (dynamics._quaternion_start() is not None and not is_users(dynamics, "linearize")):
        return Dynamics.linearize(dynamics, state, dt, control)
    return dynamics.linearize(state.clone() if is_users(dynamics, "linearize") else state, dt, control)


class AffineDynamics(Dynamics):
    """Dynamics of the form ``x' = F x + b``. A subclass writes `matrices`."""

    def matrices(self, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """``F`` ``(..., n, n)``, and ``b`` ``(..., n)`` or None, for ``dt`` and ``control`` as in `advance`."""
        raise NotImplementedError

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        matrix, offset = self.matrices(dt, control)
        moved = apply_matrix(matrix, state)
        return moved if offset is None else moved + offset

    def _uses_matrices(self) -> bool:
        return not self._is_overridden() and not self._quaternion_names

    def _control_width(self) -> int:
        matrix = getattr(self, "control_matrix", None)
        return 0 if matrix is None else matrix.shape[-1]


def apply_matrix(matrix: Tensor, vector: Tensor) -> Tensor:
    """``(..., n, m)`` times ``(..., m)``."""
    if all(size == 1 for size in matrix.shape[:-2]) and matrix.ndim <= vector.ndim + 1:
        return vector @ matrix.reshape(matrix.shape[-2:]).mT
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def control_effect(control_matrix: Tensor, control: Tensor | None) -> Tensor:
    inputs = control_matrix.shape[-1]
    if control is None or control.shape[-1] < inputs:
        got = "none was given" if control is None else f"it has {control.shape[-1]}"
        raise InputError(f"the model's control_matrix needs a control with {inputs} components; {got}")
    return apply_matrix(control_matrix, control[..., :inputs])


class LinearDynamics(AffineDynamics):
    """``x' = F x + B control + offset + G w`` with ``w ~ N(0, noise)``, for a step of any length above 0.

    Args:
        matrix: ``F`` ``(n, n)``, or a function of ``dt`` and ``control`` that returns it (then give ``names`` too).
        noise: the covariance of ``w``, as for `Dynamics`.
        control_matrix: ``B`` ``(n, inputs)``.
        offset: ``(n,)``, a constant added at each step.
        noise_gain: ``G`` ``(n, noises)``; the identity by default.
        names: the state's components, or their number.
        angles: the components that are angles, in radians.

    Examples:
        >>> hf.LinearDynamics([[1.0, 1.0], [0.0, 1.0]], noise=0.1)(torch.tensor([0.0, 2.0], dtype=torch.float64))
        tensor([2., 2.], dtype=torch.float64)
    """

    matrix: Values
    control_matrix: Tensor | None
    offset: Tensor | None
    noise_gain: Tensor | None

    def __init__(
        self,
        matrix: Values,
        noise: Values,
        *,
        control_matrix: Values = None,
        offset: Values = None,
        noise_gain: Values = None,
        names: Names | None = None,
        angles: Sequence[str] = (),
    ) -> None:
        if names is None:
            if callable(matrix):
                raise InputError("a matrix given as a function needs names: the components, or their number")
            names = torch.atleast_1d(as_tensor(matrix, "LinearDynamics's matrix")).shape[-1]
        super().__init__(names, None, angles)
        if callable(matrix):
            self.matrix, self._keywords = adopt(matrix), keywords_of(matrix, 0)
        else:
            self._declare("matrix", matrix, MATRIX, (self.size, self.size))
        self._declare("control_matrix", control_matrix, MATRIX, (self.size, None))
        self._declare("offset", offset, VECTOR, (self.size,))
        self._declare("noise_gain", noise_gain, MATRIX, (self.size, None))
        self._declare_noise(noise, self.size if self.noise_gain is None else self.noise_gain.shape[-1])

    def matrices(self, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        matrix, offset = self.matrix, self.offset
        if not isinstance(matrix, Tensor):
            matrix = call(matrix, self._keywords, dt=dt, control=control)
            if matrix.shape[-2:] != (self.size, self.size):
                raise InputError(
                    f"the matrix function must return (..., {self.size}, {self.size}); got {tuple(matrix.shape)}"
                )
        if self.control_matrix is not None:
            pushed = control_effect(self.control_matrix, control)
            offset = pushed if offset is None else offset + pushed
        return matrix, offset

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._discretized(self._noise_matrix(dt, control), dt)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        return noise if self.noise_gain is None else self.noise_gain @ noise @ self.noise_gain.mT


class FunctionDynamics(Dynamics):
    """``x' = function(x) + w``, for any function or module.

    Args:
        function: maps ``(..., n)`` to ``(..., n)``. It also gets ``dt`` ``(..., 1)`` and ``control`` ``(..., inputs)``
            if it has arguments of those names.
        noise: the covariance of ``w``, as for `Dynamics`.
        names: the state's components, or their number.
        angles: the components that are angles, in radians.
        lags: above 1, the function gets that many last states as ``(..., lags, n)``, newest first. Filters then keep
            them all in their state.
        quaternion: as for `Dynamics`.
    """

    _fixed = (*Dynamics._fixed, "quaternion")

    def __init__(
        self,
        function: Function,
        names: Names,
        noise: Values,
        *,
        angles: Sequence[str] = (),
        lags: int = 1,
        quaternion: Sequence[str] = (),
    ) -> None:
        super().__init__(names, noise, angles, lags, quaternion=quaternion)
        self.function, self._keywords = adopt(function), keywords_of(function, 1)
        self.quaternion = self._quaternion_names

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        given = state if self.lags == 1 else state.unflatten(-1, (self.lags, self.size))
        newest = call(self.function, self._keywords, given, dt=dt, control=control)
        return push(check_output(newest, state.shape[:-1], self.size, "the dynamics function"), state)


class Adjusted(Dynamics):
    """``dynamics`` with its noise times ``noise``. If ``inputs`` is given, it gets only that much of the control."""

    def __init__(self, dynamics: Dynamics, noise: Values = 1.0, inputs: int | None = None) -> None:
        super().__init__(dynamics.names, None, dynamics.angles, dynamics.lags)
        self.dynamics, self.inputs = dynamics, inputs
        self._declare("noise", noise, POSITIVE)

    def _own(self, control: Tensor | None) -> Tensor | None:
        return control if control is None or self.inputs is None else control[..., : self.inputs]

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return next_state(self.dynamics, state, dt, self._own(control))

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self.noise[..., None, None] * self.dynamics.covariance(dt, self._own(control))

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return self.noise[..., None, None] * self.dynamics.covariance_at(state, dt, self._own(control))

    def _rests_at_zero_dt(self) -> bool:
        return self.dynamics._rests_at_zero_dt()

    def _control_width(self) -> int:
        return 0 if self.inputs is None else ANY_WIDTH


class Augmented(Dynamics):
    """The base of dynamics that add something to a ``physics`` and keep its noise."""

    physics: Dynamics

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self.physics.covariance(dt, control)

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        if is_users(self, "covariance"):
            return self.covariance(dt, control)
        return self.physics.covariance_at(state[..., : self.physics.state_size], dt, control)


class Continuous(Dynamics):
    """The base of the library's motions in continuous time."""

    _fixed = (*Dynamics._fixed, "dimensions")

    def _rests_at_zero_dt(self) -> bool:
        own_noise = is_users(self, "covariance") or is_users(self, "covariance_at") or self._noise_keywords
        return not (own_noise or self._is_overridden())


def push(newest: Tensor, state: Tensor) -> Tensor:
    """Put ``newest`` in front of a stack of lags, and drop the oldest."""
    if newest.shape[-1] == state.shape[-1]:
        return newest
    return torch.cat([newest, state[..., : -newest.shape[-1]].expand(*newest.shape[:-1], -1)], -1)
