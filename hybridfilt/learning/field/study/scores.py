"""How near an estimate of the paper's field and modes is to the truth."""

import torch
from torch import Tensor

from hybridfilt.data.scenarios.field import MAP_SIZE, TRANSITIONS, Agents, paper_field
from hybridfilt.models.field import SplineField


def map_points(count: int = 20) -> Tensor:
    """``(count, count, 2)``, from edge to edge of the map."""
    line = torch.linspace(0, MAP_SIZE, count, dtype=torch.float64)
    return torch.stack(torch.meshgrid(line, line, indexing="ij"), -1)


def field_of(coefficients: Tensor) -> SplineField:
    """The paper's splines with other ``coefficients`` ``([runs,] 16)``."""
    truth = paper_field()
    return SplineField(coefficients.unflatten(-1, truth.grid), truth.origin, truth.spacing, outside=truth.outside)


def force_errors(forces: Tensor) -> tuple[Tensor, Tensor]:
    """The relative error and the slope against the truth, of ``forces`` ``(20, 20, runs, 2)`` at `map_points`."""
    truth = paper_field().gradient(map_points()).unsqueeze(2)
    size = truth.square().sum()
    return ((forces - truth).square().sum((0, 1, 3)) / size).sqrt(), (forces * truth).sum((0, 1, 3)) / size


def gradient_errors(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """`force_errors` of ``coefficients`` ``(runs, 16)``."""
    return force_errors(field_of(coefficients).gradient(map_points().unsqueeze(2)))


def bias_and_std(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Of each coefficient over the runs. One run has no standard deviation."""
    bias = (coefficients.mean(0) - paper_field().coefficients.flatten()).abs()
    return bias, coefficients.std(0) if len(coefficients) > 1 else torch.full_like(bias, torch.nan)


def scores(found: dict[str, Tensor], agents: Agents) -> dict[str, Tensor]:
    """The metrics of one method. ``agents`` has a leading axis of runs."""
    error, slope = gradient_errors(found["coefficients"])
    stays, (bias, std) = found["stays"], bias_and_std(found["coefficients"])
    moves = agents.measurements[:, :, 1:, 0].isfinite()
    right = (found["responsive"] > 0.5) == (agents.modes == 0)
    metrics = {
        "gradient_error": error.mean(),
        "slope": slope.mean(),
        "stay_0": stays[:, 0].mean(),
        "stay_1": stays[:, 1].mean(),
        "mode_accuracy": right[..., 1:][moves].double().mean(),
        "seconds_per_iteration": found["seconds"].mean(),
        "max_bias": bias.max(),
        "max_std": std.max(),
    }
    if found["coefficients_std"].isfinite().any():
        field = (found["coefficients"] - paper_field().coefficients.flatten()) / found["coefficients_std"]
        switches = (stays - stays.new_tensor(TRANSITIONS).diagonal()) / found["stays_std"]
        metrics["coverage"] = (torch.cat([field, switches], 1).abs() <= 1.96).double().mean()
        metrics["stay_coverage"] = (switches.abs() <= 1.96).double().mean()
        seen, (_, low, high) = agents.measurements[..., 0].isfinite(), found["responding"].T
        share = ((agents.modes == 0) & seen).sum((1, 2)) / seen.sum((1, 2))
        metrics["responding_coverage"] = ((low <= share) & (share <= high)).double().mean()
    return metrics
