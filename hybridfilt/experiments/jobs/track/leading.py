"""The leading part of the tracks, from which every setting comes, and the physics tuned on it."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hybridfilt.core.layout import places, tree_map
from hybridfilt.data import Batch, Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.results import Estimate
from hybridfilt.learning.outliers import find_outliers, usual_miss
from hybridfilt.learning.tuning import Physics, forecast_errors, root_mean_square, tune_physics

_MOST_ROWS = 12_000  # more leading rows than this add time, and hardly any accuracy


@dataclass(frozen=True)
class Leading:
    """A sample of the leading rows, and what was fitted to it.

    Attributes:
        batch: the sample, with outliers taken out if they are screened.
        targets: its measurements without any outlier, to score forecasts against.
        step: the usual time between rows. Forecasts take steps of this length, so they use no later row's time.
        least_miss: the floor of the outlier screen, or None if there is no screen.
    """

    batch: Batch
    targets: Tensor
    step: float
    horizon: int
    physics: Physics
    least_miss: float | None

    def run(self, estimator: Filter, copies: int = 1) -> Estimate:
        """Filter the sample, or ``copies`` of it one after the other."""
        measurements, dt, control, _ = (None if part is None else torch.cat([part] * copies) for part in self.batch)
        return estimator(measurements, dt=dt, control=control, keep="mean", horizon=self.horizon, horizon_dt=self.step)

    def run_physics(self) -> Estimate:
        return self.run(KalmanFilter(self.physics.model(self.batch.measurements)))

    def errors(self, forecast: Tensor | None) -> Tensor:
        assert forecast is not None
        return forecast_errors(forecast, self.targets, self.horizon)

    def shortened(self, rows: int) -> "Leading":
        """At most ``rows`` rows: the last ones of the longest tracks."""
        longest = min(rows, self.targets.shape[1])
        kept = (slice(max(1, rows // longest)), slice(-longest, None))
        measurements, dt, control = (None if part is None else part[kept] for part in self.batch[:3])
        assert measurements is not None
        assert dt is not None
        dt = torch.nn.functional.pad(dt[:, 1:], (1, 0))
        return replace(
            self,
            batch=Batch(measurements, dt, control, self.batch.lengths[kept[0]].clamp_max(longest)),
            targets=self.targets[kept],
        )


def leading_rows(tracks: Tracks, fraction: float) -> Tensor:
    """How many rows of each track may tune settings."""
    return (tracks.lengths * fraction).long()


def _sample(tracks: Tracks, fraction: float) -> Batch:
    """The last leading rows of the longest tracks; at least the first row of one."""
    ends = leading_rows(tracks, fraction).clamp_min(1)
    longest = min(int(ends.max()), _MOST_ROWS)
    chosen = ends.argsort(descending=True, stable=True)[: _MOST_ROWS // longest]
    part, ends = tracks.select(chosen), ends[chosen]
    left = ends.repeat_interleave(part.lengths) - places(part.lengths)
    rows = (left > 0) & (left <= longest)
    control = None if part.control is None else part.control[rows]
    return Tracks(part.names, ends.clamp_max(longest), part.time[rows], part.position[rows], control).padded()


def fit_leading(tracks: Tracks, fraction: float, horizon: int, screen: bool, device: torch.device) -> Leading:
    raw = tree_map(lambda part: part.to(device), _sample(tracks, fraction))
    steps = raw.dt[:, 1:][torch.arange(1, raw.dt.shape[1], device=device) < raw.lengths[:, None]]
    step = float(steps.clamp_max(5 * steps[steps > 0].median()).mean()) if steps.any() else tracks.typical_step
    if not (raw.measurements.diff(dim=1).abs() > 0).any() or raw.measurements.shape[1] < horizon + 3:
        warnings.warn(
            "The leading part is too short or too still to fit noise levels, so the std columns mean little; "
            "raise fit_fraction.",
            stacklevel=2,
        )
    least_miss = usual_miss(raw.measurements)
    clean = raw.measurements
    if screen:
        clean = clean.masked_fill(find_outliers(clean, raw.dt, step, least_miss).unsqueeze(-1), torch.nan)

    def fitted(measurements: Tensor, least_miss: float | None) -> Leading:
        physics = tune_physics(measurements, raw.dt, step, horizon, step, clean)[0]
        return Leading(raw._replace(measurements=measurements), clean, step, horizon, physics, least_miss)

    screened = fitted(clean, least_miss if screen else None)
    if clean.isnan().sum() == raw.measurements.isnan().sum():
        return screened
    plain = fitted(raw.measurements, None)  # the screen stays unless it does clear harm, as where jumps are real
    with_screen, without = (root_mean_square(part.errors(part.run_physics().forecast)) for part in (screened, plain))
    return plain if without < 0.99 * with_screen else screened
