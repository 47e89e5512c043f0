"""Factors that raise the sensor's noise when a measurement is too surprising. They attach to any Gaussian filter.

Each tests ``γ = eᵀ S⁻¹ e`` against the chi-square quantile ``χ²`` of a confidence level, for as many degrees of
freedom as there are measured components. After Sun, Duan, Xia, Bao and Mao (2024).
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.errors import InputError
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, Values
from hybridfilt.core.statistics import chi_square_quantile

MOST_COMPONENTS = 1024


class Innovation(NamedTuple):
    """A measurement beside its prediction, batch last."""

    residual: Tensor  # e
    spread: Tensor  # the covariance of the predicted measurement, without noise
    noise: Tensor  # the noise that the filter would use
    nominal: Tensor  # the model's noise, which differs from that in a robust filter
    observed: Tensor | None

    def whitened(self, noise: Tensor) -> tuple[linalg.Whitening, Tensor]:
        """The whitening of ``S = spread + noise`` over the measured components, and ``γ``."""
        total = self.spread + noise
        whitening = linalg.whiten(total if self.observed is None else total * linalg.outer(self.observed))
        return whitening, linalg.matvec(whitening.matrix, self.residual).square().sum(0)

    def scale(self, noise: Tensor) -> Tensor:
        """``noise`` as a multiple of the model's: the mean ratio of their variances."""
        used, nominal = linalg.diagonal(noise), linalg.diagonal(self.nominal)
        return torch.where(nominal > 0, used / nominal.masked_fill(nominal <= 0, 1.0), 1.0).mean(0)


class Adaptation(Part):
    """The base of the factors that raise the sensor's noise for a surprising measurement. A subclass writes `factor`.

    A factor compares the normalised innovation squared ``γ = eᵀ S⁻¹ e`` with the chi-square quantile ``χ²``, for as
    many degrees of freedom as there are measured components.

    Args:
        confidence: the share of ordinary measurements whose ``γ`` is below ``χ²``.
    """

    _fixed: tuple[str, ...] = ("confidence",)
    _thresholds: Tensor

    def __init__(self, confidence: float = 0.99) -> None:
        super().__init__()
        self.confidence = confidence
        self._constant("_thresholds", _quantiles(confidence).clone())

    def forward(self, innovation: Innovation, distance: Tensor) -> Tensor:
        """The noise to use in an update, batch last.

        Args:
            innovation: has the ``residual`` ``(m, ...)``, and its covariance in two parts ``(m, m, ...)``: ``spread``
                from the state, and ``noise`` from the sensor.
            distance: ``γ`` ``(...)`` under that noise.

        Returns:
            ``(m, m, ...)``.
        """
        return innovation.noise * self.factor(distance, threshold_for(self._thresholds, innovation))

    def factor(self, distance: Tensor, threshold: Tensor) -> Tensor:
        """The multiple of the noise, for the ``distance`` ``γ`` and the ``threshold`` ``χ²``. All are ``(...)``."""
        raise NotImplementedError


@functools.cache
def _quantiles(confidence: float) -> Tensor:
    return chi_square_quantile(confidence, torch.arange(MOST_COMPONENTS + 1).clamp_min(1))


def threshold_for(thresholds: Tensor, innovation: Innovation) -> Tensor:
    if len(innovation.residual) > MOST_COMPONENTS:
        raise InputError(f"adaptive factors handle sensors of up to {MOST_COMPONENTS} components")
    size, observed = len(innovation.residual), innovation.observed
    return thresholds[size] if observed is None else thresholds[: size + 1][observed.sum(0).long()]


class _WithRoot(Adaptation):
    """What `Huber` and `RMA` share: the choice of where the square root of ``γ`` takes its place."""

    def __init__(self, confidence: float = 0.99, *, root: bool = True, test_root: bool = False) -> None:
        super().__init__(confidence)
        if test_root and not root:
            raise InputError("test_root=True tests the square root that root=False leaves out; give only one of them")
        self.root, self.test_root = root, test_root

    def _limit(self, threshold: Tensor) -> Tensor:
        """The value of ``γ`` above which the noise is raised."""
        return threshold.square() if self.test_root else threshold


class Huber(_WithRoot):
    """Multiplies the noise by ``√(γ / χ²)`` above the threshold.

    Args:
        confidence: the share of ordinary measurements whose ``γ`` is below ``χ²``.
        root: False gives the paper's printed factor, ``γ / χ²``.
        test_root: True gives ``√γ / χ²`` where that is above 1, which is nearer to the paper's Table 1. It acts on
            far fewer measurements than ``confidence`` says.
    """

    def factor(self, distance: Tensor, threshold: Tensor) -> Tensor:
        ratio = (distance / self._limit(threshold)).clamp_min(1)
        return ratio.sqrt() if self.root else ratio


class PHuber(Adaptation):
    """Multiplies the noise by ``√(γ / χ²)`` above one threshold, and rejects the measurement above a second.

    Args:
        confidence: the share of ordinary measurements whose ``γ`` is below ``χ²``.
        reject: the share of them that is not rejected; at least ``confidence``.
    """

    _fixed = ("confidence", "reject")
    _rejections: Tensor

    def __init__(self, confidence: float = 0.975, *, reject: float = 0.99) -> None:
        super().__init__(confidence)
        if reject < confidence:
            raise InputError(f"reject ({reject}) must be at least confidence ({confidence})")
        self.reject = reject
        self._constant("_rejections", _quantiles(reject).clone())

    def forward(self, innovation: Innovation, distance: Tensor) -> Tensor:
        noise, rejected = super().forward(innovation, distance), distance > threshold_for(self._rejections, innovation)
        return torch.where(rejected, (innovation.spread + noise) * 1e12, noise)  # finite, so that a bank can weigh it

    def factor(self, distance: Tensor, threshold: Tensor) -> Tensor:
        return (distance / threshold).clamp_min(1).sqrt()


class RMA(_WithRoot):
    """Multiplies the noise by ``√(γ + 0.001)`` above the threshold.

    Args:
        confidence: the share of ordinary measurements whose ``γ`` is below ``χ²``.
        root: False gives the paper's printed factor, ``γ + 0.001``.
        test_root: True applies the factor only where it is itself above ``χ²``, which matches the paper's Table 1.
    """

    def factor(self, distance: Tensor, threshold: Tensor) -> Tensor:
        smoothed = distance + 0.001
        return torch.where(smoothed > self._limit(threshold), smoothed.sqrt() if self.root else smoothed, 1.0)


class Mahalanobis(Adaptation):
    """Raises the noise just enough for the measurement to pass the test: ``R + (γ / χ² - 1) S``.

    For a scalar sensor that is the ``e² / χ² - H P Hᵀ`` of Sun et al. (2024).

    Args:
        confidence: the share of ordinary measurements whose ``γ`` is below ``χ²``.
        floor: whether ``R`` is the model's noise, also in a `RobustFilter`, which would use less. False gives the
            paper's printed form.
    """

    def __init__(self, confidence: float = 0.99, *, floor: bool = True) -> None:
        super().__init__(confidence)
        self.floor = floor

    def forward(self, innovation: Innovation, distance: Tensor) -> Tensor:
        noise = innovation.noise
        if self.floor and innovation.nominal is not noise:
            noise = innovation.nominal
            distance = innovation.whitened(noise)[1]
        excess = (distance / threshold_for(self._thresholds, innovation) - 1).clamp_min(0)
        return torch.addcmul(noise, excess, innovation.spread + noise)


class Scaled(Adaptation):
    """Multiplies the noise by a constant, whatever the measurement. A `noise_bank` of these finds the noise level.

    Args:
        scale: a number, or ``(tracks,)``.
    """

    scale: Tensor

    def __init__(self, scale: Values) -> None:
        super().__init__()
        self._declare("scale", scale, POSITIVE)

    def factor(self, distance: Tensor, threshold: Tensor) -> Tensor:
        return self.scale
