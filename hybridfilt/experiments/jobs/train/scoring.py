"""A trained model's estimates for every row, and their scores on the held-out rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.jobs.train.split import HELD_OUT, Split
from hybridfilt.filters.gaussian.filter import GaussianFilter
from hybridfilt.learning.tuning import root_mean_square


class Estimates(NamedTuple):
    """Each is ``(rows, ...)``. ``measured`` and ``forecast`` are what the sensor is expected to read."""

    mean: Tensor
    std: Tensor
    measured: Tensor
    forecast: Tensor
    log_likelihood: Tensor
    nis: Tensor


@torch.no_grad()
def estimate(estimator: GaussianFilter, tracks: Tracks, horizon: int, device: torch.device) -> Estimates:
    """Filter every track. A forecast takes the later rows' times and inputs; past the end, the usual step."""
    sensor, places, parts = estimator.to(device).model.sensor, [], []
    for bucket in tracks.buckets(100_000):
        batch = tracks.select(bucket).padded()
        times, last = torch.arange(batch.dt.shape[1]), batch.lengths[:, None] - 1
        dt, now, later = batch.dt.masked_fill(times > last, tracks.typical_step), None, None
        if batch.control is not None:
            each = torch.arange(len(bucket))[:, None]
            now, later = (batch.control[each, (times + ahead).minimum(last)].to(device) for ahead in (0, horizon))
        result = estimator(batch.measurements, dt=dt, control=now, horizon=horizon)
        readings = sensor(result.mean, now), sensor(result.forecast, later)
        fields = (result.mean, result.std, *readings, result.log_likelihood, result.nis)
        parts.append([batch.flatten(field.cpu()) for field in fields])
        places.append(tracks.rows(bucket))
    estimator.cpu()
    order = torch.cat(places).argsort()
    return Estimates(*(torch.cat(pieces)[order] for pieces in zip(*parts, strict=True)))


def held_out_errors(found: Estimates, data: Split, horizon: int, warm_up: int, angles: Tensor | None) -> Tensor:
    """The error ``(rows, m)`` of each forecast that is scored, NaN elsewhere, and infinite where the model failed."""
    targets = data.tracks.position.roll(-horizon, 0)
    errors = wrap((found.forecast - targets).T, angles).T.nan_to_num(torch.inf, torch.inf, -torch.inf)
    scored = (
        (data.roles == HELD_OUT) & (data.place >= warm_up) & (data.place + horizon < data.tracks.lengths[data.owner])
    )
    return errors.masked_fill(targets.isnan() | ~scored.unsqueeze(-1), torch.nan)


def scores(found: Estimates, errors: Tensor, data: Split, warm_up: int) -> dict[str, Tensor]:
    """The likelihood and the NIS are means over the held-out rows that have a measurement."""
    rows = (data.roles == HELD_OUT) & (data.place >= warm_up) & data.tracks.position.isfinite().any(-1)
    return {
        "forecast_rmse": root_mean_square(errors),
        "log_likelihood": found.log_likelihood[rows].mean(),
        "nis_mean": found.nis[rows].mean(),
    }


def state_columns(found: Estimates, names: tuple[str, ...], data: Split) -> dict[str, Tensor]:
    """For states.csv. The file's own columns come first, also where the state's components have other names."""
    axes = data.tracks.axes
    columns = dict(zip(axes, found.measured.T, strict=True)) | dict(zip(names, found.mean.T, strict=True))
    columns |= {f"std_{name}": std for name, std in zip(names, found.std.T, strict=True)}
    columns |= {f"forecast_{axis}": forecast for axis, forecast in zip(axes, found.forecast.T, strict=True)}
    return columns | {"held_out": (data.roles == HELD_OUT).long()}
