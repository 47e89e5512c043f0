"""What all Gaussian filters share: their belief, and the predict and update steps."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian, draw_normal
from hybridfilt.core.layout import batch_last
from hybridfilt.core.overrides import is_users
from hybridfilt.filters.base import Filter, Score, choose
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Reading, Series
from hybridfilt.filters.gaussian.adaptation import Adaptation, Innovation
from hybridfilt.filters.gaussian.gating import gated
from hybridfilt.filters.gaussian.mappings import Mapping
from hybridfilt.filters.gaussian.parts import dynamics_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import Projection, linearized
from hybridfilt.filters.gaussian.relinearization import relinearized
from hybridfilt.filters.gaussian.rounding import check_start
from hybridfilt.filters.gaussian.sampling import draw_paths
from hybridfilt.filters.gaussian.smoother import Reversal, smooth
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.wrappers import Gated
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
    observed: Tensor | None  # the components that were measured and have passed any gate


class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian. A subclass says how to push it through a mapping, in `_project`.

    Args:
        model: what to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
    """

    _is_gaussian = True

    def __init__(self, model: Model, *, adaptation: Adaptation | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"a filter takes a Model(dynamics, sensor, prior); got a {type(model).__name__}")
        if adaptation is not None and not isinstance(adaptation, Adaptation):
            raise InputError(f"adaptation must be a factor such as Huber(); got {adaptation!r}")
        self.model, self.adaptation = model, adaptation
        self.names, self.angles = model.dynamics.names, model.dynamics.angles
        first = model.dynamics._quaternion_start()
        self.quaternion = () if first is None else self.names[first : first + 4]
        self._measurement_size = model.sensor.size
        self._follow(model)

    def _components(self) -> tuple[Hashable, ...]:
        """A label for each component of the belief. A bank mixes those with equal labels."""
        lags = self.model.dynamics.lags
        return (*self.names, *((name, lag) for lag in range(1, lags) for name in self.names))

    def _angle_mask(self) -> Tensor | None:
        return self.model.dynamics._angle_mask

    def _kind(self) -> Hashable:
        """Filters of equal kind differ only in their frames, so a bank runs them as one.

        A class asks for that with ``_stacks = True`` in its own body, and adds here whatever else its step reads. A
        subclass may hold anything, so it does not inherit the wish.
        """
        kind, sensor = parametrize.type_before_parametrizations(self), self.model.sensor
        if not vars(kind).get("_stacks") or any(callable(value) for value in vars(self).values()):
            return id(self)
        confidences = [part.confidence for part in sensor.modules() if isinstance(part, Gated)]
        gates = (*(limit[:2] for limit in sensor._limits()), *confidences)
        angles = tuple(name in sensor.angles for name in sensor.names)
        return id(kind), self._components(), self.angles, self.quaternion, angles, sensor.relinearize, gates

    def _linearizes(self) -> tuple[bool, bool]:
        by_jacobian = type(self)._project is GaussianFilter._project
        return by_jacobian, by_jacobian

    def _resolution(self, epsilon: float, smoothing: bool) -> float:
        """The least share of a variance that this filter's arithmetic keeps, for numbers of this ``epsilon``."""
        return epsilon

    def _check_rounding(self, belief: Any, steps: Steps, smoothing: bool) -> None:
        start = None if self.model.dynamics.lags > 1 else Gaussian(belief.mean, belief.covariance)
        name = f"the {'smoother of the ' * smoothing}{type(self).__name__}"
        check_start(name, self.model, start, steps, self._resolution(torch.finfo(steps.dt.dtype).eps, smoothing))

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
        return sensor_mapping(
            self.model.sensor, steps, len(self.names), self.model.dynamics.state_size, self._quaternion_start
        )

    def _predict(self, belief: Any, frame: Frame) -> Any:
        projection = self._project(belief, frame.dynamics)
        covariance = projection.covariance(frame.dynamics.noise_at(belief.mean))
        return belief.with_moments(wrap(projection.mean, frame.dynamics.angles), covariance)

    def _move_on(self, belief: Any, frame: Frame) -> Any:
        """A subclass's prediction need not know that a step of no length changes nothing."""
        if is_users(self, "_predict"):
            return unless_still(frame, lambda: self._predict(belief, frame), belief)
        return self._predict(belief, frame)

    def _update(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Any, Score]:
        seen, frame = self._see(belief, frame, reading)
        return self._condition(belief, seen, frame, reading, frame.sensor.noise)

    def _see(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Any, Frame]:
        """The belief's projection through the sensor, and the frame to weigh it in."""
        return settled(self._project(belief, frame.sensor), belief.mean, frame, reading)

    def _weigh(self, belief: Any, projection: Projection, frame: Frame, reading: Reading, noise: Tensor) -> Weighing:
        weighing = weigh(projection, frame, reading, noise)
        if frame.steps.details:
            before, extras = self._report(belief), weighing.score.extras
            extras["predicted_mean"], extras["predicted_covariance"] = before["mean"], before["covariance"]
            extras["gain"] = weighing.gain[: len(self.names)].clone()
        return weighing

    def _condition(
        self, belief: Any, projection: Projection, frame: Frame, reading: Reading, noise: Tensor
    ) -> tuple[Any, Score]:
        weighing = self._weigh(belief, projection, frame, reading, noise)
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
        return self._project(belief, frame.dynamics), frame.dynamics.noise_at(belief.mean)

    def _reverse(self, belief: Any, frame: Frame) -> Reversal:
        projection, noise = self._transition(belief, frame)
        mean = projection.mean
        if is_users(self, "_predict"):  # whatever a subclass adds to the prediction counts as an input and as noise
            predicted = self._move_on(belief, frame)
            mean, noise = predicted.mean, predicted.covariance - projection.covariance(None)
        gain = linalg.whiten(projection.covariance(noise)).divide(projection.cross())
        return Reversal(mean, gain, projection.posterior(gain, noise))

    def _measurement(self, belief: Any, frame: Frame) -> Gaussian:
        seen = self._project(belief, frame.sensor)
        noise = self._expected_noise(belief, frame, seen)
        return Gaussian(wrap(seen.mean, frame.sensor.angles), seen.covariance(noise))

    def _expected_noise(self, belief: Any, frame: Frame, seen: Projection) -> Tensor:
        """The sensor's noise as this filter would take it for a measurement that is no surprise."""
        noise, none = frame.sensor.noise_at(belief.mean), torch.zeros_like(seen.mean)
        if frame.adapt is None:
            return noise
        return frame.adapt(Innovation(none, seen.covariance(None), noise, noise, None), none[0])

    def _sample(self, belief: Any, series: Series, paths: int, generator: torch.Generator | None) -> tuple[Any, Record]:
        belief, record = self._loop(belief, series, lambda belief: {"belief": belief})
        filtered = record.pop("belief")
        normals = draw_normal((len(belief.mean), paths, series.length, series.tracks), belief.mean, generator)
        return belief, record | {
            "mean": filtered.mean,
            "paths": draw_paths(self, filtered, series, normals).transpose(0, 1),
        }

    def _scans(self, series: Series) -> bool:
        """Whether to treat time as a batch."""
        return False

    def _smooth_back(self, last: Any, filtered: Any, series: Series) -> Record:
        return smooth(self, last, filtered, series)

    def _moved(self, belief: Any, shift: Tensor) -> Any:
        return belief._replace(mean=belief.mean + torch.cat([shift] * self.model.dynamics.lags))


def unless_still(frame: Frame, moved: Callable[[], Any], resting: Any) -> Any:
    """``moved()`` where time passes in the frame's step, and ``resting`` where it does not."""
    if frame.steps.moves is False:
        return resting
    moving = frame.steps.moving
    return moved() if moving is None else choose(moving, moved(), resting)


def settled(projection: Projection, mean: Tensor, frame: Frame, reading: Reading) -> tuple[Projection, Frame]:
    """The sensor's projection, relinearised if it asks for that, and a frame with the sensor's noise at ``mean``."""
    sensor = frame.sensor
    if sensor.locate is None and sensor.noise_of is None:
        return projection, frame
    plain = Mapping(sensor.noise_at(mean), sensor.angles if sensor.locate is None else None)
    plain.limits = sensor.limits
    if sensor.locate is not None:
        projection = relinearized(projection, mean, sensor, plain.noise, reading)
    return projection, frame._replace(sensor=plain)


def weigh(projection: Projection, frame: Frame, reading: Reading, noise: Tensor) -> Weighing:
    """The Kalman gain and the score of what passes the sensor's gates, under the noise as the frame adapts it."""
    residual = wrap(reading.values - projection.mean, frame.sensor.angles)
    innovation = Innovation(residual, projection.covariance(None), noise, frame.sensor.noise, reading.observed)
    verdict = gated(innovation, frame.sensor.limits) if frame.sensor.limits else None
    innovation = innovation if verdict is None else verdict.innovation
    whitening, nis = innovation.whitened(noise)
    distance, extras = nis, {}
    if frame.adapt is not None:
        noise = frame.adapt(innovation, nis)
        whitening, distance = innovation.whitened(noise)
        extras["noise_scale"] = innovation.scale(noise)
    log_likelihood = torch.add(whitening.log_normalizer(), distance, alpha=-0.5)
    if verdict is not None:
        log_likelihood, nis, extras["rejected"] = (
            log_likelihood + verdict.log_likelihood,
            nis + verdict.nis,
            verdict.rejected,
        )
    if frame.steps.details:
        extras["innovation"], extras["innovation_covariance"] = (
            reading.where_measured(residual),
            innovation.spread + noise,
        )
    gain = whitening.divide(projection.cross())
    return Weighing(gain, innovation.residual, noise, Score(log_likelihood, nis, extras), innovation.observed)
