"""Times of day to nanoseconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import share_near
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Integers, Mask, Table

DAY = 86_400 * 10**9
PAST_MIDNIGHT = "The clock passes midnight, and is taken to run on into the next day."
TIME = r"(?P<hour>\d+):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,](?P<fraction>\d+))? ?(?P<half>[ap]m)?"


def read_clock(table: Table, index: int, column: Column, options: Options) -> Integers:
    """Nanoseconds for ``hh:mm:ss.f`` or ``mm:ss.f``."""
    parts = pc.extract_regex(pc.ascii_lower(column), rf"^{TIME}(?P<zone> ?(?:z|[a-z]{{3,4}}|[-+]\d\d:?\d\d))?$")
    if parts.null_count:
        raise table.fault(index, cells.absent(parts), "which is not a time of day like the rest; correct it")
    if (other := cells.mask(pc.not_equal(parts.field("zone"), parts.field("zone")[0]))).any():
        raise table.fault(index, other, "in another zone than the rows above; add the date to data.columns.time")
    stamps, wrong = since_midnight(parts)
    if wrong.any():
        raise table.fault(index, wrong, "which is not a valid time; correct it")
    short = ~filled(parts, "second") & ~filled(parts, "half")
    if short.any() and options.time_unit not in ("min", "h"):
        if options.time_unit is None and short.all() and not filled(parts, "fraction").any():
            complaint = "which may be minutes:seconds or hours:minutes; give data.time_unit=s or data.time_unit=min"
            raise table.fault(index, short, complaint)
        fraction = _fraction(parts)
        stamps = np.where(short, (stamps - fraction) // 60 + fraction, stamps)
        table.notes.append(f"{table.header.names[index]} is taken as minutes:seconds.")
    return stamps


def past_midnight(table: Table, stamps: Integers, track: Integers) -> Integers:
    """Times of day, with a day added for each midnight that the rows pass in file order."""
    if stamps.max() >= DAY:
        return stamps
    has_daytime = (np.abs(stamps - DAY // 2) < DAY // 4).any()  # between 6:00 and 18:00
    if has_daytime:
        days = midnights_in_tracks(stamps, track)
    elif (np.abs(np.diff(stamps)) > 0.75 * DAY).any():  # one night, in any order of rows: its morning is the next day
        days = (stamps < DAY // 2).astype(np.int64)
    else:
        return stamps
    if days.any():
        table.notes.append(PAST_MIDNIGHT)
    return stamps + days * DAY


def unpacked(table: Table, index: int, numbers: Numbers, form: str) -> Column:
    """Numbers such as 100059 (``hhmmss``) or 930 (``hhmm``) as times of day with colons."""
    text = pc.replace_substring_regex(numbers.plain(index).cast(pa.string()), r"\.0*$", "")
    pattern = r"^0*(\d\d)(\d\d)(\d\d(?:\.\d+)?)$" if form == "hhmmss" else r"^0*(\d\d)(\d\d)$"
    text = pc.replace_substring_regex(text, r"^(\d)", r"00000\1")
    if (wrong := ~cells.matching(text, pattern)).any():
        raise table.fault(index, wrong, f"which is not a time of day as {form}; correct it, or change data.time_unit")
    table.keys["time_unit"] = form
    table.notes.append(
        f"{table.header.names[index]} is taken as times of day, {form} (data.time_unit gives another unit)."
    )
    return pc.replace_substring_regex(text, pattern, r"\1:\2:\3" if form == "hhmmss" else r"\1:\2:00")


def since_midnight(parts: Column) -> tuple[Integers, Mask]:
    """Nanoseconds for the groups of `TIME`, and the rows that are no valid time."""
    hour, minute, second = (whole(parts.field(name)) for name in ("hour", "minute", "second"))
    hour = np.where(filled(parts, "half"), hour % 12 + 12 * cells.matching(parts.field("half"), "p"), hour)
    wrong = (minute > 59) | (second > 60) | (hour > 10**6)
    return ((hour * 60 + minute) * 60 + second) * 10**9 + _fraction(parts), wrong


def filled(parts: Column, name: str) -> Mask:
    """The rows in which a pattern's group matched something."""
    return cells.mask(pc.not_equal(parts.field(name), ""))


def whole(column: Column) -> Integers:
    """Up to nine digits as a number; no digits are 0."""
    return np.asarray(pc.utf8_lpad(pc.utf8_slice_codeunits(column, 0, 9), 1, "0").cast(pa.int64()))


def _fraction(parts: Column) -> Integers:
    return whole(pc.utf8_rpad(parts.field("fraction"), 9, "0"))


def midnights_in_tracks(stamps: Integers, track: Integers) -> Integers:
    """For each row, how many midnights its track has passed.

    A clock that falls back has passed midnight if the step across it would be about as long as the others. If any fall
    is not of that kind, the rows are only out of order, and all counts are 0.
    """
    order = np.argsort(track, kind="stable")
    joined, jumps = np.diff(track[order]) == 0, np.diff(stamps[order])
    falls, forward = joined & (jumps < 0), jumps[joined & (jumps > 0)]
    days = np.zeros(len(stamps), dtype=np.int64)
    if len(forward) < 2 * falls.sum() or not falls.any():
        return days
    usual = np.median(forward)
    is_even = share_near(forward, usual, tolerance=0.5) >= 0.8
    if (jumps[falls] + DAY).max() > max(DAY // 24, 2 * usual if is_even else 0):
        return days
    passed = np.concatenate([[0], np.cumsum(falls)])
    starts = np.concatenate([[True], ~joined])
    days[order] = passed - np.maximum.accumulate(np.where(starts, passed, 0))
    return days
