"""Sigma-point filters. Where a part of the model is linear they use its matrix, which gives the same result."""

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Adaptation
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter, StepModel
from hybridfilt.filters.gaussian.mappings import AffineMapping, Mapping
from hybridfilt.filters.gaussian.projections import CUBATURE, FactorProjection, Projection, SigmaRule
from hybridfilt.models.model import Model


class CubatureFilter(GaussianFilter[GaussianBelief]):
    """The cubature Kalman filter of Arasaratnam and Haykin (2009). It needs no Jacobians and no tuning.

    A Gaussian is pushed through the dynamics or the sensor ``g`` at ``2 n`` points of equal weight. With ``Lⱼ`` the
    columns of the Cholesky factor of ``P``:

        xᵢ = m ± √n Lⱼ        ḡ = Σ g(xᵢ) / 2n        Cov g = Σ (g(xᵢ) - ḡ) (g(xᵢ) - ḡ)ᵀ / 2n

    These moments take the place of the linearised ones in `GaussianFilter`.

    Args:
        model: the `Model` to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.

    Examples:
        >>> model = hf.Model(hf.ConstantVelocity(2, 0.1), hf.RangeBearingSensor([1.0, 0.01]), ([10, 0, 0, 1], 1.0))
        >>> hf.CubatureFilter(model)([[10.0, 0.1], [10.2, 0.2], [10.4, 0.3]]).mean.shape
        torch.Size([3, 4])
    """

    _rule = CUBATURE
    _stacks = True

    def _kind(self) -> Hashable:
        return super()._kind(), self._rule

    def project_belief(self, belief: GaussianBelief, mapping: Mapping) -> Projection:
        if isinstance(mapping, AffineMapping):
            return super().project_belief(belief, mapping)
        return self._rule.project(mapping, belief.mean, linalg.cholesky(belief.covariance))


class UnscentedFilter(CubatureFilter):
    """The scaled unscented filter, whose points lie ``alpha √(n + kappa)`` standard deviations from the mean.

    Args:
        model: the `Model` to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
        alpha: scales the distance of the points; above 0.
        beta: the extra weight of the centre point in the covariance. 2 suits a Gaussian.
        kappa: is added to ``n`` in that distance; above ``-n``.
    """

    _stacks = True

    def __init__(
        self,
        model: Model,
        *,
        adaptation: Adaptation | None = None,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(model, adaptation=adaptation)
        size = model.dynamics.state_size
        if alpha <= 0 or size + kappa <= 0 or beta + alpha**2 * kappa / size < 0:
            raise InputError(
                f"covariances stay positive only for alpha > 0, kappa > -{size} and beta ≥ -alpha² kappa / {size}"
            )
        self.alpha, self.beta, self.kappa = alpha, beta, kappa

    @property
    def _rule(self) -> SigmaRule:  # type: ignore[override]
        return SigmaRule(self.alpha, self.beta, self.kappa)


class FactorBelief(NamedTuple):
    mean: Tensor
    factor: Tensor

    @property
    def covariance(self) -> Tensor:
        return linalg.gram(self.factor)

    def with_moments(self, mean: Tensor, covariance: Tensor) -> "FactorBelief":
        return FactorBelief(mean, linalg.cholesky(covariance))


class SquareRootCubatureFilter(GaussianFilter[FactorBelief]):
    """`CubatureFilter` on a Cholesky factor of the covariance, which can hold twice as many orders of magnitude.

    Args:
        model: the `Model` to filter.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
    """

    _stacks = True

    def _resolution(self, epsilon: float, smoothing: bool) -> float:
        return epsilon if smoothing else epsilon**2

    def initial_belief(self, tracks: int) -> FactorBelief:
        belief = self._prior_belief(tracks)
        return FactorBelief(belief.mean, linalg.cholesky(belief.covariance))

    def project_belief(self, belief: FactorBelief, mapping: Mapping) -> FactorProjection:
        if isinstance(mapping, AffineMapping):
            slope = linalg.matmul(mapping.matrix, belief.factor)
            return FactorProjection(mapping(belief.mean), belief.factor, slope, 0 * slope[:, :1])
        return CUBATURE.project(mapping, belief.mean, belief.factor)

    def predict_belief(self, belief: FactorBelief, step_model: StepModel) -> FactorBelief:
        moved = self.project_belief(belief, step_model.dynamics)
        factor = linalg.triangularize(
            moved.slope, moved.curvature, linalg.cholesky(step_model.dynamics.noise_at(belief.mean))
        )
        return FactorBelief(wrap(moved.mean, step_model.dynamics.angles), factor)

    def update_belief(
        self, belief: FactorBelief, step_model: StepModel, observation: Observation
    ) -> tuple[FactorBelief, Score]:
        seen, step_model = self._project_through_sensor(belief, step_model, observation)
        gain, residual, noise, score, _ = self._correction(
            belief, seen, step_model, observation, step_model.sensor.noise
        )
        factor = linalg.triangularize(
            linalg.matmul(gain, seen.slope, belief.factor, -1),
            linalg.matmul(gain, seen.curvature),
            linalg.matmul(gain, linalg.cholesky(noise)),
        )
        return FactorBelief(wrap(belief.mean + linalg.matvec(gain, residual), self._angle_mask()), factor), score
