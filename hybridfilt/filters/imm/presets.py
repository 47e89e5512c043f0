"""Ready-made banks for sensors that have bad spells."""

import copy
from collections.abc import Sequence
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.settings import Values
from hybridfilt.filters.gaussian.adaptation import RMA, Adaptation, Huber, Mahalanobis, PHuber, Scaled
from hybridfilt.filters.gaussian.filter import GaussianFilter
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.models.transitions import Transitions


def mafimme(member: GaussianFilter | IMM, transitions: Transitions | Values = 0.9, *, test_root: bool = False) -> IMM:
    """The multiple-adaptive-factor IMM of Sun et al. (2024): ``member`` plain, and under each of the four factors.

    The paper's member is a `RobustFilter`, but any Gaussian filter that takes an ``adaptation`` serves.

    Args:
        member: the filter to copy, with no adaptation of its own; or a bank of such filters.
        transitions: between the five modes, or the probability of staying in one.
        test_root: passed to `Huber` and `RMA`. True gives the factors that come nearest to the paper's Table 1.

    Returns:
        A bank with the modes ``plain``, ``p_huber``, ``huber``, ``rma`` and ``mahalanobis``.
    """
    huber, rma = Huber(test_root=test_root), RMA(test_root=test_root)
    factors = {"plain": None, "p_huber": PHuber(), "huber": huber, "rma": rma, "mahalanobis": Mahalanobis()}
    return IMM([_with_adaptation(member, factor) for factor in factors.values()], transitions, modes=list(factors))


def noise_bank(
    member: GaussianFilter | IMM, scales: Sequence[float] = (1, 4, 16, 64, 256), transitions: Transitions | Values = 0.9
) -> IMM:
    """An `IMM` over levels of the sensor's noise. The result's ``noise_scale`` is the level over time.

    Args:
        member: the filter to copy, with no adaptation of its own; or a bank of such filters, such as motion modes.
        scales: the multiples of the sensor's variance, one for each mode.
        transitions: between the levels, or the probability of staying in one.

    Returns:
        A bank with the modes ``noise_x1``, ``noise_x4`` and so on.
    """
    members = [_with_adaptation(member, Scaled(scale)) for scale in scales]
    return IMM(members, transitions, modes=[f"noise_x{scale:g}" for scale in scales])


def _with_adaptation(member: Any, adaptation: Adaptation | None) -> GaussianFilter | IMM:
    """A filter that shares all of ``member`` but its adaptation."""
    if isinstance(member, IMM):
        inner = [_with_adaptation(each, adaptation) for each in member.members]
        return IMM(inner, member.transitions, modes=member.modes)
    if not isinstance(member, GaussianFilter) or member.adaptation is not None:
        raise InputError("the member must be a Gaussian filter without an adaptation, as the bank sets its own")
    if isinstance(member, StrongTrackingFilter):
        raise InputError("StrongTrackingFilter learns the noise level itself, against the bank; use CubatureFilter")
    clone = copy.copy(member)
    clone._modules = dict(member._modules)
    clone.adaptation = adaptation
    like = reference_tensor(member.model)
    return clone.to(dtype=like.dtype, device=like.device)
