"""The steps' evidence, summed over small patches, so that thousands of fields can be tried on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.learning.field.steps import Steps

_CELLS = 40  # along the longest axis
_MOST_GROUPS, _MOST_PATCHES = 200, 20_000


class Patches(NamedTuple):
    """A patch holds the steps that one group of tracks took from one cell of a grid. Groups are independent of each
    other; each track is its own unless there are very many.

    Attributes:
        position: ``(patches, dimensions)``, where those steps began on average.
        pull: ``(patches, dimensions)``, the sum of theirs: see `StepModes`.
        weight: ``(patches, dimensions)``, likewise.
        group: ``(patches,)``.
        of_step: ``(steps,)``, the patch of each step.
    """

    position: Tensor
    pull: Tensor
    weight: Tensor
    group: Tensor
    of_step: Tensor

    @classmethod
    def of(cls, steps: Steps, pull: Tensor, weight: Tensor) -> "Patches":
        start, group = steps.start, steps.track % _MOST_GROUPS
        scaled = (start - start.amin(0)) / (start.amax(0) - start.amin(0)).max().clamp_min(1e-9)
        for cells in range(_CELLS, 0, -4):
            digits = (cells * scaled + 0.499).long()  # not a half, at which whole pixels would tie
            key = (digits * (cells + 1) ** torch.arange(start.shape[1])).sum(1) * _MOST_GROUPS + group
            keys, patch = key.unique(return_inverse=True)
            if len(keys) <= _MOST_PATCHES:
                break
        mass = weight.sum(1, keepdim=True) + 1e-9
        moment, mass, pull, weight = (sum_by(patch, values) for values in (mass * start, mass, pull, weight))
        return cls(moment / mass, pull, weight, keys % _MOST_GROUPS, patch)

    @property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    @property
    def extent(self) -> float:
        """The longest side of the box that holds the patches, and at least a step."""
        return max(1.0, float((self.position.amax(0) - self.position.amin(0)).max()))

    def log_likelihood(self, force: Tensor) -> Tensor:
        """Each group's, ``(groups,)``, for a ``force`` ``(patches, dimensions)``, less that with no force."""
        return sum_by(self.group, (force * self.pull - force.square() * self.weight / 2).sum(1))

    def dispersion(self, force: Tensor) -> Tensor:
        """How many times more whole tracks stray from ``force`` than independent steps would."""
        strays = sum_by(self.group, self.pull - self.weight * force).square().sum()
        return (strays / self.weight.sum().clamp_min(1e-300)).clamp_min(0.1)


def sum_by(index: Tensor, values: Tensor, count: int | None = None) -> Tensor:
    """The sums ``(count, ...)`` of the ``values`` ``(rows, ...)`` that have the same ``index`` ``(rows,)``."""
    count = int(index.max()) + 1 if count is None else count
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, index, values)
