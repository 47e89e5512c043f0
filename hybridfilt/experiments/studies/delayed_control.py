"""APBM on a target under delayed feedback, after Tang et al. (2024), section 3.2."""

import torch
from omegaconf import DictConfig

from hybridfilt.data.scenarios import delayed_control as scenario
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.apbm_comparison import Comparison
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.models.dynamics.base import LinearDynamics

_PAPER = {"apbm": 41.2, "ag_apbm": 58.8, "ap_apbm": 52.9}
_REMARK = (
    "A target circles a square under feedback that is three steps late, and is seen by signal strength and bearing. "
    "The physics is constant velocity. Only the true model knows the controller and its reference."
)


def run(config: DictConfig, context: Context) -> Outcome:
    flights = scenario.simulate(config.runs, in_range(config, "steps", 1, whole=True), context.generator)
    comparison = Comparison(
        config, context, flights.states, flights.measurements, scenario.physics, scenario.model, "m"
    )
    # A bare network misses far more than the true noise, and if it may not say so it locks on to a wrong state.
    nothing = LinearDynamics(torch.zeros(4, 4), 1.0, names=scenario.physics().names)
    others = {
        "neural": comparison.task(comparison.apbm(1, physics=nothing)),
        "true_model": comparison.task(CubatureFilter(scenario.true_model()), flights.control),
    }
    return comparison.run(others, _PAPER, _REMARK)
