"""GPS loggers call the direction of travel "track". Such a column names no tracks."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.checks.outcomes import Correction
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.motion import Motion, median
from hybridfilt.data.readers.common.table import Floats, Mask
from hybridfilt.data.readers.values.draft import Draft

_NEAR = 20.0  # degrees


def heading_for_track(draft: Draft) -> Correction | None:
    """The next best track column, or none, if the chosen one holds headings."""
    roles, header = draft.roles, draft.table.header
    if len(roles.track) != 1:
        return None
    index = roles.track[0]
    if header.parsed[index].key not in ("track", "trk"):
        return None
    if header.parsed[index].unit not in ("deg", "rad") and not _holds_headings(draft, index):
        return None
    others = roles.other_tracks
    return Correction(
        replace(roles, track=others[:1], other_tracks=others[1:], not_tracks=[*roles.not_tracks, index]),
        f"{header.names[index]} changes as a heading does, so it names no tracks (data.columns.track chooses).",
    )


def _holds_headings(draft: Draft, index: int) -> bool:
    """Whether the track column's values turn smoothly along one path, or point the way in which it leads."""
    names = cells.rough_numbers(pa.array(draft.names))
    if np.isnan(names).any() or names.min() < -180 or names.max() > 360 or draft.points.shape[1] < 2:
        return False
    has_decimals = bool((names % 1).any())
    if draft.roles.geographic and has_decimals:
        return True
    if len(names) < 2:
        return False
    apart = draft.head_motion()
    as_one = apart.regrouped(np.zeros_like(apart.track))
    values = cells.rough_numbers(draft.table.columns[index][: cells.SAMPLE_ROWS])
    turns = _angle(np.diff(values[as_one.rows]))
    changes = turns > 0
    if len(as_one) < 5 or not changes.any():
        return False

    is_smooth = median(turns[changes]) <= _NEAR and _is_one_path(apart, as_one, changes)
    returns = changes.sum() >= len(np.unique(apart.track))  # to a value that it has had before
    is_course = draft.roles.geographic and _follows_course(apart, values, draft.position)
    may_be_track_numbers = not has_decimals and names.max() <= len(names) + 1 < 300
    if may_be_track_numbers:  # then all the evidence must agree
        return bool(is_smooth and returns and is_course)
    if is_smooth:
        return bool(has_decimals or returns or is_course or changes.mean() > 1 / 3)
    # A receiver that stands still gives any heading, so that nearly every row would be a track.
    is_random = draft.roles.geographic and not as_one.clashes and len(apart.steps) < 0.5 * len(apart)
    return bool(is_random or (is_course and np.ptp(names) > _NEAR))


def _is_one_path(apart: Motion, as_one: Motion, changes: Mask) -> bool:
    """Whether the rows go on without a jump where the value ``changes``, as those of different tracks would not."""
    if not len(apart.steps):
        return not as_one.clashes
    jump = median(as_one.distances[changes])
    return bool(jump <= 2 * np.quantile(apart.steps, 0.75) and as_one.mean_step < 1.5 * apart.mean_step)


def _follows_course(apart: Motion, values: Floats, degrees: Floats) -> bool:
    """Whether the steps lead in the direction that the value says."""
    north, east = np.diff(degrees[apart.rows, :2], axis=0).T
    course = np.degrees(np.arctan2(east * np.cos(np.radians(degrees[apart.rows[1:], 0])), north))
    agrees = _angle(course - values[apart.rows[1:]])[apart.joined & (apart.distances > 0)] < _NEAR
    return bool(len(agrees) >= 3 and agrees.mean() > 0.7)


def _angle(differences: Floats) -> Floats:
    """The sizes of differences of angles, from 0 to 180 degrees."""
    return np.abs((differences + 180) % 360 - 180)
