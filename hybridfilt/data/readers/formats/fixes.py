"""Collect the fixes of a GPS format into a table."""

import datetime
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.common import cells, limits
from hybridfilt.data.readers.common.table import Column, Table

HEIGHTS_IN_METRES = ("ele", "altitude", "gps altitude", "pressure altitude")
_HALF_A_DAY = datetime.timedelta(hours=12)


def table_of_fixes(
    format: str, columns: Mapping[str, Sequence[Any]], places: Sequence[int], place: str = "line"
) -> Table:
    """A table of the columns that have any value. ``places`` says where in the file each fix is."""
    limits.check(len(places), limits.ROWS, "rows")
    arrays = {name: _column(values) for name, values in columns.items()}
    arrays = {
        name: column for name, column in arrays.items() if column.null_count < len(column) or name in ("lat", "lon")
    }
    table = Table.of(format, arrays, ["m" if name in HEIGHTS_IN_METRES else "" for name in arrays], place)
    table.rows = np.array(places, dtype=np.int64)
    return table


def distinct_names(names: Sequence[str]) -> list[str]:
    """The tracks' names, with a number for each that has none or shares its name."""
    names = [str(number) if cells.is_missing(name) else name for number, name in enumerate(names)]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names)]


def dated(clocks: Sequence[datetime.time], dates: Sequence[datetime.date | None]) -> list[str]:
    """UTC times of day as ISO 8601. A fix without a date takes its neighbour's, moved by a day across midnight.

    If no fix has a date, the times of day are given alone.
    """
    first = next((place for place, date in enumerate(dates) if date is not None), None)
    if first is None:
        return [clock.isoformat() for clock in clocks]
    moments: dict[int, datetime.datetime] = {}
    for place in (*range(first, len(clocks)), *reversed(range(first))):
        if (date := dates[place]) is not None:
            moments[place] = datetime.datetime.combine(date, clocks[place])
            continue
        forward = place > first
        neighbour = moments[place - 1 if forward else place + 1]
        moment = datetime.datetime.combine(neighbour.date(), clocks[place])
        if (neighbour - moment if forward else moment - neighbour) > _HALF_A_DAY:
            moment += datetime.timedelta(days=1 if forward else -1)
        moments[place] = moment
    return [moments[place].isoformat() + "Z" for place in range(len(clocks))]


def _column(values: Sequence[Any]) -> Column:
    try:
        column = pa.array(values)
    except (pa.ArrowException, OverflowError):  # mixed types
        return cells.as_text(values)
    return column.cast(pa.string()) if column.type == pa.null() else column
