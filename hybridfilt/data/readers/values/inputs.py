"""The numbers that come with each measurement: the inputs, the station and the accuracy."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Integers, Table


def read_inputs(table: Table, roles: Roles, numbers: Numbers, track: Integers, order: Integers) -> Floats | None:
    """``(rows, columns)``, or None. A blank holds the value before it in ``order``: some loggers write only changes."""
    if not roles.given:
        return None
    control = np.column_stack([numbers.floats(index) for index in roles.given])
    for column in np.flatnonzero(np.isnan(control).any(axis=0)).tolist():
        index = roles.given[column]
        role = "input" if index in roles.input else "station" if index in roles.station else "accuracy"
        blank = np.isnan(control[order, column])
        first = np.diff(track[order], prepend=-1) != 0
        if (blank & first).any():
            raise InputError(
                f"{table.place} {table.rows[order[(blank & first).argmax()]]} starts a track without a value in "
                f"{table.header.names[index]}; fill it in, or change data.columns.{role}."
            )
        control[order, column] = control[order[cells.last_filled(blank)], column]
        name = table.header.names[index]
        table.notes.append(f"Blank cells in {name} hold the value before them: {blank.sum():,}.")
    return control
