"""A table's cells as numbers: a draft, which the checks then accept, mend or replace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.columns.validity import blank_invalid
from hybridfilt.data.readers.common import cells, labels
from hybridfilt.data.readers.common.cleaning import BLANK
from hybridfilt.data.readers.common.motion import Motion, on_globe
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Integers, Mask, Table
from hybridfilt.data.readers.values.cell_units import take_units_from_cells
from hybridfilt.data.readers.values.positions import read_measurement, read_position
from hybridfilt.data.readers.values.times import Times, count_rows, read_times


@dataclass
class Draft:
    """One reading of a table, with its rows in file order.

    Attributes:
        table: The cells, and the account so far.
        roles: The columns that were read.
        numbers: Reads further columns with the same decimal mark.
        names: The tracks' names, in natural order.
        track: ``(rows,)``, indices into ``names``.
        times: Each row's time.
        position: ``(rows, dims)``; it starts with latitude and longitude if ``roles.geographic``.
        unit: The unit of the position, once degrees are projected.
    """

    table: Table
    roles: Roles
    numbers: Numbers
    names: list[str]
    track: Integers
    times: Times
    position: Floats
    unit: str

    @cached_property
    def order(self) -> Integers:
        """The indices that sort the rows by track and time."""
        return self.times.order(self.track)

    @cached_property
    def elapsed(self) -> Floats:
        """``(rows,)``, the time since the earliest row."""
        return self.times.elapsed()

    @cached_property
    def points(self) -> Floats:
        """The positions as points between which distances can be taken. A height that has gaps is left out."""
        if self.roles.geographic:
            return on_globe(self.position)
        return self.position[:, :2] if np.isnan(self.position[:, 2:]).any() else self.position

    @cached_property
    def motion(self) -> Motion:
        """The motion of all rows."""
        return Motion.of(self.track, self.elapsed, self.points, self.order)

    def motion_of(self, rows: Integers) -> Motion:
        """The motion of some rows, given in file order."""
        order = rows[np.lexsort((self.elapsed[rows], self.track[rows]))]
        return Motion.of(self.track, self.elapsed, self.points, order)

    def head_motion(self, rows: int = cells.SAMPLE_ROWS) -> Motion:
        """The motion of the file's first rows."""
        return self.motion_of(np.arange(min(len(self.track), rows)))

    def retrack(self, names: list[str], track: Integers) -> None:
        """Put the rows into other tracks. Names without rows are left out."""
        present = np.bincount(track, minlength=len(names)) > 0
        kept = [name for name, has_rows in zip(names, present.tolist(), strict=True) if has_rows]
        self.names, self.track = labels.in_natural_order(kept, (np.cumsum(present) - 1)[track])
        self._clear_caches()

    def drop(self, mask: Mask, reason: str) -> None:
        """Remove the rows under ``mask``, and list them in the table's ``dropped``."""
        if mask.any():
            self.table.drop(mask, reason)
            require_rows(self.table)
            self.times, self.position = self.times.taking(~mask), self.position[~mask]
            self.retrack(self.names, self.track[~mask])

    def blank(self, rows: Integers, axes: slice) -> None:
        """Make coordinates missing."""
        self.position[rows, axes] = np.nan
        self._clear_caches()

    def _clear_caches(self) -> None:
        for name in ("order", "elapsed", "points", "motion"):
            self.__dict__.pop(name, None)


def convert(table: Table, roles: Roles, options: Options) -> Draft:
    """The numbers in the columns that have a role. The table loses the rows that have no track or no time."""
    _drop_unplaced(table, roles)
    require_rows(table)
    blank_invalid(table, roles, options)
    numeric = roles.time + roles.position + roles.size + roles.given
    numbers = Numbers(table, numeric, options.decimal)
    for index in numeric:
        take_units_from_cells(table, index, numbers)
    names, track = labels.in_natural_order(*labels.read_labels(table, roles.track))
    if roles.time:
        times = read_times(table, roles, track, numbers, options)
    else:
        times = count_rows(track, options)
        table.notes.append("There is no time column, so the rows are equal steps in file order.")
        if BLANK in table.dropped:
            table.notes.append("Blank rows do not count as steps; write NaN where a measurement is missing.")
    if roles.is_position:
        position, unit = read_position(table, roles, numbers, options)
    else:
        position, unit = read_measurement(table, roles, numbers)
    return Draft(table, roles, numbers, names, track, times, position, unit)


def require_rows(table: Table) -> None:
    """Refuse a table that has no rows left."""
    if not len(table):
        reasons = "; ".join(reason for reason in table.dropped if reason != BLANK)
        if reasons:
            raise InputError(f"every row was dropped ({reasons}); export tracked data, or check data.columns.")
        raise InputError("it has no rows of data; export it again, or check data.path.")


def _drop_unplaced(table: Table, roles: Roles) -> None:
    """Drop the rows that have no time or no track."""
    for index in roles.time:
        table.drop(cells.absent(table.columns[index]), "no time")
    if roles.track and len(table):
        # In a table that was wide, the last of the track's columns is the marker.
        index = roles.track[-2 if table.was_wide and len(roles.track) > 1 else -1]
        labels.fill_down(table, index)
        table.drop(cells.absent(table.columns[index]), "in no track")
