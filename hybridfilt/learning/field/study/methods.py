"""The three estimators of the study. Each is a call of `fit_field`."""

import functools
import time
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.gaussian import generator_for
from hybridfilt.data.scenarios.field import SENSOR_NOISE, Agents, paper_agents, paper_field, paper_motions
from hybridfilt.learning.field.fit import fit_field
from hybridfilt.learning.sharing import Task, Values
from hybridfilt.models.field import SplineField


def empty_splines() -> SplineField:
    """The paper's basis, with no field."""
    truth = paper_field()
    return SplineField(torch.zeros_like(truth.coefficients), truth.origin, truth.spacing, outside=truth.outside)


def method_options(samples: int) -> dict[str, dict[str, Any]]:
    return {
        "mean_field": {"refine": False},
        "importance_sampling": {"refine": False, "samples": samples},
        "likelihood": {},
    }


def simulate_runs(runs: int, agents: int, steps: int, seed: int) -> Agents:
    """The paper's agents, with a leading axis of runs."""
    each = [paper_agents(generator_for(seed, "agents", run), agents, steps) for run in range(runs)]
    return Agents(*map(torch.stack, zip(*each, strict=True)))


def method_tasks(agents: Agents, iterations: int, samples: int, seed: int) -> dict[str, Task]:
    """Each method's `estimate`, on the runs of `simulate_runs`."""

    def task(options: dict[str, Any], indices: Tensor, device: torch.device) -> Values:
        results = []
        for index in indices.tolist():
            generator, measurements = generator_for(seed, "samples", index), agents.measurements[index]
            results.append(estimate(measurements, iterations=iterations, generator=generator, device=device, **options))
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}

    return {method: functools.partial(task, options) for method, options in method_options(samples).items()}


def estimate(measurements: Tensor, iterations: int, **options: Any) -> dict[str, Tensor]:
    """The paper's problem on one run's ``measurements`` ``(tracks, time, 2)``: all is known but the field and the
    transitions. ``options`` go to `fit_field`."""
    started = time.perf_counter()
    fit = fit_field(
        measurements,
        modes=["responsive", "diffusing"],
        motions=paper_motions(),
        sensor_noise=SENSOR_NOISE,
        splines=empty_splines(),
        iterations=iterations,
        **options,
    )
    seconds = (time.perf_counter() - started) / (len(fit.em_history) + len(fit.refinement_history))
    history = torch.nn.functional.pad(fit.em_history, (0, iterations - len(fit.em_history)), value=torch.nan)
    return {
        "history": history,
        "coefficients": fit.field.coefficients.flatten(),
        "coefficients_std": fit.covariance.diagonal().sqrt(),
        "stays": fit.transitions.diagonal(),
        "stays_std": fit.transitions_std.diagonal(),
        "responsive": fit.mode_probabilities[..., 0],
        "responding": fit.transitions.new_tensor(fit.responding),
        "seconds": fit.transitions.new_tensor(seconds),
    }
