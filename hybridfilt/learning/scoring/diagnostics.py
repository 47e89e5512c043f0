"""What an `Evaluation` says beyond its scores: the best rival, what explains the motion, and errors over time."""

import math

import torch
from torch import Tensor

from hybridfilt.learning.scoring.scorer import Evaluation
from hybridfilt.learning.tuning import root_mean_square

_RIVALS = ("physics_tuned", "standing_still", "alpha_beta", "constant_acceleration", "ridge")


def best_rival(scores: Evaluation) -> str:
    """The tuned physics or the simple rival with the least forecast error."""
    errors = {name: scores[name]["forecast_rmse"] for name in _RIVALS if name in scores}
    return min(errors, key=lambda name: math.inf if math.isnan(errors[name]) else errors[name])


def error_without_networks(scores: Evaluation, method: str) -> float:
    """The RMS error of the physics with the linear taps alone; of a method with no such forecast, its own."""
    if "forecast_linear" not in scores.columns[method]:
        return scores[method]["forecast_rmse"]
    return float(root_mean_square(scores.targets.errors(scores.columns[method]["forecast_linear"])[scores.scored]))


def explained_shares(scores: Evaluation, method: str) -> dict[str, float]:
    """The squared displacement over the horizon, in percent by what accounts for it. Empty if there is none."""
    if "standing_still" not in scores or not scores["standing_still"]["forecast_rmse"] > 0:
        return {}
    still, physics, own = (scores[name]["forecast_rmse"] ** 2 for name in ("standing_still", "physics_tuned", method))
    parts = {"The physics": still - physics}
    if "forecast_linear" in scores.columns[method]:
        linear = error_without_networks(scores, method) ** 2
        parts["Linear taps on past velocities"] = physics - linear
        parts["The networks, beyond the taps"] = linear - own
    elif method != "physics":
        parts[method] = physics - own
    parts["Unexplained"] = own
    return {name: 100 * part / still for name, part in parts.items()}


def running_curves(scores: Evaluation, method: str, rows: Tensor) -> dict[str, Tensor]:
    """Along the ``rows`` of one track: the running error and NIS beside the rivals', and what ``method`` adapts."""
    columns, curves = scores.columns, {}
    for name in (method, "physics_tuned", best_rival(scores)):
        curves[f"forecast_error/{name}"] = running_mean(columns[name]["error"][rows].square().sum(-1)).sqrt()
    for name in (method, "physics_tuned"):
        curves[f"nis/{name}"] = running_mean(columns[name]["nis"][rows])
    own = columns[method]
    return curves | {field: own[field][rows] for field in ("trust", "noise_scale") if field in own}


def running_mean(values: Tensor, windows: int = 25) -> Tensor:
    """The mean of the finite values in a trailing window, of which ``windows`` cover the track."""
    width = max(1, len(values) // windows)
    totals = torch.nn.functional.pad(
        torch.stack([values.nan_to_num(0.0), values.isfinite().double()]).cumsum(1), (width, 0)
    )
    sums, counts = totals[:, width:] - totals[:, :-width]
    return sums.clamp_min(0) / counts
