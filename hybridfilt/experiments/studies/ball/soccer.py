"""A simulated pass and catch: what tactics, the infrared sensor and learning each add."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.patches import Circle

from hybridfilt.data.scenarios import ball_soccer as soccer
from hybridfilt.data.scenarios.ball import Runs
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.studies.ball.report import error_figure, learning_figure, outcome
from hybridfilt.learning.sharing import Values
from hybridfilt.learning.studies.ball.contenders import Settings, soccer_tasks
from hybridfilt.learning.studies.ball.scores import losses_by_place, metrics_of, mode_accuracy

_TRUTHS = {
    "sensor.sensors.0.noise": ("Camera noise (m²)", soccer.TRUE.camera),
    "free.dynamics.noise": ("Free-Ball noise (m²/s² a step)", soccer.TRUE.free),
    "grab.dynamics.noise": ("Grab-Ball noise (m² a step)", soccer.TRUE.grab),
}
_LEFT_OUT = {"no_tactics": "tactics", "no_infrared": "infrared", "no_learning": "learning"}


def run_soccer(context: Context, settings: Settings, count: int, steps: int) -> Outcome:
    runs = soccer.simulate(count, steps, context.generator)
    results = context.values_of(soccer_tasks(runs, settings), count)
    metrics = metrics_of(results)
    for name, values in results.items():
        metrics[name]["mode_accuracy"] = mode_accuracy(values, runs)
    error = metrics["particle"]["mse"]
    ratios = [f"{metrics[name]['mse'] / error:.2f} without {part}" for name, part in _LEFT_OUT.items()]
    answer = (
        f"With tactics, infrared and learning the mean square error is {error:.4f} m²; "
        f"it changes by a factor of {', '.join(ratios)}. The paper gives no figures for its robots."
    )
    learning = learning_figure({"particle": results["particle"]}, _TRUTHS)
    sections = [
        _additions(results, runs),
        Section("The plays", Plot(_plays(results["particle"], runs), "All plays, and the modes of the first.")),
        Section("Learning", Plot(learning, "The median over the runs of each estimate and of its 90% interval.")),
    ]
    return outcome(answer, metrics, sections, results)


def _additions(results: Mapping[str, Values], runs: Runs) -> Section:
    parts = {"particle": "nothing", **_LEFT_OUT}
    rows = [[part, *losses_by_place(results[name], results["particle"], runs)] for name, part in parts.items()]
    header = ["Left out", "MSE of x (m²)", "statistic", "In the camera's view", "statistic", "Too near", "statistic"]
    return Section(
        "What each part adds",
        Table(header, rows, "The particle filter without one part at a time. A statistic above 1.64 shows a loss."),
        Plot(error_figure(results), "known_mode, imm and rao_blackwell have the camera alone."),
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
    return figure
