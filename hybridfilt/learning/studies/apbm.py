"""APBM beside the physics on the two problems of Tang et al. (2024), section 3."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.gaussian import generator_for
from hybridfilt.core.memory import peak_bytes
from hybridfilt.core.part import select_tracks
from hybridfilt.data.scenarios import ar3, delayed_control
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.low_rank import LowRankAPBM
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning.sharing import Task, Values
from hybridfilt.learning.tuning import most_likely
from hybridfilt.models.dynamics.base import Dynamics, LinearDynamics
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import MLP

LOST = 100.0  # a run with a larger RMS error, or with none, is lost


class Problem(NamedTuple):
    """Simulated runs, each ``(runs, steps, ...)``. The first two components of the state are scored."""

    states: Tensor
    measurements: Tensor
    unit: str
    physics: Callable[[float | Tensor], Dynamics]  # from a factor on the process noise
    model: Callable[[Dynamics], Model]
    true_filter: Filter
    true_control: Tensor | None = None  # what only the true model is told
    no_physics: Dynamics | None = None  # what a bare network is added to, if one is compared


def ar3_problem(variant: ar3.Variant, runs: int, steps: int, generator: torch.Generator) -> Problem:
    states, measurements = variant.simulate(runs, steps, generator)
    true_filter = KalmanFilter(variant.true_model(), parallel=False)
    return Problem(states, measurements, "state units", variant.physics, variant.model, true_filter)


def delayed_control_problem(runs: int, steps: int, generator: torch.Generator) -> Problem:
    states, measurements, control = delayed_control.simulate(runs, steps, generator)
    physics, true_filter = delayed_control.physics, CubatureFilter(delayed_control.true_model())
    # A bare network misses far more than the true noise, and if it may not say so it locks on to a wrong state.
    nothing = LinearDynamics(torch.zeros(4, 4), 1.0, names=physics().names)
    return Problem(states, measurements, "m", physics, delayed_control.model, true_filter, control, nothing)


class Settings(NamedTuple):
    """Of the learners. conf/experiment/ar3.yaml explains them."""

    lags: int
    hidden: int
    gates: bool
    pull: float
    weight_variance: float
    weight_noise: float


class Contenders:
    """The methods on one problem.

    Attributes:
        learners: the paper's three filters.
        tasks: of all methods. Each gives the ``squared`` errors ``(runs, steps)``, and which runs ``failed`` at a step.
    """

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        self._problem, self._settings, self._seed = problem, settings, seed
        self.learners = {
            "apbm": self._apbm(1),
            "ag_apbm": self._apbm(settings.lags, history="augmented"),
            "ap_apbm": self._apbm(settings.lags),
        }
        self.tasks: dict[str, Task] = {
            "physics": self._task(CubatureFilter(problem.model(problem.physics(1.0)))),
            "physics_tuned": self._tuned,
            **{name: self._task(learner) for name, learner in self.learners.items()},
        }
        if problem.no_physics is not None:
            self.tasks["neural"] = self._task(self._apbm(1, physics=problem.no_physics))
        self.tasks["true_model"] = self._task(problem.true_filter, problem.true_control)
        self.tasks["low_rank_apbm"] = self._task(self._apbm(settings.lags, LowRankAPBM))

    @torch.no_grad()
    def kilobytes_per_run(self, name: str) -> float:
        """The peak tensor memory of one of the `learners`."""
        one = select_tracks(self.learners[name], slice(1))
        return peak_bytes(lambda: one(self._problem.measurements[:1, :3])) / 1e3

    def _apbm(
        self, lags: int, kind: Callable[..., APBM] = APBM, physics: Dynamics | None = None, **options: object
    ) -> APBM:
        """The paper's filter. Each run starts from its own random weights."""
        problem, settings = self._problem, self._settings
        gates = settings.gates and physics is None
        physics = physics or problem.physics(1.0)
        of_network, of_weights = generator_for(self._seed, "network"), generator_for(self._seed, "weights", lags)
        network = MLP(physics.size * lags, settings.hidden, physics.size, generator=of_network)
        draws = torch.randn(len(problem.states), len(network.weights), generator=of_weights, dtype=torch.float64)
        first_gates = 2 if gates else 0  # they come before the network's weights, and start at 1
        return kind(
            problem.model(HybridDynamics(physics, network, lags=lags, gates=gates)),
            pull=settings.pull,
            weight_variance=settings.weight_variance,
            weight_noise=settings.weight_noise,
            weights=torch.nn.functional.pad(0.1 * draws, (first_gates, 0), value=1.0),
            **options,
        )

    def _task(self, estimator: Filter, control: Tensor | None = None) -> Task:
        def run(runs: Tensor, device: torch.device) -> Values:
            own = select_tracks(estimator.to(device), runs)
            return self._errors(own, runs, None if control is None else control[runs])

        return run

    def _errors(self, estimator: Filter, runs: Tensor, control: Tensor | None = None) -> Values:
        result = estimator(self._problem.measurements[runs], control=control, keep="mean")
        squared = (result.mean.cpu() - self._problem.states[runs])[..., :2].square().sum(-1)
        return {"squared": squared.nan_to_num(torch.inf, torch.inf), "failed": result.failed.any(1)}

    def _tuned(self, runs: Tensor, device: torch.device) -> Values:
        """The physics with each run's most likely process noise."""
        problem = self._problem

        def scaled(factors: Tensor) -> Filter:
            return CubatureFilter(problem.model(problem.physics(factors.reshape(-1, 1, 1)))).to(device)

        def log_likelihood(factors: Tensor) -> Tensor:
            repeated = problem.measurements[runs].repeat(len(factors), 1, 1)
            return scaled(factors)(repeated, keep="last").log_likelihood.view(factors.shape)

        return self._errors(scaled(most_likely(log_likelihood, len(runs))), runs)


def run_errors(results: Mapping[str, Values]) -> dict[str, Tensor]:
    """Each method's RMS error of each run."""
    return {name: values["squared"].mean(1).sqrt() for name, values in results.items()}


def scores(results: Mapping[str, Values]) -> dict[str, dict[str, float]]:
    """The median error, its reduction in percent against each baseline that ran, and the runs that went wrong."""
    errors = run_errors(results)
    medians = {name: error.quantile(0.5) for name, error in errors.items()}
    found = {}
    for name, error in errors.items():
        own = found[name] = {"rmse_median": float(medians[name])}
        for key, baseline in (("reduction", "physics"), ("reduction_tuned", "physics_tuned")):
            if baseline in medians:
                own[key] = float(100 * (1 - medians[name] / medians[baseline]))
        own["lost_runs"] = int((error > LOST).sum())
        own["restarted_runs"] = int((results[name]["failed"] & (error <= LOST)).sum())
    return found
