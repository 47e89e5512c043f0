"""Tell values from text, in single cells and in whole columns."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common.table import Column, Floats, Integers, Mask

SAMPLE_ROWS = 20_000  # a long column is judged by this many of its first rows
_LONGEST_VALUE = 80  # characters; the patterns are not tried on longer cells

_WORDS_FOR_MISSING = ("na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "none", "null", "missing")
_SPREADSHEET_ERRORS = ("#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!", "#nv")
MISSING = ("", "-", "--", "–", "—", "?", *_WORDS_FOR_MISSING, *_SPREADSHEET_ERRORS)
COMMENT = r"^(#|%|//)"
_NUMBER = r"[-+−]?((\d+|\d{1,3}([,.' \xa0\u202f]\d{3})+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
_DATE = r"(\d{1,4}([-/.:]\d\d?[-/.:]|[-/. ]+[A-Za-z]{3,9}[-/. ]+)\d{1,4}|[A-Za-z]{3,9} +\d\d?,? \d{4})"
_ZONE = r"( ?[(\[]?[A-Z][A-Za-z_/]{0,30}[)\]]?)?( ?[-+]\d\d?(:?\d\d)?( ?[(\[][\w /]+[)\]])?)?"
_CLOCK = rf"\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[AaPp][Mm])?{_ZONE}"
_WEEKDAY = r"([A-Za-z]{3,9},? +)?"
DATE = re.compile(_WEEKDAY + _DATE)
DATE_AND_TIME = re.compile(
    rf"{_WEEKDAY}{_DATE},?[T _/:-]+({_CLOCK}|\d\d[-._]\d\d[-._]\d\d(\.\d+)?)|{_CLOCK},? +{_DATE}"
    rf"|\d{{8}}[T _-]\d\d:?\d\d:?\d\d\S*|{_WEEKDAY}[A-Za-z]{{3}} +\d\d? {_CLOCK} \d{{4}}"
)
ENDS_IN_ZONE = re.compile(r":\d\d([.,]\d+)?( ?[AaPp][Mm])? ?([-+]\d|(?![AaPp][Mm]$)[(\[]?[A-Z])")
_QUANTITY = rf"{_NUMBER} ?([nuµμmck]?m|ft|px|m?s|deg|°)"
_ANGLE = r"[NSEW] ?\d+[.°º ][\d.°º'′\"″ ]+|\d+[.,°º ][\d.,°º'′\"″ ]+[NSEW]"
_VALUE = re.compile(rf"{_NUMBER}|{DATE.pattern}|{DATE_AND_TIME.pattern}|{_CLOCK}|{_QUANTITY}|{_ANGLE}")


def is_value(cell: str) -> bool:
    """Whether a trimmed cell is a number (with or without its unit), an angle, a date or a time of day."""
    return len(cell) < _LONGEST_VALUE and not cell.endswith(",") and _VALUE.fullmatch(cell) is not None


def is_date_or_time(cell: str) -> bool:
    """Whether a trimmed cell is a date, a time of day, or both."""
    return len(cell) < _LONGEST_VALUE and any(re.fullmatch(form, cell) for form in (DATE, DATE_AND_TIME, _CLOCK))


def most(conditions: Iterable[object]) -> bool:
    """Whether more than half of the conditions are true."""
    truths = list(map(bool, conditions))
    return sum(truths) > len(truths) / 2


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell stands for no value."""
    return cell.lower() in MISSING


def is_text(column: Column) -> bool:
    """Whether a column holds text, as opposed to typed numbers or dates."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_ascii(column: Column) -> bool:
    """Whether all of a text column's cells are ASCII."""
    return pc.all(pc.string_is_ascii(column)).as_py() is not False  # None if every cell is null


def as_text(values: Iterable[Any]) -> Column:
    """Python values of mixed types as a column of text."""
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def mask(condition: Column) -> Mask:
    """An Arrow condition as a NumPy mask; null counts as false."""
    return np.asarray(condition.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def matching(column: Column, pattern: str) -> Mask:
    """The cells of a text column in which ``pattern`` is found."""
    return mask(pc.match_substring_regex(column, pattern))


def absent(column: Column) -> Mask:
    """The cells without a value."""
    return mask(pc.is_null(column, nan_is_null=True))


def last_filled(blank: Mask) -> Integers:
    """For each row, the index of the nearest row at or above it that is not ``blank``."""
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def distinct(column: Column) -> int:
    """The number of different values."""
    return int(pc.count_distinct(column).as_py())


def distinct_rows(columns: list[Column]) -> int:
    """The number of different combinations of values."""
    if len(columns) == 1:
        return distinct(columns[0])
    names = [str(place) for place in range(len(columns))]
    return len(pa.table(columns, names=names).group_by(names, use_threads=False).aggregate([]))


def rough_numbers(column: Column) -> Floats:
    """The numbers in a column, with NaN for any other cell. For judging a column, not for reading it."""
    if is_text(column):
        column = pc.replace_substring(_without_grouping(column), ",", ".")
        column = pc.if_else(pc.match_substring_regex(column, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), column, None)
    elif pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
        return np.full(len(column), np.nan)
    values = np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return np.where(np.isfinite(values), values, np.nan)


def only_numbers(column: Column) -> Floats:
    """`rough_numbers`, without the cells that are no numbers."""
    values = rough_numbers(column)
    return values[~np.isnan(values)]


def has_decimals(column: Column) -> bool:
    """Whether any number in a column is not whole."""
    return bool((rough_numbers(column.unique()) % 1 > 0).any())


def _without_grouping(column: Column) -> Column:
    """Remove the marks between thousands, from the cells in which they cannot be decimal marks."""
    if not is_ascii(column):
        column = pc.utf8_normalize(column, "NFKC")
    grouped = pc.match_substring_regex(column, r"^[-+]?\d{1,3}(([.,' ]\d{3}){2,}|[' ]\d{3})$")
    if not pc.any(grouped).as_py():
        return column
    return pc.if_else(grouped, pc.replace_substring_regex(column, "[.,' ]", ""), column)


def among(column: Column, words: tuple[str, ...]) -> Mask:
    """The cells that are one of these lower-case words, in any letter case."""
    return mask(pc.is_in(pc.ascii_lower(column.cast(pa.string())), pa.array(words, pa.string())))


def sample(column: Column, size: int = 40) -> list[str]:
    """Some of a column's values as text, from all along it."""
    present = column.drop_null() if column.null_count else column
    chosen = present.take(np.arange(0, len(present), max(1, len(present) // size)))
    if pa.types.is_timestamp(chosen.type) or pa.types.is_time(chosen.type):  # Python's own types end at microseconds
        chosen = chosen.cast(pa.string())
    return [str(value) for value in chosen.to_pylist()]
