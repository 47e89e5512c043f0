"""Rows that the file itself marks as invalid."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Mask, Table
from hybridfilt.data.readers.common.vocabulary import FIXES, STATUSES, VALID_IF_FALSE, VALID_IF_TRUE

_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0")
_NO_FIX = ("no fix", "nofix", "no_fix", "no-fix", "invalid", "void", "nosoln", "no sats", "no gps", "failed")


def find_flags(table: Table, roles: Roles) -> list[int]:
    """The columns whose names say that they mark rows as valid or invalid, and that mark some."""
    keys = VALID_IF_TRUE + VALID_IF_FALSE
    if roles.geographic:
        keys += FIXES + STATUSES
    found = [index for index in table.header.having(keys) if index in table.columns and index not in roles.used]
    # Movebank's "visible" sums up its other flags, and overrules them.
    found = [index for index in found if table.header.parsed[index].key == "visible"] or found
    flags = []
    for index in found:
        invalid = _invalid(table, index, named=False)
        if invalid.all():
            table.notes.append(f"{table.header.names[index]} marks every row as invalid, and is not heeded.")
        elif invalid.any():
            flags.append(index)
    return flags


def blank_invalid(table: Table, roles: Roles, options: Options) -> None:
    """Empty the position in each row that is marked as invalid, so that it is a missing measurement."""
    for index in roles.valid:
        name, invalid = table.header.names[index], _invalid(table, index, named=options.valid is not None)
        if invalid.all():
            raise InputError(f"{name} marks every row as invalid; change data.columns.valid.")
        if invalid.any():
            table.blank(roles.position, invalid)
            table.notes.append(
                f"Rows that {name} marks as invalid count as blank: {table.count(invalid)} "
                "(data.columns.valid=none keeps them)."
            )


def _invalid(table: Table, index: int, named: bool) -> Mask:
    """The rows that a column marks as invalid. If the caller ``named`` it, a 0 always does."""
    key, column = table.header.parsed[index].key, table.columns[index]
    if key in VALID_IF_FALSE:
        return cells.among(column, _TRUE)
    invalid = cells.among(column, _NO_FIX)
    if cells.among(column, ("a",)).any():  # a GPS receiver's A (active) and V (void)
        invalid |= cells.among(column, ("v",))
    if key in STATUSES and not named:  # a status of 0 is as often the good one
        return invalid
    numbers = cells.rough_numbers(column)
    if key in FIXES and not named and np.nanmax(numbers, initial=0) > 9:  # it counts the fixes
        return invalid
    if key.endswith("fixtype") and (numbers == 3).any():  # 1 is no fix, 2 a fix in 2-D and 3 one in 3-D
        invalid |= numbers == 1
    return invalid | cells.among(column, _FALSE)
