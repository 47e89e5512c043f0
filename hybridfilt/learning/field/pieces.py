"""Tracks laid on a line of frames, and cut into pieces of similar length.

A filter pays for every step of its longest track, so pieces keep time and memory linear in the number of rows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core.layout import tree_map

LONGEST_GAP = 20  # frames; after a longer gap a track starts afresh
_BATCH_NUMBERS = 64_000_000  # half a gigabyte


class Pieces(NamedTuple):
    """Parts of tracks. Each begins with a measured row, on which its likelihood is conditioned.

    Attributes:
        measurements: ``(pieces, time, dimensions)``, NaN in absent frames and in the padding.
        dt: ``(pieces, time)``, the length of the move into each row; 1 where there is none.
        lengths: ``(pieces,)``.
        track: ``(pieces,)``. Pieces of different tracks are independent.
        group: ``(pieces,)``, which of several sets of parameters the piece belongs to.
        number: ``(pieces,)``, its place among all pieces of its group, in whichever process.
    """

    measurements: Tensor
    dt: Tensor
    lengths: Tensor
    track: Tensor
    group: Tensor
    number: Tensor

    def select(self, chosen: Tensor) -> "Pieces":
        return tree_map(lambda leaf: leaf[chosen], self)

    def thinned(self, moves: Tensor, most: int) -> "Pieces":
        """Evenly chosen pieces with about ``most`` moves at most, in groups that have ``moves`` in all processes."""
        return self.select(self.number % (moves / most).ceil().long().clamp_min(1)[self.group] == 0)

    def repeated(self, copies: int) -> "Pieces":
        """Every piece ``copies`` times: copy ``c`` of group ``g`` is in group ``g * copies + c``."""
        index = torch.arange(len(self.lengths) * copies, device=self.lengths.device)
        pieces = self.select(index // copies)
        return pieces._replace(group=pieces.group * copies + index % copies)

    def batches(self, numbers: int) -> Iterator[tuple[Tensor, "Pieces"]]:
        """Indices and pieces, longest first, in batches of bounded size for work that holds ``numbers`` a row."""
        order, start = self.lengths.argsort(descending=True, stable=True), 0
        while start < len(order):
            length = max(2, int(self.lengths[order[start]]))
            chosen = order[start : start + max(1, _BATCH_NUMBERS // (numbers * length))]
            batch = self.select(chosen)
            yield chosen, batch._replace(measurements=batch.measurements[:, :length], dt=batch.dt[:, :length])
            start += len(chosen)

    def draws(self, seeds: Sequence[int], count: int) -> Tensor:
        """Standard normal draws ``(dimensions, count, time, pieces)``. They depend on a piece's number and its
        group's seed alone, and so are alike in any batch or process."""
        _, length, size = self.measurements.shape
        draws = np.zeros((len(self.lengths), length, size, count))
        keys = zip(self.group.tolist(), self.number.tolist(), self.lengths.tolist(), strict=True)
        for own, (group, number, rows) in zip(draws, keys, strict=True):
            np.random.default_rng([seeds[group], number]).standard_normal(out=own[:rows])
        return torch.from_numpy(draws).permute(2, 3, 1, 0).contiguous().to(self.dt)

    def moves(self, groups: int) -> Tensor:
        """The number of measurements after the pieces' first ones, ``(groups,)``."""
        counts = self.measurements[:, 1:, 0].isfinite().sum(1).to(self.dt.dtype)
        return counts.new_zeros(groups).index_add_(0, self.group, counts)


class Timeline:
    """Measured rows with a slot each, and empty slots for the frames absent between them.

    A *run* is a stretch of a track with no repeated time, no long gap and no row of ``breaks``.

    Args:
        position: ``(rows, dimensions)``, finite.
        time: ``(rows,)``, in frames.
        track: ``(rows,)``, in rising order.
        breaks: ``(rows,)``, True where a row is not to be linked to the one before it.
    """

    def __init__(self, position: Tensor, time: Tensor, track: Tensor, breaks: Tensor) -> None:
        gaps = time.diff(prepend=time[:1])
        self.first = breaks | (track.diff(prepend=track[:1] - 1) != 0) | (gaps < 1e-6) | (gaps > LONGEST_GAP + 0.51)
        frames = (gaps - 0.01).round().clamp_min(1).long().masked_fill(self.first, 1)  # no ties at half frames
        dt = (gaps / frames).masked_fill(self.first, 1.0)
        self.slots, self.track = frames.cumsum(0) - 1, track
        self.dt = dt.masked_fill((dt - 1).abs() < 1e-3, 1.0).repeat_interleave(frames)
        self.position = position.new_full((len(self.dt), position.shape[1]), torch.nan)
        self.position[self.slots] = position
        self.last, run = self.first.roll(-1), self.first.cumsum(0) - 1
        self._run_start, self._run_end = self.slots[self.first][run], self.slots[self.last][run]

    def run_moves(self) -> Tensor:
        """The frames from the first row of each run to its last, ``(runs,)``."""
        return (self._run_end - self._run_start)[self.first]

    def cut(self, longest: int, margin: int = 0) -> tuple[Pieces, Tensor, Tensor]:
        """Cut the runs into equal pieces of about ``longest`` moves at most, which share their end rows.

        Returns the pieces, each widened by ``margin`` slots both ways within its run; their slots ``(pieces, time)``;
        and a mask of that shape which holds every slot of the line in exactly one piece.
        """
        moves = self._run_end - self._run_start
        parts_of_run = (moves + longest - 1) // longest
        part = (self.slots - self._run_start) * parts_of_run // moves.clamp_min(1)
        rows = (self.first | ((part != part.roll(1)) & ~self.last)).nonzero()[:, 0]
        begin, run_end = self.slots[rows], self._run_end[rows]
        stop = torch.cat([begin[1:], begin.new_tensor([len(self.dt)])])
        start = self.slots[torch.searchsorted(self.slots, torch.maximum(begin - margin, self._run_start[rows]))]
        lengths = torch.minimum(stop + margin, run_end) - start + 1
        steps = torch.arange(max(2, int(lengths.max())))
        slots, filled = (start[:, None] + steps).clamp_max(len(self.dt) - 1), steps < lengths[:, None]
        pieces = Pieces(
            self.position[slots].masked_fill(~filled[..., None], torch.nan),
            self.dt[slots].masked_fill(~filled | (steps == 0), 1.0),
            lengths,
            self.track[rows],
            torch.zeros_like(rows),
            torch.arange(len(rows)),
        )
        return pieces, slots, filled & (slots >= begin[:, None]) & (slots < stop[:, None])
