"""Which rows train the model, which decide when to stop, and which are only scored."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.learning.training.windows import Rows

TRAINING, VALIDATION, HELD_OUT = range(3)
FEWEST_TRACKS = 5  # with fewer, the ends of the tracks are held out, and not whole tracks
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
        return f"{count:,} {noun}{'s' * (count != 1)}"


def split(
    tracks: Tracks, held_out: float, validation: float, warm_up: int, horizon: int, generator: torch.Generator
) -> Split:
    """Share out the tracks at random, or if few are long enough to score, the rows of each in order."""
    if held_out + validation >= 1:
        raise InputError(f"held_out={held_out} and validation={validation} leave nothing to train on; lower them.")
    owner = torch.arange(len(tracks)).repeat_interleave(tracks.lengths)
    place = places(tracks.lengths)
    usable = (tracks.lengths > warm_up + horizon).nonzero()[:, 0]
    by_track = len(usable) >= FEWEST_TRACKS
    if by_track:
        order, roles = usable[torch.randperm(len(usable), generator=generator)], torch.full((len(tracks),), TRAINING)
        scored, stopping = (max(round(share * len(usable)), int(share > 0)) for share in (held_out, validation))
        roles[order[:scored]], roles[order[scored : scored + stopping]] = HELD_OUT, VALIDATION
        roles = roles[owner]
    else:
        progress = (place + 0.5).double() / tracks.lengths[owner]
        roles = (progress > 1 - held_out - validation).long() + (progress > 1 - held_out).long()

    measured = tracks.position.isfinite().any(-1)
    origins = (place >= warm_up) & (place + horizon < tracks.lengths[owner]) & measured.roll(-horizon)
    for role, share, name in (
        (TRAINING, 1, "train on"),
        (VALIDATION, validation, "validate"),
        (HELD_OUT, held_out, "score"),
    ):
        if share and not (origins & ((roles if role == HELD_OUT else roles.roll(-horizon)) == role)).any():
            raise InputError(
                f"The tracks leave no forecast to {name}: the longest has {int(tracks.lengths.max())} rows; "
                f"give more data, or lower horizon={horizon} or warm_up={warm_up}."
            )
    return Split(tracks, roles, place, owner, by_track)
