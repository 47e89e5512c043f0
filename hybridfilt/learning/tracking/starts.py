"""How a track starts from its first measurements. Tensors are batch last."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import batch_last, join
from hybridfilt.core.part import Part
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.parts import sensor_mapping
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import RangeSensor, Sensor
from hybridfilt.models.sensors.stations import FromStation
from hybridfilt.models.steps import Steps, public_steps
from hybridfilt.models.traits import uses_matrices

_ITERATIONS = 6  # of Gauss-Newton
_PRIOR_INFLATION = 1e4  # of the prior while a start is sought, so that the measurement decides
_RIDGE = 1e-6  # a direction in which the stations spread by less than this share is left open


class Placement(NamedTuple):
    """The start's new memory; the ``state`` ``(n, tracks)`` to put a track at; and whether to do so ``now``."""

    memory: Any
    state: Tensor
    now: Tensor


class Start(Part):
    """The base of the starts."""

    renews = True  # whether a track that is placed also forgets its covariance

    def initial(self, like: Tensor) -> Any:
        """The memory before the first row, for measurements shaped ``like``."""
        raise NotImplementedError

    def forward(self, memory: Any, model: Model, mean: Tensor, steps: Steps, observation: Observation) -> Placement:
        """``mean`` is the prior's if the start ``renews``, and else the track's present one."""
        raise NotImplementedError


class StartAtPosition(Start):
    """Puts each coordinate at its first measurement."""

    renews = False

    def initial(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def forward(self, memory: Any, model: Model, mean: Tensor, steps: Steps, observation: Observation) -> Placement:
        assert observation.observed is not None
        first, size = observation.observed > memory, len(observation.values)
        state = join([torch.where(first, observation.values, mean[:size]), mean[size:]], 0)
        return Placement(memory.maximum(observation.observed), state, first.any(0))


class StartByInversion(Start):
    """Puts the state where the sensor gives the first value of each measured component.

    That is the sensor's own `locate` if it has one, and else what Gauss-Newton finds from the prior's mean.
    """

    def initial(self, like: Tensor) -> Observation:
        return Observation(torch.zeros_like(like), torch.zeros_like(like))

    def forward(self, memory: Any, model: Model, mean: Tensor, steps: Steps, observation: Observation) -> Placement:
        assert observation.observed is not None
        first = observation.observed > memory.observed
        known = Observation(
            torch.where(first, observation.values, memory.values), memory.observed.maximum(observation.observed)
        )
        sensor = model.sensor.sensor if isinstance(model.sensor, FromStation) else model.sensor
        mean = mean.expand(-1, known.values.shape[-1])
        if type(sensor).locate is Sensor.locate:
            state = _gauss_newton(model, mean, steps, known)
        else:
            state = sensor.locate(known.values.T, mean.T).T + _station(model.sensor, steps, len(mean))
        return Placement(known, torch.where(state.isfinite(), state, mean), first.any(0))


def _station(sensor: Sensor, steps: Steps, size: int) -> Tensor:
    """Where the sensor stands, as ``(size, tracks)``."""
    if not isinstance(sensor, FromStation):
        return steps.dt.new_zeros(size, 1)
    return torch.nn.functional.pad(sensor.station(public_steps(steps)[1]), (0, size - sensor.dimensions)).T


def _gauss_newton(model: Model, mean: Tensor, steps: Steps, known: Observation) -> Tensor:
    assert known.observed is not None
    size, state = len(mean), mean
    sensor = sensor_mapping(model.sensor, steps, size, size)
    covariance = _PRIOR_INFLATION * batch_last(model.prior.covariance[..., :size, :size], 2, 1)
    for _ in range(1 if uses_matrices(model.sensor) else _ITERATIONS):
        expected, jacobian = sensor.linearize(state)
        miss = wrap(known.values - expected, sensor.angles) + linalg.matvec(jacobian, state - mean)
        spread = linalg.sandwich(jacobian, covariance, sensor.noise_at(state)) * linalg.outer(known.observed)
        gain = linalg.whiten(spread).divide(linalg.matmul(covariance, linalg.transpose(jacobian)))
        state = mean + linalg.matvec(gain, miss)
    return state


class _Ranges(NamedTuple):
    """Sums over the first rows. Stations ``a`` count from the first, and ``b`` is ``range² - |a|²``."""

    rows: Tensor
    origin: Tensor
    a: Tensor
    b: Tensor
    aa: Tensor
    ab: Tensor


class StartByRanges(Start):
    """Multilateration from the first ``2 (dimensions + 1)`` ranges, as if the target stood still for them.

    ``range² - |a|² = |p|² - 2 a·p`` is linear in the position ``p`` once its mean over the rows is taken off. Stations
    in one plane leave a side open; the target is then put below them.
    """

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.dimensions = dimensions

    def initial(self, like: Tensor) -> _Ranges:
        zero, vector = torch.zeros_like(like[0]), like.new_zeros(self.dimensions, like.shape[-1])
        return _Ranges(zero, vector, vector, zero, linalg.outer(vector), vector)

    def forward(self, memory: Any, model: Model, mean: Tensor, steps: Steps, observation: Observation) -> Placement:
        assert observation.observed is not None
        station = _station(model.sensor, steps, self.dimensions)
        now = (observation.observed[0] > 0) & (memory.rows < 2 * (self.dimensions + 1))
        origin = torch.where(memory.rows == 0, station, memory.origin)
        a = (station - origin) * now
        b = (observation.values[0].square() - a.square().sum(0)) * now
        sums = _Ranges(
            memory.rows + now, origin, memory.a + a, memory.b + b, memory.aa + linalg.outer(a), memory.ab + a * b
        )
        return Placement(sums, join([origin + self._position(sums), mean[self.dimensions :]], 0), now)

    def _position(self, sums: _Ranges) -> Tensor:
        a, b, aa, ab = (total / sums.rows.clamp_min(1) for total in sums[2:])
        scatter = aa - linalg.outer(a)
        ridge = (_RIDGE * linalg.diagonal(scatter).sum(0)).clamp_min(torch.finfo(a.dtype).tiny ** 0.25)
        whitening = linalg.whiten(scatter + ridge * linalg.identity(self.dimensions, a, 1)).matrix
        inverse = linalg.gram(linalg.transpose(whitening))
        position = linalg.matvec(inverse, a * b - ab) / 2
        unexplained = (b + 2 * (a * position).sum(0) - position.square().sum(0)).clamp_min(0).sqrt()
        open_side = ridge * linalg.matvec(inverse, a.new_tensor([[1.0], [0.5], [-2.0]])[: self.dimensions])
        return position + unexplained * open_side / open_side.square().sum(0).sqrt().clamp_min(0.1)


def start_for(sensor: Sensor, measures_position: bool) -> Start:
    inner = sensor.sensor if isinstance(sensor, FromStation) else sensor
    if isinstance(inner, RangeSensor):
        return StartByRanges(inner.dimensions)
    return StartAtPosition() if measures_position else StartByInversion()
