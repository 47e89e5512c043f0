"""Find the column that tells the tracks apart, by whether it turns leaps into short steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.checks.outcomes import Correction
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.labels import encode
from hybridfilt.data.readers.common.motion import Motion, median
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Integers, Table
from hybridfilt.data.readers.common.vocabulary import NAMED_AS_TRACKS, UTM_ZONES
from hybridfilt.data.readers.tools.entry import Tool, columns_matching
from hybridfilt.data.readers.values.draft import Draft

BLOCK = "block of rows"
_SHORTER = 3  # how many times shorter a column must make the mean step


def add_blocks(table: Table, roles: Roles) -> None:
    """Number the blocks of rows between blank lines, titles or repeated headers. Each may be a track."""
    if table.editable and table.dropped and not roles.track:
        breaks = np.sort(np.concatenate([np.array(rows, dtype=np.int64) for rows in table.dropped.values()]))
        _, blocks = np.unique(np.searchsorted(breaks, table.rows), return_inverse=True)
        table.add(BLOCK, pa.array(blocks + 1))


def better_columns(draft: Draft, tool: Tool) -> Correction | None:
    """Another track column, or a further one, under which the tracks no longer leap."""
    roles, header = draft.roles, draft.table.header
    by_name = len(roles.track) == 1 and header.parsed[roles.track[0]].key not in NAMED_AS_TRACKS
    if by_name and not draft.table.was_wide and roles.track[0] not in columns_matching(header, tool.track):
        motion = draft.head_motion()
        for index, groups in groupings(draft, motion):
            if header.parsed[index].hints_at_track and _is_better(motion, motion.regrouped(groups)):
                others = [other for other in roles.other_tracks if other != index]
                return Correction(
                    replace(roles, track=[index], other_tracks=others, not_tracks=roles.not_tracks + roles.track),
                    f"Tracks are from {header.names[index]}, not {header.listing(roles.track)}, by which they would "
                    "leap from one place to another (data.columns.track chooses).",
                )

    motion = draft.motion.sample()
    mending = {}  # the mean step with each column that separates tracks
    for index, groups in groupings(draft, motion):
        divided = motion.divided(groups)
        if _separates_tracks(draft, index, motion, groups, divided):
            mending[index] = divided.mean_step
    if not mending:
        return None
    best = [index for index, step in mending.items() if step <= 1.5 * min(mending.values())]
    index = min(best, key=lambda index: (not header.parsed[index].hints_at_track, index))
    track = [index, *roles.track]
    source = (
        "the blocks of rows between blank lines or titles" if header.names[index] == BLOCK else header.listing(track)
    )
    return Correction(
        replace(roles, track=track, other_tracks=[other for other in roles.other_tracks if other != index]),
        f"Tracks are from {source}, as the rows would otherwise leap or be in several places at once "
        f"(data.columns.track={header.as_value(roles.track)} keeps them together).",
    )


def groupings(draft: Draft, motion: Motion) -> Iterator[tuple[int, Integers]]:
    """Each spare column that puts the rows of ``motion`` into groups, and each row's group."""
    table, taken = draft.table, {*draft.roles.used, *draft.roles.not_tracks, *draft.roles.valid}
    for index, column in table.columns.items():
        name = table.header.parsed[index]
        is_other = name.axis or name.is_time or name.hints_at_time or name.time_part[1] or name.hints_at_state
        if index in taken or is_other or column.null_count or pa.types.is_nested(column.type):
            continue
        part = column.take(motion.rows)
        if not 1 < cells.distinct(part) <= len(part) / 2:
            continue
        if name.hints_at_track or not cells.has_decimals(part):
            yield index, encode(part)[1]


def drop_untracked(draft: Draft) -> None:
    """Among tracks that are numbered from 0, -1 is the usual name for the detections that are in none."""
    if draft.names[0] != "-1" or not all(map(str.isdecimal, draft.names[1:])):
        return
    untracked = draft.motion.track == 0
    own, others = draft.motion.taking(untracked), draft.motion.taking(~untracked)
    if draft.roles.size or own.clashes or (len(own.steps) and own.mean_step > _SHORTER * others.mean_step):
        draft.drop(draft.track == 0, "in no track (id -1)")
    elif len(draft.names) > 1:
        draft.table.notes.append("Track -1 is kept as a track, though many trackers give that name to untracked rows.")


def note_passed_over(draft: Draft, options: Options) -> None:
    """Name the other columns that might tell tracks apart."""
    table, roles, header = draft.table, draft.roles, draft.table.header
    if options.track is not None:
        return
    if roles.track:
        if roles.other_tracks:
            used, unused = header.listing(roles.track), header.listing(roles.other_tracks)
            table.notes.append(f"Tracks are from {used}, not {unused} (data.columns.track chooses).")
        return
    motion = draft.motion.sample()
    plausible = []
    for index, groups in groupings(draft, motion):
        name = header.parsed[index]
        holds_names = name.hints_at_track or not any(map(cells.is_value, cells.sample(table.columns[index])))
        if holds_names and name.key not in UTM_ZONES and motion.divided(groups).mean_step <= 1.5 * motion.mean_step:
            plausible.append(index)
    if plausible:
        table.notes.append(
            f"All rows are taken as one track; if {header.listing(plausible)} names tracks, give data.columns.track."
        )


def _is_better(motion: Motion, other: Motion) -> bool:
    """Whether ``other`` keeps most of the steps, and ends the clashes or makes the steps much shorter."""
    if len(other.steps) < len(motion.steps) / 2 or other.clashes > motion.clashes:
        return False
    resolves = motion.clashes >= 2 and not other.clashes and other.mean_step < motion.mean_step
    return resolves or _SHORTER * other.mean_step < motion.mean_step


def _separates_tracks(draft: Draft, index: int, motion: Motion, groups: Integers, divided: Motion) -> bool:
    """Whether each track of ``motion`` is several, which the ``groups`` of column ``index`` tell apart."""
    jumps = motion.distances[motion.joined & (np.diff(groups) != 0)]  # from one group to another
    loses_steps = len(divided.steps) < len(motion.steps) / 2
    if not len(jumps) or loses_steps or divided.clashes > max(0.1 * motion.clashes, 0.02 * len(motion)):
        return False
    is_block = draft.table.header.names[index] == BLOCK
    is_named = draft.table.header.parsed[index].hints_at_track
    shorter = motion.mean_step / divided.mean_step if divided.mean_step else np.inf
    if motion.has_many_clashes and _are_runs(motion, groups):
        return True
    if (is_named or is_block) and motion.clashes >= max(2, 0.05 * len(motion)) and shorter > 1.2:
        return True
    follows_on = (is_named or (is_block and not draft.roles.time)) and not draft.roles.track
    if follows_on and median(jumps) > 10 * np.quantile(divided.steps, 0.95) > 0:
        return True
    if draft.roles.track and not is_named and not motion.clashes and _are_stays(motion, groups, divided):
        return False
    # A flag for lost detections also leaps, but to a place that stays. And a signal may depend on any column.
    moving = np.unique(divided.track[1:][divided.joined & (divided.distances > 0)])
    is_motion = len(moving) > len(np.unique(motion.track)) and (draft.points.shape[1] > 1 or motion.clashes > 0)
    return (is_named or is_motion) and shorter > _SHORTER and median(jumps) > 4 * divided.typical_step


def _are_stays(motion: Motion, groups: Integers, divided: Motion) -> bool:
    """Whether a track stays in each group for a while and comes back to it, as an animal does to its roost."""
    changes = int((motion.joined & (np.diff(groups) != 0)).sum())
    return len(np.unique(divided.track)) <= changes < 0.25 * len(motion)


def _are_runs(motion: Motion, groups: Integers) -> bool:
    """Whether each track's groups stand one after another in the file, like trials whose time starts again."""
    order = np.lexsort((motion.rows, motion.track))
    labels = (motion.track * (groups.max() + 1) + groups)[order]
    runs = int((np.diff(labels) != 0).sum()) + 1
    return runs == len(np.unique(labels)) and len(labels) >= 3 * runs
