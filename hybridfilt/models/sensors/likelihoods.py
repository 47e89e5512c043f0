"""Sensors whose errors are not Gaussian. `ParticleFilter` takes them, and every Gaussian filter refuses them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import draw_noise
from hybridfilt.core.layout import batch_last
from hybridfilt.core.settings import POSITIVE, Values
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of
from hybridfilt.models.noisy import Names, NoisyPart
from hybridfilt.models.sensors.gaussian import Sensor, measure


class NonGaussianSensor(Sensor):
    """A sensor that is described by its likelihood. A subclass writes `log_likelihood`."""

    def __init__(self, names: Names, angles: Sequence[str] = ()) -> None:
        NoisyPart.__init__(self, names, angles, "y")

    def log_likelihood(self, measurement: Tensor, state: Tensor, control: Tensor | None = None) -> Tensor:
        """``log p(measurement | state)``.

        Args:
            measurement: ``(..., m)``. NaN means missing.
            state: ``(..., n)``.
            control: ``(..., inputs)`` or None.

        Returns:
            ``(...)``.
        """
        raise NotImplementedError

    def covariance(self, control: Tensor | None) -> Tensor:
        raise InputError(f"a {type(self).__name__} has no Gaussian noise, which this filter needs; use ParticleFilter")

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        raise InputError(f"a {type(self).__name__} can weigh measurements but not draw them; simulate another sensor")


class LikelihoodSensor(NonGaussianSensor):
    """A sensor with any likelihood, for a `ParticleFilter`.

    Args:
        function: maps a measurement ``(..., m)`` and a state ``(..., n)`` to the log-likelihood. It also gets
            ``control`` ``(..., inputs)`` if it has an argument of that name. It returns ``(..., m)`` for independent
            components, of which any may then be missing. Or it returns ``(...)`` for the whole measurement; one that is
            partly missing is then left out and marked as failed.
        names: the measurement's components, or their number.
    """

    def __init__(self, function: Function, names: Names) -> None:
        super().__init__(names)
        self.function, self._keywords = adopt(function), keywords_of(function, 2, ("control",))

    def log_likelihood(self, measurement: Tensor, state: Tensor, control: Tensor | None = None) -> Tensor:
        missing = measurement.isnan()
        logs = call(self.function, self._keywords, measurement.masked_fill(missing, 0.0), state, control=control)
        if isinstance(logs, Tensor) and logs.shape == state.shape[:-1]:
            return torch.where(missing.all(-1), 0.0, torch.where(missing.any(-1), math.nan, logs))
        check_output(logs, state.shape[:-1], self.size, "the likelihood function")
        return torch.where(missing, 0.0, logs).sum(-1)


class BinarySensor(NonGaussianSensor):
    """Yes-or-no readings, 1 or 0, for a `ParticleFilter`. Any other reading counts as impossible.

    Args:
        function: maps a state ``(..., n)`` to the probability ``(..., m)`` of each 1. It also gets ``control`` ``(...,
            inputs)`` if it has an argument of that name.
        names: the measurement's components, or their number.
    """

    def __init__(self, function: Function, names: Names = 1) -> None:
        super().__init__(names)
        self.function, self._keywords = adopt(function), keywords_of(function, 1, ("control",))

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        chance = call(self.function, self._keywords, state, control=control)
        return check_output(chance, state.shape[:-1], self.size, "the probability function").to(state.dtype)

    def log_likelihood(self, measurement: Tensor, state: Tensor, control: Tensor | None = None) -> Tensor:
        chance = self(state, control)
        chance = torch.where(measurement == 1, chance, (1 - chance) * (measurement == 0))
        return torch.where(measurement.isnan(), 0.0, chance.log().masked_fill(chance > 1, math.nan)).sum(-1)

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        chance = self(state, control)
        return torch.bernoulli(_beside(chance, generator), generator=generator).to(chance.device)


class StudentSensor(NonGaussianSensor):
    """A sensor with heavy-tailed errors, from Student's t distribution, for a `ParticleFilter`.

    Args:
        sensor: a Gaussian sensor. It gives the expected measurement, and its noise is the scale matrix.
        degrees: of freedom. Few allow for many outliers; 1 is the Cauchy distribution.
    """

    degrees: Tensor

    def __init__(self, sensor: Sensor, degrees: Values = 4.0) -> None:
        if not isinstance(sensor, Sensor) or isinstance(sensor, NonGaussianSensor):
            raise InputError("StudentSensor takes a Gaussian sensor, such as PositionSensor(2, noise)")
        super().__init__(sensor.names, sensor.angles)
        self.sensor = sensor
        self._declare("degrees", degrees, POSITIVE)
        if not self.degrees.is_meta and not self.degrees.all():
            raise InputError("StudentSensor's degrees must be above 0")
        self._follow(sensor)

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        return measure(self.sensor, state, control)

    def log_likelihood(self, measurement: Tensor, state: Tensor, control: Tensor | None = None) -> Tensor:
        residual = batch_last(measurement - self(state, control), 1)
        observed = batch_last(~measurement.isnan(), 1, residual.ndim - 1)
        residual = wrap(torch.where(observed, residual, 0.0), self._angle_flags)
        scale = batch_last(self.sensor.covariance_at(state, control), 2, residual.ndim - 1)
        whitening = linalg.whiten(scale * linalg.outer(observed))
        distance = linalg.matvec(whitening.matrix, residual).square().sum(0)
        half, extra = self.degrees / 2, observed.sum(0).to(distance.dtype) / 2
        normalizer = whitening.log_normalizer() + (half + extra).lgamma() - half.lgamma() - extra * half.log()
        return normalizer - (half + extra) * (distance / self.degrees).log1p()

    def _draw(self, state: Tensor, control: Tensor | None, generator: torch.Generator | None) -> Tensor:
        half = (self.degrees / 2).expand(state.shape[:-1])
        precision = torch._standard_gamma(_beside(half, generator), generator).to(half.device) / half
        noise = draw_noise(self.sensor.covariance_at(state, control), tuple(state.shape[:-1]), generator)
        return self(state, control) + noise * precision.rsqrt().unsqueeze(-1)

    def _check_state(self, size: int) -> None:
        self.sensor._check_state(size)


def _beside(tensor: Tensor, generator: torch.Generator | None) -> Tensor:
    return tensor if generator is None else tensor.to(generator.device)
