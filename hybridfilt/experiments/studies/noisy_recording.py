"""The delay experiments of Sun et al. (2024), section 5.2: prediction on a real track, also with bursts of noise."""

from collections.abc import Mapping

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.noisy_filters import contenders
from hybridfilt.experiments.tasks import Task
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning.tracking.banks import speed_uncertainty
from hybridfilt.learning.tuning import forecast_errors, tune_physics

_SETTLING_ROWS = 200  # that the filters see before the first scored row


def run_on_recording(config: DictConfig, context: Context, tracks: Tracks) -> Outcome:
    if len(tracks) > 1:
        raise InputError(f"experiment=noisy_sensor takes a file of one track, and this has {len(tracks)}.")
    recorded, dt, _, _ = tracks.padded()
    rows, step, horizon = recorded.shape[1], tracks.typical_step, config.horizon
    leading = int(config.fit_fraction * rows)
    if min(leading, rows - leading) < horizon + 10:
        raise InputError(
            f"The leading part and the rest each need {horizon + 10} rows; change fit_fraction or horizon."
        )
    physics, typical_error = tune_physics(recorded[:, :leading], dt[:, :leading], step, horizon, step)
    burst_size = in_range(config, "bursts.size", 0) * typical_error / recorded.shape[-1] ** 0.5

    def predict(first: int, end: int, generator: torch.Generator) -> tuple[Tensor, dict[str, Tensor]]:
        """The runs on the rows from ``first`` to ``end``, and each method's errors ``(runs, rows)`` there."""
        start = max(0, first - _SETTLING_ROWS)
        clean, settling = recorded[:, start:end], first - start
        noisy = _with_bursts(config, clean, settling, burst_size, generator)

        def task(estimator: Filter) -> Task:
            def errors(runs: Tensor, device: torch.device) -> dict[str, Tensor]:
                on_device = estimator.to(device)
                result = on_device(noisy[runs], dt=dt[0, start:end], keep="mean", horizon=horizon, horizon_dt=step)
                assert result.forecast is not None
                return {"error": forecast_errors(result.forecast.cpu(), clean, horizon)[:, settling:].norm(dim=-1)}

            return errors

        model = physics.model(clean)
        uncertainty = speed_uncertainty(physics.sensor_noise, model.dynamics.size, step)
        filters = {"physics_tuned": KalmanFilter(model), **contenders(config, model, uncertainty)}
        results = context.run_tasks({name: task(estimator) for name, estimator in filters.items()}, len(noisy))
        return noisy[:, settling:], {name: result.values["error"] for name, result in results.items()}

    noisy, errors = predict(leading, rows, context.generator)
    _, validation = predict((leading - horizon) // 2, leading, context.new_generator("validation"))
    clean_error = {name: error[0].nanmean() for name, error in errors.items()}
    burst_error = {name: error[1:].nanmean() for name, error in errors.items()}
    metrics = {
        name: {
            "error_clean": clean_error[name],
            "reduction_clean": 100 * (1 - clean_error[name] / clean_error["robust"]),
            "error_bursts": burst_error[name],
            "reduction": 100 * (1 - burst_error[name] / burst_error["robust"]),
            "validation_error": validation[name][1:].nanmean(),
        }
        for name in errors
    }
    return Outcome(
        answer=_answer(clean_error, burst_error),
        metrics=metrics,
        sections=[Section("Prediction", _table(metrics, tracks, horizon), _plot(noisy, errors, tracks))],
        objective="mafimme.validation_error",
    )


def _with_bursts(config: DictConfig, clean: Tensor, settling: int, size: Tensor, generator: torch.Generator) -> Tensor:
    """Copies ``(runs, rows, dims)`` of the ``clean`` track. Run 0, and the first ``settling`` rows, have no bursts."""
    runs, length = 1 + in_range(config, "bursts.runs", 1, whole=True), in_range(config, "bursts.rows", 1, whole=True)
    _, rows, dimensions = clean.shape
    chances = torch.rand(runs, rows // length + 1, generator=generator)
    in_burst = (chances < in_range(config, "bursts.share", 0, 1)).repeat_interleave(length, 1)[:, :rows, None]
    in_burst[0], in_burst[:, :settling] = False, False
    return clean + in_burst * size * torch.randn(runs, rows, dimensions, generator=generator, dtype=clean.dtype)


def _answer(clean_error: Mapping[str, Tensor], burst_error: Mapping[str, Tensor]) -> str:
    best = min(burst_error, key=lambda name: float(burst_error[name]))
    return (
        f"On the track as recorded, MAFIMME's error is {clean_error['mafimme']:.3g}, the plain robust filter's "
        f"{clean_error['robust']:.3g} and the tuned Kalman filter's {clean_error['physics_tuned']:.3g}. With bursts of "
        f"noise that the study adds, {best} is best at {burst_error[best]:.3g}, where the tuned Kalman filter has "
        f"{burst_error['physics_tuned']:.3g}."
    )


def _table(metrics: Mapping[str, Mapping[str, Tensor]], tracks: Tracks, horizon: int) -> Table:
    as_recorded, with_bursts = (plots.label(text, tracks.position_unit) for text in ("As recorded", "With bursts"))
    keys = ("error_clean", "reduction_clean", "error_bursts", "reduction")
    return Table(
        ["Method", as_recorded, "Reduction (%)", with_bursts, "Reduction (%)"],
        [[name, *(found[key] for key in keys)] for name, found in metrics.items()],
        f"The mean distance from the forecast to the recorded position {horizon} rows later. Reductions are against "
        "robust. The paper adds no bursts, so compare it with the track as recorded.",
    )


def _plot(noisy: Tensor, errors: Mapping[str, Tensor], tracks: Tracks) -> Plot:
    labels = [("Scored row", plots.label(text, tracks.position_unit)) for text in ("x", "Accumulated error")]
    figure, (track, growth) = plots.panels(labels, size=(9.5, 7))
    track.plot(noisy[1, :, 0], ".", markersize=2, color=plots.GREY, label="with bursts")
    track.plot(noisy[0, :, 0], color="black", linewidth=0.5, label="recorded")
    for name, error in errors.items():
        growth.plot(error[1:].mean(0).nan_to_num().cumsum(0), label=name)
    growth.set_ylim(0, 1.5 * float(errors["robust"][1:].mean(0).nansum()))
    plots.legend(figure)
    return Plot(figure, "One run's bursts, and the mean errors of the runs with bursts. A line may leave the top.")
