"""Refuse a track that is several, where no column was found that tells them apart."""

import numpy as np

from hybridfilt.data.readers.checks.outcomes import SeveralTracksError
from hybridfilt.data.readers.checks.track_column import BLOCK, groupings
from hybridfilt.data.readers.common.motion import MANY_CLASHES, Motion
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Floats
from hybridfilt.data.readers.tools.entry import Tool
from hybridfilt.data.readers.values.draft import Draft

_STRETCH = 240  # rows
_FAR, _VERY_FAR = 8, 100  # how many times longer than any step within a place a leap between places is
# The verdicts on a stretch of a track, from the mildest: it does not leap; it leaps now and then; it does so between
# very far places; it leaps all the time, and so is several tracks.
_CALM, _DOUBTFUL, _FAR_STAYS, _SEVERAL = range(4)


def check_one_place_at_a_time(draft: Draft, options: Options) -> None:
    """Refuse a table without a track column whose rows are in several places at once again and again."""
    motion, header = draft.motion, draft.table.header
    clashes, rows = motion.clashes, len(draft.track)
    has_many = clashes >= max(3, MANY_CLASHES * rows)
    if draft.roles.track and has_many:
        if options.track is None and not options.every_column:
            raise SeveralTracksError("many rows share a track and a time.")
        draft.table.notes.append(
            "Many rows share a track and a time. If names are reused, for instance in each movie, add that column to "
            "data.columns.track; if cells divide, give data.divisions=true."
        )
    if draft.roles.track or options.track is not None or clashes < max(2, 0.05 * rows):
        return
    out_of_order = (np.diff(draft.elapsed) < 0).any()
    crowded = has_many or (out_of_order and clashes >= max(5, 0.1 * rows))
    suspects = []  # the columns that would end the clashes without making the steps longer
    for index, groups in groupings(draft, motion):
        if header.names[index] != BLOCK:
            divided = motion.divided(groups)
            if not divided.clashes and divided.mean_step < 1.1 * motion.mean_step:
                suspects.append(index)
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
    own_columns = [index for index in draft.roles.track if header.names[index] != "marker"]
    as_chosen = f"data.columns.track={header.as_value(own_columns)}"
    is_renumbered = tool.renumbers and draft.roles.track and header.parsed[draft.roles.track[-1]].key == tool.renumbers
    if options.track is None and is_renumbered:
        name = header.names[draft.roles.track[-1]]
        if len(draft.names) > 1 and (motion.steps > 10 * motion.typical_step).any():
            raise SeveralTracksError(
                f"{name} is counted afresh in each frame, and leaps from one object to another; export tracked "
                f"objects, or name their column with data.columns.track. If the leaps are real, give {as_chosen}."
            )
        table.notes.append(f"{name} is counted afresh in each frame, so it may pass from one object to another.")
    track, verdict = _worst_track(motion)
    if verdict == _CALM:
        return
    fault = f"track {draft.names[track]}" if draft.roles.track else "the track"
    fault += " leaps to and fro between far places"
    if table.was_wide:  # the header gives the tracks
        if options.track is None and len(draft.roles.track) == 1 and motion.clashes >= MANY_CLASHES * len(motion):
            raise SeveralTracksError(
                "its frames hold several animals that nothing tells apart; export them with their identities, or name "
                "that column with data.columns.track."
            )
        table.notes.append(f"{fault[0].upper()}{fault[1:]}, as when a tracker confuses two markers.")
        return
    # A named animal may fly between its roost and its feeding ground, and stay a while at each.
    if options.track is None and (verdict == _SEVERAL or (verdict == _FAR_STAYS and not draft.roles.track)):
        raise SeveralTracksError(
            f"{fault}, so it seems to be several; name the columns that tell them apart with data.columns.track "
            f"(it has {header.listing()}). If the leaps are real, give {as_chosen}."
        )
    table.notes.append(f"{fault[0].upper()}{fault[1:]}, and may be several (data.columns.track chooses).")


def _worst_track(motion: Motion) -> tuple[int, int]:
    """Of the three longest tracks, the one that leaps most, and the median verdict on its start, middle and end."""
    if motion.points.shape[1] < 2:  # a signal may well switch between two levels
        return 0, _CALM
    lengths, verdicts = np.bincount(motion.track), {0: _CALM}
    for track in np.argsort(-lengths, kind="stable")[:3].tolist():
        first, size = int(np.searchsorted(motion.track, track)), min(_STRETCH, lengths[track])
        found: list[int] = []
        for start in np.unique(np.linspace(first, first + lengths[track] - size, 3).astype(np.int64)):
            if found.count(_CALM) < 2:  # two calm stretches decide it
                found.append(_verdict(motion.taking(slice(start, start + size))))
        verdicts[track] = sorted(found)[len(found) // 2]
    worst = max(verdicts, key=verdicts.__getitem__)
    return worst, verdicts[worst]


def _verdict(stretch: Motion) -> int:
    would_overflow = not np.abs(stretch.points).max(initial=0) < 1e150  # when distances are squared
    if len(stretch) < 6 or would_overflow or stretch.persistence > 0.05:
        return _CALM
    return _SEVERAL if _takes_turns(stretch) else _verdict_from_clusters(stretch.points)


def _takes_turns(stretch: Motion) -> bool:
    """Whether every second row, or every third or fourth, forms a smooth path with far shorter steps."""
    for count in (2, 3, 4):
        apart = stretch.regrouped(np.arange(len(stretch)) % count)
        if len(stretch) >= 6 * count and _FAR * apart.mean_step < stretch.mean_step and apart.persistence > 0.5:
            return True
    return False


def _verdict_from_clusters(points: Floats) -> int:
    """The verdict from how often the points pass between far clusters, in each of which something moves.

    The clusters come from single linkage, cut wherever one link is far longer than the one before. Noise has no such
    gap between short and long distances, and outliers form no clusters of three points.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    distinct, codes = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 6:
        return _CALM
    tree = linkage(distinct, "single")
    lengths, verdict = tree[:, 2], _CALM
    for cut in np.flatnonzero(lengths[1:] > _FAR * lengths[:-1]).tolist():
        clusters = fcluster(tree, lengths[cut], "distance")
        sizes, cluster_of_row = np.bincount(clusters), clusters[codes.ravel()]
        visits = cluster_of_row[sizes[cluster_of_row] >= 3]
        passages = int((np.diff(visits) != 0).sum())
        if passages < max(5, 2 * len(np.unique(visits)) - 1):  # it only moves on from one stay to the next
            continue
        is_very_far = lengths[cut + 1] > _VERY_FAR * lengths[cut]
        if passages >= (0.25 if is_very_far else 0.4) * len(points):
            return _SEVERAL
        verdict = max(verdict, _FAR_STAYS if is_very_far else _DOUBTFUL)
    return verdict
