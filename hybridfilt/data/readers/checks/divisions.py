"""Split the tracks of cells that divide, where the daughters keep their mother's name."""

import numpy as np

from hybridfilt.data.readers.common import cells, lineage
from hybridfilt.data.readers.common.motion import MANY_CLASHES, Motion, median
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.tools.entry import Tool
from hybridfilt.data.readers.values.draft import Draft
from hybridfilt.data.reading import counted, some


def split_divisions(draft: Draft, tool: Tool, options: Options) -> None:
    """Cut each lineage into tracks that do not branch."""
    table, motion = draft.table, draft.motion
    if draft.roles.geographic or not draft.roles.time or "divisions" in table.keys or table.was_wide:
        return
    if options.divisions is not None:
        table.keys["divisions"] = options.divisions
    if options.divisions is False or not motion.clashes or not (draft.roles.track or options.divisions):
        return
    branched = np.unique(motion.track[1:][motion.clashing])
    dividing = branched
    if not (options.divisions or tool.divides):
        starts = np.searchsorted(motion.track, branched, "left").tolist()
        stops = np.searchsorted(motion.track, branched, "right").tolist()
        divides = [_divides(motion.taking(slice(start, stop))) for start, stop in zip(starts, stops, strict=True)]
        if not cells.most(divides):  # if most of them are cells that divide, all are taken to be
            dividing = branched[divides]
    table.keys["divisions"] = bool(len(dividing))
    if not len(dividing):
        if motion.clashes < MANY_CLASHES * len(motion):  # `leaps` reports on a table with more
            names = some([draft.names[track] for track in branched.tolist()])
            table.notes.append(
                f"Tracks in two places at once: {names}. If these are cells that divide, give data.divisions=true."
            )
        return

    chosen = np.flatnonzero(np.isin(draft.track, dividing))
    links = chosen[lineage.infer_links(draft.track[chosen], draft.elapsed[chosen], draft.position[chosen])]
    lineages = len(draft.names)
    draft.retrack(*lineage.split(draft.names, draft.track, draft.elapsed, links))
    table.notes.append(
        f"Dividing cells are split: {counted(lineages, 'lineage')} cut into {len(draft.names):,} tracks. The table has "
        "no links, so spots are joined to their nearest neighbours within each lineage "
        "(data.divisions=false keeps them whole)."
    )


def _divides(track: Motion) -> bool:
    """Whether one spot becomes several that start beside it, keep apart and last."""
    _, starts, counts = np.unique(track.time, return_index=True, return_counts=True)
    first = int((counts > 1).argmax())
    several = counts[first:] > 1
    if first == 0 or several.sum() < 2 or several.mean() < 0.5:
        return False
    mother, daughters = track.points[starts[first] - 1], track.points[starts[first] : starts[first] + counts[first]]
    distances = np.linalg.norm(daughters - mother, axis=1)
    step = track.taking(slice(0, starts[first])).typical_step
    beside = distances.max() <= 20 * step or distances.max() <= 3 * distances.min()
    return bool(beside and median(track.distances[track.clashing]) > 1.5 * step)
