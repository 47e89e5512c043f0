"""Tunes a constant-velocity Kalman filter: the default physics, and one of the baselines.

Tracks come padded: ``measurements`` ``(tracks, time, dims)``, and ``dt`` ``(tracks, time)`` with 0 at the first row.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.gaussian import Gaussian
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.models.dynamics.physics import ConstantVelocity
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor

_ROWS_FOR_OWN_AXES = 200  # with fewer scored rows, all axes share one setting
_DEFAULT_RATIO = 0.0  # log₁₀ of q step³ / r where the data cannot choose


class Physics(NamedTuple):
    """The noise levels of a constant-velocity model. Each is ``(dims,)``, or ``(tracks, dims)``."""

    noise: Tensor  # the intensity of the acceleration
    sensor_noise: Tensor  # the variance of a measurement
    speed_variance: Tensor  # of the unknown velocity at the first row
    piecewise: bool = False

    def prior(self, measurements: Tensor) -> Gaussian:
        """A vague belief around each track's first measurement."""
        first = first_positions(measurements)
        variances = torch.cat(torch.broadcast_tensors(1e4 * self.sensor_noise, self.speed_variance), -1)
        return Gaussian(torch.cat([first, torch.zeros_like(first)], -1), torch.diag_embed(variances))

    def model(self, measurements: Tensor) -> Model:
        dimensions = measurements.shape[-1]
        dynamics = ConstantVelocity(dimensions, torch.diag_embed(self.noise), piecewise=self.piecewise).to(
            measurements.device
        )
        return Model(
            dynamics, PositionSensor(dimensions, torch.diag_embed(self.sensor_noise)), self.prior(measurements)
        )


def first_positions(measurements: Tensor) -> Tensor:
    """Each track's first finite value on each axis, or 0."""
    return measurements.gather(1, measurements.isfinite().int().argmax(1, keepdim=True))[:, 0].nan_to_num(0.0)


def forecast_errors(forecast: Tensor, measurements: Tensor, horizon: int) -> Tensor:
    """The position forecast at each row minus the measurement ``horizon`` rows later; NaN where there is none."""
    later = torch.nn.functional.pad(measurements, (0, 0, 0, horizon), value=torch.nan)[..., horizon:, :]
    return forecast[..., : measurements.shape[-1]] - later


def root_mean_square(errors: Tensor) -> Tensor:
    """The RMS length of the error vectors ``(..., dims)``. Each axis is averaged over the rows that have it."""
    squares = errors.square().flatten(0, -2).nanmean(0)
    return squares.nansum().sqrt() if squares.isfinite().any() else squares.sum()


@torch.no_grad()
def tune_physics(
    measurements: Tensor,
    dt: Tensor,
    step: float,
    horizon: int,
    horizon_dt: float | None,
    targets: Tensor | None = None,
    plane: bool = False,
) -> tuple[Physics, Tensor]:
    """Fit the noise levels of each axis, in both forms of the model, and return the best with its RMS forecast error.

    A Kalman filter's means depend only on the ratio of process to sensor noise, so that ratio is chosen for the least
    forecast error. The common scale is then the most likely one. All candidates and axes run as one batch.

    Args:
        step: the usual ``dt``.
        horizon: the rows to forecast ahead; ``horizon_dt`` is as in a filter's call.
        targets: what to score against, if not the ``measurements`` themselves.
        plane: whether x and y share their ratio, so that the result does not depend on which way is north.
    """
    (continuous, continuous_error), (piecewise, piecewise_error) = (
        _tune(measurements, dt, step, horizon, horizon_dt, targets, form, plane) for form in (False, True)
    )
    if piecewise_error < 0.995 * continuous_error:
        return piecewise, piecewise_error
    return continuous, continuous_error


def _tune(
    measurements: Tensor,
    dt: Tensor,
    step: float,
    horizon: int,
    horizon_dt: float | None,
    targets: Tensor | None,
    piecewise: bool,
    plane: bool,
) -> tuple[Physics, Tensor]:
    tracks, rows, dimensions = measurements.shape
    series, goals = (
        values.permute(2, 0, 1).reshape(-1, rows, 1)
        for values in (measurements, measurements if targets is None else targets)
    )
    counted = series.isfinite() & (series.isfinite().cumsum(1) > 2)  # two rows only find the position and the velocity

    def attempt(logs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean square forecast error and the mean NIS for ``logs`` ``(candidates, dims)``."""
        count, ratio = len(logs), (10**logs).repeat_interleave(tracks, 1).view(-1, 1)
        repeated = series.repeat(count, 1, 1)
        model = Physics(ratio / step**3, torch.ones_like(ratio), 1e4 * (1 + ratio) / step**2, piecewise).model(repeated)
        steps = dt.repeat(count * dimensions, 1)
        result = KalmanFilter(model)(repeated, dt=steps, keep="mean", horizon=horizon, horizon_dt=horizon_dt)
        assert result.forecast is not None
        squares = forecast_errors(result.forecast, goals.repeat(count, 1, 1), horizon).square()
        started = (series.isfinite().cumsum(1) >= 2).repeat(count, 1, 1)
        nis = result.nis.unsqueeze(-1).masked_fill(~counted.repeat(count, 1, 1), torch.nan)
        errors, nis = (
            values.reshape(count, dimensions, -1).nanmean(-1)
            for values in (squares.masked_fill(~started, torch.nan), nis)
        )
        return errors, nis

    pooled = int(counted.sum()) < _ROWS_FOR_OWN_AXES * dimensions
    centre = measurements.new_full((dimensions,), _DEFAULT_RATIO)
    for offsets in (torch.arange(-8.0, 5.0), torch.arange(-0.8, 0.9, 0.2)):
        logs = centre + offsets[offsets.abs().argsort(stable=True), None].to(centre)  # a tie keeps the centre
        errors, nis = attempt(logs)
        ranking = errors.nansum(1, keepdim=True).expand_as(errors) if pooled else errors.nan_to_num(0.0)
        if plane and not pooled:
            ranking = torch.cat([ranking[:, :2].sum(1, keepdim=True).expand_as(ranking[:, :2]), ranking[:, 2:]], 1)
        best = (ranking <= ranking.amin(0) * (1 + 1e-6)).int().argmax(0, keepdim=True)
        centre, error, scale = (values.gather(0, best)[0] for values in (logs, errors, nis))
    scale = _positive(scale.nanmean().expand_as(scale) if pooled else scale)
    velocities = measurements.diff(dim=1) / dt[:, 1:, None].clamp_min(step)
    square_speed = velocities.square().flatten(0, 1).nanmean(0).nan_to_num(0.0)
    noise = scale * 10**centre / step**3
    speed_variance = 100 * (square_speed + scale / step**2 + noise * step)
    return Physics(noise, scale, speed_variance, piecewise), error.nansum().sqrt()


def _positive(scales: Tensor) -> Tensor:
    """Give an axis that never moved a small share of the largest scale, or 1 if none moved."""
    scales = scales.nan_to_num(0.0)
    return scales.clamp_min(1e-12 * scales.max()) if scales.max() > 0 else torch.ones_like(scales)


@torch.no_grad()
def most_likely(log_likelihood: Callable[[Tensor], Tensor], tracks: int, reach: float = 4.0) -> Tensor:
    """For each track, the factor within ``10^±reach`` that maximises ``log_likelihood``, to about 6%.

    ``log_likelihood`` maps factors ``(candidates, tracks)`` to values of the same shape.
    """
    centre = torch.zeros(1, tracks, dtype=torch.float64)
    for width in (reach, reach / 4, reach / 16):
        logs = centre + width * torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]
        values = log_likelihood(10**logs).nan_to_num(-torch.inf).cpu()
        centre = logs.gather(0, values.argmax(0, keepdim=True))
    return 10 ** centre[0]
