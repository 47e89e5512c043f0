"""A state-space model: dynamics, a sensor and a prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian, draw_noise, full_covariance
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.part import Part, named_settings
from hybridfilt.core.settings import COVARIANCE, VECTOR, Values, as_tensor, check_count
from hybridfilt.models.dynamics.base import Dynamics, FunctionDynamics
from hybridfilt.models.functions import Function, adopt
from hybridfilt.models.sensors.gaussian import FunctionSensor, Sensor
from hybridfilt.models.steps import lay_out, validated


class Simulation(NamedTuple):
    """True ``states`` ``(tracks, time, n)`` and their ``measurements`` ``(tracks, time, m)``."""

    states: Tensor
    measurements: Tensor


class Model(Part):
    """Dynamics, a sensor and a prior. The same object simulates, filters, smooths, forecasts and trains.

    Args:
        dynamics: a `Dynamics`, or a plain function or module together with ``process_noise``.
        sensor: a `Sensor`, or a plain function or module together with ``sensor_noise``.
        prior: the belief one step before the first measurement, as a `Gaussian` or ``(mean, covariance)``.
            For dynamics with lags it covers all of them, or one state that all lags then share.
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
        if not isinstance(prior, tuple | list) or len(prior) != 2:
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
            shape = (
                as_tensor(sensor_noise, "sensor_noise").shape
                or adopt(sensor)(self.prior_mean[..., : dynamics.size]).shape
            )
            sensor = FunctionSensor(sensor, (1, *shape)[-1], sensor_noise)
        sensor._check_state(dynamics.size)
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

    def simulate(
        self,
        steps: int,
        tracks: int | None = None,
        *,
        dt: Values = 1.0,
        control: Values = None,
        generator: torch.Generator | None = None,
    ) -> Simulation:
        """Draw states and measurements. Without ``tracks`` there is one track, and no axis for it."""
        count = 1 if tracks is None else check_count(tracks, "tracks")
        check_tracks(self, count)
        inputs = validated(lay_out(dt, control, (count, check_count(steps, "steps")), self.prior_mean))
        dynamics, sensor, prior = self.dynamics, self.sensor, self.prior
        state = prior.mean + draw_noise(prior.covariance, (count,), generator)
        states, measurements = [], []
        for time in range(steps):
            length, given = (None if value is None else batch_first(value, 1) for value in inputs.at(time))
            assert length is not None
            noise = draw_noise(dynamics.covariance(length, given), (count,), generator)
            noise = torch.nn.functional.pad(noise, (0, dynamics.state_size - dynamics.size))
            state = _wrapped(dynamics.advance(state, length, given) + noise, dynamics._angle_mask)
            states.append(state[..., : dynamics.size])
            measurements.append(_wrapped(sensor._draw(states[-1], given, generator), sensor._angle_mask))
        stacked = (torch.stack(values, 1) for values in (states, measurements))
        return Simulation(*(values[0] if tracks is None else values for values in stacked))


def _wrapped(values: Tensor, angles: Tensor | None) -> Tensor:
    return batch_first(wrap(batch_last(values, 1), angles), 1)


def _check_noise_argument(has_own: bool, noise: Values, part: str, keyword: str) -> None:
    if has_own and noise is not None:
        raise InputError(f"{keyword} is for a plain function; this {part} has its own noise")
    if not has_own and noise is None:
        raise InputError(f"a plain function as the {part} needs {keyword}")


def check_tracks(module: Part, tracks: int) -> None:
    """Raise an error if a setting below ``module`` has a value per track for some other number of tracks."""
    for name, value, setting in named_settings(module):
        if value.ndim > setting.rank and len(value) not in (1, tracks):
            raise InputError(f"{name} has values for {len(value)} tracks, but the batch has {tracks}")
