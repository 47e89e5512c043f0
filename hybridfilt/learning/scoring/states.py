"""The columns of states.csv, for the jobs that filter and forecast."""

from collections.abc import Iterable
from typing import Any

from hybridfilt.data import Tracks
from hybridfilt.data.stamps import stamps_ahead
from hybridfilt.filters.base import Filter
from hybridfilt.learning.parts import motion_axes
from hybridfilt.learning.scoring.rows import Columns
from hybridfilt.learning.scoring.targets import Targets
from hybridfilt.models.model import model_of


def state_columns(
    estimator: Filter, tracks: Tracks, found: Columns, targets: Targets, smoothed: Columns | None = None
) -> dict[str, Any]:
    """The file's own columns come first, also where the state's components have other names."""

    def named(prefix: str, names: Iterable[str], values: Any) -> Columns:
        return {prefix + name: column for name, column in zip(names, values.T, strict=False)}

    names, axes = estimator.names, tracks.axes
    position = names[: motion_axes(model_of(estimator).dynamics)]
    columns: dict[str, Any] = named("", axes, found["filtered_measurement"]) | named("", names, found["mean"])
    columns |= named("std_", names, found["std"])
    if "mode_probabilities" in found:
        columns |= named("p_", getattr(estimator, "modes", ()), found["mode_probabilities"])
    columns |= named("forecast_", axes, found["forecast_measurement"]) | named("forecast_", position, found["forecast"])
    columns |= {field: found[field] for field in ("noise_scale", "trust") if field in found}
    if "outlier" in found:
        columns["outlier"] = found["outlier"].long()
    columns["forecast_time"] = stamps_ahead(tracks, targets.lead, targets.row)
    if "forecast_std" in found:
        columns |= named("forecast_std_", axes, found["forecast_std"])
    if smoothed is not None:
        columns |= named("smoothed_", names, smoothed["mean"]) | named("smoothed_std_", names, smoothed["std"])
    return columns
