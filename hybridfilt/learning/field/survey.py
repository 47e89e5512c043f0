"""The caller's tracks, checked, in units of their own steps and frames."""

import os
import warnings
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import Values, as_tensor
from hybridfilt.learning.field.pieces import LONGEST_GAP, Timeline
from hybridfilt.models.steps import lay_out, validated

FEWEST_TRACKS, FEWEST_MOVES = 6, 30  # with fewer tracks, no result could be significant at the 5% level
_JUMP = 5.0  # a step this many times the 99th percentile is an error of tracking


class Survey:
    """The rows of all tracks, and the scales that make the results independent of units and origin.

    Attributes:
        filled: For padded input, ``(tracks, time)``: which of its cells are rows. None for `Tracks`.
        axes: The coordinates along which something moves.
        pools: For each axis, the number of the pool with which it shares its noise levels: z has its own.
        corner: ``(axes,)``, the caller's position of our origin.
        length: The root-mean-square step along one axis, in the caller's units.
        frame: The median time between rows, in the caller's units.
        timeline: The measured rows, in our units.
        steps: ``(moves, axes)``, each over the square root of its frames.
        visited: ``(points, axes)``, the rows that begin or end a move.
        row_slots: ``(rows,)``, each row's slot in the timeline, or -1 for an unmeasured row outside all runs.
    """

    def __init__(self, tracks: Any, dt: Values, stacklevel: int = 4) -> None:
        position, time, lengths, self.filled = _rows(tracks, dt)
        track = torch.arange(len(lengths)).repeat_interleave(lengths)
        measured = position.isfinite()[:, position.isfinite().any(0)].all(1) & position.isfinite().any()
        points, times, owners = position[measured].nan_to_num(), time[measured], track[measured]
        gaps = times.diff()[(owners.diff() == 0) & (times.diff() > 0)]
        if not len(gaps):
            raise InputError(
                "every track has a single point in time, so there is no motion to explain; link the points into "
                "tracks, or check which column names the track"
            )
        self.frame = float(gaps.median())
        times = (times - times.min()) / self.frame
        timeline = Timeline(points, times, owners, torch.zeros_like(owners, dtype=torch.bool))
        timeline = Timeline(points, times, owners, _jumps(_steps(points, times), timeline.first, stacklevel + 1))
        steps = _steps(points, times)[~timeline.first]
        reach = steps.abs().amax(0)
        self.axes = tuple((reach > (1e-9 * reach.max()).clamp_min(1e-14 * points.abs().max())).nonzero()[:, 0].tolist())
        if not self.axes:
            raise InputError("the cells never move, so they show no field; check which columns hold the position")
        self.pools = tuple(int(axis == 2 and len(self.axes) > 1) for axis in self.axes)
        self.length = float(steps[:, self.axes].square().mean().sqrt())
        points, linked = points[:, self.axes], ~(timeline.first & timeline.last)
        self.corner, self.steps = points[linked].amin(0), steps[:, self.axes] / self.length
        points = (points - self.corner) / self.length
        self.timeline, self.visited = Timeline(points, times, owners, timeline.first), points[linked]
        self._check_motion(points)
        self.row_slots = self._row_slots(measured, time)
        if partial := int((position.isfinite().any(1) & ~measured).sum()):
            warnings.warn(f"{partial} of the rows lack a coordinate, and were taken as missing", stacklevel=stacklevel)
        if (long := int((gaps > (LONGEST_GAP + 0.51) * self.frame).sum())) > 0.05 * len(gaps):
            warnings.warn(
                f"{long} of the steps last over {LONGEST_GAP} times the usual {self.frame:g}, and were not used",
                stacklevel=stacklevel,
            )

    def _check_motion(self, points: Tensor) -> None:
        first = self.timeline.first
        moving = len(self.timeline.track[~first][self.steps.abs().amax(1) > 0].unique())
        if moving < FEWEST_TRACKS or len(self.steps) < FEWEST_MOVES:
            raise InputError(
                f"too few tracks to find a field: {moving} that move, with {len(self.steps)} steps in all; it takes at "
                f"least {FEWEST_TRACKS} tracks and {FEWEST_MOVES} steps"
            )
        run = first.cumsum(0) - 1
        rows = run.bincount().to(points)
        centres = points.new_zeros(len(rows), points.shape[1]).index_add_(0, run, points) / rows[:, None]
        # Twice the variance about a run's centre is one squared step for jitter, and (rows + 1) / 3 for a random walk.
        spread = 2 * (points - centres[run]).square().sum() / points.diff(dim=0)[~first[1:]].square().sum()
        if spread < 1.2 and ((rows - 1) * (rows + 1) / 3).sum() > 2 * (rows - 1).sum():
            raise InputError(
                "the cells never move, but only jitter about fixed places, so they show no field; "
                "record for longer, or check which columns hold the position"
            )

    def _row_slots(self, measured: Tensor, time: Tensor) -> Tensor:
        line, times = self.timeline, time[measured]
        before = (measured.cumsum(0) - 1).clamp_min(0)
        after = (before + 1).clamp_max(len(times) - 1)
        inside = measured.cumsum(0).bool() & ~line.last[before]
        share = ((time - times[before]) / (times[after] - times[before])).nan_to_num(0.0, 0.0, 0.0)
        between = line.slots[before] + (share * (line.slots[after] - line.slots[before])).round().long()
        return torch.where(measured, line.slots[before], torch.where(inside, between, -1))


def seed_from(generator: torch.Generator | None) -> int:
    if not isinstance(generator, torch.Generator | None):
        raise InputError(f"generator is a torch.Generator, such as torch.Generator().manual_seed(0); got {generator!r}")
    return 0 if generator is None else int(torch.randint(2**31, (), generator=generator))


def _rows(tracks: Any, dt: Values) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Positions ``(rows, dimensions)``, times, the tracks' lengths, and the mask of padded input."""
    if isinstance(tracks, str | os.PathLike):
        raise InputError(f"give Tracks, not the name of a file; pass read_tracks({os.fspath(tracks)!r})")
    if all(hasattr(tracks, name) for name in ("position", "time", "lengths")):
        if dt is not None:
            raise InputError("Tracks have their own times; leave dt out")
        return tracks.position.double(), tracks.time.double(), tracks.lengths, None
    position = as_tensor(tracks, "tracks").detach().cpu()
    if position.ndim != 3 or not 1 <= position.shape[2] <= 3 or not position.numel():
        raise InputError(
            f"give Tracks, or positions (tracks, time, dimensions) in 1 to 3 dimensions; got {tuple(position.shape)}"
        )
    filled = position.isfinite().any(2).flip(1).cumsum(1).flip(1) > 0
    steps = validated(lay_out(1.0 if dt is None else dt, None, position.shape[:2], position), ~filled.T)
    return position[filled], steps.dt[0].T.expand_as(filled).cumsum(1)[filled], filled.sum(1), filled


def _steps(points: Tensor, frames: Tensor) -> Tensor:
    """The step into each row, as if it had taken one frame of a random walk."""
    gaps = frames.diff(prepend=frames[:1]).clamp(1, LONGEST_GAP)
    return points.diff(dim=0, prepend=points[:1]) / gaps.sqrt()[:, None]


def _jumps(steps: Tensor, first: Tensor, stacklevel: int) -> Tensor:
    sizes = steps.norm(dim=1).masked_fill(first, 0.0)
    moved = sizes[sizes > 0]
    if not len(moved):
        return sizes > 0
    jumps = sizes > _JUMP * moved.kthvalue(max(1, min(int(0.99 * len(moved)), len(moved) - 2))).values
    if jumps.any():
        warnings.warn(
            f"{int(jumps.sum())} of the steps are over {_JUMP:g} times longer than 99% of them, and were taken for "
            "errors of tracking: their tracks start afresh there",
            stacklevel=stacklevel,
        )
    return jumps
