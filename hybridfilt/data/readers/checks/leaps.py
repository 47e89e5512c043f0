"""Refuse a track that is several, where no column was found that tells them apart."""

import numpy as np

from hybridfilt.data.readers.checks.outcomes import SeveralTracksError
from hybridfilt.data.readers.checks.track_column import BLOCK, groupings
from hybridfilt.data.readers.common.motion import Motion
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Floats
from hybridfilt.data.readers.tools.entry import Tool
from hybridfilt.data.readers.values.draft import Draft

_STRETCH = 240  # rows
_FAR = 8  # how many times longer than any step within a place a leap between places is


def check_one_place_at_a_time(draft: Draft, options: Options) -> None:
    """Refuse a table without a track column whose rows are in several places at once again and again."""
    motion, header = draft.motion, draft.table.header
    clashes, rows = motion.clashes, len(draft.track)
    if draft.roles.track and clashes >= max(3, 0.3 * rows):
        draft.table.notes.append(
            "Many rows share a track and a time. If names are reused, for instance in each movie, add that column to "
            "data.columns.track; if cells divide, give data.divisions=true."
        )
    if draft.roles.track or options.track is not None or clashes < max(2, 0.05 * rows):
        return
    out_of_order = (np.diff(draft.elapsed) < 0).any()
    crowded = (clashes >= 3 and clashes >= 0.3 * rows) or (clashes >= 5 and clashes >= 0.1 * rows and out_of_order)
    suspects = [
        index
        for index, groups in groupings(draft, motion)
        if header.names[index] != BLOCK
        and not (divided := motion.divided(groups)).clashes
        and divided.mean_step < 1.1 * motion.mean_step
    ]
    if crowded or suspects:
        hint = f"perhaps {header.listing(suspects)}" if suspects else f"it has {header.listing()}"
        raise SeveralTracksError(
            f"{clashes:,} of its {rows:,} rows repeat a time at another position, so it seems to hold several tracks; "
            f"name their column with data.columns.track ({hint}). If they are further measurements of one thing at "
            "the same instant, give data.columns.track=none."
        )


def check_leaps(draft: Draft, tool: Tool, options: Options) -> None:
    """Refuse a track that leaps to and fro between far places. If the caller chose the tracks, only say so."""
    table, header, motion = draft.table, draft.table.header, draft.motion
    as_chosen = f"data.columns.track={header.as_value([i for i in draft.roles.track if header.names[i] != 'marker'])}"
    if options.track is None and draft.roles.track and header.parsed[draft.roles.track[-1]].key == tool.renumbers != "":
        name = header.names[draft.roles.track[-1]]
        if len(draft.names) > 1 and (motion.steps > 10 * motion.typical_step).any():
            raise SeveralTracksError(
                f"{name} is counted afresh in each frame, and leaps from one object to another; export tracked "
                f"objects, or name their column with data.columns.track. If the leaps are real, give {as_chosen}."
            )
        table.notes.append(f"{name} is counted afresh in each frame, so it may pass from one object to another.")
    if (track := _leaping_track(motion)) is None:
        return
    fault = (
        f"track {draft.names[track]}" if draft.roles.track else "its one track"
    ) + " leaps to and fro between far places"
    if options.track is None:
        raise SeveralTracksError(
            f"{fault}, so it seems to be several; name the columns that tell them apart with data.columns.track "
            f"(it has {header.listing()}). If the leaps are real, give {as_chosen}."
        )
    table.notes.append(f"{fault.capitalize()}, and may be several (data.columns.track chooses).")


def _leaping_track(motion: Motion) -> int | None:
    """One of the three longest tracks that leaps in most of its stretches, if there is one."""
    if motion.place.shape[1] < 2:  # a signal may well switch between two levels
        return None
    lengths = np.bincount(motion.track)
    for track in np.argsort(-lengths, kind="stable")[:3].tolist():
        first = int(np.searchsorted(motion.track, track))
        starts = np.unique(np.linspace(first, first + max(0, lengths[track] - _STRETCH), 3).astype(np.int64))
        stretches = (motion.taking(slice(start, start + min(_STRETCH, lengths[track]))) for start in starts)
        calm = 0
        for stretch in stretches:
            calm += len(stretch) < 6 or stretch.persistence > 0.05 or not _leaps(stretch.place)
            if 2 * calm > len(starts):
                break
        else:
            return track
    return None


def _leaps(place: Floats) -> bool:
    """Whether the points fall into far clusters, in each of which something moves, and often pass between them.

    Noise has no gap between short and long distances, and outliers form no clusters.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    points, codes = np.unique(place, axis=0, return_inverse=True)
    if len(points) < 6 or not np.abs(points).max() < 1e150:
        return False
    tree = linkage(points, "single")
    lengths = tree[:, 2]
    for cut in np.flatnonzero(lengths[1:] > _FAR * lengths[:-1]).tolist():
        clusters = fcluster(tree, lengths[cut], "distance")
        moving = (np.bincount(clusters) >= 3)[clusters][codes.ravel()]
        visits = clusters[codes.ravel()][moving]
        if (np.diff(visits) != 0).sum() >= max(5, 0.4 * len(place)):
            return True
    return False
