"""Leaving out the measurement of each `Gated` sensor that lies too far from the prediction. Batch last."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.filters.gaussian.adaptation import Innovation, threshold_for
from hybridfilt.models.sensors.gaussian import Limit


class GateResult(NamedTuple):
    """The innovation of what has passed; and what was ``rejected``, scored as if it lay on the edge of its gate."""

    innovation: Innovation
    rejected: Tensor
    log_likelihood: Tensor
    nis: Tensor


def gated(innovation: Innovation, limits: Sequence[Limit]) -> GateResult:
    residual, spread, noise, _, observed = innovation
    components = torch.arange(len(residual), device=residual.device).view(-1, *[1] * (residual.ndim - 1))
    rejected, log_likelihood, nis = components < 0, residual.new_zeros(()), residual.new_zeros(())
    for start, stop, thresholds in limits:
        own = slice(start, stop)
        seen = None if observed is None else observed[own]
        alone = Innovation(residual[own].detach(), spread[own, own], noise[own, own], noise[own, own], seen)
        (whitening, distance), edge = alone.whitened(alone.noise), threshold_for(thresholds, alone)
        outside = distance > edge
        rejected = rejected | (outside & (components >= start) & (components < stop))
        log_likelihood = log_likelihood + torch.where(outside, whitening.log_normalizer() - edge / 2, 0.0)
        nis = nis + outside * edge
    measured = torch.ones_like(residual) if observed is None else observed
    passed = innovation._replace(residual=torch.where(rejected, 0.0, residual), observed=measured * ~rejected)
    return GateResult(passed, rejected & (measured > 0), log_likelihood, nis)
