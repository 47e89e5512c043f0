"""Records of inputs and outputs, as unbroken runs of rows that can be simulated."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.models.dynamics.state_space import JITTER

_MOST_FILLED = 10  # absent rows in one gap; after a longer one the state is estimated afresh
_LONGEST_GAP = 1000  # steps; a longer gap is simulated as one of this length
_SMOOTH = 0.05  # of an input's deviation: the error up to which its absent values are interpolated


class Records(NamedTuple):
    """Runs of rows, laid end to end. ``dt`` and ``control`` belong to the move into each row."""

    measurements: Tensor  # (rows, m)
    dt: Tensor  # (rows,)
    control: Tensor | None  # (rows, inputs)
    lengths: Tensor  # (runs,)
    opens_track: Tensor  # (runs,): whether the run starts at a track's first row, where the prior holds

    def leading(self, rows: int) -> "Records":
        """The first ``rows`` rows."""
        lengths = (rows - (self.lengths.cumsum(0) - self.lengths)).minimum(self.lengths)
        control, kept = None if self.control is None else self.control[:rows], lengths > 0
        own = self.measurements[:rows], self.dt[:rows], control
        return Records(*own, lengths[kept], self.opens_track[kept])

    def padded(self) -> Iterator[tuple[Tensor, Batch]]:
        """Batches of runs of similar length, each with the numbers of its rows."""
        firsts, levels = self.lengths.cumsum(0) - self.lengths, self.lengths.double().log2().floor()
        for level in levels.unique():
            first, lengths = firsts[levels == level, None], self.lengths[levels == level]
            place = torch.arange(int(lengths.max()))
            inside, rows = place < lengths[:, None], first + place.minimum(lengths[:, None] - 1)
            control = None if self.control is None else self.control[rows]
            yield rows[inside], Batch(self.measurements[rows], self.dt[rows], control, lengths)


def records_of(tracks: Tracks, chosen: Tensor, even: bool) -> Records:
    """The ``chosen`` ``(rows,)`` rows of the tracks. A run ends at a gap in which the inputs cannot be guessed.

    If the model takes ``even`` steps, other gaps are filled with blank rows.
    """
    opens_track, spans = places(tracks.lengths) == 0, steps_spanned(tracks, even)
    breaks = spans > (1 + _MOST_FILLED if _inputs_are_smooth(tracks) else 1)
    opens_run = (opens_track | breaks | ~chosen.roll(1))[chosen]
    lengths = opens_run.cumsum(0).bincount()[1:]
    runs = dataclasses.replace(tracks.where(chosen), names=("",) * len(lengths), lengths=lengths)
    runs = filled(runs, tracks.typical_step)[0] if even else runs
    return Records(runs.position, *runs.steps(), runs.lengths, opens_track[chosen][opens_run])


def steps_spanned(tracks: Tracks, even: bool, step: float | None = None) -> Tensor:
    """How many steps lead to each row. If the times are not on an even grid, and need not be, that is 1."""
    step = step or tracks.typical_step
    spans = tracks.steps()[0] / step
    off_grid = ((spans - spans.round()).abs() > JITTER) | (spans.round() == 0)
    off_grid &= places(tracks.lengths) > 0
    if not off_grid.any():
        return spans.round().long().clamp_min(1)
    if even:
        row = int(off_grid.nonzero()[0])
        raise InputError(
            f"A state-space model takes steps of {step:.6g}, but one of {spans[row] * step:.6g} leads to the time "
            f"{tracks.time[row]:.6g}; resample the record, or write your physics as an ODE."
        )
    return torch.ones_like(spans, dtype=torch.long)


def filled(tracks: Tracks, step: float) -> tuple[Tracks, Tensor]:
    """``tracks`` with a row every ``step``, and where its own rows now are. New rows interpolate the inputs."""
    spans = steps_spanned(tracks, even=True, step=step).clamp_max(_LONGEST_GAP)
    present = spans.cumsum(0) - 1
    if bool((spans == 1).all()):
        return tracks, present
    lengths = (present[tracks.lengths.cumsum(0) - 1] + 1).diff(prepend=present.new_zeros(1))

    def on_grid(values: Tensor) -> Tensor:
        return values.new_full((int(lengths.sum()), values.shape[-1]), torch.nan).index_copy(0, present, values)

    time, control = interpolated(on_grid(tracks.time[:, None]))[:, 0], tracks.control
    control = None if control is None else interpolated(on_grid(control))
    whole = dataclasses.replace(
        tracks, lengths=lengths, time=time, position=on_grid(tracks.position), control=control, stamps=None
    )
    return whole, present


def interpolated(values: Tensor) -> Tensor:
    """``values`` ``(rows, k)`` with each NaN replaced from the rows before and after it."""
    rows = np.arange(len(values))
    columns = [np.interp(rows, rows[~np.isnan(column)], column[~np.isnan(column)]) for column in values.T.numpy()]
    return torch.from_numpy(np.stack(columns, -1))


def _inputs_are_smooth(tracks: Tracks) -> bool:
    """Whether each input lies close to the mean of its neighbours."""
    if (control := tracks.control) is None:
        return True
    inner = places(tracks.lengths)[2:] >= 2
    missed = (control[1:-1] - (control[:-2] + control[2:]) / 2)[inner]
    return bool((missed.square().mean(0).sqrt() <= _SMOOTH * control.std(0)).all())
