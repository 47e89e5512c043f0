"""``experiment=field_study``: section 4 of Kadochnikova and Kadirkamanathan (2023)."""

import functools
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.data.scenarios.field import Agents, paper_agents
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.field.sections import sections
from hybridfilt.learning.field.study.methods import estimate, method_options
from hybridfilt.learning.field.study.scores import scores


def run(config: DictConfig, context: Context) -> Outcome:
    least = {"runs": 1, "agents": 10, "steps": 5, "method.iterations": 1, "method.samples": 2}
    runs, count, steps, iterations, samples = (in_range(config, key, low, whole=True) for key, low in least.items())
    each = [paper_agents(context.new_generator("agents", index), count, steps) for index in range(runs)]
    agents = Agents(*map(torch.stack, zip(*each, strict=True)))

    def task(options: dict[str, Any], indices: Tensor, device: torch.device) -> dict[str, Tensor]:
        results = []
        for index in indices.tolist():
            generator, measurements = context.new_generator("samples", index), agents.measurements[index]
            results.append(estimate(measurements, iterations=iterations, generator=generator, device=device, **options))
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}

    tasks = {method: functools.partial(task, options) for method, options in method_options(samples).items()}
    found = {method: result.values for method, result in context.run_tasks(tasks, runs).items()}
    metrics = {method: scores(values, agents) for method, values in found.items()}
    errors = [f"{float(values['gradient_error']):.1%}" for values in metrics.values()]
    return Outcome(
        answer=f"The force is recovered with an error of {errors[0]} by mean-field EM, {errors[1]} by importance "
        f"sampling, and {errors[2]} by the likelihood.",
        metrics=metrics,
        sections=sections(found, each[0]),
        series={"mean_field/log_likelihood": found["mean_field"]["history"].mean(0)},
        objective="likelihood.gradient_error",
    )
