"""Take out what people put among the data: blank rows, comments, repeated headers and totals."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Mask, Table
from hybridfilt.data.readers.common.vocabulary import LABELS, TRACKS

BLANK = "blank"
_SUMMARY = r"(?i)^((grand )?totals?|sum|summe|mean|average|median|std|sd):?$"


def clean(table: Table) -> None:
    """Trim the cells, make every spelling of "no value" null, and drop the rows that are not data."""
    blank = np.full(len(table), table.written)
    for index, column in table.columns.items():
        if cells.is_text(column):
            column = pc.utf8_trim_whitespace(column)
            blank &= pc.binary_length(column).fill_null(0).to_numpy() == 0
            missing = pc.is_in(pc.ascii_lower(column), pa.array(cells.MISSING, column.type))
            table.columns[index] = pc.if_else(missing, None, column) if pc.any(missing).as_py() else column
        else:
            blank &= cells.absent(column)
    table.drop(blank, BLANK)
    if len(table) and BLANK in table.dropped:  # those below the last row are not rows at all
        table.dropped[BLANK] = [row for row in table.dropped[BLANK] if row < table.rows[-1]]
        if not table.dropped[BLANK]:
            del table.dropped[BLANK]
    if table.written and len(table):
        _drop_comments(table)
    if len(table):
        _drop_text(table)
    if table.written and len(table):
        _drop_summaries(table)


def _drop_comments(table: Table) -> None:
    first = table.columns[0]
    if not cells.is_text(first) or not (marked := cells.matching(first, cells.COMMENT)).any():
        return
    if not table.header.parsed[0].is_time and not table.header.parsed[0].axis:
        # "#3" may be a track's name. It is a comment if it hides a row of another track, or has nothing beside it.
        bare = pc.replace_substring_regex(first, cells.COMMENT + r"\s*", "")
        hidden = cells.mask(pc.is_in(bare, first.filter(pa.array(~marked)).unique()))
        alone = np.all([cells.absent(column) for index, column in table.columns.items() if index], axis=0)
        named = table.header.parsed[0].key in (*TRACKS, *LABELS) or marked.mean() > 0.5
        marked &= (hidden | alone | cells.matching(first, r"^# ")) if named else True
    table.drop(marked, "a comment")


def _drop_text(table: Table) -> None:
    """Rows with words, and no value, where other rows have values."""
    suspects, worded = np.arange(len(table)), np.zeros(len(table), dtype=bool)
    for column in table.columns.values():
        if not cells.is_text(column):
            suspects = suspects[cells.absent(column.take(suspects))]
        elif 2 * sum(map(cells.is_value, sample := cells.sample(column, 12))) > len(sample):
            part = column.take(suspects)
            worded[suspects] |= ~cells.absent(part)
            suspects = suspects[~cells.matching(part, r"^([-+−(]|[NSEW] ?)?[.,]?\p{Nd}|\d:\d\d|^(?i:[-+]?inf)")]
    text = np.zeros(len(table), dtype=bool)
    text[suspects] = worded[suspects]
    if text.any():
        _check_repeated_headers(table, text)
    table.drop(text, "text in place of data")


def _check_repeated_headers(table: Table, text: Mask) -> None:
    """Files joined end to end are fine, as long as their columns are in the same order."""
    header = table.header
    for index, column in table.columns.items():
        if cells.is_text(column) and header.parsed[index].is_known:
            others = [header.names[i] for i in table.columns if header.names[i] != header.names[index]]
            if (moved := text & cells.mask(pc.is_in(column, pa.array(others, column.type)))).any():
                raise table.fault(index, moved, "so a table with other columns starts there; give each its own file")


def _drop_summaries(table: Table) -> None:
    if cells.is_text(first := table.columns[0]):
        start = max(0, len(table) - 8)
        summary = np.zeros(len(table), dtype=bool)
        for row in start + np.flatnonzero(cells.matching(first[start:], _SUMMARY)):
            summary[row] = pc.sum(pc.equal(first, first[row])).as_py() == 1
        table.drop(summary, "a summary below the data")
