"""Dates, as text, to nanoseconds since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import casts
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Column, Integers, Table
from hybridfilt.data.readers.values import zones
from hybridfilt.data.readers.values.calendar import days_since_1970, find_order
from hybridfilt.data.readers.values.time_of_day import DAY, TIME, filled, since_midnight, whole

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.: '])[-/. ]*(?P<b>\d\d?|[a-z]{3,9})[-/.:, ']+(?P<c>\d{1,4})"
_ZONE = (
    r" ?[(\[]?(?P<zone>[a-z][a-z_/]*)?[)\]]? ?"
    r"(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<minutes>\d\d)?(?: ?[(\[][^)\]]*[)\]]| [a-z]{3,4})?)?"
)
_INSTANT = rf"^{_DATE}(?:,?[t _/:-]+{TIME}{_ZONE})?$"
_OTHER_FORMS = (
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", ""),
    (r"^([a-z]{3}) +(\d\d?) (\d+:\S+(?: \S+)?) (\d{4})$", r"\1 \2 \4 \3"),  # Mar 14 10:00:00 CET 2024
    (r"^(\d{4})(\d\d)(\d\d)[t _-](\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3t\4:\5:\6"),  # 20240314T100000
    (r"^(\d+[-/.]\d+[-/.]\d+)[t _/-](\d\d)[-._](\d\d)[-._](\d\d)", r"\1t\2:\3:\4"),  # 2024-03-14_10-00-00
    (r"^(\d+:\d\d:\d\d\S*?(?: [ap]m)?),? +(\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),  # 10:00:00 14/03/2024
    (r"([t ]\d+:\d\d:\d\d):(\d{3})$", r"\1.\2"),  # milliseconds after a colon
)
PACKED = "'"  # put between the pairs of digits of 140324, which is never month first unless the caller says so


def read_dates(
    table: Table, roles: Roles, column: Column, track: Integers, options: Options
) -> tuple[Integers, Column]:
    """Nanoseconds since 1970, and the dates as ISO 8601 text in their own zone."""
    index = roles.time[0]
    if casts(column, kind := pa.timestamp("ns", "UTC")):
        return column.cast(kind).cast(pa.int64()).to_numpy(), column
    if casts(column, kind := pa.timestamp("ns")):
        local = column.cast(kind).cast(pa.int64()).to_numpy()
        if (offsets := zones.given_offsets(table, index, local, track, options)) is None:
            return local, column
    else:
        parts = _take_apart(table, index, column)
        local = _local_times(table, roles, parts, options)
        offsets = _offsets(table, index, parts, local, track, options)
    stamps = local if offsets is None else local - offsets
    return stamps, iso(stamps, offsets)


def punctuated(column: Column, days: bool) -> Column:
    """Punctuate dates such as 20240131120000, and 20240131 if ``days``. Other columns stay as they are."""
    if not cells.is_text(column) and not pa.types.is_integer(column.type):
        return column
    date = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
    forms = {date + r"([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)$": r"\1-\2-\3T\4:\5:\6"}
    if days:
        forms[date + "$"] = r"\1-\2-\3"
    for pattern, form in forms.items():
        # The first cell is tried alone, which is quicker.
        if all(cells.matching(part.cast(pa.string()), pattern).all() for part in (column[:1], column)):
            return pc.replace_substring_regex(column.cast(pa.string()), pattern, form)
    return column


def iso(stamps: Integers, offsets: Integers | None) -> Column:
    """ISO 8601 text with as many digits as the stamps need, in the zones of ``offsets`` or in none."""
    local = stamps if offsets is None else stamps + offsets
    sizes = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    unit, size = next((unit, size) for unit, size in sizes.items() if not (local % size).any())
    text = pc.replace_substring(pa.array(local // size).cast(pa.timestamp(unit)).cast(pa.string()), " ", "T")
    return text if offsets is None else pc.binary_join_element_wise(text, zones.as_text(offsets), "")


def _take_apart(table: Table, index: int, column: Column) -> Column:
    text = pc.ascii_lower(column)
    parts = pc.extract_regex(text, _INSTANT)
    if parts.null_count:
        for pattern, form in _OTHER_FORMS:
            text = pc.replace_substring_regex(text, pattern, form)
        parts = pc.extract_regex(text, _INSTANT)
    if parts.null_count:
        complaint = "which is neither a number nor a date; correct it, or choose another data.columns.time"
        raise table.fault(index, cells.absent(parts), complaint)
    return parts


def _local_times(table: Table, roles: Roles, parts: Column, options: Options) -> Integers:
    """Nanoseconds since 1970 on the dates' own clock."""
    first, second, third = (whole(_month_numbers(parts.field(name))) for name in "abc")
    within, wrong_time = since_midnight(parts)
    month_first, month_second = (cells.matching(parts.field(name), "^[a-z]").any() for name in "ab")  # by its name
    if (first > 31).all():
        order = "ymd"
        if options.year_first:
            table.keys["year_first"] = True
    else:
        packed = parts.field("mark")[0].as_py() == PACKED and options.day_first is not False
        if month_first:
            orders = ["mdy"]
        elif month_second or packed:
            orders = ["dmy"]
        else:
            orders = ["dmy", "mdy"]
        if not month_first and cells.matching(parts.field("c"), r"^\d\d?$").all():  # the last number may be the day
            orders.insert(0 if roles.date_order == "ymd" else len(orders), "ymd")
        order = find_order(table, roles.time[0], (first, second, third), within, orders, options)
    days, wrong = days_since_1970((first, second, third), order)
    if (wrong := wrong | wrong_time | (within > DAY)).any():
        raise table.fault(roles.time[0], wrong, "which is not a valid date; correct it, or check data.day_first")
    return days * DAY + within


def _offsets(
    table: Table, index: int, parts: Column, local: Integers, track: Integers, options: Options
) -> Integers | None:
    """How far each row's clock is ahead of UTC, or None if that is not known."""
    numbered, named = filled(parts, "sign"), filled(parts, "zone")
    if not (zoned := numbered | named).any():
        return zones.given_offsets(table, index, local, track, options)
    if not zoned.all():
        raise table.fault(index, ~zoned, "without the time zone that other rows have; give all of them one, or none")
    ahead = (whole(parts.field("ahead")) * 60 + whole(parts.field("minutes"))) * 60 * 10**9
    offsets = np.where(cells.matching(parts.field("sign"), "-"), -ahead, ahead)
    if numbered.all():
        return offsets
    by_name = zones.named_offsets(table, index, pc.if_else(numbered, "utc", parts.field("zone")), local, track, options)
    return None if by_name is None else offsets + by_name


def _month_numbers(column: Column) -> Column:
    """Replace the names of months by their numbers, and any other word by 0."""
    if not (named := cells.matching(column, "^[a-z]")).any():
        return column
    numbers = pc.index_in(pc.utf8_slice_codeunits(column, 0, 3), pa.array(("", *_MONTHS))).fill_null(0)
    return pc.if_else(pa.array(named), numbers.cast(column.type), column)
