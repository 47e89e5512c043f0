"""Robust filters under a sensor whose noise varies, after Sun et al. (2024), section 5.1."""

import math
from collections.abc import Mapping

import torch
from omegaconf import DictConfig, ListConfig
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.experiments.studies.noisy_recording import run_on_recording
from hybridfilt.learning.studies import noisy_sensor as study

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
    as_in_paper = one_of(config, "factors", ("default", "paper")) == "paper"
    if context.tracks is not None:
        return run_on_recording(config, context, context.tracks, as_in_paper)
    if not isinstance(config.levels, ListConfig) or not config.levels:
        raise InputError("levels is a list of noise levels, such as levels=[1,10,100].")
    levels = sorted({in_range(config, f"levels.{index}", 1) for index in range(len(config.levels))})
    steps, long_steps = in_range(config, "steps", 1, whole=True), in_range(config, "long_steps", 0, whole=True)
    filters = study.simulation_filters(as_in_paper)
    tasks = study.simulation_tasks(filters, config.runs, steps, levels, context.generator)
    results = context.values_of(tasks, config.runs)
    totals = study.accumulated_errors(results)
    reductions = study.reductions(totals)
    metrics = study.scores(levels, reductions)
    sections = [_table(levels, reductions, config.factors), _by_level(levels, totals, reductions)]
    if long_steps and (context.is_given("long_steps") or study.long_run_is_quick()):
        accumulated = study.long_run(filters, long_steps, levels[-1], context.new_generator("long"))
        for name, by_step in study.reductions(accumulated).items():
            metrics[name]["reduction_long"] = by_step[-1]
        sections.append(_by_step(accumulated, levels[-1]))
    elif long_steps:
        sections.append(Section("One long run", "Left out, as it is slow without native loops; long_steps sets it."))
    return Outcome(
        answer=(
            f"With the sensor's variance up to {levels[-1]:g} times the nominal one, MAFIMME's error is "
            f"{reductions['mafimme'][-1]:.1f}% below the robust filter's, and the noise bank's is "
            f"{reductions['noise_bank'][-1]:.1f}% below it."
        ),
        metrics=metrics,
        sections=sections,
        series={f"error_at_{levels[-1]:g}/{name}": own["error"][:, -1].mean(0) for name, own in results.items()},
        objective=f"-mafimme.reduction_{levels[-1]:g}",
    )


def _table(levels: list[float], reductions: Mapping[str, Tensor], factors: str) -> Section:
    rows = []
    for name, found in reductions.items():
        rows.append([name, *(round(value, 1) for value in found.tolist())])
        if name in _PAPER:
            printed = dict(zip(_PAPER_LEVELS, _PAPER[name], strict=True))
            rows.append([f"{name}, paper", *(printed.get(level) for level in levels)])
    caption = "Reduction of the accumulated error against robust, in percent. known_noise is told each variance."
    if factors != "paper":
        caption += " huber and rma act sooner than the paper's; factors=paper runs those nearest to its table."
    return Section("Beside the paper", Table(["Method", *(f"a = {level:g}" for level in levels)], rows, caption))


def _by_level(levels: list[float], totals: Mapping[str, Tensor], reductions: Mapping[str, Tensor]) -> Section:
    across = "Largest sensor variance a (nominal variances)"
    figure, axes = plots.panels([(across, "Accumulated error (state units)"), (across, "Reduction (%)")], columns=2)
    for name in totals:
        for panel, values in zip(axes, (totals, reductions), strict=True):
            panel.plot(levels, values[name], marker="o", markersize=3, label=name)
    return Section("Errors", Plot(figure, "The paper's figures 1 and 2."))


def _by_step(accumulated: Mapping[str, Tensor], level: float) -> Section:
    steps = len(accumulated["robust"])
    shown = torch.logspace(0, math.log10(steps), 500, dtype=torch.float64).round().long().unique()
    figure, axes = plots.panel("Step", "Accumulated error (state units)")
    for name, curve in accumulated.items():
        axes.loglog(shown, curve[shown - 1], label=name)
    caption = (
        f"The paper's figure 3, here for {steps:,} steps at a = {level:g}. "
        "A stable filter's error adds up at a steady rate, which is a slope of 1."
    )
    return Section("One long run", Plot(figure, caption))
