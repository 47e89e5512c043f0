"""The Rao-Blackwellised proposals, in which a particle has Kalman filters for the state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian import filter as gaussian
from hybridfilt.filters.gaussian.mappings import Mapping
from hybridfilt.filters.gaussian.parts import sensor_mapping
from hybridfilt.filters.gaussian.projections import project
from hybridfilt.filters.imm.bank import safe_log
from hybridfilt.filters.imm.mixing import merge
from hybridfilt.filters.particle.cloud import Cloud, draw_index, pick, pick_stacked, survivors
from hybridfilt.filters.particle.modes import Motion, ParticleStepModel, each
from hybridfilt.filters.particle.proposals import IMPOSSIBLE, Draws, Proposal, drawn_prior, switched
from hybridfilt.models.sensors.gaussian import Sensor
from hybridfilt.models.steps import Steps


class Hypotheses(NamedTuple):
    """Each particle's Kalman update in each mode, which is axis -3."""

    means: Tensor
    covariances: Tensor
    log_likelihoods: Tensor
    nis: Tensor


class SampledModes(Proposal):
    """A particle is a history of modes. It tries every mode, and draws one in the light of the measurement."""

    ranks = (3, 4)

    def normals(self) -> int:
        return 0

    def sensing(self, sensor: Sensor, steps: Steps) -> Mapping:
        return sensor_mapping(sensor, steps.with_axis(), self.visible, self.size)  # one more axis, for the modes

    def start(self, cloud: Cloud, priors: Sequence[Gaussian], initial: Tensor, draws: Draws) -> Cloud:
        modes, (mean, covariance) = drawn_prior(priors, initial, draws)
        points, covariances = mean.expand(-1, *modes.shape), covariance.expand(-1, -1, *modes.shape)
        return cloud._replace(points=points, covariances=covariances, modes=modes)

    def mixture(self, cloud: Cloud, angles: Tensor | None) -> Gaussian:
        return _gaussians(cloud)

    def predict(self, cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
        cloud = switched(cloud, step_model, draws)
        means, covariances = zip(
            *each(lambda motion: _predicted(_gaussians(cloud), motion), step_model.motions), strict=True
        )
        return cloud._replace(points=pick(means, cloud.modes), covariances=pick(covariances, cloud.modes))

    def step(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        tried = _hypotheses(
            each(lambda motion: _predicted(_gaussians(cloud), motion), step_model.motions), step_model, observation
        )
        joint = pick_stacked(step_model.transitions, cloud.modes).log() + tried.log_likelihoods
        fit = joint.logsumexp(0)
        modes = draw_index((joint - fit).exp(), draws.mode)
        points, covariances = pick_stacked(tried.means, modes), pick_stacked(tried.covariances, modes)
        moved = cloud._replace(points=points, covariances=covariances, modes=modes)
        return _scored(cloud, moved, fit, pick_stacked(tried.nis, modes))


class MixedModes(SampledModes):
    """A particle is a value of the unknowns, with a Kalman filter for each mode, mixed as in an IMM.

    Nothing else is drawn, so the weights differ only by what the measurements say of the unknowns, and resampling is
    rare. The cloud's points and covariances have the mode on axis -3, and its ``modes`` are log-probabilities.
    """

    ranks = (4, 5)

    def start(self, cloud: Cloud, priors: Sequence[Gaussian], initial: Tensor, draws: Draws) -> Cloud:
        (means, covariances), shape = _stacked(priors), (len(priors), *cloud.log_weights.shape)
        points, covariances = means.expand(-1, *shape), covariances.expand(-1, -1, *shape)
        return cloud._replace(points=points, covariances=covariances, modes=safe_log(initial).expand(shape))

    def flattened(self, cloud: Cloud) -> Cloud:
        (means, covariances), shape = _gaussians(cloud), cloud.modes.shape
        modes = torch.arange(shape[0], device=means.device).view(-1, 1, 1).expand(shape).flatten(0, 1)
        log_weights = (cloud.log_weights + cloud.modes).flatten(0, 1)
        return Cloud(means.flatten(-3, -2), covariances.flatten(-3, -2), modes, None, log_weights, cloud.streams)

    def predict(self, cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
        predictions, log_probabilities = _mixed_predictions(cloud, step_model)
        points, covariances = _stacked(predictions)
        return cloud._replace(points=points, covariances=covariances, modes=log_probabilities)

    def step(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        predictions, log_probabilities = _mixed_predictions(cloud, step_model)
        tried = _hypotheses(predictions, step_model, observation)
        joint = log_probabilities + tried.log_likelihoods
        fit = joint.logsumexp(0)
        moved = cloud._replace(points=tried.means, covariances=tried.covariances, modes=joint - fit)
        return _scored(cloud, moved, fit, (moved.modes.exp() * tried.nis).sum(0))


def _gaussians(cloud: Cloud) -> Gaussian:
    assert cloud.covariances is not None
    return Gaussian(cloud.points, cloud.covariances)


def _stacked(beliefs: Sequence[Gaussian]) -> Gaussian:
    return Gaussian(*(join([leaf.unsqueeze(-3) for leaf in field], -3) for field in zip(*beliefs, strict=True)))


def _predicted(belief: Gaussian, motion: Motion) -> Gaussian:
    projection = project(motion.mapping, belief)
    covariance = projection.covariance(motion.mapping.noise_at(belief.mean))
    return Gaussian(wrap(projection.mean, motion.mapping.angles), covariance)


def _mixed_predictions(cloud: Cloud, step_model: ParticleStepModel) -> tuple[list[Gaussian], Tensor]:
    """Each mode's prediction from its mixed start, and the modes' log-probabilities."""
    (means, covariances), joint = _gaussians(cloud), cloud.modes + safe_log(step_model.transitions)
    log_probabilities = joint.logsumexp(1)
    offsets = wrap(means.unsqueeze(-4) - means.unsqueeze(-3), step_model.motions[0].mapping.angles)
    shift, spread = merge((joint - log_probabilities.unsqueeze(1)).exp(), offsets, covariances.unsqueeze(-4), -3)
    starts = zip((means + shift).unbind(-3), spread.unbind(-3), step_model.motions, strict=True)
    return [_predicted(Gaussian(mean, covariance), motion) for mean, covariance, motion in starts], log_probabilities


def _hypotheses(predictions: Sequence[Gaussian], step_model: ParticleStepModel, observation: Observation) -> Hypotheses:
    """Update the modes' predictions; all at once if they share their sensor."""

    def updated(belief: Gaussian, sensor: Mapping) -> Hypotheses:
        dynamics, seen = step_model.motions[0].mapping, observation.with_axis()
        own = gaussian.StepModel(dynamics, sensor, None, step_model.steps)
        projection, own = gaussian.sensor_at_state(project(sensor, belief), belief.mean, own, seen)
        gain, residual, noise, score, _ = gaussian.kalman_correction(projection, own, seen, own.sensor.noise)
        mean = wrap(belief.mean + linalg.matvec(gain, residual), dynamics.angles)
        log_likelihood = score.log_likelihood.nan_to_num(-math.inf, None, -math.inf)
        return Hypotheses(mean, projection.posterior(gain, noise), log_likelihood, score.nis)

    if all(sensor is step_model.sensors[0] for sensor in step_model.sensors):
        return updated(_stacked(predictions), step_model.sensors[0])
    parts = [updated(_stacked([own]), sensor) for own, sensor in zip(predictions, step_model.sensors, strict=True)]
    return Hypotheses(*(join(field, -3) for field in zip(*parts, strict=True)))


def _scored(before: Cloud, moved: Cloud, fit: Tensor, nis: Tensor) -> tuple[Cloud, Score]:
    cloud, extinct = survivors(before, moved._replace(log_weights=before.log_weights + fit))
    total = cloud.log_weights.logsumexp(0)
    nis = (nis.nan_to_num(0.0) * (cloud.log_weights - total).exp()).sum(0)
    return cloud, Score(total.masked_fill(extinct, IMPOSSIBLE), nis, {"failed": extinct})
