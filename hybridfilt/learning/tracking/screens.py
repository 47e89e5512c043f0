"""Screens for gross outliers. They look at no later row."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, Values
from hybridfilt.core.statistics import chi_square_quantile

_NO_LIMIT = 1e15
_SUSPECT_MISSES = 6.0  # how many usual misses make a row suspect
_LONGEST_RUN = 5  # of rows set aside; then the track is taken to have moved
_MEMORY = 50  # the rows over which the usual miss is averaged
_LOST_MEMORY = 20  # a track is lost when the gate has refused most of this many rows


class Screen(Part):
    """The base of the screens. Tensors are batch last."""

    loses_tracks = False  # whether `lost` can be True

    def initial(self, like: Tensor) -> Any:
        """The memory before the first row, for measurements shaped ``like``."""
        raise NotImplementedError

    def forward(self, memory: Any, values: Tensor, dt: Tensor, nis: Callable[[], Tensor]) -> tuple[Any, Tensor]:
        """The new memory, and whether a row is set aside. Its missing ``values`` are NaN; ``nis`` is the physics'."""
        raise NotImplementedError

    def lost(self, memory: Any) -> Tensor:
        """Whether the track must start again."""
        raise NotImplementedError


class Gate(Screen):
    """Sets a row aside if its normalised innovation squared is above the chi-square quantile of ``confidence``."""

    loses_tracks = True
    _threshold: Tensor

    def __init__(self, components: int, confidence: float = 0.999) -> None:
        super().__init__()
        self.components, self.confidence = components, confidence
        self._constant("_threshold", chi_square_quantile(confidence, torch.tensor([components])))

    def initial(self, like: Tensor) -> Tensor:
        """The share of recent rows that were set aside."""
        return torch.zeros_like(like[0])

    def forward(self, memory: Any, values: Tensor, dt: Tensor, nis: Callable[[], Tensor]) -> tuple[Any, Tensor]:
        measured = values.isfinite().any(0)
        flagged, share = measured & ~(nis() <= self._threshold), memory * ~self.lost(memory)
        return share + measured * (flagged.to(share.dtype) - share) / _LOST_MEMORY, flagged

    def lost(self, memory: Any) -> Tensor:
        return memory > 0.5


def usual_miss(measurements: Tensor) -> float:
    """How far a straight line through two rows misses the next one, on all but the worst fifth of the rows."""
    misses = measurements.diff(n=2, dim=1).norm(dim=-1).flatten()
    misses = misses[misses.isfinite()]
    return float(misses.kthvalue(1 + int(0.8 * (len(misses) - 1))).values) if len(misses) else _NO_LIMIT


class _Line(NamedTuple):
    """The line that a track has followed so far. Batch last: vectors are ``(dims, tracks)``."""

    last: Tensor  # the last position taken
    velocity: Tensor
    suspect_miss: Tensor  # of the last row set aside
    elapsed: Tensor  # since the last row taken
    power: Tensor  # the running mean square of the misses
    set_aside: Tensor  # rows since the last one taken
    ordinary: Tensor  # rows since the last surprise


class LineScreen(Screen):
    """Sets aside positions that lie far off the line that the rows before them follow. It needs no model.

    A suspect row that confirms the suspect before it is a real jump or turn, and passes. A real jump so costs one row.

    Args:
        dt: the usual time between rows.
        least_miss: a floor under the running size of a miss, such as `usual_miss` of the leading rows.
    """

    dt: Tensor
    least_miss: Tensor

    def __init__(self, dt: Values, least_miss: Values) -> None:
        super().__init__()
        self._declare("dt", dt, POSITIVE)
        self._declare("least_miss", least_miss, POSITIVE)

    def initial(self, like: Tensor) -> _Line:
        still, zero = torch.zeros_like(like), torch.zeros_like(like[0])
        return _Line(torch.full_like(still, torch.nan), still, still, zero, zero, zero, zero)

    def forward(self, memory: Any, values: Tensor, dt: Tensor, nis: Callable[[], Tensor]) -> tuple[Any, Tensor]:
        return _screen_row(self.dt, self.least_miss, memory, (values, dt))

    def outliers(self, measurements: Tensor, dt: Tensor) -> Tensor:
        """Which rows of ``(tracks, time, dims)`` are set aside."""
        values, screen = measurements.permute(2, 1, 0), functools.partial(_screen_row, self.dt, self.least_miss)
        rows = (values, dt.T.to(values.dtype))
        return native.scan("outlier screen", screen, self.initial(values[:, 0]), rows, values.shape[1])[1].T


def _screen_row(step: Tensor, least_miss: Tensor, line: _Line, row: tuple[Tensor, Tensor]) -> tuple[_Line, Tensor]:
    values, elapsed = row[0], line.elapsed + row[1]
    miss = (values - line.last - line.velocity * elapsed).nan_to_num(0.0)
    size = miss.square().sum(0) / (elapsed / step).clamp_min(1) ** 2
    limit = _SUSPECT_MISSES**2 * line.power.maximum(least_miss**2)
    surprising = size > limit
    confirms = (line.set_aside > 0) & ((miss - line.suspect_miss).square().sum(0) < 0.6 * miss.square().sum(0))
    trusted = line.ordinary >= 3
    flagged = surprising & ~confirms & trusted & (line.set_aside < _LONGEST_RUN)
    taken = values.isfinite().any(0) & ~flagged
    velocity = line.velocity + taken * 0.5 * miss / elapsed.maximum(step)
    position = torch.where(values.isfinite(), values, line.last + velocity * elapsed)
    return _Line(
        last=torch.where(taken, position, line.last),
        velocity=velocity,
        suspect_miss=torch.where(flagged, miss, line.suspect_miss),
        elapsed=elapsed * ~taken,
        power=torch.lerp(line.power, size.minimum(limit + (limit == 0) * size), taken.to(size.dtype) / _MEMORY),
        set_aside=(line.set_aside + flagged) * ~taken,
        ordinary=torch.where(taken, (line.ordinary + 1) * ~surprising, line.ordinary),
    ), flagged
