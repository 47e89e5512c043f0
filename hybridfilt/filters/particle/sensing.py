"""How well point particles explain a measurement, and what to do when none does."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import batch_first, join
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.parts import sensor_mapping
from hybridfilt.filters.particle.cloud import added, centred, scatter
from hybridfilt.models.sensors.combined import members_of
from hybridfilt.models.sensors.gaussian import Sensor
from hybridfilt.models.sensors.likelihoods import NonGaussianSensor
from hybridfilt.models.steps import Steps, public_steps


class Evidence(NamedTuple):
    """A measurement beside each particle. A missing or non-Gaussian component has no residual and no noise."""

    residual: Tensor  # (m, particles, tracks)
    noise: Tensor
    whitening: linalg.Whitening  # of the noise
    used: Tensor  # (m, 1, tracks): 1 for a measured Gaussian component
    others: Tensor  # the log-likelihood of the components that are not Gaussian

    def gaussian(self) -> tuple[Tensor, Tensor]:
        """The log-likelihood of the Gaussian components, and the squared distance in standard deviations."""
        whitening = self.whitening
        exact = ((whitening.scales == 0) * self.used).sum(0) > 0  # no point can meet a sensor that has no noise
        distance = linalg.matvec(whitening.matrix, self.residual).square().sum(0)
        distance = distance.nan_to_num(math.inf, math.inf).masked_fill(exact, math.inf)
        return torch.add(whitening.log_normalizer(), distance, alpha=-0.5), distance

    def reach(self) -> Tensor:
        """The squared distance beyond which a particle cannot explain the measurement: a chance below 1e-10."""
        return 40 + 4 * self.used.sum(0)


class Sensing:
    """One step of a mode's sensor, which reads the first ``inputs`` of a particle's ``size`` components."""

    def __init__(self, sensor: Sensor, steps: Steps, inputs: int, size: int) -> None:
        self._control, self._inputs, self._size = public_steps(steps)[1], inputs, sensor.size
        whole = steps.sensor_matrix is not None or steps.sensor_noise is not None
        self._members = [
            (member if isinstance(member, NonGaussianSensor) else sensor_mapping(member, steps, inputs, size), own)
            for member, own in ([(sensor, slice(0, sensor.size))] if whole else members_of(sensor))
        ]

    def __call__(self, points: Tensor, observation: Observation) -> Evidence:
        observed = (
            torch.ones_like(observation.values[..., :1]) if observation.observed is None else observation.observed
        )
        residuals, noises, used, others = [], [], [], points.new_zeros(1, 1)
        for member, own in self._members:
            values, seen = observation.values[own], observed[own]
            if isinstance(member, NonGaussianSensor):
                measurement = batch_first(values.masked_fill(seen == 0, math.nan), 1)
                state = batch_first(points[: self._inputs], 1)
                others = others + member.log_likelihood(measurement, state, self._control)
                seen = residual = torch.zeros_like(seen)
                noise = linalg.outer(seen)
            else:
                residual, noise = wrap(values - member(points), member.angles), member.noise_at(points)
                if observation.observed is not None:
                    residual, noise = residual.masked_fill(seen == 0, 0.0), noise * linalg.outer(seen)
            residuals.append(residual)
            noises.append(torch.nn.functional.pad(noise, (0, 0, 0, 0, own.start, self._size - own.stop)))
            used.append(seen)
        noise, others = join(noises, 0), others.nan_to_num(-math.inf, None, -math.inf)
        return Evidence(join(residuals, 0), noise, linalg.whiten(noise), join(used, 0), others)


class Ensemble(NamedTuple):
    """The measurement's Gaussian components beside the moments of all particles."""

    log_likelihood: Tensor
    nis: Tensor
    points: Tensor


def ensemble_update(
    points: Tensor, weights: Tensor, evidence: Evidence, lost: Tensor, normal: Tensor, angles: Tensor | None
) -> Ensemble:
    """Score the measurement as a Gaussian filter would, and move the particles of the ``lost`` tracks to it.

    The move is the ensemble Kalman filter's, with perturbed measurements (Burgers, van Leeuwen and Evensen, 1998).
    """
    residual, noise = evidence.residual.nan_to_num(0.0, 0.0, 0.0), evidence.noise
    mean, offsets = centred(residual, weights)
    mean_noise = noise if noise.shape[-2] == 1 else (noise * weights).sum(-2, keepdim=True)
    whitening = linalg.whiten(scatter(offsets, offsets, weights) + mean_noise)
    nis = linalg.matvec(whitening.matrix, mean).square().sum(0)
    gain = whitening.divide(scatter(wrap(points - points[:, :1], angles), offsets, -weights))
    gain = torch.where(lost & nis.isfinite(), gain, 0.0).nan_to_num(0.0, 0.0, 0.0)
    factor = linalg.matmul(noise, linalg.transpose(evidence.whitening.matrix))
    moved = added(points, gain, added(residual, factor, normal))
    return Ensemble(torch.add(whitening.log_normalizer(), nis, alpha=-0.5)[0], nis[0], wrap(moved, angles))
