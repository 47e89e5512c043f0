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
from hybridfilt.experiments.studies.ball import comparison
from hybridfilt.experiments.studies.ball.comparison import Contenders, Values, compare, squared_error

_STEPS = 40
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


def run_simulation(config: DictConfig, context: Context, mistuned: bool) -> Outcome:
    steps = _STEPS if config.steps is None else in_range(config, "steps", 1, whole=True)
    counts = {"particle": _counts(config, "counts"), "rao_blackwell": _counts(config, "kalman_counts")}
    long_steps = in_range(config, "long_steps", 0, whole=True)
    noises = ball.CHANGED if mistuned else ball.NOMINAL
    runs = ball.simulate(noises, config.runs, steps, context.generator)
    contenders = Contenders(config, context, ball.MODES, ["dynamics.noise"] if mistuned else [])
    assumed = ball.models(ball.NOMINAL), ball.transitions()
    tasks = {
        "known_mode": contenders.known_mode(runs, ball.models(noises)),
        "imm": contenders.imm(runs, *assumed),
        "particle": contenders.particle(runs, *assumed),
        "rao_blackwell": contenders.rao_blackwell(runs, *assumed),
    }
    if mistuned:
        tasks["known_noise"] = contenders.imm(runs, ball.models(noises), ball.transitions())
    results = comparison.run_all(context, tasks, config.runs)
    metrics = comparison.metrics_of(results)
    caption = f"The paper's figure {5 if mistuned else 4}. known_mode is told each step's mode and the true noise."
    sections = [Section("Errors", Plot(comparison.error_figure(results), caption))]
    if mistuned:
        learners = {name: results[name] for name in _LEARNERS}
        caption = "The paper's figure 6: the median over the runs of each estimate and of its 90% interval."
        sections = [_table(results, steps), *sections]
        sections.append(Section("Learning", Plot(comparison.learning_figure(learners, _TRUTHS), caption)))
        if any(counts.values()):
            sections.append(_against_count(context, contenders, runs, counts, results, config))
        if long_steps:
            sections.append(_long_run(context, contenders, config.runs, long_steps, metrics["rao_blackwell"]))
    return Outcome(
        answer=_answer(metrics, mistuned),
        metrics=metrics,
        sections=sections,
        series={f"rms_error/{name}": curve for name, curve in comparison.error_curves(results).items()},
        objective="particle.mse",
    )


def _answer(metrics: Mapping[str, Mapping[str, Any]], mistuned: bool) -> str:
    particle, imm, known = (metrics[name]["mse"] for name in ("particle", "imm", "known_mode"))
    if not mistuned:
        return (
            f"With the right noise levels the mean square error is {particle:.3f} m² for the particle filter, "
            f"{imm:.3f} for the IMM and {known:.3f} with the modes known; the paper finds all three about equal."
        )
    gain, _, statistic = _PAPER[1, _STEPS]
    return (
        f"The particle filter that learns the noise levels has a mean square error of {particle:.3f} m², and the IMM "
        f"with the old levels {imm:.3f}: a gain of {imm - particle:.3f} with a test statistic of "
        f"{metrics['particle']['test_statistic']:.2f}, where the paper has {gain} and {statistic}."
    )


def _counts(config: DictConfig, key: str) -> list[int]:
    if not isinstance(config[key], ListConfig):
        raise InputError(f"{key} is a list of particle counts, such as {key}=[500,1000], or [] for none.")
    return sorted({in_range(config, f"{key}.{index}", 2, whole=True) for index in range(len(config[key]))})


def _table(results: Mapping[str, Values], steps: int) -> Section:
    spans = dict.fromkeys(
        [*((start + 1, min(start + 10, steps)) for start in range(0, min(steps, _STEPS), 10)), (1, steps)]
    )
    rows = []
    for first, last in spans:
        imm, *learners = (squared_error(results[name])[:, first - 1 : last] for name in ("imm", *_LEARNERS))
        particle, kalman = (compare(imm, learner) for learner in learners)
        rows.append([f"{first} to {last}", *_PAPER.get((first, last), [None] * 3), *particle, kalman.statistic])
    header = ["Steps", "Paper Δ", "σ", "statistic", "particle Δ", "σ", "statistic", "rao_blackwell statistic"]
    caption = "The paper's Table I. Δ is the gain in mean square error over imm; above 1.64 σ it is significant."
    return Section("Beside the paper", Table(header, rows, caption))


def _against_count(
    context: Context,
    contenders: Contenders,
    runs: ball.Runs,
    counts: Mapping[str, list[int]],
    results: Mapping[str, Values],
    config: DictConfig,
) -> Section:
    figure, axes = plots.panel("Particles", "Mean square error of x (m²)")
    used = {"particle": config.method.particles, "rao_blackwell": config.method.kalman_particles}
    assumed, rows = (ball.models(ball.NOMINAL), ball.transitions()), []
    for name, colour in zip(_LEARNERS, plots.PALETTE[2:], strict=False):
        make = getattr(contenders, name)
        tasks = {str(count): make(runs, *assumed, particles=count) for count in counts[name] if count != used[name]}
        found = comparison.run_all(context, tasks, config.runs) if tasks else {}
        errors = {int(count): squared_error(values) for count, values in {**found, used[name]: results[name]}.items()}
        own = [[name, count, errors[count].mean(), errors[count][:, -1].mean().sqrt()] for count in sorted(errors)]
        axes.plot(
            sorted(errors),
            [float(errors[count].mean()) for count in sorted(errors)],
            marker="o",
            color=colour,
            label=name,
        )
        rows += own
    for name, style in (("known_mode", "--"), ("known_noise", ":")):
        axes.axhline(float(squared_error(results[name]).mean()), color="black", linestyle=style, label=name)
    axes.set_xscale("log")
    plots.legend(figure)
    caption = (
        "After the paper's figure 7. known_noise is an IMM with the true noise levels, which learning cannot beat."
    )
    header = ["Method", "Particles", "Mean square error (m²)", "RMS error at the last step (m)"]
    return Section("Particle count", Plot(figure, caption), Table(header, rows))


def _long_run(context: Context, contenders: Contenders, count: int, steps: int, metrics: dict[str, Any]) -> Section:
    """Adds to ``metrics`` the share of long runs whose last intervals hold the truth."""
    runs = ball.simulate(ball.CHANGED, count, steps, context.new_generator("long"))
    task = contenders.rao_blackwell(runs, ball.models(ball.NOMINAL), ball.transitions())
    results = comparison.run_all(context, {"rao_blackwell": task}, count)
    rows, held = [], []
    for mode, (setting, (_, truth)) in zip(ball.MODES, _TRUTHS.items(), strict=True):
        last = results["rao_blackwell"][setting][:, -1]
        held.append((last[:, 1] <= truth) & (truth <= last[:, 2]))
        rows.append([mode, truth, *last.quantile(0.5, 0), held[-1].double().mean()])
    metrics["coverage"] = torch.stack(held).all(0).double().mean()
    return Section(
        f"Learning over {steps:,} steps",
        f"The 90% intervals of rao_blackwell hold both true noise levels in {metrics['coverage']:.0%} of the runs.",
        Table(
            ["Mode", "Truth", "Estimate", "Lower", "Upper", "Share that holds the truth"], rows, "Medians of the runs."
        ),
        Plot(
            comparison.learning_figure(results, _TRUTHS), "Medians over the runs of each estimate and its 90% interval."
        ),
    )
