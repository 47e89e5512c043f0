"""The delay experiments of Sun et al. (2024), section 5.2: prediction on a real track, also with bursts of noise."""

from collections.abc import Mapping

from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.learning.sharing import Values
from hybridfilt.learning.studies.noisy_recording import Bursts, Recording, scores


def run_on_recording(config: DictConfig, context: Context, tracks: Tracks, as_in_paper: bool) -> Outcome:
    runs, rows = (in_range(config, f"bursts.{key}", 1, whole=True) for key in ("runs", "rows"))
    bursts = Bursts(runs, in_range(config, "bursts.share", 0, 1), rows, in_range(config, "bursts.size", 0))
    recording = Recording(tracks, config.horizon, config.fit_fraction, bursts, as_in_paper)
    scored, validation = recording.scored(context.generator), recording.validation(context.new_generator("validation"))
    results = context.values_of(scored.tasks, len(scored.noisy))
    metrics = scores(results, context.values_of(validation.tasks, len(validation.noisy)))
    section = Section("Prediction", _table(metrics, tracks, config.horizon), _plot(scored.noisy, results, tracks))
    return Outcome(_answer(metrics), metrics, [section], objective="mafimme.validation_error")


def _answer(metrics: Mapping[str, Mapping[str, Tensor]]) -> str:
    clean, bursts = ({name: own[key] for name, own in metrics.items()} for key in ("error_clean", "error_bursts"))
    best = min(bursts, key=lambda name: float(bursts[name]))
    return (
        f"On the track as recorded, MAFIMME's error is {clean['mafimme']:.3g}, the plain robust filter's "
        f"{clean['robust']:.3g} and the tuned Kalman filter's {clean['physics_tuned']:.3g}. With bursts of noise that "
        f"the study adds, {best} is best at {bursts[best]:.3g}, where the tuned Kalman filter has "
        f"{bursts['physics_tuned']:.3g}."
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


def _plot(noisy: Tensor, results: Mapping[str, Values], tracks: Tracks) -> Plot:
    labels = [("Scored row", plots.label(text, tracks.position_unit)) for text in ("x", "Accumulated error")]
    figure, (track, growth) = plots.panels(labels, size=(9.5, 7))
    track.plot(noisy[1, :, 0], ".", markersize=2, color=plots.GREY, label="with bursts")
    track.plot(noisy[0, :, 0], color="black", linewidth=0.5, label="recorded")
    for name, values in results.items():
        growth.plot(values["error"][1:].mean(0).nan_to_num().cumsum(0), label=name)
    growth.set_ylim(0, 1.5 * float(results["robust"]["error"][1:].mean(0).nansum()))
    return Plot(figure, "One run's bursts, and the mean errors of the runs with bursts. A line may leave the top.")
