"""Columns of text to numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Column, Floats, Table


def _notation(decimal: str, thousands: str) -> str:
    """The pattern of a number that is written with these marks."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}' ]\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$|^(?i:[-+]?inf(inity)?)$"


_NOTATION = {".": _notation(".", ","), ",": _notation(",", ".")}  # by the decimal mark
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # as 1,234


class Numbers:
    """Reads a table's numbers. The decimal mark is judged from all the columns in ``indices`` together."""

    def __init__(self, table: Table, indices: Iterable[int], decimal: str | None) -> None:
        self.table, self.indices, self.decimal = table, list(indices), decimal

    def floats(self, index: int) -> Floats:
        """A column as float64, with NaN for a blank or infinite cell."""
        column = self.table.columns[index]
        if not cells.is_text(column) and (pa.types.is_temporal(column.type) or pa.types.is_nested(column.type)):
            raise self.table.fault(index, ~cells.absent(column), "which is not a number; choose other data.columns")
        values = np.array(self.plain(index).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        if (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
            self.table.notes.append(
                f"Infinite values in {self.table.header.names[index]} count as blank: {self.table.count(infinite)}."
            )
        return values

    def plain(self, index: int) -> Column:
        """A column whose text, if it is text, has decimal points and no marks between thousands."""
        column = self.table.columns[index]
        if not cells.is_text(column):
            return column
        if self.decimal != "," and casts(column, pa.float64()):
            if self.decimal is None and self._may_be_thousands(column) and "," in self._marks():
                raise self._ambiguous(index, column)
            return column
        column = _ordinary_characters(column)
        mark = self.decimal or self._mark(index, column)
        if (bad := ~cells.matching(column, _NOTATION[mark]) & ~cells.absent(column)).any():
            notation = "point" if mark == "." else "comma"
            if cells.matching(column, _NOTATION["," if mark == "." else "."])[bad.argmax()]:
                complaint = f"but the decimal mark is a {notation}; use one mark throughout, or change data.decimal"
                raise self.table.fault(index, bad, complaint)
            raise self.table.fault(index, bad, "which is not a number; correct the cell or leave it blank")
        thousands = "[, ']" if mark == "." else "[. ']"
        if cells.matching(column, thousands).any():
            column = pc.replace_substring_regex(column, thousands, "")
        if mark == ",":
            self.table.notes.append("Numbers have a decimal comma.")
            column = pc.replace_substring(column, ",", ".")
        return column

    def _mark(self, index: int, column: Column) -> str:
        """A column's decimal mark: from its own cells, or else from the other columns and the separator."""
        if own := _proven_mark(column):
            return own
        if not cells.matching(column, _AMBIGUOUS).any():
            return "."
        marks, commas = self._marks(), cells.matching(column, ",").any()
        if commas and (marks == {","} or (self.table.separator == ";" and not marks)):
            return ","
        if "," not in marks and (not commas or (marks and self.table.separator == ",")):
            return "."
        raise self._ambiguous(index, column)

    def _marks(self) -> set[str]:
        """The decimal marks that any of the columns prove."""
        columns = (self.table.columns[index] for index in self.indices)
        return {_proven_mark(_ordinary_characters(column[:5000])) for column in columns if cells.is_text(column)} - {""}

    def _may_be_thousands(self, column: Column) -> bool:
        if any(cell and "." in cell and not re.match(_AMBIGUOUS, cell) for cell in column[:20].to_pylist()):
            return False
        return bool(cells.mask(pc.match_substring(column, ".")).any()) and not _proven_mark(column)

    def _ambiguous(self, index: int, column: Column) -> InputError:
        complaint = "where the mark may be decimal or set off thousands; give data.decimal=comma or data.decimal=point"
        return self.table.fault(index, cells.matching(column, _AMBIGUOUS), complaint)


def casts(column: Column, kind: pa.DataType) -> bool:
    """Whether every cell converts to ``kind``. The first few are tried alone, because failing is slow."""
    try:
        column[:100].cast(kind)
        column.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True


def _proven_mark(column: Column) -> str:
    """The decimal mark with which more cells are numbers, or an empty string if every cell reads both ways."""
    for part in (column[:200], column):
        point, comma = (cells.matching(part, _NOTATION[mark]) for mark in ".,")
        if (point != comma).any():
            return "." if point.sum() >= comma.sum() else ","
    return ""


def _ordinary_characters(column: Column) -> Column:
    """Mend full-width digits, no-break spaces and the typographic minus."""
    if cells.is_ascii(column):
        return column
    column = pc.utf8_normalize(column, "NFKC")
    return pc.replace_substring(pc.replace_substring_regex(column, "[−–]", "-"), "’", "'")
