"""Runs a method and the tuned physics over all rows of all tracks, in pieces of bounded size."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hybridfilt.core.layout import take_tracks, tree_map
from hybridfilt.core.part import select_tracks
from hybridfilt.data import Batch, Tracks
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.track.leading import Leading
from hybridfilt.experiments.jobs.track.plan import Plan
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.results import State
from hybridfilt.learning.fallback import guarded
from hybridfilt.learning.outliers import find_outliers
from hybridfilt.learning.tuning import forecast_errors
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor

Columns = dict[str, Tensor]
_FIELDS = ("mean", "std", "forecast", "log_likelihood", "nis", "mode_probabilities", "noise_scale")
_PIECE = 2000  # steps between two ticks of the progress bar


@dataclass(frozen=True)
class Findings:
    """Values for every row, by field: those of an `Estimate`, ``position``, ``error`` and ``outlier``."""

    method: Columns
    physics: Columns
    names: tuple[str, ...]
    modes: tuple[str, ...]
    model: nn.Module  # as it stands at the end of the longest track


def filter_tracks(tracks: Tracks, leading: Leading, plan: Plan, context: Context) -> Findings:
    found: list[tuple[Columns, ...]] = []
    buckets = tracks.buckets(200_000)
    for number, bucket in enumerate(buckets):
        raw = tracks.select(bucket).padded()
        batch = tree_map(lambda part: part.to(context.device), raw)
        outliers = torch.zeros_like(batch.dt, dtype=torch.bool)
        if leading.least_miss is not None:
            outliers = find_outliers(batch.measurements, batch.dt, leading.step, leading.least_miss)
        batch = batch._replace(measurements=batch.measurements.masked_fill(outliers.unsqueeze(-1), torch.nan))
        estimator: Filter = KalmanFilter(leading.physics.model(batch.measurements))
        physics, state = _run(estimator, batch, leading, [slice(None)])
        method = physics
        if plan.build is not None:
            estimator, label = plan.build(batch.measurements), f"Filtering {number + 1}/{len(buckets)}"
            spans = [slice(start, start + _PIECE) for start in range(0, batch.dt.shape[1], _PIECE)]
            method, state = _run(estimator, batch, leading, context.progress(spans, label))
            method = _fall_back(method, physics, batch.measurements, leading.horizon) if plan.guarded else method
        if not found:
            longest = int(raw.lengths.argmax())
            one = select_tracks(estimator, slice(longest, longest + 1))
            model = (
                one.model
                if plan.build is None
                else plan.model(one, State(take_tracks(state.belief, slice(longest, longest + 1)), 1))
            )
            names, modes = estimator.names, getattr(estimator, "modes", ())
        for columns in (method, physics):
            columns["outlier"] = outliers
            columns["error"] = forecast_errors(columns["forecast"].cpu(), raw.measurements, leading.horizon)
        found.append(
            tuple({key: raw.flatten(value.cpu()) for key, value in columns.items()} for columns in (method, physics))
        )
    order = torch.cat([tracks.rows(bucket) for bucket in buckets]).argsort()
    method, physics = (
        {key: torch.cat([part[key] for part in parts])[order] for key in parts[0]} for parts in zip(*found, strict=True)
    )
    assert isinstance(model, nn.Module)
    return Findings(method, physics, names, modes, model)


def _run(estimator: Filter, batch: Batch, leading: Leading, spans: Iterable[slice]) -> tuple[Columns, State]:
    pieces, state, dimensions = [], None, batch.measurements.shape[-1]
    sensor = next(module for module in estimator.modules() if isinstance(module, Model)).sensor
    for span in spans:
        measurements, dt, control = (None if part is None else part[:, span] for part in batch[:3])
        result = estimator(
            measurements, dt=dt, control=control, state=state, horizon=leading.horizon, horizon_dt=leading.step
        )
        state = result.state
        columns = {field: value for field in _FIELDS if (value := getattr(result, field)) is not None}
        for field, source in (("position", "mean"), ("forecast", "forecast")):
            states = columns[source]
            columns[field] = states[..., :dimensions] if isinstance(sensor, PositionSensor) else sensor(states, control)
        pieces.append(columns)
    assert state is not None
    return {key: torch.cat([columns[key] for columns in pieces], 1) for key in pieces[0]}, state


def _fall_back(method: Columns, physics: Columns, measurements: Tensor, horizon: int) -> Columns:
    """Blend the forecasts, and take the physics' states on rows where the learned model has no trust."""
    forecast, trust = guarded(method["forecast"], physics["forecast"], measurements, horizon)
    chosen = dict(method)
    if method["mean"].shape == physics["mean"].shape:
        for key, value in physics.items():
            chosen[key] = torch.where((trust > 0).view(*trust.shape, *[1] * (value.ndim - 2)), method[key], value)
    return chosen | {"forecast": forecast, "trust": trust}
