"""The noise levels of a model that was trained without a filter, so that it can run in one."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from hybridfilt.data.tracks import Batch
from hybridfilt.filters.base import Filter
from hybridfilt.learning.search import Knob, search
from hybridfilt.models.model import model_of

_ROWS, _SKIPPED = 2000, 10  # of each track; the first ones tell more of the prior than of the noise
_USUAL = 0.95  # the share of the rows that count; the rest may be outliers
_QUIETEST = 1e-10  # of an output's variance. With less sensor noise, a filter's start is lost to rounding


@torch.no_grad()
def tune_noise(estimator: Filter, levels: list[nn.Parameter], sample: Batch) -> None:
    """Scale each of ``levels``, the logarithms behind a noise setting, to where the filter is most likely."""
    tracks = max(1, _ROWS // sample.measurements.shape[1])
    measurements, dt, control = (None if item is None else item[:tracks, :_ROWS] for item in sample[:3])
    assert measurements is not None
    counted = measurements.isfinite().any(-1)
    counted[:, : min(_SKIPPED, counted.shape[1] // 4)] = False
    sensor, variances = (
        model_of(estimator).sensor,
        (measurements - measurements.nanmean((0, 1))).square().nanmean((0, 1)),
    )

    def too_quiet() -> float:
        if not isinstance(getattr(sensor, "noise", None), Tensor):
            return 0.0
        shortfall = _QUIETEST * variances / sensor.covariance(None).diagonal(0, -2, -1).cpu()
        return float(shortfall.clamp_min(1).log().nansum())

    def surprise() -> float:
        each = -estimator(measurements, dt=dt, control=control).log_likelihood.cpu()[counted]
        return float(each.minimum(each.quantile(_USUAL) + 5).mean()) + too_quiet()

    if counted.any():
        search(_knobs(estimator, levels), surprise)


def _knobs(estimator: Filter, levels: list[nn.Parameter]) -> list[Knob]:
    """One that scales each level as a whole, and one for each output."""
    knobs = []
    for path, chain in estimator.named_modules():
        if isinstance(chain, ParametrizationList) and any(chain.original is level for level in levels):
            level = chain.original.data
            transform: Any = chain[0]
            tenfold = transform.right_inverse(10 * transform(level)) - level
            by_output = list(tenfold.diag()) if ".sensor." in f".{path}" and len(level) > 1 else []
            knobs += [Knob(level, pattern, False) for pattern in (tenfold, *by_output) if pattern.abs().amax() > 1e-6]
    return knobs
