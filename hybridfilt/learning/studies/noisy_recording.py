"""The delay experiments of Sun et al. (2024), section 5.2: prediction on a real track, also with bursts of noise."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning.sharing import Task, Values
from hybridfilt.learning.studies.noisy_sensor import contenders, reductions
from hybridfilt.learning.tracking.banks import speed_uncertainty
from hybridfilt.learning.tuning import forecast_errors, tune_physics

_SETTLING_ROWS = 200  # that the filters see before the first scored row


class Bursts(NamedTuple):
    """The noise that is added to the track."""

    runs: int  # each with other bursts
    share: float  # of the rows
    rows: int  # of one burst
    size: float  # the standard deviation, in forecast errors of the tuned physics


class Trial(NamedTuple):
    """The ``noisy`` copies ``(runs, rows, dims)`` of some rows, of which run 0 is as recorded, and each method's task.

    A task gives the ``error`` ``(runs, rows)`` of its forecasts.
    """

    noisy: Tensor
    tasks: dict[str, Task]


class Recording:
    """One track, with the physics tuned on its leading ``fit_fraction``."""

    def __init__(self, tracks: Tracks, horizon: int, fit_fraction: float, bursts: Bursts, as_in_paper: bool) -> None:
        if len(tracks) > 1:
            raise InputError(f"experiment=noisy_sensor takes a file of one track, and this has {len(tracks)}.")
        recorded, dt, _, _ = tracks.padded()
        rows, step = recorded.shape[1], tracks.typical_step
        leading = int(fit_fraction * rows)
        if min(leading, rows - leading) < horizon + 10:
            raise InputError(
                f"The leading part and the rest each need {horizon + 10} rows; change fit_fraction or horizon."
            )
        self._physics, typical_error = tune_physics(recorded[:, :leading], dt[:, :leading], step, horizon, step)
        self._burst_size = bursts.size * typical_error / recorded.shape[-1] ** 0.5
        self._recorded, self._dt, self._step, self._leading = recorded, dt[0], step, leading
        self._horizon, self._bursts, self._as_in_paper = horizon, bursts, as_in_paper

    def scored(self, generator: torch.Generator) -> Trial:
        """On the rows after the leading part."""
        return self._trial(self._leading, len(self._dt), generator)

    def validation(self, generator: torch.Generator) -> Trial:
        """On the later half of the leading part, for choosing among settings."""
        return self._trial((self._leading - self._horizon) // 2, self._leading, generator)

    def _trial(self, first: int, end: int, generator: torch.Generator) -> Trial:
        start, horizon = max(0, first - _SETTLING_ROWS), self._horizon
        clean, dt, settling = self._recorded[:, start:end], self._dt[start:end], first - start
        noisy = self._with_bursts(clean, settling, generator)

        def task(estimator: Filter) -> Task:
            def errors(runs: Tensor, device: torch.device) -> Values:
                result = estimator.to(device)(noisy[runs], dt=dt, keep="mean", horizon=horizon, horizon_dt=self._step)
                assert result.forecast is not None
                return {"error": forecast_errors(result.forecast.cpu(), clean, horizon)[:, settling:].norm(dim=-1)}

            return errors

        model = self._physics.model(clean)
        uncertainty = speed_uncertainty(self._physics.sensor_noise, model.dynamics.size, self._step)
        filters = {"physics_tuned": KalmanFilter(model), **contenders(model, uncertainty, self._as_in_paper)}
        return Trial(noisy[:, settling:], {name: task(estimator) for name, estimator in filters.items()})

    def _with_bursts(self, clean: Tensor, settling: int, generator: torch.Generator) -> Tensor:
        """Copies of the ``clean`` track. Run 0, and the first ``settling`` rows, have no bursts."""
        runs, length, (_, rows, dimensions) = 1 + self._bursts.runs, self._bursts.rows, clean.shape
        chances = torch.rand(runs, rows // length + 1, generator=generator)
        in_burst = (chances < self._bursts.share).repeat_interleave(length, 1)[:, :rows, None]
        in_burst[0], in_burst[:, :settling] = False, False
        noise = torch.randn(runs, rows, dimensions, generator=generator, dtype=clean.dtype)
        return clean + in_burst * self._burst_size * noise


def scores(scored: Mapping[str, Values], validation: Mapping[str, Values]) -> dict[str, dict[str, Tensor]]:
    """Each method's mean errors as recorded and with bursts, from its results in the two trials."""
    clean = {name: values["error"][0].nanmean() for name, values in scored.items()}
    with_bursts = {name: values["error"][1:].nanmean() for name, values in scored.items()}
    clean_reductions, burst_reductions = reductions(clean), reductions(with_bursts)
    return {
        name: {
            "error_clean": clean[name],
            "reduction_clean": clean_reductions[name],
            "error_bursts": with_bursts[name],
            "reduction": burst_reductions[name],
            "validation_error": validation[name]["error"][1:].nanmean(),
        }
        for name in scored
    }
