"""The checks, in their order."""

import numpy as np

from hybridfilt.data.readers.checks import divisions, headings, leaps, order, places, track_column
from hybridfilt.data.readers.checks.outcomes import Correction
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.tools.entry import Tool
from hybridfilt.data.readers.values.draft import Draft


def find_correction(draft: Draft, tool: Tool, options: Options) -> Correction | None:
    """Other columns, if the motion shows that those which were chosen by name are the wrong ones."""
    if not draft.roles.is_position:
        return None
    correction = places.zone_edge(draft, options)
    if correction is None and options.track is None:
        correction = headings.heading_for_track(draft)
    if correction is None:
        track_column.drop_untracked(draft)
    if correction is None and options.track is None:
        correction = track_column.better_columns(draft, tool)
    return correction


def finish(draft: Draft, tool: Tool, options: Options) -> None:
    """Mend what needs no other columns, and refuse a reading that is still implausible."""
    if draft.roles.is_position:
        places.blank_codes(draft)
        places.drop_unset_clock(draft)
    if (unseen := np.isnan(draft.position).all(axis=1)).any():
        draft.drop(np.bincount(draft.track, ~unseen)[draft.track] == 0, "in a track without any position")
    if not draft.roles.is_position:  # a signal may jump as it likes
        return
    order.check_resolution(draft, options)
    divisions.split_divisions(draft, tool, options)
    order.check_order(draft, options)
    leaps.check_one_place_at_a_time(draft, options)
    leaps.check_leaps(draft, tool, options)
    track_column.note_passed_over(draft, options)
    places.hint_at_degrees(draft, options)
