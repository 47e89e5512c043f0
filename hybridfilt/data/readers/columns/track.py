"""Find the track column by its name. Whether it gives the right tracks is checked later, against the motion."""

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.vocabulary import LABELS, NAMED_AS_TRACKS, TRACKS
from hybridfilt.data.readers.tools.entry import Tool, columns_matching


def find_track(table: Table, roles: Roles, tool: Tool) -> None:
    """Fill ``roles.track``, if any name offers one, and ``roles.other_tracks``."""
    header = table.header
    named = dict.fromkeys([*columns_matching(header, tool.track), *header.having((*TRACKS, *LABELS))])
    candidates = [i for i in named if i in table.columns and i not in roles.used and _may_name_tracks(table, roles, i)]
    if not candidates:
        return
    roles.track, roles.other_tracks = candidates[:1], candidates[1:]
    if tool.movie and roles.time:
        movies = [index for index in header.having(tool.movie) if cells.distinct(table.columns[index]) > 1]
        # Frames may be counted afresh in each movie too, or run on from one to the next.
        keys = [table.columns[candidates[0]], table.columns[roles.time[-1]]]
        if movies and (tool.renumbers or cells.distinct_rows(keys) < len(table)):
            roles.track = movies + roles.track


def _may_name_tracks(table: Table, roles: Roles, index: int) -> bool:
    key, column = table.header.parsed[index].key, table.columns[index]
    if roles.is_signal and key not in NAMED_AS_TRACKS and (key == "target" or cells.has_decimals(column)):
        return False  # a set point, a motor's current id, a cell's voltage
    if key in ("id", *LABELS) and _numbers_rows(table, index):
        return False
    if key in LABELS and roles.time and cells.distinct_rows([table.columns[i] for i in roles.time]) >= 0.9 * len(table):
        return False  # the rows do not share times, so the label may be only a remark on each
    return key == "trackid" or not cells.absent(column).all()


def _numbers_rows(table: Table, index: int) -> bool:
    """Whether no value repeats. The first rows are tried alone, which is quicker."""
    column = table.columns[index]
    return all(cells.distinct(part) == len(part) - part.null_count for part in (column[:1000], column))
