"""Robust filters under a sensor whose noise varies, after Sun et al. (2024), section 5.1."""

import torch
from omegaconf import DictConfig, ListConfig
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import noisy_sensor as scenario
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.noisy_recording import contenders, run_on_recording
from hybridfilt.experiments.tasks import Task
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.robust import Uncertainty

_PAPER_LEVELS: tuple[float, ...] = (1, 5, 10, 20, 30, 50, 75, 100)
_PAPER = {  # Table 1
    "p_huber": (-3.21, -27.92, -13.77, 12.75, -6.77, 25.67, 36.75, 45.76),
    "huber": (0.00, 1.64, 4.15, 8.52, 12.55, 17.89, 20.81, 22.90),
    "rma": (0.00, 0.58, 2.95, 9.30, 10.08, 22.14, 28.58, 32.35),
    "mahalanobis": (1.54, 6.71, 11.18, 22.68, 15.03, 33.55, 40.07, 45.21),
    "astckf": (-14.62, -15.49, 4.73, 21.44, -0.11, 15.03, 16.45, 20.54),
    "mafimme": (1.68, 6.46, 11.65, 24.05, 14.63, 35.56, 41.93, 47.63),
}


def run(config: DictConfig, context: Context) -> Outcome:
    if context.tracks is not None:
        return run_on_recording(config, context, context.tracks)
    if not isinstance(config.levels, ListConfig) or not config.levels:
        raise InputError("levels is a list of noise levels, such as levels=[1,10,100].")
    levels = sorted({in_range(config, f"levels.{index}", 1) for index in range(len(config.levels))})
    steps = in_range(config, "steps", 1, whole=True)
    drawn = [scenario.simulate(config.runs, steps, level, context.generator) for level in levels]
    states, measurements, variances = (
        torch.stack(parts, 1) for parts in zip(*((*runs, told) for runs, told in drawn), strict=True)
    )

    def task(estimator: Filter, informed: bool = False) -> Task:
        def errors(runs: Tensor, device: torch.device) -> dict[str, Tensor]:
            control = variances[runs].flatten(0, 1) if informed else None
            mean = estimator.to(device)(measurements[runs].flatten(0, 1), control=control, keep="mean").mean.cpu()
            return {"error": (mean.unflatten(0, (len(runs), -1)) - states[runs]).square().mean(-1).sqrt()}

        return errors

    filters = contenders(scenario.model(), Uncertainty(scenario.EFFECT, scenario.OF_STATE))
    tasks = {name: task(estimator) for name, estimator in filters.items()}
    tasks["known_noise"] = task(KalmanFilter(scenario.informed_model(), parallel=False), informed=True)
    errors = {name: result.values["error"] for name, result in context.run_tasks(tasks, config.runs).items()}
    totals = {name: error.sum((0, 2)) for name, error in errors.items()}  # equation 26
    reductions = {name: 100 * (1 - total / totals["robust"]) for name, total in totals.items()}
    return Outcome(
        answer=(
            f"With the sensor's variance up to {levels[-1]:g} times the nominal one, MAFIMME cuts the robust filter's "
            f"error by {reductions['mafimme'][-1]:.1f}% and the noise bank by {reductions['noise_bank'][-1]:.1f}%."
        ),
        metrics={
            name: {f"reduction_{level:g}": value for level, value in zip(levels, found, strict=True)}
            for name, found in reductions.items()
        },
        sections=[_table(levels, reductions), _figures(levels, totals, reductions, errors)],
        series={f"error_at_{levels[-1]:g}/{name}": error[:, -1].mean(0) for name, error in errors.items()},
        objective=f"-mafimme.reduction_{levels[-1]:g}",
    )


def _table(levels: list[float], reductions: dict[str, Tensor]) -> Section:
    rows = []
    for name, found in reductions.items():
        rows.append([name, *(round(value, 1) for value in found.tolist())])
        if name in _PAPER:
            printed = dict(zip(_PAPER_LEVELS, _PAPER[name], strict=True))
            rows.append([f"{name}, paper", *(printed.get(level) for level in levels)])
    caption = "Reduction of the accumulated error against robust, in percent. known_noise is told each variance."
    return Section("Beside the paper", Table(["Method", *(f"a = {level:g}" for level in levels)], rows, caption))


def _figures(
    levels: list[float], totals: dict[str, Tensor], reductions: dict[str, Tensor], errors: dict[str, Tensor]
) -> Section:
    across = "Largest sensor variance a (nominal variances)"
    by_level, axes = plots.panels([(across, "Accumulated error (state units)"), (across, "Reduction (%)")], columns=2)
    by_step, growth = plots.panel("Step", "Accumulated error of a run (state units)")
    for name in totals:
        for panel, values in zip(axes, (totals, reductions), strict=True):
            panel.plot(levels, values[name], marker="o", markersize=3, label=name)
        growth.plot(errors[name][:, -1].mean(0).cumsum(0), label=name)
    plots.legend(by_level)
    plots.legend(by_step)
    return Section(
        "Errors",
        Plot(by_level, "The paper's figures 1 and 2."),
        Plot(by_step, f"The error adds up at a steady rate, here at a = {levels[-1]:g}, as in the paper's figure 3."),
    )
