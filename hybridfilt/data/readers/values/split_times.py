"""A time that is split over several columns: date and clock, year to second, or seconds and nanoseconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import MIDNIGHT, could_be_nanoseconds, is_hhmmss, kind_of_time
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Column, Integers, Table
from hybridfilt.data.readers.common.units import PACKED_CLOCKS, SECONDS
from hybridfilt.data.readers.values import dates
from hybridfilt.data.readers.values.calendar import FIRST_YEAR, LAST_YEAR
from hybridfilt.data.readers.values.time_of_day import DAY, past_midnight, read_clock, unpacked

_YEAR_TO_SECOND = ("year", "month", "day", "h", "min", "s")


def read_split(
    table: Table, roles: Roles, track: Integers, numbers: Numbers, options: Options
) -> tuple[Integers, Column]:
    """Nanoseconds, and the times as text."""
    parts = _name_parts(table, roles, options)
    day = _day(table, parts, numbers)
    clock = _clock(table, parts, numbers)
    counts = {unit: index for unit, index in parts.items() if unit in SECONDS}
    counted = sum((_nanoseconds(table, index, unit, numbers) for unit, index in counts.items()), np.zeros_like(track))

    if day is None:
        stamps = counted if clock is None else counted + read_clock(table, roles.time[0], clock, options)
        is_time_of_day = "day" not in counts and (clock is not None or "h" in counts)
        stamps = past_midnight(table, stamps, track) if is_time_of_day else stamps
        return stamps, _as_seconds(stamps)
    if clock is None and "instant" not in parts:
        if (out_of_range := (counted < 0) | (counted > DAY)).any():
            complaint = "which is no time of day; check data.columns.time and data.time_unit"
            raise table.fault(next(iter(counts.values())), out_of_range, complaint)
        day = pc.binary_join_element_wise(day, _as_clock(counted), " ")
    elif counts:  # a fraction of a second, after whole seconds
        if (out_of_range := (counted < 0) | (counted >= 10**9)).any():
            raise table.fault(
                next(iter(counts.values())), out_of_range, "which is a second or more; check data.columns.time"
            )
        fraction = pc.utf8_lpad(pa.array(counted).cast(pa.string()), 9, "0")
        text = day if clock is None else pc.binary_join_element_wise(day, clock, " ")
        pieces = pc.extract_regex(text, r"^(?P<before>.*?\d:\d\d:\d\d)(?:\.0*)?(?P<after>(?:[^.\d].*)?)$")
        if pieces.null_count:
            raise table.fault(
                roles.time[0], cells.absent(pieces), "which has no whole seconds; check data.columns.time"
            )
        day = pc.binary_join_element_wise(pieces.field("before"), ".", fraction, pieces.field("after"), "")
    elif clock is not None:
        day = pc.binary_join_element_wise(day, clock, " ")
    if "zone" in parts:
        zone = table.columns[parts["zone"]]
        day = pc.binary_join_element_wise(day, zone, "" if cells.matching(zone, r"^[-+]").all() else " ")
    return dates.read_dates(table, roles, day, track, options)


def _name_parts(table: Table, roles: Roles, options: Options) -> dict[str, int]:
    """What each column is: ``date``, ``clock``, ``instant``, ``zone``, ``hhmmss``, ``year``, ..., ``s``, ``ms``, ..."""
    header = table.header
    kinds = [kind_of_time(table, index) for index in roles.time]
    named = [header.parsed[index].time_part[1] for index in roles.time]
    if len(kinds) >= 3 and set(kinds) == {"number"} and not any(named):
        in_order = (*_YEAR_TO_SECOND, "ms")
        if len(kinds) > len(in_order):
            raise _unclear(table, roles)
        return dict(zip(in_order, roles.time, strict=False))
    is_bare_pair = not header.present and kinds == ["number", "number"] and options.time_unit is None
    if is_bare_pair and could_be_nanoseconds(cells.rough_numbers(table.columns[roles.time[1]])):
        table.notes.append(f"{header.listing(roles.time)} are taken as seconds and nanoseconds.")
        return {"s": roles.time[0], "ns": roles.time[1]}
    parts: dict[str, int] = {}
    for place, (index, kind, part) in enumerate(zip(roles.time, kinds, named, strict=True)):
        if kind == "number" and not part:
            part = _unnamed_number(table, index, kinds[place + 1 :], named[place + 1 :], parts, options)
        elif kind != "number" and part != "month":
            part = kind or ("zone" if place else "date")
        if not part or part in parts:
            raise _unclear(table, roles)
        parts[part] = index
    has_calendar = {"year", "month", "day"} <= parts.keys() or {"year", "doy"} <= parts.keys()
    days = sum((has_calendar, "date" in parts, "instant" in parts))
    clocks = sum(part in parts for part in ("clock", "instant", "h", *PACKED_CLOCKS))
    has_partial_date = not has_calendar and parts.keys() & {"year", "month", "doy"}
    if days > 1 or clocks > 1 or has_partial_date or ("zone" in parts and not days):
        raise _unclear(table, roles)
    if has_calendar and "day" in parts:
        parts["day of month"] = parts.pop("day")
    return parts


def _unnamed_number(
    table: Table, index: int, later_kinds: list[str], later_parts: list[str], earlier: dict[str, int], options: Options
) -> str:
    """What a column of numbers is, from its place among the others."""
    unit = table.header.parsed[index].unit
    if not earlier and later_kinds[0] == "clock":
        return "date"
    if earlier and (options.time_unit or unit in SECONDS):
        return options.time_unit or unit
    if earlier.keys() & {"date", "year"}:
        return "hhmmss" if is_hhmmss(table, index, beside_date=True) else ""
    if not earlier and later_parts[0] in ("ms", "µs", "ns"):
        return "s"
    return "date" if not earlier and options.time_unit in PACKED_CLOCKS else ""


def _unclear(table: Table, roles: Roles) -> InputError:
    return InputError(
        f"it is not clear how {table.header.listing(roles.time)} make one time; give data.columns.time a date and a "
        "time of day, or columns from the year down to the second. If the last is a number, give its unit with "
        "data.time_unit (such as s, ms, hhmm or hhmmss)."
    )


def _day(table: Table, parts: dict[str, int], numbers: Numbers) -> Column | None:
    """The dates as text, if there are any."""

    def text(part: str) -> Column:
        return pc.replace_substring_regex(table.columns[parts[part]].cast(pa.string()), r"[.,]0*$", "")

    if "instant" in parts:
        return table.columns[parts["instant"]].cast(pa.string())
    if "date" in parts:
        day = dates.punctuated(pc.replace_substring_regex(text("date"), MIDNIGHT, ""), days=True)
        # Five digits are a spreadsheet's count of days, unless they are a date that lost its leading zero.
        if cells.matching(day, r"^[3-6]\d{4}$").all() and not cells.matching(day, r"^\d(0[1-9]|1[0-2])").all():
            table.notes.append(f"{table.header.names[parts['date']]} is taken as spreadsheet dates, in days.")
            return pa.array(np.datetime64("1899-12-30") + day.cast(pa.int64()).to_numpy()).cast(pa.string())
        day = pc.replace_substring_regex(day, r"^(\d{5})$", r"0\1")
        return pc.replace_substring_regex(day, r"^(\d\d)(\d\d)(\d\d)$", dates.PACKED.join((r"\1", r"\2", r"\3")))
    if "year" not in parts:
        return None
    year = pc.replace_substring_regex(pc.utf8_lpad(text("year"), 2, "0"), r"^([0-6]\d)$", r"20\1")
    year = pc.replace_substring_regex(year, r"^(\d\d)$", r"19\1")
    if "doy" not in parts:
        day = text("day of month" if "day of month" in parts else "day")
        return pc.binary_join_element_wise(year, text("month"), day, "-")
    years, days = cells.rough_numbers(year), numbers.floats(parts["doy"])
    in_range = (days >= 1) & (days <= 366) & (years >= FIRST_YEAR) & (years <= LAST_YEAR)
    if (out_of_range := ~(in_range & (days % 1 == 0))).any():
        raise table.fault(parts["doy"], out_of_range, "which with its year is no day; correct it")
    new_years = (years.astype(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    return pa.array(new_years + (days.astype(np.int64) - 1)).cast(pa.string())


def _clock(table: Table, parts: dict[str, int], numbers: Numbers) -> Column | None:
    """The times of day as text, if one column holds them."""
    for form in PACKED_CLOCKS:
        if form in parts:
            return unpacked(table, parts[form], numbers, form)
    return table.columns[parts["clock"]].cast(pa.string()) if "clock" in parts else None


def _nanoseconds(table: Table, index: int, unit: str, numbers: Numbers) -> Integers:
    values, size = numbers.floats(index), round(SECONDS[unit] * 1e9)
    if (out_of_range := ~(np.abs(values) * size < 9e18)).any():  # about the largest 64-bit integer
        raise table.fault(index, out_of_range, f"which is too large for a time in {unit}; check data.columns.time")
    return np.floor(values).astype(np.int64) * size + np.round(values % 1 * size).astype(np.int64)


def _as_clock(nanoseconds: Integers) -> Column:
    """``hh:mm:ss.f``. Hour 24 is the end of the day."""
    seconds, fraction = np.divmod(nanoseconds, 10**9)
    fields = (seconds // 3600, seconds // 60 % 60, seconds % 60)
    clock = pc.binary_join_element_wise(*(pc.utf8_lpad(pa.array(f).cast(pa.string()), 2, "0") for f in fields), ":")
    return _with_fraction(clock, fraction)


def _as_seconds(nanoseconds: Integers) -> Column:
    if (nanoseconds < 0).any():
        return pa.array(nanoseconds / 1e9)
    seconds, fraction = np.divmod(nanoseconds, 10**9)
    return _with_fraction(pa.array(seconds).cast(pa.string()), fraction)


def _with_fraction(text: Column, nanoseconds: Integers) -> Column:
    """Whole seconds with as many decimals as the rows need."""
    digits = next(digits for digits in (0, 3, 6, 9) if not (nanoseconds % 10 ** (9 - digits)).any())
    decimals = pc.utf8_lpad(pa.array(nanoseconds // 10 ** (9 - digits)).cast(pa.string()), digits, "0")
    return pc.binary_join_element_wise(text, decimals, ".") if digits else text
