"""A simulated pass and catch: what tactics, the infrared sensor and learning each add."""

from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from omegaconf import DictConfig

from hybridfilt.data.scenarios import ball_soccer as soccer
from hybridfilt.data.scenarios.ball import Runs
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.ball import comparison
from hybridfilt.experiments.studies.ball.comparison import Contenders, Values, compare, squared_error

_STEPS = 80
_TRUTHS = {
    "sensor.sensors.0.noise": ("Camera noise (m²)", soccer.TRUE.camera),
    "free.dynamics.noise": ("Free-Ball noise (m²/s² a step)", soccer.TRUE.free),
    "grab.dynamics.noise": ("Grab-Ball noise (m² a step)", soccer.TRUE.grab),
}
_LEFT_OUT = {"no_tactics": "tactics", "no_infrared": "infrared", "no_learning": "learning"}


def run_soccer(config: DictConfig, context: Context) -> Outcome:
    steps = _STEPS if config.steps is None else in_range(config, "steps", 1, whole=True)
    runs = soccer.simulate(config.runs, steps, context.generator)
    both = Contenders(config, context, soccer.MODES, list(_TRUTHS))
    camera = Contenders(config, context, soccer.MODES, ["sensor.noise", *list(_TRUTHS)[1:]])
    guessed, blind, tactics = soccer.models(soccer.GUESSED), soccer.models(soccer.GUESSED, False), soccer.transitions()
    tasks = {
        "known_mode": camera.known_mode(runs, soccer.models(soccer.TRUE, False)),
        "imm": camera.imm(runs, blind, tactics),
        "particle": both.particle(runs, guessed, tactics),
        "rao_blackwell": camera.rao_blackwell(runs, blind, tactics),
        "no_tactics": both.particle(runs, guessed, soccer.transitions(tactics=False)),
        "no_infrared": camera.particle(runs, blind, tactics),
        "no_learning": both.particle(runs, guessed, tactics, learn=()),
    }
    results = comparison.run_all(context, tasks, config.runs)
    metrics = comparison.metrics_of(results)
    for name, values in results.items():
        metrics[name]["mode_accuracy"] = (values["mode_probabilities"].argmax(-1) == runs.modes).double().mean()
    ratios = [
        f"{metrics[name]['mse'] / metrics['particle']['mse']:.2f} without {part}" for name, part in _LEFT_OUT.items()
    ]
    learning = comparison.learning_figure({"particle": results["particle"]}, _TRUTHS)
    return Outcome(
        answer=(
            f"With tactics, infrared and learning the mean square error is {metrics['particle']['mse']:.4f} m²; "
            f"it changes by a factor of {', '.join(ratios)}. The paper gives no figures for its robots."
        ),
        metrics=metrics,
        sections=[
            _additions(results, runs),
            Section("The plays", Plot(_plays(results["particle"], runs), "All plays, and the modes of the first.")),
            Section("Learning", Plot(learning, "The median over the runs of each estimate and of its 90% interval.")),
        ],
        series={f"rms_error/{name}": curve for name, curve in comparison.error_curves(results).items()},
        objective="particle.mse",
    )


def _additions(results: Mapping[str, Values], runs: Runs) -> Section:
    near = runs.states[..., :2].norm(dim=-1) < soccer.BLIND
    full, rows = squared_error(results["particle"]), []
    for name, part in {"particle": "nothing", **_LEFT_OUT}.items():
        errors, row = squared_error(results[name]), list[Any]([part])
        for where in (torch.ones_like(near), ~near, near):
            row += [errors[where].mean(), compare(errors * where, full * where).statistic]
        rows.append(row)
    header = ["Left out", "MSE of x (m²)", "statistic", "In the camera's view", "statistic", "Too near", "statistic"]
    return Section(
        "What each part adds",
        Table(header, rows, "The particle filter without one part at a time. A statistic above 1.64 shows a loss."),
        Plot(comparison.error_figure(results), "known_mode, imm and rao_blackwell have the camera alone."),
    )


def _plays(values: Values, runs: Runs) -> Figure:
    figure, (field, modes) = plots.panels([("x (m)", "y (m)"), ("Step", "Probability")], columns=2)
    count, steps = runs.modes.shape
    plots.paths(field, runs.states[..., :2].flatten(0, 1), [steps] * count, color=plots.GREY, label="ball")
    field.add_patch(Circle((0, 0), soccer.BLIND, fill=False, linestyle=":", label="camera blind"))
    field.add_patch(Circle(soccer.CATCHER, soccer.REACH, fill=False, label="catcher and infrared"))
    for mode, (name, colour) in enumerate(zip(soccer.MODES, plots.PALETTE, strict=False)):
        modes.plot(range(1, steps + 1), values["mode_probabilities"][0, :, mode], color=colour, label=name)
        true = (runs.modes[0] == mode).nonzero()[:, 0] + 1
        modes.plot(true, [1.06] * len(true), "s", markersize=3, color=colour)
    modes.set_title("The true mode is marked above")
    plots.legend(figure)
    return figure
