"""The Kalman filter and its extended form."""

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.overrides import is_users
from hybridfilt.filters.base import Describe
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Series, during
from hybridfilt.filters.gaussian.adaptation import Adaptation
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter
from hybridfilt.filters.gaussian.parallel import chunk_starts, chunks_meet, fold, has_noisy_sensor, unfold
from hybridfilt.models.dynamics.base import AffineDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.traits import gates_of, is_linear_class, noise_reads_state, quaternion_start, uses_matrices

_FEWEST_SCANNED = 128  # steps
_STEP_HOOKS = (
    "step_belief",
    "predict_belief",
    "update_belief",
    "project_belief",
    "_project_through_sensor",
    "_correction",
    "_condition",
    "_posterior",
)


class ExtendedKalmanFilter(GaussianFilter[GaussianBelief]):
    """The Kalman filter of the model linearised at the current mean. `GaussianFilter` has the equations.

    The Jacobians come from autograd, unless the dynamics or the sensor write their own `linearize`.

    Args:
        model: the `Model` to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
    """

    _stacks = True


class KalmanFilter(GaussianFilter[GaussianBelief]):
    """The exact filter of a linear model, ``x' = F x + b + w`` and ``y = H x + v``.

        predict    m ← F m + b        P ← F P Fᵀ + Q
        gain       K = P Hᵀ (H P Hᵀ + R)⁻¹
        update     m ← m + K (y - H m)        P ← (I - K H) P (I - K H)ᵀ + K R Kᵀ

    Args:
        model: a `Model` whose dynamics and sensor are linear.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
        parallel: whether the eager loop filters long sequences of few tracks in parallel over time. It applies to plain
            models with sensor noise. The result is checked against the sequential recursion, which takes over wherever
            the two differ, as they can after a vague prior.

    Examples:
        >>> model = hf.Model(hf.LinearDynamics([[1.0]], 1.0), hf.LinearSensor([[1.0]], 2.0), prior=([0.0], 1.0))
        >>> hf.KalmanFilter(model)([[2.0], [3.0]]).mean.round(decimals=6).tolist()
        [[1.0], [2.0]]
    """

    _stacks = needs_linear_model = True

    def __init__(self, model: Model, *, adaptation: Adaptation | None = None, parallel: bool = True) -> None:
        super().__init__(model, adaptation=adaptation)
        check_linear(model, "KalmanFilter")
        self.parallel = parallel

    def _scans(self, series: Series) -> bool:
        dynamics, sensor = self.model.dynamics, self.model.sensor
        narrow = series.tracks * dynamics.state_size**2 <= 1024
        if not (self.parallel and narrow and series.length >= _FEWEST_SCANNED):
            return False
        adapts = self.adaptation is not None or gates_of(sensor) or any(is_users(self, hook) for hook in _STEP_HOOKS)
        affine = all(
            uses_matrices(part) and not (part.angles or noise_reads_state(part)) for part in (dynamics, sensor)
        )
        return affine and not adapts and has_noisy_sensor(self.model, series)

    def _eager_loop(self, belief: GaussianBelief, series: Series, describe: Describe) -> tuple[GaussianBelief, Record]:
        """In chunks where that is accurate. Where it is not, ever longer leading parts go step by step."""
        if series.lengths is not None or not self._scans(series):
            return super()._eager_loop(belief, series, describe)
        records, done, lead = [], 0, _FEWEST_SCANNED // 4
        while done < series.length:
            rest = series.during(slice(done, series.length))
            found = self._in_chunks(belief, rest, describe) if rest.length >= _FEWEST_SCANNED else None
            if found is None:
                count = rest.length if rest.length < lead + _FEWEST_SCANNED else lead
                found, lead = (*super()._eager_loop(belief, rest.during(slice(0, count)), describe), count), 4 * lead
            belief, done = found[0], done + found[2]
            records.append(found[1])
        return belief, tree_map(lambda *leaves: join(leaves, -2), *records)

    def _in_chunks(
        self, belief: GaussianBelief, series: Series, describe: Describe
    ) -> tuple[GaussianBelief, Record, int] | None:
        """Cut time into chunks, find the belief at the start of each by a scan, and filter the chunks as a batch.

        Returns the last belief, the record and its length; or None if a chunk does not end where the next starts.
        """
        chunks = fold(series)
        starts = chunk_starts(belief, chunks, self._step_models(chunks.steps))
        ends, record = super()._eager_loop(starts, chunks, describe)
        if not chunks_meet(starts, ends):
            return None
        return during(ends, -1), tree_map(unfold, record), chunks.length * starts.mean.shape[-2]


def check_linear(model: Model, name: str) -> None:
    """Raise an error unless the parts are of linear classes. A subclass's own methods are tried at the first call."""
    dynamics, sensor = model.dynamics, model.sensor
    moves_linearly = isinstance(dynamics, AffineDynamics) and quaternion_start(dynamics) is None
    for part, linear in ((dynamics, moves_linearly), (sensor, is_linear_class(sensor))):
        if not linear:
            raise InputError(f"{name} needs a linear model, and {type(part).__name__} is not; use CubatureFilter")
