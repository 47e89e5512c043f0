"""A Gaussian pushed through a mapping, by linearisation or by sigma points. Everything here is batch last.

Updating and smoothing are the same operation on a projection: conditioning ``x`` on ``y = g(x) + noise``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.linalg import cholesky, gram, matmul, symmetrize, transpose
from hybridfilt.filters.gaussian.mappings import AffineMapping, Mapping


class LinearProjection(NamedTuple):
    """``g(x) ≈ mean + J (x - m) + r`` for ``x ~ N(m, P)``. ``J`` may cover only the leading components of ``x``."""

    mean: Tensor
    jacobian: Tensor
    prior: Tensor  # P
    across: Tensor  # Cov(g(x), x) = J P
    residual: Tensor | None = None  # the covariance of r

    def cross(self) -> Tensor:
        """``Cov(x, g(x))``."""
        return transpose(self.across)

    def covariance(self, noise: Tensor | None) -> Tensor:
        spread = matmul(self._leading(self.across), transpose(self.jacobian), self.residual)
        return spread if noise is None else spread + noise

    def posterior(self, gain: Tensor, noise: Tensor) -> Tensor:
        """Joseph's ``(I - K J) P (I - K J)ᵀ + K R Kᵀ``, in an order that needs no product of two state matrices."""
        short = matmul(gain, self.across, self.prior, -1)
        return symmetrize(matmul(self.excess(short, gain, noise), transpose(gain), short, -1))

    def excess(self, short: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
        """``(P - K J P) Jᵀ - K R``, which is zero but for rounding and an inexact gain."""
        total = noise if self.residual is None else noise + self.residual
        return matmul(gain, total, matmul(self._leading(short), transpose(self.jacobian)), -1)

    def _leading(self, matrix: Tensor) -> Tensor:
        return matrix if matrix.shape[1] == self.jacobian.shape[1] else matrix[:, : self.jacobian.shape[1]]


class FactorProjection(NamedTuple):
    """``x = m + L z`` and ``g(x) ≈ mean + D z + E z'``, for independent standard normal ``z`` and ``z'``."""

    mean: Tensor
    factor: Tensor  # L
    slope: Tensor  # D
    curvature: Tensor  # E

    def cross(self) -> Tensor:
        return matmul(self.factor, transpose(self.slope))

    def covariance(self, noise: Tensor | None) -> Tensor:
        return gram(self.slope, gram(self.curvature, noise))

    def posterior(self, gain: Tensor, noise: Tensor) -> Tensor:
        """``(L - K D)(L - K D)ᵀ + K (R + E Eᵀ) Kᵀ``, a sum of squares."""
        added = matmul(matmul(gain, gram(self.curvature, noise)), transpose(gain))
        return symmetrize(gram(matmul(gain, self.slope, self.factor, -1), added))


Projection = LinearProjection | FactorProjection


def linearized(mapping: Mapping, mean: Tensor, covariance: Tensor) -> LinearProjection:
    value, jacobian = mapping.linearize(mean)
    inputs = jacobian.shape[1]
    return LinearProjection(value, jacobian, covariance, matmul(jacobian, covariance[:inputs]))


class SigmaRule(NamedTuple):
    """The scaled unscented transform. The defaults are the third-degree cubature rule."""

    alpha: float = 1.0
    beta: float = 0.0
    kappa: float = 0.0

    def radius(self, size: int) -> float:
        return self.alpha * (size + self.kappa) ** 0.5

    def project(self, mapping: Mapping, mean: Tensor, factor: Tensor) -> FactorProjection:
        size = len(mean)
        centre, offsets = mean.unsqueeze(1), factor * self.radius(size)
        plus = centre + offsets
        values = mapping(torch.cat([centre.expand(-1, -1, *plus.shape[2:]), plus, centre - offsets], 1))
        centre, moved = values[:, 0], wrap(values[:, 1:] - values[:, :1], mapping.angles)
        shift, slope, curvature = self.moments(moved[:, :size], moved[:, size:])
        return FactorProjection(centre + shift, factor, slope, curvature)

    def moments(self, plus: Tensor, minus: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The shift of the mean, ``D`` and ``E``, from ``g(m ± radius Lⱼ) - g(m)`` as ``(outputs, j, ...)``.

        Deviations from the centre keep angles and far origins exact, and in this form no weight is negative.
        """
        size = plus.shape[1]
        radius = self.radius(size)
        bend = (plus + minus) * (0.5 / radius)
        total = bend.sum(1, keepdim=True)
        curvature = torch.add(bend, total, alpha=-1 / size)
        weight = self.beta + self.alpha**2 * self.kappa / size
        if weight:
            curvature = torch.cat([curvature, total * (weight**0.5 / radius)], 1)
        return total.squeeze(1) / radius, (plus - minus) * (0.5 / radius), curvature


CUBATURE = SigmaRule()


def project(mapping: Mapping, belief: Gaussian) -> Projection:
    """Exactly through a linear mapping, and by cubature through any other."""
    if isinstance(mapping, AffineMapping):
        return linearized(mapping, belief.mean, belief.covariance)
    return CUBATURE.project(mapping, belief.mean, cholesky(belief.covariance))
