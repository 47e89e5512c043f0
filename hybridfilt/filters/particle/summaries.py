"""What a particle filter and its smoother report of a cloud: its moments, and the posterior of what is learned."""

from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core import linalg
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.particle.cloud import Cloud, centred, scatter
from hybridfilt.filters.particle.modes import Modes, ParticleStepModel
from hybridfilt.filters.particle.proposals import Proposal
from hybridfilt.models.traits import angle_mask_of


class CloudFilter(Filter[Cloud, ParticleStepModel]):
    """A filter whose belief is a `Cloud`. `ParticleFilter` describes the attributes."""

    models: nn.ModuleList
    modes: tuple[str, ...]
    paths: int
    confidence: float
    _proposal: Proposal
    _modes: Modes

    def summarize(self, belief: Cloud) -> Record:
        return self._moments(self._proposal.flattened(belief)) | self._diagnostics(belief)

    def summarize_mean(self, belief: Cloud) -> Record:
        return self._moments(self._proposal.flattened(belief), spread=False) | self._diagnostics(belief)

    def _angles(self) -> Tensor | None:
        model: Any = self.models[0]
        return angle_mask_of(model.dynamics)

    def _moments(self, cloud: Cloud, spread: bool = True) -> Record:
        size, weights, angles = len(self.names), cloud.weights, self._angles()
        mean, offsets = centred(cloud.points[:size], weights, None if angles is None else angles[:size])
        probabilities = cloud.mode_weights(len(self.modes)).sum(-2)
        record = {"mean": mean.squeeze(-2), "mode_probabilities": probabilities}
        if not spread:
            return record
        covariance = scatter(offsets, offsets, weights).squeeze(-2)
        if cloud.covariances is not None:
            covariance = covariance + (cloud.covariances[:size, :size] * weights).sum(-2)
        return record | {"covariance": linalg.symmetrize(covariance)}

    @torch.no_grad()
    def _diagnostics(self, cloud: Cloud) -> Record:
        weights, parameters = cloud.weights, {}
        for unknown in self._modes.unknowns:
            assert cloud.unknowns is not None
            parameters[unknown.name] = unknown.posterior(self.models, cloud.unknowns, weights, self.confidence)
        return {"effective_size": weights.square().sum(0).reciprocal(), "parameters": parameters}
