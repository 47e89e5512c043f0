"""Noticing a start that is too vague, or too far from the origin, for the precision.

A measurement leaves a variance of about its own noise in one direction, and the start's variance in the others. A
covariance matrix holds both only while their ratio is well within the digits of its numbers.
"""

import warnings

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.errors import FilterWarning

_TOLERATED = 2e-3  # the share of the least variance that rounding may change
_COARSEST = 0.5  # the largest gap between neighbouring numbers, in standard deviations of the noise


def warn_if_too_vague(name: str, spread: Tensor, floor: Tensor, resolution: float) -> None:
    """Batch last: ``spread`` is the covariance of the first measurement, and ``floor`` what a known state leaves."""
    widest, least = linalg.diagonal(spread), linalg.diagonal(floor)
    ratio = float(torch.where(least > 0, widest / least, 0.0).nan_to_num(0.0, 0.0).max())
    if ratio * resolution > _TOLERATED:
        wider = ", float64" * (spread.dtype != torch.float64)
        warnings.warn(
            f"the prior's variance is {ratio:.0e} times the noise, so {name} in {str(spread.dtype)[6:]} can lose its "
            f"first estimates to rounding; use a narrower prior{wider} or DiffuseKalmanFilter",
            FilterWarning,
            stacklevel=2,
        )


def warn_if_too_far(expected: Tensor, floor: Tensor) -> None:
    """Batch last: ``expected`` is the first measurement, and ``floor`` as above."""
    least, gaps = linalg.diagonal(floor).sqrt(), expected.abs() * torch.finfo(expected.dtype).eps
    if ((least > 0) & (gaps > _COARSEST * least)).any():
        wider = ", or use float64" * (expected.dtype != torch.float64)
        warnings.warn(
            f"{str(expected.dtype)[6:]} rounds a measurement near {float(expected.abs().max()):.0e} by as much as its "
            f"noise; move the origin closer{wider}",
            FilterWarning,
            stacklevel=2,
        )
