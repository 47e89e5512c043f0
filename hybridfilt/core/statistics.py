"""The chi-square distribution, against which a filter's consistency is judged."""

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError


def chi_square_quantile(confidence: float, degrees: Tensor) -> Tensor:
    """The value that a chi-square variable of each of ``degrees`` stays below with probability ``confidence``."""
    from scipy.special import gammaincinv  # here, so that importing hybridfilt stays quick

    check_confidence(confidence)
    if degrees.is_meta:
        return degrees.double()
    quantiles = 2 * gammaincinv(degrees.double().cpu().numpy() / 2, confidence)
    return torch.as_tensor(quantiles, dtype=torch.float64, device=degrees.device)


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise InputError(f"a confidence level lies between 0 and 1, such as 0.99; got {confidence}")


def chi_square_bounds(size: int, samples: int = 1, confidence: float = 0.95) -> tuple[float, float]:
    """The interval that holds the mean of some NIS or NEES values, if the filter's covariances are right.

    Args:
        size: the number of components: of the measurement for NIS, of the state for NEES.
        samples: how many independent values are averaged.
        confidence: the probability within the interval.

    Returns:
        The lower and the upper bound.

    Examples:
        >>> [round(bound, 2) for bound in hf.chi_square_bounds(2, samples=100)]
        [1.63, 2.41]
    """
    check_confidence(confidence)
    if size < 1 or samples < 1:
        raise InputError(f"size and samples must be at least 1; got {size} and {samples}")
    degrees, tail = torch.tensor(size * samples), (1 - confidence) / 2
    return float(chi_square_quantile(tail, degrees)) / samples, float(chi_square_quantile(1 - tail, degrees)) / samples
