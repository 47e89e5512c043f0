"""What all Gaussian filters share: their belief, and the predict and update steps."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_last
from hybridfilt.filters.base import Filter, Score
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Reading, Series
from hybridfilt.filters.gaussian.adaptation import Adaptation, Innovation
from hybridfilt.filters.gaussian.mappings import Mapping, dynamics_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import Projection, linearized
from hybridfilt.filters.gaussian.relinearization import relinearized
from hybridfilt.filters.gaussian.smoother import Reversal, smooth
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps


class Belief(NamedTuple):
    mean: Tensor
    covariance: Tensor
    memory: Tensor | None = None  # whatever else a filter carries, which mixing and smoothing leave alone
    growth: Tensor | None = None  # likewise: see runaway.py

    def with_moments(self, mean: Tensor, covariance: Tensor) -> "Belief":
        return Belief(mean, covariance, self.memory, self.growth)


class Frame(NamedTuple):
    dynamics: Mapping
    sensor: Mapping
    adapt: Callable[[Innovation, Tensor], Tensor] | None
    steps: Steps


class Weighing(NamedTuple):
    """How far a measurement moves the belief."""

    gain: Tensor
    residual: Tensor
    noise: Tensor
    score: Score


class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian. A subclass says how to push it through a mapping, in `_project`.

    Args:
        model: what to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
    """

    def __init__(self, model: Model, *, adaptation: Adaptation | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"a filter takes a Model(dynamics, sensor, prior); got a {type(model).__name__}")
        if adaptation is not None and not isinstance(adaptation, Adaptation):
            raise InputError(f"adaptation must be a factor such as Huber(); got {adaptation!r}")
        self.model, self.adaptation = model, adaptation
        self.names, self.angles = model.dynamics.names, model.dynamics.angles
        self._measurement_size = model.sensor.size
        self._follow(model)

    def _components(self) -> tuple[Hashable, ...]:
        """A label for each component of the belief. A bank mixes those with equal labels."""
        lags = self.model.dynamics.lags
        return (*self.names, *((name, lag) for lag in range(1, lags) for name in self.names))

    def _angle_mask(self) -> Tensor | None:
        return self.model.dynamics._angle_mask

    def _kind(self) -> Hashable:
        """Filters of equal kind differ only in their frames, so a bank runs them as one."""
        return id(type(self)), self._components(), self.angles, self.model.sensor.angles, self.model.sensor.relinearize

    def _project(self, belief: Any, mapping: Mapping) -> Projection:
        return linearized(mapping, belief.mean, belief.covariance)

    def _initial(self, tracks: int) -> Any:
        mean, covariance = self.model.prior
        return Belief(batch_last(mean, 1, 1).expand(-1, tracks), batch_last(covariance, 2, 1).contiguous())

    def _frame(self, steps: Steps) -> Frame:
        return Frame(self._dynamics(steps), self._sensor(steps), self.adaptation, steps)

    def _dynamics(self, steps: Steps) -> Mapping:
        return dynamics_mapping(self.model.dynamics, steps)

    def _sensor(self, steps: Steps) -> Mapping:
        return sensor_mapping(self.model.sensor, steps, len(self.names), self.model.dynamics.state_size)

    def _predict(self, belief: Any, frame: Frame) -> Any:
        projection = self._project(belief, frame.dynamics)
        return belief.with_moments(
            wrap(projection.mean, frame.dynamics.angles), projection.covariance(frame.dynamics.noise)
        )

    def _update(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Any, Score]:
        return self._condition(belief, *self._see(belief, frame, reading), reading, frame.sensor.noise)

    def _see(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Any, Frame]:
        """The belief's projection through the sensor, and the frame to weigh it in."""
        projection, sensor = self._project(belief, frame.sensor), frame.sensor
        if sensor.locate is None:
            return projection, frame
        return relinearized(projection, belief.mean, sensor, reading), frame._replace(
            sensor=Mapping(sensor.noise, None)
        )

    def _condition(
        self, belief: Any, projection: Projection, frame: Frame, reading: Reading, noise: Tensor
    ) -> tuple[Any, Score]:
        weighing = weigh(projection, frame, reading, noise)
        mean = wrap(belief.mean + linalg.matvec(weighing.gain, weighing.residual), self._angle_mask())
        return belief.with_moments(mean, self._posterior(projection, weighing.gain, weighing.noise)), weighing.score

    def _posterior(self, projection: Projection, gain: Tensor, noise: Tensor) -> Tensor:
        return projection.posterior(gain, noise)

    def _report(self, belief: Any) -> Record:
        size, mean, covariance = len(self.names), belief.mean, belief.covariance
        if len(mean) > size:  # copies, so that a record does not keep the whole belief alive
            mean, covariance = mean[:size].clone(), covariance[:size, :size].clone()
        return {"mean": mean, "covariance": covariance}

    def _outlook(self, belief: Any) -> Any:
        return belief.mean

    def _carry_on(self, outlook: Any, frame: Frame) -> Any:
        return wrap(frame.dynamics(outlook), frame.dynamics.angles)

    def _expected(self, outlook: Any) -> Tensor:
        return outlook[: len(self.names)]

    def _transition(self, belief: Any, frame: Frame) -> tuple[Projection, Tensor]:
        """The whole belief pushed through the dynamics, and the noise that the step adds."""
        return self._project(belief, frame.dynamics), frame.dynamics.noise

    def _reverse(self, belief: Any, frame: Frame) -> Reversal:
        projection, noise = self._transition(belief, frame)
        gain = linalg.whiten(projection.covariance(noise)).divide(projection.cross())
        return Reversal(projection.mean, gain, projection.posterior(gain, noise))

    def _scans(self, series: Series) -> bool:
        """Whether to treat time as a batch."""
        return False

    def _smooth_back(self, last: Any, filtered: Any, series: Series) -> Record:
        return smooth(self, last, filtered, series)

    def _moved(self, belief: Any, shift: Tensor) -> Any:
        return belief._replace(mean=belief.mean + torch.cat([shift] * self.model.dynamics.lags))


def weigh(projection: Projection, frame: Frame, reading: Reading, noise: Tensor) -> Weighing:
    """The Kalman gain and the score of a reading, under the noise as the frame's factor adapts it."""
    residual = wrap(reading.values - projection.mean, frame.sensor.angles)
    innovation = Innovation(residual, projection.covariance(None), noise, frame.sensor.noise, reading.observed)
    whitening, nis = innovation.whitened(noise)
    distance, extras = nis, {}
    if frame.adapt is not None:
        noise = frame.adapt(innovation, nis)
        whitening, distance = innovation.whitened(noise)
        extras["noise_scale"] = innovation.scale(noise)
    log_likelihood = torch.add(whitening.log_normalizer(), distance, alpha=-0.5)
    return Weighing(whitening.divide(projection.cross()), residual, noise, Score(log_likelihood, nis, extras))
