"""Tell from its values what kind of time a column holds."""

import re

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Column, Floats, Table

CLOCK = r"^\d+:\d\d?(:\d\d?)?([.,]\d+)?( ?[AaPp][Mm])?( ?(Z|[A-Z]{3,4}|[-+]\d\d:?\d\d))?$"
MIDNIGHT = r"[T ]00:00(:00[.0]*)?$"  # what a spreadsheet adds to a date
_ONE_O_CLOCK, _TEN_O_CLOCK = 10_000, 100_000  # as hhmmss
_PACKED_DATE = re.compile(r"((19|20)\d{6}|\d{5,6})(\.0)?")


def kind_of_time(table: Table, index: int) -> str:
    """``clock``, ``date`` (without a time of day), ``instant`` (both), ``number``, or empty for anything else."""
    column, name = table.columns[index], table.header.parsed[index]
    if pa.types.is_time(column.type):
        return "clock"
    sample = cells.sample(column, 12)

    def mostly(pattern: str | re.Pattern[str]) -> bool:
        return cells.most(re.fullmatch(pattern, re.sub(MIDNIGHT, "", cell)) for cell in sample)

    if mostly(CLOCK):
        return "clock"
    if mostly(cells.DATE) or (("date" in name.key or name.key == "datum") and mostly(_PACKED_DATE)):
        # Most rows of a table of instants may lie at midnight.
        timed = any(cells.DATE_AND_TIME.fullmatch(re.sub(MIDNIGHT, "", cell)) for cell in sample)
        return "instant" if timed else "date"
    if mostly(cells.DATE_AND_TIME):
        return "instant"
    return "number" if mostly(r"[-+]?[\d.,]+([' \xa0\u202f]\d{3})*([eE][-+]?\d+)?") else ""


def is_hhmmss(table: Table, index: int, beside_date: bool, plain: Column | None = None) -> bool:
    """Whether a column of numbers holds times of day such as 100059.

    Every value must be a valid time of day. Many other numbers are too, so there must be further evidence: the name, a
    date beside it, leading zeros, or steps that become more even when the values are read as times.

    ``plain`` is the column without marks between thousands, where that is known.
    """
    column, name = table.columns[index] if plain is None else plain, table.header.parsed[index]
    if "hhmmss" in name.words or name.unit.lower().startswith("hhmmss"):
        return True
    if name.unit or not could_be_hhmmss(column[:100]) or not could_be_hhmmss(column):
        return False
    head = column[: cells.SAMPLE_ROWS]
    values = cells.only_numbers(head)
    is_padded = cells.is_text(column) and cells.matching(head, r"^0\d{5}([.,]\d+)?$").any()
    if is_padded and beside_date:
        return True
    if values.max(initial=0) < _ONE_O_CLOCK and not is_padded:
        return False
    distinct, in_file_order = np.unique(values), values[np.diff(values, prepend=-1) != 0]
    gain = _gain_in_evenness(distinct)
    if gain > 0 or _gain_in_evenness(in_file_order) > 0:
        return True
    if beside_date:
        is_gps_log = any(other.axis == "latitude" for other in table.header.parsed)
        return gain == 0 and (is_gps_log or bool(distinct[-1] >= _TEN_O_CLOCK))
    # With this many different seconds and minutes, a plain count would have ended in 60 to 99 somewhere.
    seconds, minutes = np.unique(np.floor(distinct) % 100), np.unique(distinct // 100)
    return len(seconds) >= 20 and len(minutes) >= 10 and distinct[0] >= _ONE_O_CLOCK


def could_be_hhmmss(column: Column) -> bool:
    """Whether every number in a column would be a valid time of day."""
    hours, minutes, seconds = _split_hhmmss(cells.only_numbers(column))
    return bool(len(hours) and ((hours >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)).all())


def could_be_nanoseconds(values: Floats) -> bool:
    """Whether numbers are whole, less than a second in nanoseconds, and reach a good part of one."""
    return bool(len(values) and values.min() >= 0 and 1e8 <= values.max() < 1e9 and not (values % 1).any())


def share_near(steps: Floats, usual: float, tolerance: float = 0.1) -> float:
    """The share of the steps that are within a relative ``tolerance`` of the ``usual`` one."""
    return float((np.abs(steps / usual - 1) < tolerance).mean())


def are_even(steps: Floats) -> bool:
    """Whether most of these positive steps are about as long as the median one."""
    return share_near(steps, float(np.median(steps))) > 0.8


def _split_hhmmss(values: Floats) -> tuple[Floats, Floats, Floats]:
    return values // 10_000, values // 100 % 100, values % 100


def _gain_in_evenness(values: Floats) -> float:
    """How much more even the steps are if the values are read as hhmmss, and not as plain numbers."""
    hours, minutes, seconds = _split_hhmmss(values)
    since_midnight = hours * 3600 + minutes * 60 + seconds
    return _evenness(np.diff(since_midnight) % 86_400) - _evenness(np.diff(values))


def _evenness(steps: Floats) -> float:
    """The share of the steps that are as long as the median one."""
    return float((np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)).mean()) if len(steps) else 1.0
