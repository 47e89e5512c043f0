"""Tell from its values what kind of time a column holds."""

import re

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Column, Floats, Table

CLOCK = r"^\d+:\d\d?(:\d\d?)?([.,]\d+)?( ?[AaPp][Mm])?( ?(Z|[A-Z]{3,4}|[-+]\d\d:?\d\d))?$"
MIDNIGHT = r"[T ]00:00(:00[.0]*)?$"  # what a spreadsheet adds to a date
_PACKED_DATE = re.compile(r"((19|20)\d{6}|\d{5,6})(\.0)?")
_SAMPLE = 20_000


def kind_of_time(table: Table, index: int) -> str:
    """``clock``, ``date`` (without a time of day), ``instant`` (both), ``number``, or empty for anything else."""
    column, name = table.columns[index], table.header.parsed[index]
    if pa.types.is_time(column.type):
        return "clock"
    sample = cells.sample(column, 12)

    def mostly(pattern: str | re.Pattern[str]) -> bool:
        return 2 * sum(re.fullmatch(pattern, re.sub(MIDNIGHT, "", cell)) is not None for cell in sample) > len(sample)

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

    Every value must be such a time. That alone proves little, so the name, a date beside it, leading zeros or the
    steps must speak for it too. ``plain`` is the column without marks between thousands, where that is known.
    """
    column, name = table.columns[index] if plain is None else plain, table.header.parsed[index]
    if "hhmmss" in name.words or name.unit.lower().startswith("hhmmss"):
        return True
    if name.unit or not could_be_hhmmss(column[:100]) or not could_be_hhmmss(column):
        return False
    values = cells.rough_numbers(column[:_SAMPLE])
    values = values[~np.isnan(values)]
    is_padded = cells.is_text(column) and cells.matching(column[:_SAMPLE], r"^0\d{5}([.,]\d+)?$").any()
    if is_padded and beside_date:
        return True
    if values.max(initial=0) < 10_000 and not is_padded:
        return False
    distinct, as_written = np.unique(values), values[np.diff(values, prepend=-1) != 0]
    gains = [
        _evenness(np.diff(unpack_hhmmss(each)) % 86_400) - _evenness(np.diff(each)) for each in (distinct, as_written)
    ]
    if max(gains) > 0:
        return True
    if beside_date:
        is_gps_log = any(other.axis == "latitude" for other in table.header.parsed)
        return gains[0] == 0 and (is_gps_log or bool(distinct[-1] >= 100_000))
    # A count of seconds would end in 60 to 99 now and then.
    return (
        len(np.unique(np.floor(distinct) % 100)) >= 20 and len(np.unique(distinct // 100)) >= 10 and distinct[0] >= 1e4
    )


def could_be_hhmmss(column: Column) -> bool:
    """Whether every number in a column would be a valid time of day."""
    values = cells.rough_numbers(column)
    values = values[~np.isnan(values)]
    return bool(
        len(values) and ((values >= 0) & (values < 240_000) & (values % 10_000 < 6000) & (values % 100 < 60)).all()
    )


def could_be_nanoseconds(values: Floats) -> bool:
    """Whether numbers are whole, less than a second in nanoseconds, and reach a good part of one."""
    return bool(len(values) and values.min() >= 0 and 1e8 <= values.max() < 1e9 and not (values % 1).any())


def unpack_hhmmss(values: Floats) -> Floats:
    """Seconds since midnight."""
    return values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100


def _evenness(steps: Floats) -> float:
    """The share of the steps that are as long as the median one."""
    return float((np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)).mean()) if len(steps) else 1.0
