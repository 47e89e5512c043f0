"""The filters that each variant of the ball study compares.

Their tasks give the ``error`` of the position ``(runs, time, 2)``, the ``mode_probabilities`` and the steps that
``failed``. A learner adds each setting by its name, as ``(runs, time, 3)``: the estimate and its 90% interval.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import FilterWarning
from hybridfilt.core.gaussian import generator_for
from hybridfilt.data.scenarios import ball, ball_soccer
from hybridfilt.data.scenarios.ball import Runs
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.particle import ParticleFilter, RaoBlackwellFilter
from hybridfilt.filters.particle.streams import key_of
from hybridfilt.learning.sharing import Task, Values
from hybridfilt.models.model import Model
from hybridfilt.models.transitions import Transitions


class Settings(NamedTuple):
    """Of the particle filters. conf/experiment/ball.yaml explains them."""

    particles: int
    kalman_particles: int
    proposal: str
    kernel: str
    discount: float
    spread: float
    seed: int


def simulation_tasks(runs: Runs, settings: Settings, mistuned: bool) -> dict[str, Task]:
    """The paper's section IV-A. If ``mistuned``, the noise levels have changed, and the particle filters learn them."""
    contenders = _Contenders(runs, settings, ball.MODES, ["dynamics.noise"] if mistuned else [])
    noises, assumed = ball.CHANGED if mistuned else ball.NOMINAL, (ball.models(ball.NOMINAL), ball.transitions())
    tasks = {
        "known_mode": contenders.known_mode(ball.models(noises)),
        "imm": contenders.imm(*assumed),
        "particle": contenders.particle(*assumed),
        "rao_blackwell": contenders.rao_blackwell(*assumed),
    }
    if mistuned:
        tasks["known_noise"] = contenders.imm(ball.models(noises), ball.transitions())
    return tasks


def learner_task(name: str, runs: Runs, settings: Settings, particles: int) -> Task:
    """``particle`` or ``rao_blackwell`` of the mistuned simulation, with this many ``particles``."""
    return simulation_tasks(runs, settings._replace(particles=particles, kalman_particles=particles), True)[name]


def soccer_tasks(runs: Runs, settings: Settings) -> dict[str, Task]:
    """The particle filter with tactics, infrared and learning, without each of them, and rivals with a camera alone."""
    motion_noises = ["free.dynamics.noise", "grab.dynamics.noise"]
    both = _Contenders(runs, settings, ball_soccer.MODES, ["sensor.sensors.0.noise", *motion_noises])
    camera = _Contenders(runs, settings, ball_soccer.MODES, ["sensor.noise", *motion_noises])
    guessed, blind = ball_soccer.models(ball_soccer.GUESSED), ball_soccer.models(ball_soccer.GUESSED, infrared=False)
    tactics = ball_soccer.transitions()
    return {
        "known_mode": camera.known_mode(ball_soccer.models(ball_soccer.TRUE, infrared=False)),
        "imm": camera.imm(blind, tactics),
        "particle": both.particle(guessed, tactics),
        "rao_blackwell": camera.rao_blackwell(blind, tactics),
        "no_tactics": both.particle(guessed, ball_soccer.transitions(tactics=False)),
        "no_infrared": camera.particle(blind, tactics),
        "no_learning": both.particle(guessed, tactics, learn=()),
    }


class _Contenders:
    """Makes each method's task on ``runs``. A particle filter learns the settings in ``learn``."""

    def __init__(self, runs: Runs, settings: Settings, modes: Sequence[str], learn: Sequence[str]) -> None:
        self._runs, self._modes = runs, modes
        shared: dict[str, Any] = {
            "modes": modes,
            "learn": dict.fromkeys(learn, settings.spread),
            "discount": settings.discount,
            "generator": key_of(generator_for(settings.seed, "particles")),
        }
        own = {"particles": settings.particles, "proposal": settings.proposal, "kernel": settings.kernel}
        self._of_points: dict[str, Any] = shared | own
        self._of_kalman: dict[str, Any] = shared | {"particles": settings.kalman_particles}

    def known_mode(self, models: Sequence[Model]) -> Task:
        """The paper's magic Kalman filter: a bank whose control tells it each step's mode."""
        told = Transitions(torch.eye(len(models)).unsqueeze(1).expand(-1, len(models), -1), selector=0)
        return _task(self._runs._replace(control=self._runs.modes.unsqueeze(-1)), lambda _: self._bank(models, told))

    def imm(self, models: Sequence[Model], transitions: Transitions) -> Task:
        return _task(self._runs, lambda _: self._bank(models, transitions))

    def particle(self, models: Sequence[Model], transitions: Transitions, **changes: Any) -> Task:
        options = self._of_points | changes
        return _task(self._runs, lambda first: ParticleFilter(models, transitions, first_track=first, **options))

    def rao_blackwell(self, models: Sequence[Model], transitions: Transitions) -> Task:
        options = self._of_kalman
        return _task(self._runs, lambda first: RaoBlackwellFilter(models, transitions, first_track=first, **options))

    def _bank(self, models: Sequence[Model], transitions: Transitions) -> IMM:
        return IMM([KalmanFilter(model) for model in models], transitions, modes=self._modes)


def _task(runs: Runs, build: Callable[[int], Filter]) -> Task:
    """``build`` makes the filter from the number of its first run."""

    def task(indices: Tensor, device: torch.device) -> Values:
        estimator = build(int(indices[0])).to(device)
        measurements = runs.measurements[indices, :, : estimator.measurement_size]  # the camera comes first
        control = None if runs.control is None else runs.control[indices]
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # counted as failed_steps instead
            result = estimator(measurements, dt=ball.DT, control=control, keep="mean")
        assert result.mode_probabilities is not None
        learned = {name: torch.stack(interval, -1) for name, interval in getattr(result, "parameters", {}).items()}
        return learned | {
            "error": result.error(runs.states[indices])[..., :2],
            "mode_probabilities": result.mode_probabilities,
            "failed": result.failed,
        }

    return task
