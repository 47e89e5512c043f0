"""The three estimators of the study. Each is a call of `fit_field`."""

import time
from typing import Any

import torch
from torch import Tensor

from hybridfilt.data.scenarios.field import SENSOR_NOISE, paper_field, paper_motions
from hybridfilt.learning.field.fit import fit_field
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
