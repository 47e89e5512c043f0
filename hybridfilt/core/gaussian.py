"""Gaussian beliefs."""

import hashlib
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.layout import batch_first, batch_last


class Gaussian(NamedTuple):
    """A normal distribution, or a batch of them.

    Attributes:
        mean: ``(..., n)``. As a prior it may be a plain list.
        covariance: ``(..., n, n)``. As a prior it may also be one variance, ``(n,)`` variances, or a plain list.
    """

    mean: Tensor
    covariance: Tensor

    @property
    def std(self) -> Tensor:
        """The standard deviation of each component, ``(..., n)``."""
        return standard_deviations(self.covariance)


def standard_deviations(covariance: Tensor) -> Tensor:
    return covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()


def full_covariance(value: Tensor, size: int) -> Tensor:
    """Write out a variance ``()`` or ``(..., 1, 1)``, or variances ``(n,)``, as a matrix ``(..., n, n)``."""
    if value.ndim >= 2 and value.shape[-1] == size:
        return value
    return value * torch.eye(size, dtype=value.dtype, device=value.device)


def block_diagonal(first: Tensor, second: Tensor) -> Tensor:
    """The covariance ``(..., a + b, a + b)`` of two independent vectors."""
    before, after, pad = first.shape[-1], second.shape[-1], torch.nn.functional.pad
    return pad(first, (0, after, 0, after)) + pad(second, (before, 0, before, 0))


def draw_noise(covariance: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Zero-mean draws ``(*shape, n)`` from a covariance ``(..., n, n)``, which may be singular."""
    return shape_noise(covariance, draw_normal((covariance.shape[-1], *shape), covariance, generator))


def generator_for(seed: int, *key: int | str) -> torch.Generator:
    """A CPU generator that depends on ``seed`` and ``key`` alone."""
    digest = hashlib.sha256("/".join(map(str, (seed, *key))).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:8], "little"))


def draw_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def shape_noise(covariance: Tensor, normal: Tensor) -> Tensor:
    """Standard normal draws ``(n, ...)`` as draws ``(..., n)`` from a covariance ``(..., n, n)``."""
    return batch_first(linalg.matvec(linalg.cholesky(batch_last(covariance, 2, normal.ndim - 1)), normal), 1)
