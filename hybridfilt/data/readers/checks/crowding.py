"""Notice when what was read as one track is several."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.labels import read_labels
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Integers, Table


def check_one_track(table: Table, roles: Roles, time: Floats, position: Floats) -> None:
    """Refuse a table without a track column whose rows are in several places at once again and again."""
    clashes = _clashes(np.zeros(len(time), dtype=np.int64), time, position)
    share = clashes / len(time)
    crowded = (clashes >= 3 and share >= 0.3) or (clashes >= 5 and share >= 0.1 and (np.diff(time) < 0).any())
    groups = [
        index
        for index, column in table.columns.items()
        if index not in roles.used and not column.null_count and _groups_rows(table, index)
    ]
    suspects = []
    if clashes >= 2 and share >= 0.05:
        suspects = [index for index in groups if not _clashes(read_labels(table, [index])[1], time, position)]
    if crowded or suspects:
        hint = f"perhaps {table.header.listing(suspects)}" if suspects else f"it has {table.header.listing()}"
        raise InputError(
            f"{clashes:,} of its {len(time):,} rows repeat a time at another position, so it seems to hold several "
            f"tracks; name their column with data.columns.track ({hint}), or give data.columns.track=none for one."
        )
    if worded := [index for index in groups if not any(map(cells.is_value, cells.sample(table.columns[index])))]:
        table.notes.append(
            f"All rows are taken as one track; if {table.header.listing(worded)} names tracks, give data.columns.track."
        )


def _groups_rows(table: Table, index: int) -> bool:
    column = table.columns[index]
    if len(column) > 20_000 and cells.distinct(column[:20_000]) > 19_000:
        return False
    return 1 < cells.distinct(column) <= len(column) / 2


def _clashes(track: Integers, time: Floats, position: Floats) -> int:
    """The rows that repeat their track's time at another position."""
    order = np.lexsort((time, track))
    repeats = np.flatnonzero((np.diff(track[order]) == 0) & (np.diff(time[order]) == 0))
    return int((np.abs(position[order[repeats]] - position[order[repeats + 1]]) > 0).any(axis=1).sum())
