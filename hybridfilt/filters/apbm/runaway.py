"""Noticing a belief that runs away.

A network can learn to hide a component from the sensor and to amplify it. Its variance then grows exponentially
although measurements arrive, until it swamps the rest. The test is a running sum of the variance's growth in each
step, less an allowance. It has no units, and the polynomial growth of an unmeasured random walk never trips it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_ALLOWANCE = 0.05  # of the log-variance in a step
_LIMIT = 20.0
UNSOUND = -1.0  # takes the growth's place within a step whose covariance could not be factored


class Restart(NamedTuple):
    """Which tracks are ``due`` to start afresh, from which ``state`` and ``variances``, and the growth to carry on."""

    due: Tensor
    state: Tensor
    variances: Tensor
    growth: Tensor


def restart(growth: Tensor, state: Tensor, variances: Tensor, prior_mean: Tensor) -> Restart:
    """A component that has run far goes back to the prior's mean, and each variance to what it was before."""
    due = growth.amax(0) > _LIMIT
    return Restart(due, torch.where(growth > _LIMIT / 2, prior_mean, state), variances * (-growth).exp(), growth * ~due)


def added_growth(growth: Tensor, before: Tensor, after: Tensor, observed: Tensor | None) -> Tensor:
    """Update each component's ``growth`` from its variances before and after a step. One step adds at most 1."""
    change = (after.detach() / before.detach()).log().nan_to_num(0.0).clamp_max(1) - _ALLOWANCE
    return (growth.detach() + (change if observed is None else change * observed.amin(0))).clamp_min(0)
