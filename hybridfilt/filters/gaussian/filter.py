"""The Kalman step, which all Gaussian filters share. `GaussianFilter` has its equations.

The matrix products behind them are those of a projection, in projections.py.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import Tree, batch_last
from hybridfilt.core.overrides import is_users
from hybridfilt.filters.base import Score, choose
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Adaptation, Innovation
from hybridfilt.filters.gaussian.gating import gated
from hybridfilt.filters.gaussian.mappings import Mapping
from hybridfilt.filters.gaussian.parts import dynamics_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import Projection, linearized
from hybridfilt.filters.gaussian.relinearization import relinearized
from hybridfilt.filters.gaussian.rounding import check_start
from hybridfilt.filters.gaussian.smoother import Moments, Reversal, Reversible
from hybridfilt.filters.hooks import Origin
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.wrappers import Gated
from hybridfilt.models.steps import Steps
from hybridfilt.models.traits import angle_mask_of, gates_of, quaternion_start


class GaussianBelief(NamedTuple):
    """The belief of most Gaussian filters, batch last.

    Attributes:
        mean: ``(n, ...)``.
        covariance: ``(n, n, ...)``.
        memory: whatever else a filter carries. Mixing and smoothing leave it alone.
        growth: how fast each variance has been growing, by which `APBM` notices that it diverges.
    """

    mean: Tensor
    covariance: Tensor
    memory: Tensor | None = None
    growth: Tensor | None = None

    def with_moments(self, mean: Tensor, covariance: Tensor) -> "GaussianBelief":
        """This belief with another ``mean`` ``(n, ...)`` and ``covariance`` ``(n, n, ...)``."""
        return GaussianBelief(mean, covariance, self.memory, self.growth)


class StepModel(NamedTuple):
    """A Gaussian filter's model for one ``dt`` and control.

    Both mappings take batch-last points: ``mapping(x)`` is the value, ``mapping.linearize(x)`` the value and the
    Jacobian, and ``mapping.noise_at(x)`` the covariance of the noise.

    Attributes:
        dynamics: the mapping ``f`` with the noise ``Q``.
        sensor: the mapping ``h`` with the noise ``R``.
        adapt: the filter's `Adaptation`, or None.
        steps: the ``dt`` ``(1, ...)`` and the ``control`` ``(inputs, ...)`` that it was made for.
    """

    dynamics: Mapping
    sensor: Mapping
    adapt: Callable[[Innovation, Tensor], Tensor] | None
    steps: Steps


class Correction(NamedTuple):
    """What a measurement contributes to an update."""

    gain: Tensor  # K, (n, m, ...)
    residual: Tensor  # e, (m, ...)
    noise: Tensor  # R after any adaptation, (m, m, ...)
    score: Score
    observed: Tensor | None  # the components that were measured and have passed any gate


class GaussianFilter(Reversible[Moments, StepModel]):
    """The base of the filters whose belief is one Gaussian, with the mean ``m`` and the covariance ``P``.

    As it stands it is the extended Kalman filter, with ``F`` and ``H`` the Jacobians of ``f`` and ``h``:

        predict    m ← f(m)               (n,)
                   P ← F P Fᵀ + Q         (n, n)
        update     e = y - h(m)           (m,)      the innovation
                   S = H P Hᵀ + R         (m, m)    its covariance
                   K = P Hᵀ S⁻¹           (n, m)    the gain
                   m ← m + K e
                   P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ

    Each tensor has batch axes after those shown. A subclass overrides `project_belief` for another rule of
    integration, or `predict_belief`, `update_belief` or `step_belief` for another recursion. It inherits the smoother,
    and can be a member of an `IMM`.

    Args:
        model: the `Model` to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.

    Examples:
        >>> class FadingFilter(hf.GaussianFilter):
        ...     def predict_belief(self, belief, step_model):
        ...         widened = belief.with_moments(belief.mean, 5 * belief.covariance)
        ...         return super().predict_belief(widened, step_model)
        >>> model = hf.Model(hf.LinearDynamics([[1.0]], 1.0), hf.LinearSensor([[1.0]], 2.0), prior=([0.0], 1.0))
        >>> round(FadingFilter(model)([[4.0]]).mean.item(), 6)
        3.0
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
        first = quaternion_start(model.dynamics)
        self.quaternion = () if first is None else self.names[first : first + 4]
        self.measurement_size = model.sensor.size
        self._follow(model)

    def initial_belief(self, tracks: int) -> Moments:
        return self._prior_belief(tracks)  # type: ignore[return-value]  # a subclass with another belief overrides this

    def discretize(self, steps: Steps) -> StepModel:
        return StepModel(self._dynamics(steps), self._sensor(steps), self.adaptation, steps)

    def project_belief(self, belief: Moments, mapping: Mapping) -> Projection:
        """Push a Gaussian through a function; here by the Jacobian ``J`` at the mean.

        Args:
            belief: has the ``mean`` ``(n, ...)`` and the ``covariance`` ``P`` ``(n, n, ...)``.
            mapping: the ``dynamics`` or the ``sensor`` of a `StepModel`.

        Returns:
            A projection. Its ``mean`` is the expected value, ``covariance(noise)`` is ``J P Jᵀ + noise``, ``cross()``
                is ``P Jᵀ``, and ``posterior(gain, noise)`` is the covariance after an update.
        """
        return linearized(mapping, belief.mean, belief.covariance)

    def predict_belief(self, belief: Moments, step_model: StepModel) -> Moments:
        dynamics = step_model.dynamics
        projection = self.project_belief(belief, dynamics)
        mean = wrap(projection.mean, dynamics.angles)  # f(m)
        covariance = projection.covariance(dynamics.noise_at(belief.mean))  # F P Fᵀ + Q
        return belief.with_moments(mean, covariance)

    def update_belief(self, belief: Moments, step_model: StepModel, observation: Observation) -> tuple[Moments, Score]:
        seen, step_model = self._project_through_sensor(belief, step_model, observation)
        return self._condition(belief, seen, step_model, observation, step_model.sensor.noise)

    def _condition(
        self, belief: Moments, projection: Projection, step_model: StepModel, observation: Observation, noise: Tensor
    ) -> tuple[Moments, Score]:
        """The belief given the measurement, whose ``projection`` is known and whose noise is ``R``."""
        gain, residual, noise, score, _ = self._correction(belief, projection, step_model, observation, noise)
        mean = wrap(belief.mean + linalg.matvec(gain, residual), self._angle_mask())  # m + K e
        covariance = self._posterior(projection, gain, noise)  # (I - K H) P (I - K H)ᵀ + K R Kᵀ
        return belief.with_moments(mean, covariance), score

    def _correction(
        self, belief: Moments, projection: Projection, step_model: StepModel, observation: Observation, noise: Tensor
    ) -> Correction:
        """`kalman_correction`, with the details that a caller may have asked for."""
        correction = kalman_correction(projection, step_model, observation, noise)
        if step_model.steps.details:
            before, extras = self.summarize(belief), correction.score.extras
            extras["predicted_mean"], extras["predicted_covariance"] = before["mean"], before["covariance"]
            extras["gain"] = correction.gain[: len(self.names)].clone()
        return correction

    def _posterior(self, projection: Projection, gain: Tensor, noise: Tensor) -> Tensor:
        return projection.posterior(gain, noise)

    def summarize(self, belief: Moments) -> Record:
        size, mean, covariance = len(self.names), belief.mean, belief.covariance
        if len(mean) > size:  # copies, so that a record does not keep the whole belief alive
            mean, covariance = mean[:size].clone(), covariance[:size, :size].clone()
        return {"mean": mean, "covariance": covariance}

    def _components(self) -> tuple[Hashable, ...]:
        """A label for each component of the belief. A bank mixes those with equal labels."""
        lags = self.model.dynamics.lags
        return (*self.names, *((name, lag) for lag in range(1, lags) for name in self.names))

    def _angle_mask(self) -> Tensor | None:
        return angle_mask_of(self.model.dynamics)

    def _kind(self) -> Hashable:
        """Filters of equal kind differ only in their step models, so a bank runs them as one.

        A class allows that with ``_stacks = True`` in its own body, and adds here whatever else its step reads. A
        subclass does not inherit the permission, because its step may read attributes of its own.
        """
        kind, sensor = parametrize.type_before_parametrizations(self), self.model.sensor
        if not vars(kind).get("_stacks") or any(callable(value) for value in vars(self).values()):
            return id(self)
        confidences = [part.confidence for part in sensor.modules() if isinstance(part, Gated)]
        gates = (*(limit[:2] for limit in gates_of(sensor)), *confidences)
        angles = tuple(name in sensor.angles for name in sensor.names)
        return id(kind), self._components(), self.angles, self.quaternion, angles, sensor.relinearize, gates

    def _linearizes(self) -> tuple[bool, bool]:
        by_jacobian = type(self).project_belief is GaussianFilter.project_belief
        return by_jacobian, by_jacobian

    def _resolution(self, epsilon: float, smoothing: bool) -> float:
        """The least share of a variance that this filter's arithmetic keeps, for numbers of this ``epsilon``."""
        return epsilon

    def check_rounding(self, belief: Moments, steps: Steps, smoothing: bool) -> None:
        start = None if self.model.dynamics.lags > 1 else Gaussian(belief.mean, belief.covariance)
        name = f"the smoother of the {type(self).__name__}" if smoothing else f"the {type(self).__name__}"
        check_start(name, self.model, start, steps, self._resolution(torch.finfo(steps.dt.dtype).eps, smoothing))

    def _prior_belief(self, tracks: int) -> GaussianBelief:
        mean, covariance = self.model.prior
        return GaussianBelief(batch_last(mean, 1, 1).expand(-1, tracks), batch_last(covariance, 2, 1).contiguous())

    def _dynamics(self, steps: Steps) -> Mapping:
        return dynamics_mapping(self.model.dynamics, steps)

    def _sensor(self, steps: Steps) -> Mapping:
        return sensor_mapping(
            self.model.sensor, steps, len(self.names), self.model.dynamics.state_size, self._quaternion_index
        )

    def _predict_if_moving(self, belief: Moments, step_model: StepModel) -> Moments:
        """A subclass's prediction need not know that a step of no length changes nothing."""
        if is_users(self, "predict_belief"):
            return where_time_passes(step_model, lambda: self.predict_belief(belief, step_model), belief)
        return self.predict_belief(belief, step_model)

    def _project_through_sensor(
        self, belief: Moments, step_model: StepModel, observation: Observation
    ) -> tuple[Any, StepModel]:
        """The belief's projection through the sensor, and the step model to use for the update."""
        return sensor_at_state(self.project_belief(belief, step_model.sensor), belief.mean, step_model, observation)

    def forecast_origin(self, belief: Moments) -> Origin:
        return belief.mean

    def forecast_step(self, origin: Origin, step_model: StepModel) -> Origin:
        return wrap(step_model.dynamics(origin), step_model.dynamics.angles)

    def forecast_mean(self, origin: Origin) -> Tensor:
        return origin[: len(self.names)]

    def _transition(self, belief: Moments, step_model: StepModel) -> tuple[Projection, Tensor]:
        """The whole belief pushed through the dynamics, and the noise that the step adds."""
        return self.project_belief(belief, step_model.dynamics), step_model.dynamics.noise_at(belief.mean)

    def _reverse(self, belief: Moments, step_model: StepModel) -> Reversal:
        projection, noise = self._transition(belief, step_model)
        mean = projection.mean
        if is_users(self, "predict_belief"):
            # Whatever a subclass adds to the prediction counts as an input and as noise.
            predicted = self._predict_if_moving(belief, step_model)
            mean, noise = predicted.mean, predicted.covariance - projection.covariance(None)
        gain = linalg.whiten(projection.covariance(noise)).divide(projection.cross())
        return Reversal(mean, gain, projection.posterior(gain, noise))

    def expected_measurement(self, belief: Moments, step_model: StepModel) -> Gaussian:
        seen = self.project_belief(belief, step_model.sensor)
        noise = self._expected_noise(belief, step_model, seen)
        return Gaussian(wrap(seen.mean, step_model.sensor.angles), seen.covariance(noise))

    def _expected_noise(self, belief: Moments, step_model: StepModel, seen: Projection) -> Tensor:
        """The sensor's noise as this filter would take it for a measurement that is no surprise."""
        noise, none = step_model.sensor.noise_at(belief.mean), torch.zeros_like(seen.mean)
        if step_model.adapt is None:
            return noise
        return step_model.adapt(Innovation(none, seen.covariance(None), noise, noise, None), none[0])

    def shift_belief(self, belief: Moments, shift: Tensor) -> Moments:
        mean = belief.mean + torch.cat([shift] * self.model.dynamics.lags)
        return belief._replace(mean=mean)  # type: ignore[attr-defined]  # a belief is a named tuple


def kalman_correction(
    projection: Projection, step_model: StepModel, observation: Observation, noise: Tensor
) -> Correction:
    """The innovation, the Kalman gain and the score, for a belief's ``projection`` through the sensor."""
    sensor, extras = step_model.sensor, {}
    residual = wrap(observation.values - projection.mean, sensor.angles)  # e = y - h(m)
    spread = projection.covariance(None)  # H P Hᵀ
    innovation = Innovation(residual, spread, noise, sensor.noise, observation.observed)
    gate = gated(innovation, sensor.limits) if sensor.limits else None
    if gate is not None:
        innovation = gate.innovation

    whitening, nis = innovation.whitened(noise)  # a factor of S⁻¹, for S = H P Hᵀ + R; and eᵀ S⁻¹ e
    distance = nis
    if step_model.adapt is not None:
        noise = step_model.adapt(innovation, nis)
        whitening, distance = innovation.whitened(noise)
        extras["noise_scale"] = innovation.scale(noise)
    log_likelihood = torch.add(whitening.log_normalizer(), distance, alpha=-0.5)  # log N(e; 0, S)
    gain = whitening.divide(projection.cross())  # K = P Hᵀ S⁻¹

    if gate is not None:
        log_likelihood, nis = log_likelihood + gate.log_likelihood, nis + gate.nis
        extras["rejected"] = gate.rejected
    if step_model.steps.details:
        extras["innovation"] = observation.where_measured(residual)
        extras["innovation_covariance"] = spread + noise
    return Correction(gain, innovation.residual, noise, Score(log_likelihood, nis, extras), innovation.observed)


def where_time_passes(step_model: StepModel, moved: Callable[[], Tree], resting: Tree) -> Tree:
    """``moved()`` where time passes in the step, and ``resting`` where it does not."""
    if step_model.steps.moves is False:
        return resting
    moving = step_model.steps.moving
    return moved() if moving is None else choose(moving, moved(), resting)


def sensor_at_state(
    projection: Projection, mean: Tensor, step_model: StepModel, observation: Observation
) -> tuple[Projection, StepModel]:
    """The projection, relinearised if the sensor asks for that, and a step model with its noise at ``mean``."""
    sensor = step_model.sensor
    if sensor.locate is None and sensor.noise_of is None:
        return projection, step_model
    plain = Mapping(sensor.noise_at(mean), sensor.angles if sensor.locate is None else None)
    plain.limits = sensor.limits
    if sensor.locate is not None:
        projection = relinearized(projection, mean, sensor, plain.noise, observation)
    return projection, step_model._replace(sensor=plain)
