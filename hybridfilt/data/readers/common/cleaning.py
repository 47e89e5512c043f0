"""Take out what people put among the data: blank rows, comments, repeated headers and totals."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Mask, Table
from hybridfilt.data.readers.common.vocabulary import LABELS, TRACKS

BLANK = "blank"
_SUMMARY = r"(?i)^((grand )?totals?|sum|summe|mean|average|median|std|sd):?$"
_SUMMARY_ROWS = 8  # totals are looked for among this many last rows
_STARTS_AS_VALUE = r"^([-+−(]|[NSEW] ?)?[.,]?\p{Nd}|\d:\d\d|^(?i:[-+]?inf)"


def clean(table: Table) -> None:
    """Trim the cells, make every spelling of "no value" null, and drop the rows that are not data."""
    blank = np.full(len(table), table.editable)  # in any other table, an empty row is a row of missing values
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
    if table.editable and len(table):
        _drop_comments(table)
    if len(table):
        _drop_text(table)
    if table.editable and len(table):
        _drop_summaries(table)


def _drop_comments(table: Table) -> None:
    first = table.columns[0]
    if not cells.is_text(first) or not (marked := cells.matching(first, cells.COMMENT)).any():
        return
    if not table.header.parsed[0].is_time and not table.header.parsed[0].axis:
        # "#3" may be a track's name. It is a comment if it is a row of track 3 that was commented out, or stands alone.
        bare = pc.replace_substring_regex(first, cells.COMMENT + r"\s*", "")
        commented_out = cells.mask(pc.is_in(bare, first.filter(pa.array(~marked)).unique()))
        alone = np.all([cells.absent(column) for index, column in table.columns.items() if index], axis=0)
        holds_names = table.header.parsed[0].key in (*TRACKS, *LABELS) or marked.mean() > 0.5
        if holds_names:
            marked &= commented_out | alone | cells.matching(first, r"^# ")
    table.drop(marked, "a comment")


def _drop_text(table: Table) -> None:
    """Drop the rows that have words, and no value, in the columns where other rows have values."""
    suspects = np.arange(len(table))  # the rows in which no value has been seen yet
    has_words = np.zeros(len(table), dtype=bool)
    for column in table.columns.values():
        if not cells.is_text(column):
            suspects = suspects[cells.absent(column.take(suspects))]
        elif cells.most(map(cells.is_value, cells.sample(column, 12))):
            part = column.take(suspects)
            has_words[suspects] |= ~cells.absent(part)
            suspects = suspects[~cells.matching(part, _STARTS_AS_VALUE)]
    text = np.zeros(len(table), dtype=bool)
    text[suspects] = has_words[suspects]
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
    """Drop last rows such as "Total". A word that occurs more than once is a track's name instead."""
    if cells.is_text(first := table.columns[0]):
        start = max(0, len(table) - _SUMMARY_ROWS)
        summary = np.zeros(len(table), dtype=bool)
        for row in start + np.flatnonzero(cells.matching(first[start:], _SUMMARY)):
            summary[row] = pc.sum(pc.equal(first, first[row])).as_py() == 1
        table.drop(summary, "a summary below the data")
