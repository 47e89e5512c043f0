"""The delay experiments of Sun et al. (2024), section 5.2: prediction on a real track with bursts of added noise."""

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.tasks import Task
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.imm.presets import mafimme, noise_bank
from hybridfilt.learning.tracking.banks import speed_uncertainty
from hybridfilt.learning.tuning import forecast_errors, tune_physics
from hybridfilt.models.model import Model


def contenders(model: Model, uncertainty: Uncertainty) -> dict[str, Filter]:
    """The paper's seven filters, and the noise bank."""
    bank = mafimme(RobustFilter(model, uncertainty))
    members: dict[str, Filter] = dict(zip(("robust", *bank.modes[1:]), bank.members, strict=True))  # type: ignore[arg-type]
    return members | {
        "astckf": StrongTrackingFilter(model),
        "mafimme": bank,
        "noise_bank": noise_bank(KalmanFilter(model)),
    }


def run_on_recording(config: DictConfig, context: Context, tracks: Tracks) -> Outcome:
    if len(tracks) > 1:
        raise InputError(f"experiment=noisy_sensor takes a file of one track, and this has {len(tracks)}.")
    clean, dt, _, _ = tracks.padded()
    first, step, horizon = int(config.fit_fraction * clean.shape[1]), tracks.typical_step, config.horizon
    if min(first, clean.shape[1] - first) < horizon + 10:
        raise InputError(
            f"The leading part and the rest each need {horizon + 10} rows; change fit_fraction or horizon."
        )
    physics, typical_error = tune_physics(clean[:, :first], dt[:, :first], step, horizon, step)
    # A run starts a little before the scored part, so that the filters have settled. Run 0 has no bursts.
    start = max(0, first - 200)
    clean, dt, first = clean[:, start:], dt[0, start:], first - start
    runs, rows = 1 + in_range(config, "bursts.runs", 1, whole=True), in_range(config, "bursts.rows", 1, whole=True)
    chances = torch.rand(runs, clean.shape[1] // rows + 1, generator=context.generator)
    bursts = (chances < in_range(config, "bursts.share", 0, 1)).repeat_interleave(rows, 1)[:, : clean.shape[1], None]
    bursts[0], bursts[:, :first] = False, False
    size = in_range(config, "bursts.size", 0) * typical_error / clean.shape[-1] ** 0.5
    noisy = clean + bursts * size * torch.randn(runs, *clean.shape[1:], generator=context.generator, dtype=clean.dtype)

    def task(estimator: Filter) -> Task:
        def predict(indices: Tensor, device: torch.device) -> dict[str, Tensor]:
            result = estimator.to(device)(noisy[indices], dt=dt, keep="mean", horizon=horizon, horizon_dt=step)
            assert result.forecast is not None
            return {"error": forecast_errors(result.forecast.cpu(), clean, horizon)[:, first:].norm(dim=-1)}

        return predict

    model = physics.model(clean)
    filters = {
        "physics_tuned": KalmanFilter(model),
        **contenders(model, speed_uncertainty(physics.sensor_noise, model.dynamics.size, step)),
    }
    results = context.run_tasks({name: task(estimator) for name, estimator in filters.items()}, runs)
    errors = {name: result.values["error"] for name, result in results.items()}
    means = {name: error[1:].nanmean() for name, error in errors.items()}
    metrics = {
        name: {
            "error_clean": error[0].nanmean(),
            "error_bursts": means[name],
            "reduction": 100 * (1 - means[name] / means["robust"]),
        }
        for name, error in errors.items()
    }
    best, unit = min(means, key=lambda name: float(means[name])), tracks.position_unit
    figure, (track, growth) = plots.panels(
        [("Scored row", plots.label("x", unit)), ("Scored row", plots.label("Accumulated error", unit))], size=(9.5, 7)
    )
    track.plot(noisy[1, first:, 0], ".", markersize=2, color=plots.GREY, label="with bursts")
    track.plot(clean[0, first:, 0], color="black", linewidth=0.5, label="recorded")
    for name, error in errors.items():
        growth.plot(error[1:].mean(0).nan_to_num().cumsum(0), label=name)
    growth.set_ylim(0, 1.5 * float(errors["robust"][1:].mean(0).nansum()))
    plots.legend(figure)
    header = [
        "Method",
        plots.label("As recorded", unit),
        plots.label("With bursts", unit),
        "Reduction against robust (%)",
    ]
    caption = f"The mean distance from the forecast to the recorded position {horizon} rows later."
    table = Table(header, [[name, *found.values()] for name, found in metrics.items()], caption)
    return Outcome(
        answer=f"Under bursts of noise {best} predicts best, {metrics[best]['reduction']:.1f}% better than robust.",
        metrics=metrics,
        sections=[
            Section(
                "Prediction through bursts of noise",
                table,
                Plot(figure, "One run's bursts, and the errors of all runs. A line may leave the top."),
            )
        ],
        objective="mafimme.error_bursts",
    )
