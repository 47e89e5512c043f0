"""What the reports of the ball study share."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from hybridfilt.experiments.job import Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Section
from hybridfilt.learning.sharing import Values
from hybridfilt.learning.studies.ball.scores import error_curves


def outcome(answer: str, metrics: Any, sections: Sequence[Section], results: Mapping[str, Values]) -> Outcome:
    series = {f"rms_error/{name}": curve for name, curve in error_curves(results).items()}
    return Outcome(answer, metrics, sections, series=series, objective="particle.mse")


def error_figure(results: Mapping[str, Values]) -> Figure:
    figure, axes = plots.panel("Step", "RMS error of x (m)")
    for name, curve in error_curves(results).items():
        axes.plot(range(1, len(curve) + 1), curve, label=name)
    axes.set_ylim(bottom=0)
    return figure


def learning_figure(results: Mapping[str, Values], truths: Mapping[str, tuple[str, float]]) -> Figure:
    """The median over the runs of each estimate and of its interval. ``truths`` has each setting's label and value."""
    labels = [("Step", label) for label, _ in truths.values()]
    figure, panels = plots.panels(labels, columns=len(labels))
    for axes, (setting, (_, truth)) in zip(panels, truths.items(), strict=True):
        for (name, values), colour in zip(results.items(), plots.PALETTE[2:], strict=False):
            estimate, lower, upper = values[setting].quantile(0.5, 0).T
            steps = range(1, len(estimate) + 1)
            axes.plot(steps, estimate, color=colour, label=name)
            axes.fill_between(steps, lower, upper, color=colour, alpha=0.2, linewidth=0)
        axes.axhline(truth, color="black", linestyle="--", linewidth=1, label="truth")
        axes.set_yscale("log")
    return figure
