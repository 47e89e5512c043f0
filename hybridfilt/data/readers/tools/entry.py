"""What can be said about one tool: a tracker, a logger or a data set."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Header, Layout, Row, Table


@dataclass(frozen=True)
class Tool:
    """How to recognise one tool's tables, and what they leave unsaid. A column's *key* is its `Name.key`.

    Attributes:
        name: The format's name in the account of the reading.
        signatures: Sets of keys, separated by spaces. A header with all the keys of one set is this tool's.
        track, time: Patterns for the keys of the columns to prefer.
        position: Likewise, one pattern for each axis.
        time_reason: Why that time is preferred.
        no_position: The error if the ``position`` columns are absent. If it is empty, other columns are tried.
        movie: The keys of columns within which the tracks are numbered afresh.
        position_unit, time_unit: The units of columns that state none.
        date_order: The order of dates such as 240314.
        divides: Whether a cell's daughters keep its track's name.
        renumbers: The key of a column that looks like a track's, but may be counted afresh in each frame.
        likelihood: The likelihood below which a point is missing.
        layout: Reads a header of several rows, or returns None if the rows are not this tool's.
        by_values: Gives the roles of a table without a header from its numbers, or None if it is not this tool's.
        prepare: Changes the cleaned table before its columns are chosen.
        adjust: Changes the roles after they are chosen.
    """

    name: str
    signatures: tuple[str, ...] = ()
    track: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    position: tuple[str, ...] = ()
    time_reason: str = ""
    no_position: str = ""
    movie: tuple[str, ...] = ()
    position_unit: str = ""
    time_unit: str = ""
    date_order: str = ""
    divides: bool = False
    renumbers: str = ""
    likelihood: float = 0.0
    layout: Callable[[list[Row]], Layout | None] | None = None
    by_values: Callable[[Table, Floats], Roles | None] | None = None
    prepare: Callable[[Table, Options], None] | None = None
    adjust: Callable[[Table, Roles], None] | None = None


def columns_matching(header: Header, patterns: tuple[str, ...]) -> list[int]:
    """For each pattern, the first column whose key matches it, if any does."""
    found = (next((i for i, name in enumerate(header.parsed) if re.fullmatch(p, name.key)), None) for p in patterns)
    return [index for index in found if index is not None]
