"""Corrects the physics' forecast by a weighted sum of candidates, whose weights each track learns as it goes.

The weights are the state of a Kalman filter. Its prior comes from all tracks' leading parts, and its measurement is the
error of the forecast whose row has just arrived. Tensors are batch last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.layout import batch_last, join
from hybridfilt.core.part import Part
from hybridfilt.core.settings import MATRIX, VECTOR, Setting, Values
from hybridfilt.learning.tracking.motion import ALL_TAPS, Motion, MotionExperts, back_to_measurement

DEGREES_OF_FREEDOM = 30  # the errors are taken to follow Student's t, with slightly heavy tails
_DRIFT = 3e-4  # at each row, the weights' covariance moves this share of the way back to the prior's
_VARIANCE_MEMORY, _USUAL_MEMORY = 100, 30  # rows
_LONGEST_CORRECTION = 6.0  # in usual errors of the physics


class Weights(NamedTuple):
    """A track's belief about the weights of each group of measured components."""

    mean: Tensor  # (groups, candidates, tracks)
    covariance: Tensor
    variance: Tensor  # (groups, tracks), of the recent errors
    log_usual: Tensor  # (tracks,): the mean logarithm of the physics' recent squared errors


class Mixture(NamedTuple):
    """What a forecast needs of `Weights`. ``linear`` is the mean given that the networks have no weight."""

    mean: Tensor
    linear: Tensor
    log_usual: Tensor


class Forecaster(Part):
    """The candidates are the online learner's forecast if there is a ``learner``, and then those of ``experts``.

    Args:
        scale: ``(m,)``, the usual error of the physics. All else is in these units.
        groups: for each measured component, which set of weights it uses.
        weights, covariance: ``(groups, candidates[, candidates])``, their prior.
        variance: ``(groups,)``, of the errors that are left.
    """

    scale: Tensor
    weights: Tensor
    covariance: Tensor
    variance: Tensor

    def __init__(
        self,
        scale: Values,
        groups: Sequence[int],
        weights: Values,
        covariance: Values,
        variance: Values,
        experts: MotionExperts | None,
        learner: bool,
    ) -> None:
        super().__init__()
        self._declare("scale", scale, VECTOR)
        self._declare("weights", weights, MATRIX)
        self._declare("covariance", covariance, Setting(3))
        self._declare("variance", variance, VECTOR)
        self.groups, self.experts, self.learner = tuple(groups), experts, learner

    def initial(self) -> Weights:
        prior = (self.weights, self.covariance, self.variance, self.variance.new_zeros(()))
        return Weights(*(part.unsqueeze(-1) for part in prior))

    def candidates(self, learned: Tensor | None, motion: Motion | None, log_usual: Tensor) -> Tensor:
        """``(m, candidates, ...)``. ``learned`` ``(m, ...)`` is the learner's forecast less the physics'."""
        columns = [] if self.experts is None else [batch_last(self.experts(motion, self.scale), 2)]
        if learned is not None:
            learned = capped((learned / self._scale(learned)).nan_to_num(0.0, 0.0, 0.0), log_usual)
            if columns:  # the learner's candidate is what it adds to the taps
                learned = learned - columns[0][:, ALL_TAPS]
            columns.insert(0, learned.unsqueeze(1))
        return join(columns, 1).nan_to_num(0.0, 0.0, 0.0)

    def correction(self, candidates: Tensor, weights: Tensor, log_usual: Tensor) -> Tensor:
        """``(m, ...)``, in the measurements' own units."""
        if self.experts is not None:  # going back to the last measurement is never too far
            back = back_to_measurement(candidates.movedim(1, -1)).square().sum(0)
            log_usual = log_usual.maximum((back / _LONGEST_CORRECTION**2).clamp_min(1).log())
        total = capped((candidates * weights[list(self.groups)]).sum(1), log_usual)
        return total * self._scale(total)

    def mixture(self, belief: Weights) -> Mixture:
        networks = int(self.learner) + (0 if self.experts is None else ALL_TAPS)  # their weights come first
        linear, rows = belief.mean, belief.covariance[:, :networks]
        for index in range(networks):  # condition on one weight being zero after the other
            row = rows[:, index]
            gain = row / row[:, index, None].clamp_min(torch.finfo(row.dtype).tiny)
            linear = linear - gain * linear[:, index, None]
            rows = rows - rows[:, :, index, None] * gain.unsqueeze(1)
        return Mixture(belief.mean, linear, belief.log_usual)

    def learn(self, belief: Weights, candidates: Tensor, error: Tensor, usable: Tensor, overlap: int) -> Weights:
        """Take in the physics' ``error`` ``(m, tracks)`` where it is ``usable``.

        ``overlap`` forecasts in a row share most of their error, so each counts for that much less.
        """
        error, candidates = torch.where(usable, error / self._scale(error), 0.0), candidates * usable.unsqueeze(1)
        groups = []
        for group in range(len(self.weights)):
            own = [index for index, other in enumerate(self.groups) if other == group]
            groups.append(self._learn_group(belief, group, candidates[own], error[own], usable[own], overlap))
        # A geometric mean, because a jump in the track must not raise the cap just when it throws the taps off.
        log_usual = torch.lerp(
            belief.log_usual, (error.square().sum(0) + 1e-4).log(), usable.any(0).to(error.dtype) / _USUAL_MEMORY
        )
        mean, covariance, variance = (torch.stack(parts) for parts in zip(*groups, strict=True))
        return Weights(mean, covariance, variance, log_usual)

    def _learn_group(
        self, belief: Weights, group: int, candidates: Tensor, error: Tensor, usable: Tensor, overlap: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        mean, covariance, variance = belief.mean[group], belief.covariance[group], belief.variance[group]
        square = (error - (candidates * mean).sum(1)).square().sum(0) / usable.sum(0).clamp_min(1)
        noise = (
            overlap
            * (self.variance[group] + variance)
            / 2
            * (DEGREES_OF_FREEDOM + square / variance)
            / (DEGREES_OF_FREEDOM + 1)
        )
        for row, value in zip(candidates, error, strict=True):
            across = linalg.matvec(covariance, row)
            precision = 1 / ((across * row).sum(0) + noise)
            mean = mean + across * ((value - (row * mean).sum(0)) * precision)
            covariance = covariance - linalg.outer(across * precision.sqrt())
        covariance = (1 - _DRIFT) * covariance + _DRIFT * self.covariance[group].unsqueeze(-1)
        variance = torch.lerp(variance, square, usable.any(0).to(square.dtype) / _VARIANCE_MEMORY)
        return mean, covariance, variance.maximum(1e-6 * self.variance[group])

    def _scale(self, like: Tensor) -> Tensor:
        return self.scale.view(-1, *[1] * (like.ndim - 1))


def capped(correction: Tensor, log_usual: Tensor) -> Tensor:
    """``correction`` ``(m, ...)``, shortened if it is far longer than the physics' errors are."""
    cap = _LONGEST_CORRECTION * (log_usual.clamp_min(0) / 2).exp()
    length = correction.square().sum(0).sqrt()
    return correction * (cap / length.maximum(cap))
