"""Parallel-in-time Kalman filtering, after Särkkä and García-Fernández (2021), on chunks of steps.

A chunk is summarised as a function of the unknown state ``x`` before it: the state after it is
``N(A x + b, C)``, and its measurements' likelihood is ``exp(ηᵀ x - xᵀ J x / 2)``. Summaries compose associatively.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.inspection import can_inspect
from hybridfilt.core.layout import batch_last, join, tree_map
from hybridfilt.core.linalg import matmul, matvec, transpose
from hybridfilt.core.scan import associative_scan
from hybridfilt.filters.engine.series import Series, during
from hybridfilt.filters.gaussian.adaptation import Innovation
from hybridfilt.filters.gaussian.filter import GaussianBelief, StepModel
from hybridfilt.filters.gaussian.projections import linearized
from hybridfilt.models.model import Model
from hybridfilt.models.steps import public_steps

_TOLERANCE = 1e-6  # in standard deviations


class Summary(NamedTuple):
    slope: Tensor  # A
    mean: Tensor  # b
    covariance: Tensor  # C
    evidence: Tensor  # η
    information: Tensor  # J


def has_noisy_sensor(model: Model, series: Series) -> bool:
    """An exact measurement has infinite information, which a summary cannot hold. Nor can float32 hold its range."""
    if not can_inspect(series.observations.values) or series.observations.values.dtype != torch.float64:
        return False
    noise = series.steps.sensor_noise
    if noise is None:
        noise = batch_last(model.sensor.covariance(public_steps(series.steps)[1]), 2)
    return bool(linalg.whiten(noise.detach()).scales.all())


def fold(series: Series) -> Series:
    """The whole chunks of a series, as one more batch axis: ``(..., chunk, time, tracks)``."""
    size = max(4, round((series.length * series.tracks) ** 0.5 / 12))
    size = min(size, series.length // 8)
    count = series.length // size

    def cut(leaf: Tensor) -> Tensor:
        if leaf.shape[-2] == 1:
            return leaf.unsqueeze(-2)
        chunks = leaf[..., : count * size, :].unflatten(-2, (count, size))
        return chunks.movedim(-2, 0).contiguous().movedim(0, -2)

    return Series(*tree_map(cut, (series.observations, series.steps)))


def unfold(leaf: Tensor) -> Tensor:
    return leaf.flatten(-3, -2)


def chunk_starts(belief: GaussianBelief, chunks: Series, step_models: Callable[[int], StepModel]) -> GaussianBelief:
    """The filtered belief before each chunk."""
    count = chunks.observations.values.shape[-3]
    origin, covariance = belief.mean.unsqueeze(-2), belief.covariance.unsqueeze(-2)
    summaries = tree_map(lambda leaf: leaf.expand(*leaf.shape[:-2], count, -1), _summarize(origin, chunks, step_models))
    none = torch.zeros_like(covariance[..., :1])
    first = Summary(none, torch.zeros_like(origin), covariance, torch.zeros_like(origin), none)
    elements = tree_map(lambda head, rest: join([head, rest], -2), first, during(summaries, slice(0, count - 1)))
    starts = associative_scan(_compose, elements)
    return GaussianBelief(origin + starts.mean, starts.covariance)


@torch.no_grad()
def chunks_meet(starts: GaussianBelief, ends: GaussianBelief) -> bool:
    """Whether the recursion ends each chunk where the scan starts the next, in every direction of the state."""
    start, end = during(starts, slice(1, None)), during(ends, slice(0, -1))
    whitening = linalg.whiten(end.covariance).matrix
    gaps = matvec(whitening, start.mean - end.mean), linalg.sandwich(whitening, start.covariance - end.covariance)
    return all(bool((gap.abs() <= _TOLERANCE).all()) for gap in gaps)


def _summarize(origin: Tensor, chunks: Series, step_models: Callable[[int], StepModel]) -> Summary:
    """Filter each chunk from ``origin``, taken as known, and carry the derivatives with respect to that start."""
    slope = linalg.identity(len(origin), origin, 2)
    mean, covariance = origin, torch.zeros_like(slope)
    evidence, information = torch.zeros_like(origin), covariance
    for time in range(chunks.length):
        step_model, observation = step_models(time), chunks.observation(time)
        moved = linearized(step_model.dynamics, mean, covariance)
        seen = linearized(step_model.sensor, moved.mean, moved.covariance(step_model.dynamics.noise))
        noise, residual = step_model.sensor.noise, observation.values - seen.mean
        whitening = Innovation(residual, seen.covariance(None), noise, noise, observation.observed).whitened(noise)[0]
        gain, slope = whitening.divide(seen.cross()), matmul(moved.jacobian, slope)
        sensitivity = matmul(seen.jacobian, slope)
        whitened = transpose(matmul(whitening.matrix, sensitivity))
        evidence = evidence + matvec(whitened, matvec(whitening.matrix, residual))
        information = linalg.gram(whitened, information)
        slope = matmul(gain, sensitivity, slope, -1)
        mean, covariance = moved.mean + matvec(gain, residual), seen.posterior(gain, noise)
    return Summary(slope, mean - origin, covariance, evidence, information)


def _compose(first: Summary, second: Summary) -> Summary:
    """Condition the state between two chunks on the second one's measurements, then integrate it out."""
    factor = linalg.cholesky(first.covariance)
    eye = linalg.identity(len(factor), factor, factor.ndim - 2)
    whitening = linalg.whiten(linalg.sandwich(transpose(factor), second.information, eye))
    between = linalg.gram(matmul(factor, transpose(whitening.matrix)))  # (C⁻¹ + J)⁻¹
    carried = matmul(matmul(between, second.information, eye, -1), first.slope)  # (I + C J)⁻¹ A
    surprise = second.evidence - matvec(second.information, first.mean)
    return Summary(
        matmul(second.slope, carried),
        second.mean + matvec(second.slope, first.mean + matvec(between, surprise)),
        linalg.symmetrize(linalg.sandwich(second.slope, between, second.covariance)),
        first.evidence + matvec(transpose(carried), surprise),
        linalg.symmetrize(matmul(transpose(carried), matmul(second.information, first.slope), first.information)),
    )
