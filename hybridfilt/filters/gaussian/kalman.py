"""The Kalman filter and its extended form."""

from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join, tree_map
from hybridfilt.filters.base import Describe
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Series, during
from hybridfilt.filters.gaussian.adaptation import Adaptation
from hybridfilt.filters.gaussian.filter import GaussianFilter
from hybridfilt.filters.gaussian.parallel import chunk_starts, fold, has_noisy_sensor, unfold
from hybridfilt.models.dynamics.base import AffineDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import LinearSensor


class ExtendedKalmanFilter(GaussianFilter):
    """Linearises the model at the current mean, by autograd unless the model has its own Jacobians."""


class KalmanFilter(GaussianFilter):
    """The exact filter of a linear model.

    Args:
        parallel: whether the eager loop filters long sequences of few tracks in parallel over time, which gives the
            same result to rounding. It applies to models with sensor noise, and without angles or an adaptation.
    """

    def __init__(self, model: Model, *, adaptation: Adaptation | None = None, parallel: bool = True) -> None:
        super().__init__(model, adaptation=adaptation)
        for part, linear in ((model.dynamics, AffineDynamics), (model.sensor, LinearSensor)):
            if not isinstance(part, linear):
                raise InputError(
                    f"KalmanFilter needs a linear model, and {type(part).__name__} is not; use CubatureFilter"
                )
        self.parallel = parallel

    def _scans(self, series: Series) -> bool:
        plain = self.adaptation is None and not self.angles and not self.model.sensor.angles
        narrow = series.tracks * self.model.dynamics.state_size**2 <= 1024
        return self.parallel and plain and narrow and series.length >= 128 and has_noisy_sensor(self.model, series)

    def _eager_loop(self, belief: Any, series: Series, describe: Describe) -> tuple[Any, Record]:
        """Cut time into chunks, find the belief at the start of each by a scan, and filter the chunks as a batch."""
        if series.lengths is not None or not self._scans(series):
            return super()._eager_loop(belief, series, describe)
        chunks = fold(series)
        starts = chunk_starts(belief, chunks, self._frames(chunks.steps))
        ends, record = super()._eager_loop(starts, chunks, describe)
        belief, record, done = during(ends, -1), tree_map(unfold, record), chunks.length * starts.mean.shape[-2]
        if done == series.length:
            return belief, record
        rest = Series(during(series.readings, slice(done, None)), series.steps.during(slice(done, None)))
        belief, tail = super()._eager_loop(belief, rest, describe)
        return belief, tree_map(lambda head, end: join([head, end], -2), record, tail)
