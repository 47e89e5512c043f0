"""Standard errors of the parameters that a simulation error has fitted.

They come from the sandwich estimator ``H⁻¹ (Σ g gᵀ) H⁻¹``, where each ``g`` is the gradient of one block of rows. That
allows for errors that are correlated in time, as those of a simulation are.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.learning.identification.marquardt import plain_values, solve
from hybridfilt.learning.identification.shooting import Shooting
from hybridfilt.models.dynamics.state_space import state_space_in
from hybridfilt.models.model import Model

_BLOCKS = 30  # at least about this many
_FLAT = 1e-11  # a direction with less than this share of the greatest curvature is not determined


class ParameterEstimate(NamedTuple):
    """A learned value, and its standard error: infinite if the records do not determine it."""

    value: Tensor
    standard_error: Tensor


@torch.no_grad()
def estimates(model: Model, learned: list[nn.Parameter], shooting: Shooting) -> dict[str, ParameterEstimate]:
    """By path. The matrices of a `StateSpace` mean nothing entry by entry, so its poles stand for them."""
    plain, values, _ = plain_values(model, learned)
    curvature, gradients = _sandwich(plain, values, shooting)
    scale = torch.where(curvature.diagonal() > 0, curvature.diagonal().rsqrt(), 1.0)
    levels, directions = torch.linalg.eigh(curvature * scale * scale.unsqueeze(-1))
    flat = levels <= _FLAT * levels[-1]
    influences = ((gradients * scale) @ directions[:, ~flat]) / levels[~flat]
    whole = torch.cat([value.flatten() for value in values.values()])

    def quantities(whole: Tensor) -> dict[str, Tensor]:
        pieces = whole.split([value.numel() for value in values.values()])
        own = {path: piece.view_as(value) for (path, value), piece in zip(values.items(), pieces, strict=True)}
        if state_space_in(model) is None:
            return {path.replace("dynamics.", "physics.", 1): value for path, value in own.items()}
        return _poles(own["dynamics.matrix"]) if "dynamics.matrix" in own else {}

    found = {}
    for name, value in quantities(whole).items():
        slopes = torch.autograd.functional.jacobian(lambda whole, name=name: quantities(whole)[name], whole)
        slopes = (slopes.reshape(-1, len(whole)) * scale) @ directions
        errors = (slopes[:, ~flat] @ influences.T).norm(dim=-1)
        undetermined = slopes[:, flat].norm(dim=-1) > 1e-2 * slopes.norm(dim=-1)
        found[name] = ParameterEstimate(value.cpu(), errors.masked_fill(undetermined, math.inf).view_as(value).cpu())
    return found


def _poles(matrix: Tensor) -> dict[str, Tensor]:
    """One of each conjugate pair, the slowest first. An angle is in radians for each row."""
    poles = torch.linalg.eigvals(matrix)
    poles = poles[poles.imag >= 0]
    poles = poles[poles.abs().argsort(descending=True)]
    return {"pole magnitudes": poles.abs(), "pole angles": poles.angle().abs()}


def _sandwich(model: Model, values: Mapping[str, Tensor], shooting: Shooting) -> tuple[Tensor, Tensor]:
    """``H``, and the gradients ``(blocks, values)``, both with the windows' starts eliminated."""
    errors, size = shooting.errors(model), len(shooting.starts)
    scale, windows = shooting.scale(errors), torch.arange(shooting.count, device=errors.device)
    normal, weights = shooting.normal(model, values, errors, scale, windows), scale.weights(errors)
    taken_by_starts = solve(normal.xx, normal.xθ)
    per_window = math.ceil(_BLOCKS / shooting.count)
    block = torch.arange(shooting.length, device=errors.device) * per_window // shooting.length
    gradients = errors.new_zeros(shooting.count, per_window, len(normal.θ))
    for time, chosen, jacobian in shooting.jacobians(model, values, weights, windows):
        own = jacobian[..., size:] - jacobian[..., :size] @ taken_by_starts[chosen]
        weighted = (errors * weights.sqrt())[:, time, chosen].permute(2, 1, 0)
        by_row = (own.unflatten(1, weighted.shape[1:]) * weighted.unsqueeze(-1)).sum(2)
        gradients[chosen].index_add_(1, block[time], by_row)
    return normal.θθ - normal.xθ.flatten(0, 1).T @ taken_by_starts.flatten(0, 1), gradients.flatten(0, 1)
