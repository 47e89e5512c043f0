"""The leading rows, from which every setting comes, and the physics tuned on them."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning import catalog, parts
from hybridfilt.learning.scoring.rows import by_rows, sample_of
from hybridfilt.learning.scoring.targets import Targets, targets_of
from hybridfilt.learning.search import NOT_FINITE, Knob, knobs_of, search
from hybridfilt.learning.tracking.screens import Gate, LineScreen, Screen, usual_miss
from hybridfilt.learning.tracking.starts import StartAtPosition, start_for
from hybridfilt.learning.tracking.tracker import Tracker
from hybridfilt.learning.tuning import Physics, root_mean_square, tune_physics
from hybridfilt.models.dynamics.base import Adjusted, Dynamics
from hybridfilt.models.dynamics.physics import ConstantVelocity
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor, RangeBearingSensor, RangeSensor, Sensor
from hybridfilt.models.sensors.stations import FromStation

_SEARCH_ROWS, _EAGER_SEARCH_ROWS = 4_000, 150
_FEWEST_FOR_CORRELATION = 50  # rows
_FLOORS = (1, 4, 16)  # of the screen, in usual misses
_PRICE_OF_A_DECADE = 0.005  # the share of the forecast error that a tenfold change of the noise has to save
_OUTLIER_SHARE = 0.01


@dataclass(frozen=True)
class Leading:
    """A sample of the leading rows, and the rows to forecast ahead."""

    tracks: Tracks
    horizon: int

    @cached_property
    def batch(self) -> Batch:
        return self.tracks.padded()

    @cached_property
    def targets(self) -> Targets:
        return targets_of(self.tracks, self.horizon)

    @cached_property
    def lead(self) -> float:
        """The usual time that a forecast spans."""
        leads = self.targets.lead[(self.targets.row >= 0) & (self.targets.lead > 0)]
        return float(leads.median()) if len(leads) else self.horizon * self.tracks.typical_step

    @cached_property
    def step(self) -> float:
        """The usual time between rows: a mean, as rows may come in bursts, in which a gap counts for little."""
        steps = self.tracks.steps()[0][places(self.tracks.lengths) > 0]
        if not steps.any():
            return 1.0
        return float(steps.clamp_max(5 * steps[steps > 0].quantile(0.8)).mean())

    def shortened(self, rows: int) -> "Leading":
        return Leading(sample_of(self.tracks, torch.ones_like(self.tracks.time, dtype=torch.bool), rows), self.horizon)

    def forecast_error(self, tracker: Tracker) -> float:
        def run(part: Tracks) -> dict[str, Any]:
            return {"forecast": tracker(part, horizon=self.horizon).forecast_measurement}  # type: ignore[attr-defined]

        errors = self.targets.errors(by_rows(self.tracks, run)["forecast"])
        return float(root_mean_square(errors[places(self.tracks.lengths) > 1]))


def tuned_constant_velocity(leading: Leading, screen_outliers: bool) -> tuple[Physics, LineScreen | None]:
    """The noise levels with the least forecast error, and the outlier screen.

    The strictest screen is used, unless a laxer one or none forecasts better, as where sharp turns or jumps are real.
    """
    raw, dt, _, lengths = leading.batch
    if not (raw.diff(dim=1).abs() > 0).any() or raw.shape[1] < leading.horizon + 3:
        warnings.warn(
            "The leading part is too short or too still to fit noise levels, so the std columns mean little; "
            "raise fit_fraction.",
            stacklevel=2,
        )
    least_miss, flagged = usual_miss(raw), torch.zeros_like(dt, dtype=torch.bool)
    screens = [LineScreen(leading.step, floor * least_miss) for floor in _FLOORS] if screen_outliers else []
    masks = [screen.outliers(raw, dt) for screen in screens]
    unscored = torch.zeros_like(flagged)
    unscored[torch.arange(dt.shape[1]) < lengths[:, None]] = leading.targets.across_gap.roll(leading.horizon)
    if masks:  # every screen is scored on the rows that the strictest one keeps
        unscored |= masks[0]
    targets = raw.masked_fill(unscored.unsqueeze(-1), torch.nan)
    best = None
    for screen, outliers in zip([*screens, None], [*masks, torch.zeros_like(flagged)], strict=True):
        if best is None or not outliers.equal(flagged):
            measurements, flagged = raw.masked_fill(outliers.unsqueeze(-1), torch.nan), outliers
            levels, error = tune_physics(measurements, dt, leading.step, leading.horizon, None, targets, plane=True)
            margin = 0.99 if screen is None else 0.999  # dropping the screen needs a clearer gain than relaxing it
            if best is None or error < margin * best[0]:
                best = error, levels, screen
    assert best is not None
    return best[1:]


def _constant_velocity(levels: Physics, leading: Leading, screen: LineScreen | None, prior: Any) -> Model:
    """Both noises get the correlation of the residuals in x and y. That moves no mean, and lets the noises turn with
    the tracks."""
    measurements, dt, _, _ = leading.batch
    if screen is not None:
        measurements = measurements.masked_fill(screen.outliers(measurements, dt).unsqueeze(-1), torch.nan)
    axes, plain = measurements.shape[-1], levels.model(measurements)
    residuals = (measurements - KalmanFilter(plain)(measurements, dt=dt, keep="mean").mean[..., :axes])[:, 2:]
    residuals, correlation = residuals.flatten(0, 1).nan_to_num(0.0), torch.eye(axes).to(measurements)
    if axes > 1 and len(residuals) >= _FEWEST_FOR_CORRELATION:
        x, y = residuals[:, 0], residuals[:, 1]
        correlation[0, 1] = correlation[1, 0] = (x @ y / (x.norm() * y.norm())).nan_to_num(0.0).clamp(-0.99, 0.99)
    noise, sensor_noise = (correlation * torch.outer(own.sqrt(), own.sqrt()) for own in levels[:2])
    dynamics = ConstantVelocity(axes, noise, piecewise=levels.piecewise)
    return Model(dynamics, PositionSensor(axes, sensor_noise), prior or ([0.0] * 2 * axes, plain.prior_covariance))


def is_default(physics: Any, sensor: Any, tracks: Tracks) -> bool:
    """Whether this is constant velocity seen by a plain position sensor, whose tuning has a short cut."""
    if physics not in (None, "constant_velocity", catalog.constant_velocity):
        return False
    if sensor not in (None, "position", catalog.position):
        return False
    return tracks.station is None and tracks.accuracy is None and len(tracks.axes) <= 3


def tuned_physics(
    leading: Leading, physics: Any, sensor: Any, prior: Any, make_filter: parts.MakeFilter, screen_outliers: bool
) -> Tracker:
    """A tracker of the tuned physics alone. With a ``prior``, tracks start from that."""
    tracks = leading.tracks
    shared: dict[str, Any] = {"dt": leading.step, "inputs": parts.control_count(tracks)}
    if is_default(physics, sensor, tracks):
        levels, line = tuned_constant_velocity(leading, screen_outliers)
        model = _constant_velocity(levels, leading, line, prior)
        return Tracker(make_filter(model), start=None if prior else StartAtPosition(), screen=line, **shared)

    dynamics = parts.physics_for(physics or "constant_velocity", sensor, tracks)
    model, line = _first_guess(leading, dynamics, parts.sensor_for(sensor, tracks), prior, screen_outliers)
    screen: Screen | None = Gate(len(tracks.axes)) if screen_outliers else None
    if parts.measures_position(model) and tracks.accuracy is None:
        screen = line
    start = None if prior else start_for(model.sensor, parts.measures_position(model))
    knobs = knobs_of(model.eval())
    tracker = Tracker(make_filter(model), start=start, screen=screen, **shared)
    _tune(tracker, knobs, leading, refit_prior=not prior)
    return tracker


def _first_guess(
    leading: Leading, dynamics: Dynamics, sensor: Sensor, prior: Any, screen_outliers: bool
) -> tuple[Model, LineScreen | None]:
    """A model whose prior and sensor noise have the data's scale."""
    if not parts.noise_names(dynamics):
        dynamics = Adjusted(dynamics)
    model = Model(dynamics, sensor, prior or ([0.0] * dynamics.size, 1.0))
    values, axes, line = leading.tracks.position, parts.motion_axes(dynamics), None
    variances = torch.ones(dynamics.size).to(values)
    inner = sensor.sensor if isinstance(sensor, FromStation) else sensor
    if parts.measures_position(model):
        levels, line = tuned_constant_velocity(leading, screen_outliers)
        variances[: sensor.size] = 1e4 * levels.sensor_noise
        if axes == sensor.size:
            variances[axes : 2 * axes] = levels.speed_variance / 10
    elif isinstance(inner, RangeSensor | RangeBearingSensor) and axes:
        distance = float(values[:20, 0].abs().nanmedian().nan_to_num(1.0)) or 1.0
        variances[:axes], variances[axes : 2 * axes] = (0.1 * distance) ** 2, (0.01 * distance / leading.step) ** 2
    if axes and dynamics.names[2 * axes :] == ("turn_rate",):
        variances[-1] = (0.05 / leading.step) ** 2
    if not prior:
        start = 0.0 if axes or parts.measures_position(model) else 0.1  # where a sensor is unlikely to be singular
        model = Model(dynamics, sensor, (torch.full_like(variances, start), variances))
    parts.try_out(
        model, leading.batch, leading.step, "check your physics and sensor, and set data.columns.input for any inputs"
    )
    return model, line


def _tune(tracker: Tracker, knobs: list[Knob], leading: Leading, refit_prior: bool) -> None:
    """Maximise the likelihood. With a position sensor, then scale the process noise for the least forecast error."""
    sample = leading.shortened(_SEARCH_ROWS)
    with native.own_ledger(long_run=True), warnings.catch_warnings(action="ignore", category=FilterWarning):
        tracker(sample.shortened(_EAGER_SEARCH_ROWS).tracks)
        if reasons := [path.reason for path in native.last_loops() if not path.native]:
            sample = leading.shortened(_EAGER_SEARCH_ROWS)
            warnings.warn(
                f"The physics is tuned on {_EAGER_SEARCH_ROWS} rows only, because {reasons[0]}.", stacklevel=2
            )
        least = search(knobs, lambda: _negative_log_likelihood(tracker, sample.tracks))
        if refit_prior:
            _refit_prior(tracker, sample.tracks)
            least = search(knobs, lambda: _negative_log_likelihood(tracker, sample.tracks), wide=False)
        if not least < NOT_FINITE:
            raise InputError(
                "The physics gives no finite estimates on these tracks; check it, its noise and the prior."
            )
        if parts.measures_position(tracker.model) and sample.targets.values.isfinite().any():
            _scale_noise_for_forecasts(tracker, sample)


def _scale_noise_for_forecasts(tracker: Tracker, sample: Leading) -> None:
    """The most likely noise gives honest deviations, so it is left only for a real gain in the forecast error."""
    noise = getattr(tracker.model.dynamics, "noise", None)
    if not isinstance(noise, Tensor) or not noise.any():
        return
    most_likely = float(noise.norm())

    def cost() -> float:
        return _log(sample.forecast_error(tracker)) + _PRICE_OF_A_DECADE * abs(math.log10(noise.norm() / most_likely))

    search([Knob(noise, torch.ones_like(noise), True)], cost, wide=False)


def _log(value: float) -> float:
    return math.log(value) if value > 0 else math.nan


def _negative_log_likelihood(tracker: Tracker, tracks: Tracks) -> float:
    """The mean over the rows. With a screen, each row may also be an outlier, uniform over the measured range."""

    def run(part: Tracks) -> dict[str, Tensor]:
        result: Any = tracker(part)
        return {"value": result.log_likelihood.masked_fill(result.outlier, -torch.inf), "failed": result.failed}

    found, seen = by_rows(tracks, run), tracks.position.isfinite()
    widths = (tracks.position - tracks.position.nanmean(0)).abs().nan_to_num(0.0).amax(0).clamp_min(1e-150)
    floor = math.log(_OUTLIER_SHARE) - (seen * (2 * widths).log()).sum(-1)
    values = found["value"] if tracker.screen is None else torch.logaddexp(found["value"], floor)
    return math.inf if found["failed"].any() else -float(values[seen.any(-1)].mean())


def _refit_prior(tracker: Tracker, tracks: Tracks) -> None:
    """For the components that a first measurement does not give, set the prior to the range of their estimates."""
    model, axes = tracker.model, parts.motion_axes(tracker.model.dynamics)

    def run(part: Tracks) -> dict[str, Tensor]:
        result = tracker(part)
        return {"mean": result.mean, "std": result.std}

    found = by_rows(tracks, run)
    settled = places(tracks.lengths) >= (tracks.lengths // 10).repeat_interleave(tracks.lengths)
    means, placed = found["mean"][settled], model.sensor.size if parts.measures_position(model) else axes
    centre = torch.zeros_like(means[0]) if axes else means.median(0).values
    variances = 4 * ((means - centre).square().quantile(0.8, 0) + found["std"][settled].median(0).values.square())
    if axes > 1:
        variances[axes : axes + 2] = variances[axes : axes + 2].mean()
    if variances.isfinite().all():
        model.prior_mean[placed:], model.prior_covariance[placed:] = centre[placed:], variances[placed:]
