"""Tell values from text, in single cells and in whole columns."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common.table import Column, Mask

MISSING: tuple[str, ...] = (
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "<na>",
    "nat",
    "none",
    "null",
    "missing",
    "#n/a",
)
MISSING += ("#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#nv", "–", "—")
COMMENT = r"^(#|%|//)"
_NUMBER = r"[-+−]?((\d+|\d{1,3}([,.' \xa0\u202f]\d{3})+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
_DATE = r"\d{1,4}([-/.]\d\d?[-/.]|[-/. ]+[A-Za-z]{3,9}[-/. ]+)\d{1,4}"
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?( ?(Z|UTC|[-+]\d\d(:?\d\d)?))?"
_VALUE = re.compile(rf"{_NUMBER}|{_DATE}(,?[T ]+{_CLOCK})?|{_CLOCK}|\d{{8}}T\d{{6}}\S*")


def is_value(cell: str) -> bool:
    """Whether a trimmed cell is a number, a date or a time of day."""
    return len(cell) < 80 and cell[-1:] != "," and _VALUE.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell stands for no value."""
    return cell.lower() in MISSING


def is_text(column: Column) -> bool:
    """Whether a column holds text, as opposed to typed numbers or dates."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def mask(condition: Column) -> Mask:
    """An Arrow condition as a NumPy mask; null counts as false."""
    return np.asarray(condition.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def matching(column: Column, pattern: str) -> Mask:
    """The cells of a text column in which ``pattern`` is found."""
    return mask(pc.match_substring_regex(column, pattern))


def absent(column: Column) -> Mask:
    """The cells without a value."""
    return mask(pc.is_null(column, nan_is_null=True))


def distinct(column: Column) -> int:
    """The number of different values."""
    return int(pc.count_distinct(column).as_py())


def sample(column: Column, size: int = 40) -> list[str]:
    """Some of a column's values as text, from all along it."""
    present = column.drop_null()
    return [str(value) for value in present[:: max(1, len(present) // size)].to_pylist()]
