"""Noticing a belief that runs away.

A network can learn to hide a component from the sensor and to amplify it. Its variance then grows exponentially
although measurements arrive, until it swamps the rest. The test is a running sum of the variance's growth in each
step, less an allowance. It has no units, and the polynomial growth of an unmeasured random walk never trips it.
"""

from torch import Tensor

_ALLOWANCE = 0.05  # of the log-variance in a step
LIMIT = 20.0


def added_growth(growth: Tensor, before: Tensor, after: Tensor, observed: Tensor | None) -> Tensor:
    """Update each component's ``growth`` from its variances before and after a step. One step adds at most 1."""
    change = (after.detach() / before.detach()).log().nan_to_num(0.0).clamp_max(1) - _ALLOWANCE
    return (growth.detach() + (change if observed is None else change * observed.amin(0))).clamp_min(0)
