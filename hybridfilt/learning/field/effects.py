"""The size of a pull in a biologist's terms. Whole tracks are the independent units of every interval."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.learning.field.patches import sum_by
from hybridfilt.learning.field.steps import Steps

_RINGS = 8
_FEWEST_TRACKS = 3  # in a ring that gets an estimate


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def about(cls, value: float, margin: float) -> "Interval":
        return cls(value, value - margin, value + margin)

    def minus(self, other: "Interval") -> "Interval":
        """The difference from an independent estimate, by Newcombe's rule."""
        value = self.value - other.value
        below = math.hypot(self.value - self.low, other.high - other.value)
        above = math.hypot(self.high - self.value, other.value - other.low)
        return Interval(value, value - below, value + above)


def ratio(numerator: Tensor, denominator: Tensor, chosen_among: int = 1) -> Interval:
    """``Σ numerator / Σ denominator`` over independent tracks, each ``(tracks,)``, by the sandwich estimator.

    If the numerator is a vector's component along the best direction in ``chosen_among`` dimensions, the interval is
    Hotelling's, which holds for all directions at once.
    """
    from scipy.stats import f

    count, total = int((denominator > 0).sum()), denominator.sum()
    value = numerator.sum() / total
    scatter = float((numerator - value * denominator).norm() / total)
    freedom = count - chosen_among
    if freedom < 1:
        return Interval(float(value), math.nan, math.nan)
    factor = math.sqrt(count * chosen_among / freedom * f.ppf(0.95, chosen_among, freedom))
    return Interval.about(float(value), factor * scatter)


def drift_speed(steps: Steps, heading: Tensor, chosen_among: int = 1) -> Interval:
    """The mean velocity along the unit vectors ``heading`` ``([steps,] dimensions)``, over all of the time."""
    progress = (steps.change * heading).sum(1)
    return ratio(sum_by(steps.track, progress), sum_by(steps.track, steps.frames), chosen_among)


def forward_migration_index(steps: Steps, heading: Tensor, chosen_among: int = 1) -> Interval:
    """A track's progress along ``heading`` over the length of its path, averaged over the tracks that move."""
    progress, path = sum_by(steps.track, (steps.change * heading).sum(1)), sum_by(steps.track, steps.change.norm(dim=1))
    index = (progress / path)[path > 0]
    value, low, high = ratio(index, torch.ones_like(index), chosen_among)
    return Interval(value, max(low, -1.0), min(high, 1.0))


def drift_by_distance(steps: Steps, centre: Tensor) -> Tensor:
    """``(rings, 4)``: for rings about ``centre`` with equally many steps, the mean distance and the `drift_speed`."""
    distance, rows = (centre - steps.start).norm(dim=1), []
    for ring in distance.argsort(stable=True).tensor_split(_RINGS):
        own = Steps(*(column[ring] for column in steps))
        if len(own.track.unique()) >= _FEWEST_TRACKS:
            rows.append([float(distance[ring].mean()), *drift_speed(own, unit_vectors(centre - own.start))])
    return centre.new_tensor(rows).view(-1, 4)


def share_of_time(probability: Tensor, track: Tensor, model_std: float) -> Interval:
    """The mean of each row's ``probability``. The interval allows for the choice of tracks and for the standard error
    ``model_std`` that the fitted modes add. It is even in log odds, and so stays between 0 and 1."""
    share, _, high = ratio(sum_by(track, probability), sum_by(track, torch.ones_like(probability)))
    if not 1e-9 < share < 1 - 1e-9:
        return Interval.about(share, 0.0)
    margin = math.hypot(high - share, 1.96 * model_std) / (share * (1 - share))
    ends = math.log(share / (1 - share)) + probability.new_tensor([-margin, margin])
    return Interval(share, *ends.sigmoid().tolist())


def unit_vectors(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=1e-300)
