"""A screen for gross outliers that looks at no later row, and needs no model of the motion."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt import native

_SURPRISE = 6.0  # how many usual misses make a row suspect
_LONGEST_RUN = 5  # of rows set aside; then the track is taken to have moved
_MEMORY = 50  # the rows over which the usual miss is averaged


def usual_miss(measurements: Tensor) -> float:
    """How far a straight line through two rows misses the next one, on all but the worst fifth of the rows."""
    misses = measurements.diff(n=2, dim=1).norm(dim=-1).flatten()
    misses = misses[misses.isfinite()]
    return float(misses.kthvalue(1 + int(0.8 * (len(misses) - 1))).values) if len(misses) else torch.inf


class _Line(NamedTuple):
    """The line that a track has followed so far. Batch last: vectors are ``(dims, tracks)``."""

    last: Tensor  # the last position taken
    velocity: Tensor
    suspect_miss: Tensor  # of the last row set aside
    elapsed: Tensor  # since the last row taken
    power: Tensor  # the running mean square of the misses
    set_aside: Tensor  # rows since the last one taken
    ordinary: Tensor  # rows since the last surprise


def find_outliers(measurements: Tensor, dt: Tensor, step: float, least_miss: float) -> Tensor:
    """Which rows of ``(tracks, time, dims)`` lie far off the line that the rows before them follow.

    A suspect row that confirms the suspect before it is a real jump or turn, and passes. A real jump so costs one row.

    Args:
        step: the usual ``dt``.
        least_miss: a floor under the running size of a miss, such as `usual_miss` of the leading rows.
    """
    dt = dt.to(measurements.dtype)
    values, zero = measurements.permute(2, 1, 0), torch.zeros_like(measurements[:, 0, 0])
    still = torch.zeros_like(values[:, 0])
    line = _Line(torch.full_like(still, torch.nan), still, still, zero, zero, zero, zero)
    screen = functools.partial(_screen_row, dt.new_tensor(step), dt.new_tensor(least_miss))
    return native.scan("outlier screen", screen, line, (values, dt.T), values.shape[1])[1].T


def _screen_row(step: Tensor, least_miss: Tensor, line: _Line, row: tuple[Tensor, Tensor]) -> tuple[_Line, Tensor]:
    values, elapsed = row[0], line.elapsed + row[1]
    miss = (values - line.last - line.velocity * elapsed).nan_to_num(0.0)
    size = miss.square().sum(0) / (elapsed / step).clamp_min(1) ** 2
    limit = _SURPRISE**2 * line.power.maximum(least_miss**2)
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
