"""Gaussian mixtures over modes whose states may differ. Batch last, with the mode on axis -2.

Each mode's belief is embedded in the union of all modes' components, with zeros for those it lacks. When mode ``i``
is mixed into mode ``j``, what ``i`` lacks is filled from ``j``'s own estimate, so no component is dragged to zero.
"""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import angle_mask, wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join
from hybridfilt.core.part import Part


def merge(weights: Tensor, offsets: Tensor, covariances: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture along ``axis``, from its parts' ``offsets`` from any common point."""
    shift = (weights * offsets).sum(axis, keepdim=True)
    centred = offsets - shift
    return shift.squeeze(axis), (torch.addcmul(covariances, centred.unsqueeze(1), centred) * weights).sum(axis)


class Union(Part):
    """The common space of groups of modes. ``components`` has each group's labels, and ``counts`` its size."""

    angles: Tensor | None
    has: Tensor | None

    def __init__(
        self,
        components: Sequence[Sequence[Hashable]],
        counts: Sequence[int],
        first: Sequence[str],
        angles: set[Hashable],
    ) -> None:
        super().__init__()
        labels = list(dict.fromkeys([*first, *(label for group in components for label in group)]))
        self.counts, self.visible = list(counts), len(first)
        self.alike = all(list(group) == labels for group in components)
        for index, group in enumerate(components):
            places = {label: place for place, label in enumerate(group)}
            self._constant(f"own{index}", torch.tensor([labels.index(label) for label in group]))
            self._constant(f"source{index}", torch.tensor([places.get(label, len(group)) for label in labels]))
        has = [
            [label in group for group, count in zip(components, counts, strict=True) for _ in range(count)]
            for label in labels
        ]
        self._constant("has", None if self.alike else torch.tensor(has, dtype=torch.float64))
        self._constant("angles", angle_mask([label in angles for label in labels]))

    def embed(self, tensors: Sequence[Tensor], rank: int) -> Tensor:
        """Join the groups' vectors (``rank`` 1) or matrices (``rank`` 2) along the mode axis."""
        placed = []
        for index, tensor in enumerate(tensors):
            for axis in range(0 if self.alike else rank):
                padded = torch.cat([tensor, torch.zeros_like(tensor.narrow(axis, 0, 1))], axis)
                tensor = padded.index_select(axis, getattr(self, f"source{index}"))
            placed.append(tensor.expand(*tensor.shape[:-2], self.counts[index], -1))
        return join(placed, -2)

    def split(self, tensor: Tensor, rank: int) -> list[Tensor]:
        """The reverse of `embed`."""
        parts = list(tensor.split(self.counts, -2))
        for axis in range(0 if self.alike else rank):
            parts = [part.index_select(axis, getattr(self, f"own{index}")) for index, part in enumerate(parts)]
        return parts

    def presence(self, like: Tensor) -> Tensor | None:
        """1 where a mode has a component, shaped like the vectors ``like``; None if all modes have all."""
        return None if self.has is None else self.has.view(len(self.has), *[1] * (like.ndim - 3), -1, 1)

    def pairs(self, modes: Gaussian) -> Gaussian:
        """Mode ``i`` (axis -3) as a start for mode ``j`` (axis -2), with its mean as an offset from ``j``'s."""
        offsets = wrap(modes.mean.unsqueeze(-2) - modes.mean.unsqueeze(-3), self.angles)
        covariances, has = modes.covariance.unsqueeze(-2), self.presence(modes.mean)
        if has is None:
            return Gaussian(offsets, covariances)
        lacks = linalg.outer(1 - has.unsqueeze(-2))
        return Gaussian(offsets * has.unsqueeze(-2), torch.addcmul(covariances, lacks, modes.covariance.unsqueeze(-3)))

    def mix(self, modes: Gaussian, weights: Tensor) -> Gaussian:
        """Each mode's start for the next step. ``weights[..., i, j, :]`` is the chance of ``i`` given ``j``."""
        shift, covariance = merge(weights, *self.pairs(modes), axis=-3)
        return Gaussian(wrap(modes.mean + shift, self.angles), covariance)

    def combine(self, modes: Gaussian, probabilities: Tensor) -> Gaussian:
        """One Gaussian over the named components. Each is averaged over the modes that have it."""
        size, angles = self.visible, None if self.angles is None else self.angles[: self.visible]
        mean, covariance, has = modes.mean[:size], modes.covariance[:size, :size], self.presence(modes.mean)
        weights = probabilities.unsqueeze(0)
        if has is not None:
            weights = has[:size] * probabilities.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5)
            weights = weights / weights.sum(-2, keepdim=True)
        centre = mean[..., :1, :] if has is None else (weights * mean).sum(-2, keepdim=True)
        if angles is not None:
            direction = torch.atan2(*((weights * part).sum(-2, keepdim=True) for part in (mean.sin(), mean.cos())))
            centre = torch.where(angles.view(-1, *[1] * (mean.ndim - 1)) > 0, direction.detach(), centre)
        offsets = wrap(mean - centre, angles)
        shift = (weights * offsets).sum(-2, keepdim=True)
        centred = offsets - shift
        shares = (
            probabilities
            if has is None
            else linalg.outer(weights.masked_fill(has[:size] == 0, 1.0).sqrt() * has[:size])
        )
        spread = (torch.addcmul(covariance, centred.unsqueeze(1), centred) * shares).sum(-2)
        return Gaussian(wrap((centre + shift).squeeze(-2), angles), spread)
