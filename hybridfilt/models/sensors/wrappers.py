"""Sensors that hold another sensor."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.overrides import is_users
from hybridfilt.core.statistics import chi_square_quantile
from hybridfilt.models.noisy import NoisyPart
from hybridfilt.models.sensors.gaussian import Limit, Sensor, linearized_measurement, measure


class SensorWrapper(Sensor):
    """Hands all on to ``sensor``, which keeps the noise. A subclass says in `_inner` what that sensor sees."""

    def __init__(self, sensor: Sensor) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"{type(self).__name__} takes a Sensor; wrap a plain function in FunctionSensor")
        NoisyPart.__init__(self, sensor.names, sensor.angles, "y")
        self.sensor = sensor

    @property
    def relinearize(self) -> bool:
        """That of the sensor within."""
        return self.sensor.relinearize

    @relinearize.setter
    def relinearize(self, value: bool) -> None:
        self.sensor.relinearize = value

    def _inner(self, state: Tensor, control: Tensor | None) -> Tensor:
        """The leading components of ``state``, from whatever origin the sensor within has."""
        return state

    def forward(self, state: Tensor, control: Tensor | None = None) -> Tensor:
        return measure(self.sensor, self._inner(state, control), control)

    def covariance(self, control: Tensor | None) -> Tensor:
        return self.sensor.covariance(control)

    def covariance_at(self, state: Tensor, control: Tensor | None) -> Tensor:
        if is_users(self, "covariance"):
            return self.covariance(control)
        return self.sensor.covariance_at(self._inner(state, control), control)

    def linearize(self, state: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor]:
        value, jacobian = linearized_measurement(self.sensor, self._inner(state, control), control)
        return value, torch.nn.functional.pad(jacobian, (0, state.shape[-1] - jacobian.shape[-1]))

    def _is_linear_class(self) -> bool:
        return self.sensor._is_linear_class()

    def _uses_matrices(self) -> bool:
        return super()._uses_matrices() and self.sensor._uses_matrices()

    def _matrix_and_offset(self, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return self.sensor._matrix_and_offset(control)

    def _located(self, measurement: Tensor, state: Tensor, control: Tensor | None) -> Tensor:
        inner = self._inner(state, control)
        shift = self.sensor._located(measurement, inner, control) - inner
        return state + torch.nn.functional.pad(shift, (0, state.shape[-1] - shift.shape[-1]))

    def _nis_gates(self) -> tuple[Limit, ...]:
        return self.sensor._nis_gates()

    def _check_state(self, size: int) -> None:
        self.sensor._check_state(size)


class Gated(SensorWrapper):
    """``sensor``, whose measurement is left out when it lies too far from the prediction.

    The test is on the normalised innovation squared of this sensor alone. Within a `CombinedSensor`, a broken sensor
    therefore does not silence the others. The result's ``rejected`` ``(tracks, time, m)`` marks what was left out. In
    the log-likelihood and the NIS, such a measurement counts as one on the edge of the gate.

    Args:
        sensor: any Gaussian sensor.
        confidence: the share of sound measurements that pass the gate.
    """

    _fixed = (*Sensor._fixed, "confidence")
    _thresholds: Tensor

    def __init__(self, sensor: Sensor, confidence: float = 0.999) -> None:
        super().__init__(sensor)
        if sensor._nis_gates():
            raise InputError("this sensor has a gate already; gate either the single sensors or their combination")
        self.confidence = confidence
        self._constant("_thresholds", chi_square_quantile(confidence, torch.arange(self.size + 1).clamp_min(1)))
        self._follow(sensor)

    def _nis_gates(self) -> tuple[Limit, ...]:
        return (Limit(0, self.size, self._thresholds),)
