"""A state-space model: dynamics, a sensor and a prior."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian, draw_noise, draw_normal, full_covariance, shape_noise
from hybridfilt.core.inspection import is_transformed
from hybridfilt.core.part import Part
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.quaternions import normalized
from hybridfilt.core.settings import COVARIANCE, VECTOR, Values, as_tensor, check_count
from hybridfilt.core.upkeep import check_settings
from hybridfilt.models.contract import check_contract
from hybridfilt.models.controls import check_width, declared_width
from hybridfilt.models.dynamics.base import Dynamics, FunctionDynamics, next_state
from hybridfilt.models.functions import Function, adopt, call, keywords_of
from hybridfilt.models.sensors.combined import members_of
from hybridfilt.models.sensors.gaussian import FunctionSensor, Sensor, measure
from hybridfilt.models.steps import Steps, lay_out, public_steps, stand_in, validated, warn_if_ambiguous


class Simulation(NamedTuple):
    """What `Model.simulate` draws. One track has no track axis.

    Attributes:
        states: the true states, ``(tracks, time, n)``.
        measurements: ``(tracks, time, m)``.
    """

    states: Tensor
    measurements: Tensor


class Model(Part):
    """Dynamics, a sensor and a prior. The same object simulates, filters, smooths, forecasts and trains.

        x₀ ~ N(prior)
        xₜ = f(xₜ₋₁, dt, control) + w        w ~ N(0, Q)        the state, (n,)
        yₜ = h(xₜ, control) + v              v ~ N(0, R)        the measurement, (m,)

    Args:
        dynamics: a `Dynamics`, or a plain function or module ``f`` together with ``process_noise``.
        sensor: a `Sensor`, or a plain function or module ``h`` together with ``sensor_noise``.
        prior: the belief one step before the first measurement, as a `Gaussian` or ``(mean, covariance)``. For dynamics
            with lags it covers all of them, or one state that all lags then share.
        process_noise: ``Q`` for a plain function: one variance, ``(n,)`` variances or ``(n, n)``.
        sensor_noise: ``R`` for a plain function: one variance, ``(m,)`` variances or ``(m, m)``.

    Examples:
        >>> model = hf.Model(hf.ConstantVelocity(2, 0.1), hf.PositionSensor(2, 1.0), prior=([0, 0, 1, 1], 1.0))
        >>> model.simulate(steps=5, tracks=3).measurements.shape
        torch.Size([3, 5, 2])
    """

    prior_mean: Tensor
    prior_covariance: Tensor

    def __init__(
        self,
        dynamics: Dynamics | Function,
        sensor: Sensor | Function,
        prior: Gaussian | tuple[Values, Values],
        *,
        process_noise: Values = None,
        sensor_noise: Values = None,
    ) -> None:
        super().__init__()
        if not isinstance(prior, (tuple, list)) or len(prior) != 2:
            raise InputError("the prior is a pair: Gaussian(mean, covariance)")
        self._declare("prior_mean", prior[0], VECTOR)
        size = self.prior_mean.shape[-1]
        self._declare("prior_covariance", prior[1], COVARIANCE, (size, size))
        _check_noise_argument(isinstance(dynamics, Dynamics), process_noise, "dynamics", "process_noise")
        _check_noise_argument(isinstance(sensor, Sensor), sensor_noise, "sensor", "sensor_noise")
        if not isinstance(dynamics, Dynamics):
            dynamics = FunctionDynamics(dynamics, size, process_noise)
        if size not in (dynamics.size, dynamics.state_size):
            raise InputError(
                f"the prior has {size} components, but the state has {dynamics.size}: {', '.join(dynamics.names)}"
            )
        if not isinstance(sensor, Sensor):
            measured = _measured_size(sensor, sensor_noise, self.prior_mean[..., : dynamics.size])
            sensor = FunctionSensor(sensor, measured, sensor_noise)
        sensor._check_state(dynamics.size)
        first = dynamics._quaternion_start()
        if (
            first is not None
            and not self.prior_mean.is_meta
            and not self.prior_mean[..., first : first + 4].any(-1).all()
        ):
            raise InputError("the prior's quaternion is zero, which is no orientation; no turn at all is (1, 0, 0, 0)")
        self.dynamics, self.sensor = dynamics, sensor
        self._follow(dynamics)

    @property
    def prior(self) -> Gaussian:
        """The prior over the full state, lags included."""
        size = self.prior_mean.shape[-1]
        mean, covariance = self.prior_mean, full_covariance(self.prior_covariance, size)
        copies = self.dynamics.state_size // size
        return (
            Gaussian(mean, covariance) if copies == 1 else Gaussian(mean.tile(copies), covariance.tile(copies, copies))
        )

    @without_autocast
    def simulate(
        self,
        steps: int,
        tracks: int | None = None,
        *,
        dt: Values = 1.0,
        control: Values = None,
        generator: torch.Generator | None = None,
    ) -> Simulation:
        """Draw true states and their measurements.

        Args:
            steps: how many rows to draw.
            tracks: how many tracks. By default there is one, and no axis for it.
            dt: the length of each step: a number, ``(steps,)``, ``(tracks, 1)`` or ``(tracks, steps)``.
            control: the input during each step: ``(inputs,)``, ``(steps, inputs)`` or ``(tracks, steps, inputs)``.
            generator: the source of the draws; torch's own by default.

        Returns:
            A `Simulation` with the ``states`` ``(tracks, steps, n)`` and the ``measurements`` ``(tracks, steps, m)``.
        """
        count = 1 if tracks is None else check_count(tracks, "tracks")
        check_settings(self, count, not is_transformed())
        inputs = validated(lay_out(dt, control, (count, check_count(steps, "steps")), self.prior_mean))
        if inputs.control is not None:
            check_width(self, len(inputs.control))
            warn_if_ambiguous(control, inputs, steps, declared_width(self))
        if not is_transformed():
            check_contract(self.dynamics, self.sensor, self.prior, inputs, count)
        native.begin()
        state = self.prior.mean + draw_noise(self.prior.covariance, (count,), generator)
        normals = self._draw_ahead(steps, count, generator)
        step = functools.partial(self._simulate_step, generator if normals is None else None)
        record = native.scan("simulation", step, state.T, (inputs, normals), steps)[1]
        batches = (values.expand(-1, -1, count).permute(2, 1, 0).contiguous() for values in record)
        return Simulation(*(values[0] if tracks is None else values for values in batches))

    def _draw_ahead(self, steps: int, tracks: int, generator: torch.Generator | None) -> Tensor | None:
        """The normal draws ``(n + m, time, tracks)`` of all steps, or None if a sensor draws in a way of its own."""
        sensors, like = [sensor for sensor, _ in members_of(self.sensor)], self.prior_mean
        if any(type(sensor)._draw is not Sensor._draw for sensor in sensors):
            return None
        sizes = [self.dynamics.size, *(sensor.size for sensor in sensors)]
        if max(sizes) * tracks < 16 and like.is_cpu and (generator is None or generator.device.type == "cpu"):
            # Torch draws a tensor of under 16 numbers one number at a time, as it does any tensor with gaps in memory.
            # So this one call gives the numbers of the loop below, which takes 10 s for a million steps.
            with_gaps = like.new_empty(steps, sum(sizes), tracks, 2)[..., 0]
            return with_gaps.normal_(generator=generator).contiguous().transpose(0, 1)
        draws = [draw_normal((size, tracks), like, generator) for _ in range(steps) for size in sizes]
        return torch.cat(draws).view(steps, -1, tracks).transpose(0, 1)

    def _simulate_step(
        self, generator: torch.Generator | None, state: Tensor, inputs: tuple[Steps, Tensor | None]
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Batch last: the next state, and its newest part with its measurement."""
        dynamics, sensor, (steps, normals) = self.dynamics, self.sensor, inputs
        dt, control = public_steps(steps)
        still, dt = (None, dt) if steps.moves else stand_in(dt)
        size, tracks = dynamics.size, state.shape[-1]
        normal = draw_normal((size, tracks), state, generator) if normals is None else normals[:size]
        noise = shape_noise(dynamics.covariance_at(state.T, dt, control), normal)
        moved = next_state(dynamics, state.T, dt, control) + torch.nn.functional.pad(noise, (0, len(state) - size))
        moved = moved if still is None else torch.where(still, state.T, moved)
        state = wrap(normalized(moved, dynamics._quaternion_start()).T, dynamics._angle_flags)
        newest = state[:size].T
        if normals is None:
            measurement = sensor._draw(newest, control, generator)
        else:
            error = shape_noise(sensor.covariance_at(newest, control), normals[size:])
            measurement = measure(sensor, newest, control) + error
        return state, (state[:size], wrap(measurement.T, sensor._angle_flags))


def _measured_size(function: Function, noise: Values, state: Tensor) -> int:
    """How many components a plain function measures: as many as its noise has, or else as it returns."""
    if not callable(noise) and (size := torch.atleast_1d(as_tensor(noise, "sensor_noise")).shape[-1]) > 1:
        return size
    function, keywords = adopt(function), keywords_of(function, 1, ("control",))
    try:
        return torch.atleast_1d(call(function, keywords, state, control=state.new_ones(1))).shape[-1]
    except (IndexError, RuntimeError, ValueError) as error:
        if not keywords:
            raise
        if not callable(noise) and as_tensor(noise, "sensor_noise").ndim:
            return 1
        raise InputError(
            "cannot tell how many components the sensor function measures; "
            "give sensor_noise as a list with a variance for each, or use FunctionSensor"
        ) from error


def _check_noise_argument(has_own: bool, noise: Values, part: str, keyword: str) -> None:
    if has_own and noise is not None:
        raise InputError(f"{keyword} is for a plain function; this {part} has its own noise")
    if not has_own and noise is None:
        raise InputError(f"a plain function as the {part} needs {keyword}")


def model_of(module: torch.nn.Module) -> Model:
    """The model of a filter; of a bank, its first member's."""
    for part in module.modules():
        if isinstance(part, Model):
            return part
    raise InputError(f"this {type(module).__name__} holds no Model")


def check_tracks(module: Part, tracks: int) -> None:
    """Raise an error if a setting below ``module`` has a value per track for some other number of tracks."""
    check_settings(module, tracks, values=False)
