"""Values for each row of some tracks, and samples of rows."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Tracks

Columns = dict[str, Tensor]  # each with a first axis of rows

_BUCKET_CELLS = 200_000
_FEWEST_IN_A_PIECE = 500  # rows of a track in a sample, if it has them


def by_rows(tracks: Tracks, run: Callable[[Tracks], Mapping[str, Tensor]]) -> Columns:
    """``run`` maps some tracks to padded values ``(tracks, time, ...)``. It is given groups of similar length, the
    longest first, and its values come back in the order of the rows."""
    columns: Columns = {}
    for bucket in tracks.buckets(_BUCKET_CELLS, filled=0.7):
        part, rows = tracks.select(bucket), tracks.rows(bucket)
        filled = torch.arange(int(part.lengths.max())) < part.lengths[:, None]
        for key, values in run(part).items():
            if key not in columns:
                columns[key] = torch.empty(len(tracks.time), *values.shape[2:], dtype=values.dtype)
            columns[key][rows] = values.cpu()[filled]
    return columns


def leading_rows(tracks: Tracks, fraction: float) -> Tensor:
    """A mask of the first ``fraction`` of each track's rows."""
    if isinstance(fraction, bool) or not isinstance(fraction, int | float) or not 0 <= fraction <= 1:
        raise InputError(f"fit_fraction must be a share from 0 to 1; got {fraction!r}")
    return places(tracks.lengths) < (tracks.lengths * fraction).long().repeat_interleave(tracks.lengths)


def sample_of(tracks: Tracks, leading: Tensor, most: int) -> Tracks:
    """At most about ``most`` of the ``leading`` rows: the last ones of tracks spread over the file. Never none."""
    part = tracks.where(leading if leading.any() else places(tracks.lengths) == 0)
    longest = min(most, 8 * int(part.lengths.double().mean()))  # which bounds the padding
    while longest > _FEWEST_IN_A_PIECE and part.lengths.clamp_max(longest).sum() > most:
        longest = max(_FEWEST_IN_A_PIECE, int(0.9 * longest))
    count = max(1, min(len(part), len(part) * most // int(part.lengths.clamp_max(longest).sum())))
    part = part.select(torch.arange(count) * len(part) // count)
    return part.where(part.lengths.repeat_interleave(part.lengths) - places(part.lengths) <= longest)
