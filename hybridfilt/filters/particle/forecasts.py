"""Forecasts of the mean from a few numbers a step, in place of a cloud: each mode's probability and mean state.

That is exact for linear dynamics whose unknowns are noise levels. Otherwise it follows the means, as the forecasts of
the Gaussian filters do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import join
from hybridfilt.filters.particle.cloud import Cloud, centred, scatter
from hybridfilt.filters.particle.modes import Motion, ParticleStepModel


class ModeMeans(NamedTuple):
    probabilities: Tensor  # (modes, ...)
    means: Tensor  # (n, modes, ...)
    unknowns: Tensor | None  # (numbers, ...)

    def advanced(self, step_model: ParticleStepModel, motions: Sequence[Motion]) -> "ModeMeans":
        """One step later. The batch axes end in a particle axis of length 1, and the tracks."""
        angles, reference = motions[0].mapping.angles, self.means[:, :1]
        joint = self.probabilities.unsqueeze(1) * step_model.transitions.movedim(-3, 0)
        probabilities = joint.sum(0)
        starts = reference + _share((wrap(self.means - reference, angles).unsqueeze(2) * joint).sum(1), probabilities)
        means = [motion.mapping(starts[:, mode]).unsqueeze(1) for mode, motion in enumerate(motions)]
        return ModeMeans(probabilities, join(means, 1), self.unknowns)

    def mean(self, angles: Tensor | None) -> Tensor:
        reference = self.means[:, :1]
        return wrap(reference[:, 0] + (wrap(self.means - reference, angles) * self.probabilities).sum(1), angles)


def mode_means(cloud: Cloud, unknowns: Tensor | None, modes: int, angles: Tensor | None) -> ModeMeans:
    mean, offsets = centred(cloud.points, cloud.weights, angles)
    shares = cloud.mode_weights(modes)
    probabilities = shares.sum(-2)
    means = mean + _share(scatter(offsets, shares, 1.0).squeeze(-2), probabilities)
    return ModeMeans(probabilities, means, unknowns)


def _share(total: Tensor, probabilities: Tensor) -> Tensor:
    return total / probabilities.clamp_min(torch.finfo(total.dtype).tiny)
