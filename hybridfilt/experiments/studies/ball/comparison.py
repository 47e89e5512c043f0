"""What the variants of the ball study share: their filters, the paper's test of means, and their plots."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.core.errors import FilterWarning
from hybridfilt.data.scenarios.ball import DT, Runs
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.experiments.tasks import Task
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.particle import ParticleFilter, RaoBlackwellFilter
from hybridfilt.filters.particle.streams import key_of
from hybridfilt.models.model import Model
from hybridfilt.models.transitions import Transitions

Values = dict[str, Tensor]  # a method's results, each with the runs first


class Contenders:
    """Makes each method's task. A task filters some of the given runs, and a particle filter learns ``learn``."""

    def __init__(self, config: DictConfig, context: Context, modes: Sequence[str], learn: Sequence[str]) -> None:
        self._modes = modes
        self._shared: dict[str, Any] = {
            "modes": modes,
            "learn": dict.fromkeys(learn, in_range(config, "method.spread", 0)),
            "discount": in_range(config, "method.discount", 0.5, 1),
            "generator": key_of(context.new_generator("particles")),
        }
        self._points = {
            "particles": in_range(config, "method.particles", 2, whole=True),
            "proposal": one_of(config, "method.proposal", ("auxiliary", "bootstrap")),
            "kernel": one_of(config, "method.kernel", ("leading_mode", "preserving")),
        }
        self._kalman = {"particles": in_range(config, "method.kalman_particles", 2, whole=True)}

    def known_mode(self, runs: Runs, models: Sequence[Model]) -> Task:
        """The paper's magic Kalman filter: a bank whose control tells it each step's mode."""
        told = Transitions(torch.eye(len(models)).unsqueeze(1).expand(-1, len(models), -1), selector=0)
        return self.imm(runs._replace(control=runs.modes.unsqueeze(-1)), models, told)

    def imm(self, runs: Runs, models: Sequence[Model], transitions: Transitions) -> Task:
        return _task(runs, lambda _: IMM([KalmanFilter(model) for model in models], transitions, modes=self._modes))

    def particle(self, runs: Runs, models: Sequence[Model], transitions: Transitions, **changes: Any) -> Task:
        options = self._shared | self._points | changes
        return _task(runs, lambda first: ParticleFilter(models, transitions, first_track=first, **options))

    def rao_blackwell(self, runs: Runs, models: Sequence[Model], transitions: Transitions, **changes: Any) -> Task:
        options = self._shared | self._kalman | changes
        return _task(runs, lambda first: RaoBlackwellFilter(models, transitions, first_track=first, **options))


def _task(runs: Runs, build: Callable[[int], Filter]) -> Task:
    def task(indices: Tensor, device: torch.device) -> Values:
        estimator = build(int(indices[0])).to(device)
        measurements = runs.measurements[indices, :, : estimator.measurement_size]  # the camera comes first
        control = None if runs.control is None else runs.control[indices]
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # counted as failed_steps instead
            result = estimator(measurements, dt=DT, control=control, keep="mean")
        assert result.mode_probabilities is not None
        learned = {name: torch.stack(interval, -1) for name, interval in getattr(result, "parameters", {}).items()}
        return learned | {
            "error": result.error(runs.states[indices])[..., :2],
            "mode_probabilities": result.mode_probabilities,
            "failed": result.failed,
        }

    return task


def run_all(context: Context, tasks: Mapping[str, Task], runs: int) -> dict[str, Values]:
    return {name: result.values for name, result in context.run_tasks(tasks, runs).items()}


def squared_error(values: Values) -> Tensor:
    """The paper's measure, the squared error of x, as ``(runs, time)``."""
    return values["error"][..., 0].square()


class Comparison(NamedTuple):
    """The paper's test of means. A statistic above 1.64 shows a gain at the 5% level."""

    gain: float
    deviation: float
    statistic: float


def compare(baseline: Tensor, method: Tensor) -> Comparison:
    """Compare two methods' squared errors ``(runs, time)`` on the same runs."""
    gains = (baseline - method).mean(1)
    deviation = (gains.var(correction=0) / len(gains)).sqrt()
    return Comparison(
        float(gains.mean()), float(deviation), float(gains.mean() / deviation) if deviation else torch.nan
    )


def metrics_of(results: Mapping[str, Values]) -> dict[str, dict[str, Any]]:
    errors = {name: squared_error(values) for name, values in results.items()}
    return {
        name: {
            "mse": errors[name].mean(),
            "test_statistic": 0.0 if name == "imm" else compare(errors["imm"], errors[name]).statistic,
            "failed_steps": values["failed"].sum(),
        }
        for name, values in results.items()
    }


def error_curves(results: Mapping[str, Values]) -> dict[str, Tensor]:
    return {name: squared_error(values).mean(0).sqrt() for name, values in results.items()}


def error_figure(results: Mapping[str, Values]) -> Figure:
    figure, axes = plots.panel("Step", "RMS error of x (m)")
    for name, curve in error_curves(results).items():
        axes.plot(range(1, len(curve) + 1), curve, label=name)
    axes.set_ylim(bottom=0)
    plots.legend(figure)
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
    plots.legend(figure)
    return figure
