"""A pull towards one centre: the search for it, and how far off it may be.

A *candidate* is a centre and a radial profile. Its strength has a closed form, so each group of tracks needs only two
sums for each candidate, and any resample or fold of the tracks is a matrix product of those.
"""

import itertools
import math

import torch
from torch import Tensor

from hybridfilt.learning.field.patches import Patches, sum_by

# The pull at a distance r is r / √(r² + core²) · exp(-r / reach). Both are shares of the tracks' extent.
_CORES, _REACHES = (0.02, 0.1, 0.4), (math.inf, 0.6, 0.2)
_LATTICE = {1: 101, 2: 19, 3: 11}  # centres along each axis, by dimensions
_FARTHEST = 5.0  # the search ends this many extents from the middle of the tracks
_ZOOMS = 3
_RESAMPLES = 200
_DRAWS = 32  # candidates whose forces are averaged for a prediction
_BATCH_NUMBERS = 200_000


class Candidates:
    """Every profile at each point of a lattice, with the sums that score them.

    The lattice is even in *warped* coordinates, from -1 to 1, which put most points among the tracks and ever fewer
    far outside. All its points are equally likely beforehand.

    Args:
        box: ``(2, dimensions)``, the lattice's corners in warped coordinates; by default all of the space.

    Attributes:
        centres: ``(centres, dimensions)``.
    """

    def __init__(self, patches: Patches, box: Tensor | None = None) -> None:
        low, high = patches.position.amin(0), patches.position.amax(0)
        self.patches, self._extent, size = patches, patches.extent, len(low)
        self._middle = (low + high) / 2
        self._box = low.new_tensor([[-1.0] * size, [1.0] * size]) if box is None else box
        lines = [torch.linspace(first, last, _LATTICE[size], dtype=low.dtype) for first, last in self._box.T.tolist()]
        self._warped = torch.cartesian_prod(*lines).view(-1, size)
        self.centres = self._unwarped(self._warped)
        sums = [self._sums(part) for part in self.centres.split(max(8, _BATCH_NUMBERS // len(patches.group)))]
        self._pull, self._weight = (torch.cat(parts, 1).flatten(1) for parts in zip(*sums, strict=True))
        self._shapes = low.new_tensor(list(itertools.product(_CORES, _REACHES)))

    def _unwarped(self, warped: Tensor) -> Tensor:
        return self._middle + self._extent / 2 * torch.tan(warped * math.atan(2 * _FARTHEST))

    def _sums(self, centres: Tensor) -> tuple[Tensor, Tensor]:
        """``Σ F pull`` and ``Σ F² weight`` at unit strength, each ``(groups, centres, profiles)``."""
        patches = self.patches
        offsets = (centres.T[:, None] - patches.position.T[..., None]) / self._extent  # (dimensions, patches, centres)
        squares = offsets.square()
        pull, weight = (offsets * patches.pull.T[..., None]).sum(0), (squares * patches.weight.T[..., None]).sum(0)
        square = squares.sum(0)
        rises, falls = [_rise(square, core) for core in _CORES], [_fall(square, reach) for reach in _REACHES]
        pulls, weights = [], []
        for rise, fall in itertools.product(rises, falls):
            profile = rise * fall
            pulls.append(sum_by(patches.group, pull * profile))
            weights.append(sum_by(patches.group, weight * profile.square_()))
        return torch.stack(pulls, 2), torch.stack(weights, 2)

    def fitted(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Each candidate's strength and log-likelihood ``(..., candidates)``, if the groups count ``(..., groups)``
        times. A source cannot repel."""
        pull = (counts @ self._pull).clamp_min(0)
        strength = pull / (counts @ self._weight).clamp_min(1e-300)
        return strength, strength * pull / 2

    def force(self, chosen: Tensor, strength: Tensor, position: Tensor) -> Tensor:
        """The mean force of the ``chosen`` candidates at ``position`` ``(points, dimensions)``."""
        centres, (core, reach) = self.centres[chosen // len(self._shapes)], self._shapes[chosen % len(self._shapes)].T
        offsets = (centres - position[:, None]) / self._extent
        square = offsets.square().sum(2)
        return (offsets * (strength[chosen] * _rise(square, core) * _fall(square, reach))[..., None]).mean(1)

    def best_force(self, position: Tensor) -> Tensor:
        """That of the candidate which fits all tracks best."""
        strength, log_likelihood = self.fitted(position.new_ones(self.patches.groups))
        return self.force(log_likelihood.argmax()[None], strength, position)

    def posterior(self, counts: Tensor, dispersion: Tensor) -> Tensor:
        """The probability of each centre, ``(centres,)``, averaged over the resamples ``counts``."""
        probability = (self.fitted(counts)[1] / dispersion).softmax(1).mean(0)
        return probability.view(len(self.centres), -1).sum(1)

    def zoomed(self, probability: Tensor) -> "Candidates":
        """A finer lattice over the bulk of ``probability``, or this one if little would be gained."""
        ends = [[quantile(line, probability, share) for line in self._warped.T] for share in (0.002, 0.998)]
        sides = self._box[1] - self._box[0]
        margin = 1.5 * sides / (_LATTICE[len(sides)] - 1)
        box = (sides.new_tensor(ends) + torch.stack([-margin, margin])).clamp(-1, 1)
        return Candidates(self.patches, box) if ((box[1] - box[0]) / sides).prod() < 0.5 else self

    def spacing(self, centre: Tensor) -> float:
        """The diagonal of the lattice's cell at ``centre``."""
        warped = torch.atan(2 * (centre - self._middle) / self._extent) / math.atan(2 * _FARTHEST)
        half = (self._box[1] - self._box[0]) / (_LATTICE[len(centre)] - 1) / 2
        return float((self._unwarped(warped + half) - self._unwarped(warped - half)).norm())


def _rise(square: Tensor, core: float | Tensor) -> Tensor:
    return (square + core**2).rsqrt()


def _fall(square: Tensor, reach: float | Tensor) -> Tensor:
    return (square.sqrt() / -reach).exp()


def quantile(values: Tensor, probability: Tensor, share: float) -> float:
    ordered, order = values.sort(stable=True)
    return float(ordered[(probability[order].cumsum(0) < share).sum().clamp_max(len(values) - 1)])


def resampled_counts(patches: Patches, generator: torch.Generator) -> Tensor:
    """How much each group counts in each resample of the Bayesian bootstrap, ``(resamples, groups)``."""
    return patches.pull.new_empty(_RESAMPLES, patches.groups).exponential_(generator=generator)


class Source:
    """Where the centre is, from its posterior averaged over resamples of the tracks (Bühlmann's BayesBag).

    The posterior alone would trust the profiles, and the resamples' best centres alone scatter too little where the
    likelihood is flat. Together they allow for both.

    Attributes:
        centre: ``(dimensions,)``, the posterior's median along each axis.
        radius: the distance from it that holds 95% of the posterior.
        dispersion: that of the tracks about the best candidate. Every log-likelihood is divided by it.
    """

    def __init__(self, patches: Patches, resamples: Tensor) -> None:
        candidates = Candidates(patches)
        for zoom in range(_ZOOMS + 1):
            self.dispersion = patches.dispersion(candidates.best_force(patches.position))
            probability = candidates.posterior(resamples, self.dispersion)
            if zoom == _ZOOMS or (finer := candidates.zoomed(probability)) is candidates:
                break
            candidates = finer
        self._candidates, centres = candidates, candidates.centres
        self.centre = torch.stack([_median(line, probability) for line in centres.T])
        spread = quantile((centres - self.centre).norm(dim=1), probability, 0.95)
        self.radius = math.hypot(spread, candidates.spacing(self.centre) / 2)

    def force(self, counts: Tensor, position: Tensor) -> Tensor:
        """The posterior mean of the force at ``position``, if the groups count ``(groups,)`` times."""
        strength, log_likelihood = self._candidates.fitted(counts)
        cumulative = (log_likelihood / self.dispersion).softmax(0).cumsum(0)
        chosen = torch.searchsorted(cumulative, (torch.arange(_DRAWS).to(cumulative) + 0.5) / _DRAWS)
        return self._candidates.force(chosen, strength, position)


def _median(line: Tensor, probability: Tensor) -> Tensor:
    """Of a lattice's coordinate ``line``, with each point's probability spread over its cell."""
    values, index = line.unique(return_inverse=True)
    mass = sum_by(index, probability)
    edges = torch.cat([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    cell = int((mass.cumsum(0) < 0.5).sum())
    return torch.lerp(edges[cell], edges[cell + 1], (0.5 - mass[:cell].sum()) / mass[cell])
