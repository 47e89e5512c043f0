"""What the IMM filter and its smoother share: a belief for each mode, and the mixing of those beliefs."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from hybridfilt.core.gaussian import Gaussian
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.gaussian.filter import GaussianFilter, StepModel
from hybridfilt.filters.gaussian.smoother import HasMoments, Reversal
from hybridfilt.filters.imm.mixing import Union


class BankBelief(NamedTuple):
    """Each group's belief, and the modes' log-probabilities, all with the mode on axis -2."""

    groups: tuple[HasMoments, ...]
    log_probabilities: Tensor


class BankStepModel(NamedTuple):
    groups: tuple[StepModel, ...]
    log_transitions: Tensor  # from the mode on axis -3 to the mode on axis -2


class BankOfModes(Filter[BankBelief, BankStepModel]):
    """Gaussian filters, one for each mode. Neighbours of one kind form a group, which runs as one batch."""

    members: nn.ModuleList
    modes: tuple[str, ...]
    _groups: list[list[int]]
    _union: Union

    def _member(self, index: int) -> GaussianFilter:
        return self.members[index]  # type: ignore[return-value]

    def _leaders(self) -> list[GaussianFilter]:
        """The first member of each group, which runs the whole group."""
        return [self._member(group[0]) for group in self._groups]

    def _gathered(self, groups: Sequence[HasMoments]) -> Gaussian:
        """All modes' Gaussians in the common space."""
        means, covariances = [group.mean for group in groups], [group.covariance for group in groups]
        return Gaussian(self._union.embed(means, 1), self._union.embed(covariances, 2))

    def _mix(self, belief: BankBelief, step_model: BankStepModel) -> tuple[BankBelief, Tensor]:
        """The modes' starts and predicted probabilities, and the log-probability of each mode given the next."""
        joint = belief.log_probabilities.unsqueeze(-2) + step_model.log_transitions
        predicted = joint.logsumexp(-3)
        log_weights = joint - predicted.unsqueeze(-3)
        mixed = self._union.mix(self._gathered(belief.groups), log_weights.exp())
        moments = zip(
            belief.groups, self._union.split(mixed.mean, 1), self._union.split(mixed.covariance, 2), strict=True
        )
        return BankBelief(tuple(group.with_moments(*pair) for group, *pair in moments), predicted), log_weights

    def _reverse(self, mixed: BankBelief, step_model: BankStepModel) -> Reversal:
        """Each mode's start given its next state, in the common space."""
        parts = zip(self._leaders(), mixed.groups, step_model.groups, strict=True)
        fields = zip(*(leader._reverse(group, own) for leader, group, own in parts), strict=True)
        return Reversal(*(self._union.embed(field, rank) for field, rank in zip(fields, (1, 2, 2), strict=True)))

    def _describe(self, modes: Gaussian, log_probabilities: Tensor) -> Record:
        probabilities = log_probabilities.exp()
        mean, covariance = self._union.combine(modes, probabilities)
        return {"mean": mean, "covariance": covariance, "mode_probabilities": probabilities.movedim(-2, 0)}
