"""An adaptive strong-tracking cubature filter (ASTCKF)."""

from collections.abc import Hashable

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.filter import GaussianBelief, StepModel
from hybridfilt.filters.gaussian.projections import Projection
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.models.model import Model
from hybridfilt.models.traits import gates_of


class StrongTrackingFilter(CubatureFilter):
    """A cubature filter that fades its past when innovations grow, and learns the sensor's noise.

    With ``V`` a running mean of the squared innovations, the fading factor is
    ``max(1, Σ(V - softening R - H Q Hᵀ) / Σ(H F P Fᵀ Hᵀ))``, each sum over the measured components in units of their
    noise. It widens only the part of the covariance that the sensor sees, as the rest would grow without bound.
    Each noise variance then follows ``e² - H P Hᵀ`` with fading weights (Sage and Husa), and at most halves in a
    step, which keeps it positive. Nothing fades until the running means are half full, so that a wrong first noise
    level is learned rather than taken for a manoeuvre.

    Args:
        model: the `Model` to filter. Its sensor's noise is the first guess.
        forgetting: the weight of the past in both running means.
        softening: how many times the noise the innovations must reach before the past fades.
    """

    _stacks = True
    why_inseparable = "the strong-tracking filter fades its prediction by the measurement"

    def __init__(self, model: Model, *, forgetting: float = 0.95, softening: float = 3.0) -> None:
        super().__init__(model)
        if not 0 < forgetting < 1 or softening < 1:
            raise InputError(
                f"forgetting lies between 0 and 1, and softening is at least 1; got {forgetting}, {softening}"
            )
        if gates_of(model.sensor):
            raise InputError("StrongTrackingFilter learns from large innovations, which a Gated sensor would leave out")
        self.forgetting, self.softening = forgetting, softening

    def _kind(self) -> Hashable:
        return super()._kind(), self.forgetting, self.softening

    def initial_belief(self, tracks: int) -> GaussianBelief:
        """The memory holds, for each measured component: ``V``, the noise's scale, and the weight behind both."""
        belief = super().initial_belief(tracks)
        ones = belief.mean.new_ones(self.measurement_size, 1)
        return belief._replace(memory=torch.stack([0 * ones, ones, ones]))

    def step_belief(
        self, belief: GaussianBelief, step_model: StepModel, observation: Observation
    ) -> tuple[GaussianBelief, Score]:
        assert belief.memory is not None
        power, scale, weight = belief.memory
        observed = torch.ones_like(observation.values) if observation.observed is None else observation.observed
        predicted = self._predict_if_moving(belief, step_model)
        nominal = linalg.diagonal(step_model.sensor.noise_at(predicted.mean))
        unit = observed * _ratio(torch.ones_like(nominal), nominal)
        squared, spread = self._misfit(predicted, step_model, observation)
        added = self._misfit(
            predicted._replace(covariance=step_model.dynamics.noise_at(belief.mean)), step_model, observation
        )[1]
        weight = torch.where(observed > 0, self.forgetting * weight + 1, weight)
        power = torch.lerp(power, squared, observed / weight)
        fading = _ratio(
            (power - self.softening * scale * nominal - added).mul(unit).sum(0), (spread - added).mul(unit).sum(0)
        )
        seen = self.project_belief(predicted, step_model.sensor)
        explained = linalg.matmul(seen.cross(), linalg.transpose(linalg.whiten(seen.covariance(None)).matrix))
        settled = weight.amax(0) * (1 - self.forgetting) > 0.5
        settled = settled if (moving := step_model.steps.moving) is None else settled & moving
        growth = (
            settled * (fading - 1).clamp_min(0) * _ratio((spread - added).mul(unit).sum(0), spread.mul(unit).sum(0))
        )
        faded = predicted._replace(covariance=torch.addcmul(predicted.covariance, growth, linalg.gram(explained)))
        seen, step_model = self._project_through_sensor(faded, step_model, observation)
        belief, score = self._condition(
            faded, seen, step_model, observation, step_model.sensor.noise * linalg.outer(scale.sqrt())
        )
        learned = torch.lerp(scale, (squared - spread) * unit, observed / weight).maximum(scale / 2).clamp_min(1e-6)
        memory = torch.stack(torch.broadcast_tensors(power, learned, weight))
        return belief._replace(memory=memory), score._replace(extras={"noise_scale": scale.mean(0)} | score.extras)

    def _expected_noise(self, belief: GaussianBelief, step_model: StepModel, seen: Projection) -> Tensor:
        assert belief.memory is not None
        return super()._expected_noise(belief, step_model, seen) * linalg.outer(belief.memory[1].sqrt())

    def _misfit(self, belief: GaussianBelief, step_model: StepModel, observation: Observation) -> tuple[Tensor, Tensor]:
        """For each measured component: its squared residual, and the variance that the belief gives it."""
        seen = self.project_belief(belief, step_model.sensor)
        return wrap(observation.values - seen.mean, step_model.sensor.angles).square(), linalg.diagonal(
            seen.covariance(None)
        )


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return numerator / denominator.masked_fill(denominator <= 0, torch.inf)
