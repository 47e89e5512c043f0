"""Which rows train the model, which decide when to stop, and which are only scored."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.data.reading import counted
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.windows import Rows

TRAINING, VALIDATION, HELD_OUT = range(3)
FEWEST_TRACKS = 5  # with fewer, the ends of the tracks are held out, and not whole tracks
_SHORT_TRACK = Options.warm_up + Options.horizon
_SAMPLE = 40_000  # rows that are enough to tune the baseline and to find the scales


@dataclass(frozen=True)
class Split:
    """Each tensor is ``(rows,)``. Within a track the ``roles`` never decrease."""

    tracks: Tracks
    roles: Tensor
    place: Tensor  # the number of a row within its track
    owner: Tensor  # its track
    by_track: bool

    def rows(self) -> Rows:
        """The rows that are not held out. Nothing that learns is given any other."""
        seen, tracks = self.roles != HELD_OUT, self.tracks
        (dt, control), lengths = tracks.steps(), self.owner[seen].bincount()
        control = None if control is None else control[seen]
        return Rows(tracks.position[seen], dt[seen], control, lengths[lengths > 0])

    def sample(self, most: int) -> Batch:
        """The rows whose role is at most ``most``, as a padded batch. Of much data, only a part."""
        lengths = self.owner[self.roles <= most].bincount(minlength=len(self.tracks))
        present = lengths.nonzero()[:, 0]
        cut = min(_SAMPLE, 4 * int(lengths[present].double().mean()))
        count = min(len(present), _SAMPLE // min(cut, int(lengths.max())))
        chosen = present[torch.arange(count) * len(present) // count]
        lengths, batch = lengths[chosen].clamp_max(cut), self.tracks.select(chosen).padded()
        rows = slice(int(lengths.max()))
        hidden = torch.arange(rows.stop) >= lengths[:, None]
        return Batch(
            batch.measurements[:, rows].masked_fill(hidden.unsqueeze(-1), torch.nan),
            batch.dt[:, rows].masked_fill(hidden, 0.0),
            None if batch.control is None else batch.control[:, rows].masked_fill(hidden.unsqueeze(-1), 0.0),
            lengths,
        )

    def describe(self, role: int) -> str:
        rows = self.roles == role
        count, noun = (len(self.owner[rows].unique()), "track") if self.by_track else (int(rows.sum()), "row")
        return counted(count, noun)


def split(tracks: Tracks, options: Options, generator: torch.Generator, ignores_horizon: bool = True) -> Split:
    """Share out the tracks at random, or if few are long enough to score, the rows of each in order.

    If it ``ignores_horizon``, the same tracks count as long whatever the horizon and the warm-up are, so that the jobs
    of a sweep share one split. That gives way where it would leave nothing to score.
    """
    if options.held_out + options.validation >= 1:
        shares = f"held_out={options.held_out} and validation={options.validation}"
        raise InputError(f"{shares} leave nothing to train on; lower them.")
    order_seed = generator.get_state()
    if ignores_horizon:
        data = _shared_out(tracks, options, _SHORT_TRACK, generator)
        if data.by_track and _without_forecasts(data, options) is None:
            return data
    data = _shared_out(tracks, options, options.warm_up + options.horizon, generator.set_state(order_seed))
    if (purpose := _without_forecasts(data, options)) is not None:
        raise InputError(
            f"The tracks leave no forecast to {purpose}: the longest has {int(tracks.lengths.max())} rows; "
            f"give more data, or lower horizon={options.horizon} or warm_up={options.warm_up}."
        )
    return data


def _shared_out(tracks: Tracks, options: Options, short: int, generator: torch.Generator) -> Split:
    """Where whole tracks are shared out, those of at most ``short`` rows all train."""
    owner, place = torch.arange(len(tracks)).repeat_interleave(tracks.lengths), places(tracks.lengths)
    usable, held_out, validation = (tracks.lengths > short).nonzero()[:, 0], options.held_out, options.validation
    if len(usable) < FEWEST_TRACKS:
        progress = (place + 0.5).double() / tracks.lengths[owner]
        roles = (progress > 1 - held_out - validation).long() + (progress > 1 - held_out).long()
        return Split(tracks, roles, place, owner, by_track=False)
    order, roles = usable[torch.randperm(len(usable), generator=generator)], torch.full((len(tracks),), TRAINING)
    scored, stopping = (max(round(share * len(usable)), int(share > 0)) for share in (held_out, validation))
    roles[order[:scored]], roles[order[scored : scored + stopping]] = HELD_OUT, VALIDATION
    return Split(tracks, roles[owner], place, owner, by_track=True)


def _without_forecasts(data: Split, options: Options) -> str | None:
    """The first purpose for which the split leaves no forecast."""
    tracks, horizon = data.tracks, options.horizon
    has_target = (data.place + horizon < tracks.lengths[data.owner]) & tracks.position.isfinite().any(-1).roll(-horizon)
    origins, of_target = has_target & (data.place >= options.warm_up), data.roles.roll(-horizon)
    if not (origins & (of_target == TRAINING)).any():
        return "train on"
    if options.validation and not (origins & (of_target == VALIDATION)).any():
        return "validate"
    return "score" if options.held_out and not (origins & (data.roles == HELD_OUT)).any() else None
