"""Dates and times of day, as text, to nanoseconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import casts
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Integers, Table

DAY = 86_400 * 10**9
CLOCK = r"^\d+:\d\d?(:\d\d?)?([.,]\d+)?( ?[AaPp][Mm])?Z?$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?P<hour>\d+):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,](?P<fraction>\d+))? ?(?P<half>[ap]m)?"
_ZONE = r" ?(?P<zone>z|utc|gmt)?(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<minutes>\d\d)?)?"
_DATE = r"(?P<a>\d{1,4}|[a-z]{3,9})[-/.: ]+(?P<b>\d\d?|[a-z]{3,9})[-/.:, ]+(?P<c>\d{1,4})"
_NO_ZONE = "The dates have no time zone and are taken as written, with no change for daylight saving."


def read_dates(table: Table, index: int, column: Column, options: Options) -> tuple[Integers, Column]:
    """Nanoseconds since 1970, and the dates as ISO 8601 text."""
    for zone in ("UTC", None):
        if casts(column, kind := pa.timestamp("ns", zone)):
            table.notes += [] if zone else [_NO_ZONE]
            return column.cast(kind).cast(pa.int64()).to_numpy(), column
    compact = r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)"
    text = pc.replace_substring_regex(pc.ascii_lower(column), compact, r"\1-\2-\3t\4:\5:\6")
    parts = pc.extract_regex(text, rf"^{_DATE}(?:,?[t _]+{_TIME}{_ZONE})?$")
    if parts.null_count:
        complaint = "which is neither a number nor a date; correct it, or choose another data.columns.time"
        raise table.fault(index, cells.absent(parts), complaint)
    year, month, day = _calendar(table, index, parts, options)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    within, wrong = _time_of_day(parts)
    wrong |= (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months) | (year < 1678) | (year > 2261)
    if (wrong := wrong | (within > DAY)).any():
        raise table.fault(index, wrong, "which is not a valid date; correct it, or check data.day_first")
    zoned = _filled(parts, "zone") | _filled(parts, "sign")
    if zoned.any() and not zoned.all():
        raise table.fault(index, ~zoned, "without the time zone that other rows have; give all of them one, or none")
    table.notes += [] if zoned.any() else [_NO_ZONE]
    ahead = (_whole(parts.field("ahead")) * 60 + _whole(parts.field("minutes"))) * 60 * 10**9
    stamps = days.astype(np.int64) * DAY + within - np.where(cells.matching(parts.field("sign"), "-"), -ahead, ahead)
    return stamps, iso(stamps, bool(zoned.any()))


def read_clock(table: Table, index: int, column: Column, options: Options) -> Integers:
    """Nanoseconds for ``hh:mm:ss.f`` or ``mm:ss.f``. A clock that passes midnight runs on into the next day."""
    parts = pc.extract_regex(pc.ascii_lower(column), rf"^{_TIME}z?$")
    if parts.null_count:
        raise table.fault(index, cells.absent(parts), "which is not a time of day like the rest; correct it")
    stamps, wrong = _time_of_day(parts)
    if wrong.any():
        raise table.fault(index, wrong, "which is not a valid time; correct it")
    short = ~_filled(parts, "second") & ~_filled(parts, "half")
    if short.any() and options.time_unit not in ("min", "h"):
        if options.time_unit is None and short.all() and not _filled(parts, "fraction").any():
            complaint = "which may be minutes:seconds or hours:minutes; give data.time_unit=s or data.time_unit=min"
            raise table.fault(index, short, complaint)
        fraction = _fraction(parts)
        stamps = np.where(short, (stamps - fraction) // 60 + fraction, stamps)
        table.notes.append(f"{table.header.names[index]} is taken as minutes:seconds.")
    jumps = np.diff(stamps, prepend=stamps[0])
    midnights = np.cumsum((jumps < -0.75 * DAY).astype(np.int64) - (jumps > 0.75 * DAY))
    if stamps.max() < DAY and midnights.any() and not (np.abs(stamps - DAY // 2) < DAY // 4).any():
        table.notes.append("The clock passes midnight, and is taken to run on into the next day.")
        stamps = stamps + (midnights - midnights.min()) * DAY
    return stamps


def punctuated(column: Column, days: bool) -> Column:
    """20240131120000, and 20240131 if ``days``, are dates though they look like numbers. Others stay as they are."""
    pattern = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
    if cells.is_text(column) or pa.types.is_integer(column.type):
        for ending, form in ((r"([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)$", r"T\4:\5:\6"), ("$", ""))[: 1 + days]:
            if all(cells.matching(part.cast(pa.string()), pattern + ending).all() for part in (column[:1], column)):
                return pc.replace_substring_regex(column.cast(pa.string()), pattern + ending, r"\1-\2-\3" + form)
    return column


def iso(stamps: Integers, zoned: bool) -> Column:
    """ISO 8601 text with as many digits as the stamps need."""
    unit, size = next(
        pair for pair in (("s", 10**9), ("ms", 10**6), ("us", 10**3), ("ns", 1)) if not (stamps % pair[1]).any()
    )
    text = pc.replace_substring(pa.array(stamps // size).cast(pa.timestamp(unit)).cast(pa.string()), " ", "T")
    return pc.binary_join_element_wise(text, "Z", "") if zoned else text


def _calendar(table: Table, index: int, parts: Column, options: Options) -> tuple[Integers, Integers, Integers]:
    first, second, third = (_whole(_month_numbers(parts.field(name))) for name in "abc")
    if (first > 31).all():
        return first, second, third
    named = [cells.matching(parts.field(name), "^[a-z]").any() for name in "ab"]
    if any(named):
        day_first = bool(named[1])
    elif options.day_first is not None:
        day_first = options.day_first
    elif (first > 12).any() or (second > 12).any() or (first == second).all():
        day_first = not (second > 12).any()
    else:
        complaint = "where the day may come before or after the month; give data.day_first=true or data.day_first=false"
        raise table.fault(index, first != second, complaint)
    table.notes.append(f"Dates are read as {'day, month' if day_first else 'month, day'}, year.")
    year = np.where(third < 100, third + np.where(third < 70, 2000, 1900), third)
    return (year, second, first) if day_first else (year, first, second)


def _month_numbers(column: Column) -> Column:
    if not (named := cells.matching(column, "^[a-z]")).any():
        return column
    numbers = pc.index_in(pc.utf8_slice_codeunits(column, 0, 3), pa.array(("", *_MONTHS))).fill_null(0)
    return pc.if_else(pa.array(named), numbers.cast(column.type), column)


def _time_of_day(parts: Column) -> tuple[Integers, np.ndarray]:
    hour, minute, second = (_whole(parts.field(name)) for name in ("hour", "minute", "second"))
    hour = np.where(_filled(parts, "half"), hour % 12 + 12 * cells.matching(parts.field("half"), "p"), hour)
    wrong = (minute > 59) | (second > 60) | (hour > 10**6)
    return ((hour * 60 + minute) * 60 + second) * 10**9 + _fraction(parts), wrong


def _fraction(parts: Column) -> Integers:
    return _whole(pc.utf8_rpad(parts.field("fraction"), 9, "0"))


def _filled(parts: Column, name: str) -> np.ndarray:
    return cells.mask(pc.not_equal(parts.field(name), ""))


def _whole(column: Column) -> Integers:
    return np.asarray(pc.utf8_lpad(pc.utf8_slice_codeunits(column, 0, 9), 1, "0").cast(pa.int64()))
