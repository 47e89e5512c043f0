"""The paper's simulation, section IV-A: with known noise levels, and with levels that have changed."""

from collections.abc import Mapping
from typing import Any

import torch
from omegaconf import DictConfig, ListConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import ball
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.ball.report import error_figure, learning_figure, outcome
from hybridfilt.learning.sharing import Values
from hybridfilt.learning.studies.ball.contenders import Settings, learner_task, simulation_tasks
from hybridfilt.learning.studies.ball.scores import PAPER_STEPS, gains_by_span, holds_truth, metrics_of, squared_error

_PAPER = {  # Table I: the gain, its deviation and the statistic, by the first and the last step
    (1, 10): (0.476, 0.245, 1.943),
    (11, 20): (0.597, 0.211, 2.832),
    (21, 30): (0.569, 0.191, 2.976),
    (31, 40): (0.580, 0.169, 3.427),
    (1, 40): (0.555, 0.203, 2.730),
}
_LEARNERS = ("particle", "rao_blackwell")
_TRUTHS = {
    f"{mode}.dynamics.noise": (f"Velocity noise, {mode} (m²/s² a step)", truth)
    for mode, truth in zip(ball.MODES, ball.CHANGED, strict=True)
}


def run_simulation(config: DictConfig, context: Context, settings: Settings, steps: int) -> Outcome:
    mistuned = config.variant == "mistuned"
    counts = {"particle": _counts(config, "counts"), "rao_blackwell": _counts(config, "kalman_counts")}
    long_steps = in_range(config, "long_steps", 0, whole=True)
    runs = ball.simulate(ball.CHANGED if mistuned else ball.NOMINAL, config.runs, steps, context.generator)
    results = context.values_of(simulation_tasks(runs, settings, mistuned), config.runs)
    metrics = metrics_of(results)
    caption = f"The paper's figure {5 if mistuned else 4}. known_mode is told each step's mode and the true noise."
    sections = [Section("Errors", Plot(error_figure(results), caption))]
    if mistuned:
        learning = learning_figure({name: results[name] for name in _LEARNERS}, _TRUTHS)
        caption = "The paper's figure 6: the median over the runs of each estimate and of its 90% interval."
        sections = [_table(results), *sections, Section("Learning", Plot(learning, caption))]
        if any(counts.values()):
            sections.append(_against_count(context, settings, runs, counts, results))
        if long_steps:
            sections.append(_long_run(context, settings, config.runs, long_steps, metrics["rao_blackwell"]))
    return outcome(_answer(metrics, mistuned), metrics, sections, results)


def _answer(metrics: Mapping[str, Mapping[str, Any]], mistuned: bool) -> str:
    particle, imm, known = (metrics[name]["mse"] for name in ("particle", "imm", "known_mode"))
    if not mistuned:
        return (
            f"With the right noise levels the mean square error is {particle:.3f} m² for the particle filter, "
            f"{imm:.3f} for the IMM and {known:.3f} with the modes known; the paper finds all three about equal."
        )
    gain, _, statistic = _PAPER[1, PAPER_STEPS]
    return (
        f"The particle filter that learns the noise levels has a mean square error of {particle:.3f} m², and the IMM "
        f"with the old levels {imm:.3f}: a gain of {imm - particle:.3f} with a test statistic of "
        f"{metrics['particle']['test_statistic']:.2f}, where the paper has {gain} and {statistic}."
    )


def _counts(config: DictConfig, key: str) -> list[int]:
    if not isinstance(config[key], ListConfig):
        raise InputError(f"{key} is a list of particle counts, such as {key}=[500,1000], or [] for none.")
    return sorted({in_range(config, f"{key}.{index}", 2, whole=True) for index in range(len(config[key]))})


def _table(results: Mapping[str, Values]) -> Section:
    particle, kalman = (gains_by_span(results["imm"], results[name]) for name in _LEARNERS)
    rows = [
        [f"{first} to {last}", *_PAPER.get((first, last), [None] * 3), *gain, kalman[first, last].statistic]
        for (first, last), gain in particle.items()
    ]
    header = ["Steps", "Paper Δ", "σ", "statistic", "particle Δ", "σ", "statistic", "rao_blackwell statistic"]
    caption = "The paper's Table I. Δ is the gain in mean square error over imm; above 1.64 σ it is significant."
    return Section("Beside the paper", Table(header, rows, caption))


def _against_count(
    context: Context, settings: Settings, runs: ball.Runs, counts: dict[str, list[int]], results: Mapping[str, Values]
) -> Section:
    figure, axes = plots.panel("Particles", "Mean square error of x (m²)")
    used, rows = {"particle": settings.particles, "rao_blackwell": settings.kalman_particles}, []
    for name, colour in zip(_LEARNERS, plots.PALETTE[2:], strict=False):
        tasks = {str(count): learner_task(name, runs, settings, count) for count in counts[name] if count != used[name]}
        found = {str(used[name]): results[name]} | (context.values_of(tasks, len(runs.states)) if tasks else {})
        errors = {count: squared_error(found[str(count)]) for count in sorted(map(int, found))}
        axes.plot(list(errors), [float(own.mean()) for own in errors.values()], marker="o", color=colour, label=name)
        rows += [[name, count, own.mean(), own[:, -1].mean().sqrt()] for count, own in errors.items()]
    for name, style in (("known_mode", "--"), ("known_noise", ":")):
        axes.axhline(float(squared_error(results[name]).mean()), color="black", linestyle=style, label=name)
    axes.set_xscale("log")
    caption = (
        "After the paper's figure 7. known_noise is an IMM with the true noise levels, which learning cannot beat."
    )
    header = ["Method", "Particles", "Mean square error (m²)", "RMS error at the last step (m)"]
    return Section("Particle count", Plot(figure, caption), Table(header, rows))


def _long_run(context: Context, settings: Settings, count: int, steps: int, metrics: dict[str, Any]) -> Section:
    """Adds to ``metrics`` the share of long runs whose last intervals hold the truth."""
    runs = ball.simulate(ball.CHANGED, count, steps, context.new_generator("long"))
    task = learner_task("rao_blackwell", runs, settings, settings.kalman_particles)
    results = context.values_of({"rao_blackwell": task}, count)
    rows, held = [], []
    for mode, (setting, (_, truth)) in zip(ball.MODES, _TRUTHS.items(), strict=True):
        intervals = results["rao_blackwell"][setting]
        held.append(holds_truth(intervals, truth))
        rows.append([mode, truth, *intervals[:, -1].quantile(0.5, 0), held[-1].double().mean()])
    metrics["coverage"] = torch.stack(held).all(0).double().mean()
    header = ["Mode", "Truth", "Estimate", "Lower", "Upper", "Share that holds the truth"]
    return Section(
        f"Learning over {steps:,} steps",
        f"The 90% intervals of rao_blackwell hold both true noise levels in {metrics['coverage']:.0%} of the runs.",
        Table(header, rows, "Medians of the runs."),
        Plot(learning_figure(results, _TRUTHS), "Medians over the runs of each estimate and its 90% interval."),
    )
