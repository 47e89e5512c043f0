"""A batch of measurement sequences, checked and laid out for a loop over time."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.inspection import can_inspect, is_transformed
from hybridfilt.core.layout import tree_leaves, tree_map
from hybridfilt.core.settings import Values, as_tensor
from hybridfilt.models.steps import Steps, lay_out, validated

_FEW = 500_000


class Observation(NamedTuple):
    """One step's measurement as a filter's hooks get it, batch last.

    Attributes:
        values: ``(m, ...)``, with 0 for a missing component.
        observed: ``(m, ...)``, 1 for a component that is present and 0 for one that is missing; None if all are
            present.
    """

    values: Tensor
    observed: Tensor | None

    def with_axis(self) -> "Observation":
        """The same with one more batch axis of length 1 before the tracks, for modes or particles."""
        return tree_map(lambda leaf: leaf.unsqueeze(-2), self)

    def where_measured(self, values: Tensor) -> Tensor:
        """``values`` ``(m, ...)``, with NaN for the components that are missing."""
        return values if self.observed is None else torch.where(self.observed > 0, values, torch.nan)


def observe(values: Tensor) -> Observation:
    """Mask what is missing before any arithmetic, where it would reach the gradient."""
    observed = values.isfinite()
    return Observation(torch.where(observed, values, 0.0), observed.to(values.dtype))


class Series(NamedTuple):
    """Batch last, with time on axis -2: readings ``(m, time, tracks)``, their steps, and each track's length."""

    observations: Observation
    steps: Steps
    lengths: Tensor | None = None
    infinite: Tensor | None = None  # (time, tracks): where a measurement was left out for being infinite
    onward: Steps | None = None  # the steps with one more, which stands for all beyond the last row

    @property
    def length(self) -> int:
        return self.observations.values.shape[-2]

    @property
    def tracks(self) -> int:
        return self.observations.values.shape[-1]

    def during(self, times: slice) -> "Series":
        """The rows in ``times``, which has a start and a stop."""
        observations = during(self.observations, times)
        lengths = None if self.lengths is None else (self.lengths - times.start).clamp(0, times.stop - times.start)
        return Series(observations, self.steps.during(times), lengths)

    def later(self, ahead: int, times: slice) -> Steps:
        """For each row in ``times``, the step ``ahead`` steps later, for predicting alone."""
        steps = self.steps.unmeasured()
        if self.onward is None and steps.constant:
            return steps
        steps, count = (steps, self.length) if self.onward is None else (self.onward, self.length + 1)
        return steps.during(
            (torch.arange(times.start, times.stop, device=steps.dt.device) + ahead).clamp_max(count - 1)
        )

    def measured(self) -> Tensor:
        """The measurements ``(tracks, time, m)``, with NaN for those that are missing."""
        values, observed = self.observations
        return (values if observed is None else values.masked_fill(observed == 0, torch.nan)).permute(2, 1, 0)

    def observation(self, time: int) -> Observation:
        values, observed = self.observations
        return Observation(values.select(-2, time), None if observed is None else observed.select(-2, time))


@runtime_checkable
class Recorded(Protocol):
    """What a filter needs of `Tracks`."""

    def timed_for(self, model: torch.nn.Module) -> "Recorded": ...

    def padded(self) -> tuple[Tensor, Tensor, Tensor | None, Tensor]: ...

    def continued(self) -> tuple[Tensor, Tensor | None]: ...


def sums_to_finite(tensor: Tensor) -> bool:
    """Whether the sum is finite, which shows that every value is. NumPy sums a small tensor faster than torch."""
    if tensor.is_cpu and tensor.numel() < _FEW and tensor.element_size() >= 4 and not is_transformed():
        with np.errstate(all="ignore"):
            return math.isfinite(tensor.detach().numpy().sum())
    return math.isfinite(tensor.detach().sum())


def prepare(measurements: Tensor, dt: Values, control: Values, lengths: Values) -> Series:
    """Lay out ``measurements`` ``(tracks, time, m)``. Masks that are not needed are left out, and equal ones shared."""
    tracks, length, _ = measurements.shape
    values = measurements.permute(2, 1, 0)
    steps = lay_out(dt, control, (tracks, length), values)
    if lengths is not None:
        lengths = _checked_lengths(lengths, tracks, length, values)
        values = values.masked_fill(torch.arange(length, device=values.device)[:, None] >= lengths, torch.nan)
    if not can_inspect(values):
        return Series(observe(values), steps, lengths, values.isinf().any(0))
    if sums_to_finite(values):
        checked = isinstance(dt, (int, float)) and control is None  # as it was laid out
        return Series(Observation(values, None), steps if checked else _shared(validated(steps)))
    filled, observed = observe(values)
    assert observed is not None
    steps = validated(steps, padding=observed.sum(0).flip(0).cumsum(0).flip(0) == 0)
    if (observed == observed[..., :1]).all():
        observed = observed[..., :1]
    return Series(Observation(filled, observed), _shared(steps), lengths, values.isinf().any(0))


def _shared(steps: Steps) -> Steps:
    """Shorten to length 1 any axis along which the step lengths do not change."""
    dt = steps.dt
    for axis in (-1, -2):
        if not dt.requires_grad and (dt == dt.narrow(axis, 0, 1)).all():
            dt = dt.narrow(axis, 0, 1)
    return steps._replace(dt=dt)


def _checked_lengths(lengths: Values, tracks: int, length: int, like: Tensor) -> Tensor:
    lengths = as_tensor(lengths, "lengths").to(like.device).reshape(-1)
    if len(lengths) != tracks or (
        can_inspect(like) and ((lengths < 0) | (lengths > length) | (lengths % 1 != 0)).any()
    ):
        raise InputError(f"lengths must be {tracks} whole numbers from 0 to {length}, one for each track")
    return lengths.long()


def blocks(length: int, cells_per_step: int, cells: int = 400_000) -> list[slice]:
    """Cut time into blocks that are large enough to batch and small enough to stay in the cache."""
    size = max(1, cells // max(cells_per_step, 1))
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def cells_of(belief: object) -> int:
    """How many numbers a belief holds for one track."""
    return sum(leaf.numel() // leaf.shape[-1] for leaf in tree_leaves(belief))


def during(tree: Any, times: slice | int) -> Any:
    """Index the time axis of every tensor of a record."""
    return tree_map(lambda leaf: leaf[..., times, :], tree)
