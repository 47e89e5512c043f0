"""Find the time: one column, or the several over which it is split."""

import difflib
import re
from itertools import takewhile

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import are_even, is_hhmmss, kind_of_time
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.common.units import FRAME, PACKED_CLOCKS, SECONDS
from hybridfilt.data.readers.common.vocabulary import FRAMES, TIMES, TRACKS, ZONES
from hybridfilt.data.readers.tools.entry import Tool, columns_matching

_FRACTIONS = ("ms", "µs", "ns")
# Each part of a time stays below this. There is room for hour 24 and for a leap second.
_BELOW = {"month": 13, "day": 32, "doy": 367, "h": 25, "min": 60, "s": 61, "ms": 1e3, "µs": 1e6, "ns": 1e9}
_ZONE = r"^([-+]\d\d?(:?\d\d)?|(UTC|GMT) ?[-+]\d\d?(:?\d\d)?|Z|UTC|[A-Z]{1,3}T|[A-Z][a-z]+(/\w+)+)$"
Parts = dict[str, int]  # the column of each part of a time, by the names of `Name.time_part`


def find_time(table: Table, roles: Roles, tool: Tool, options: Options) -> list[int]:
    """The columns of the time, or none. A note names the other columns that might have been it."""
    header, free = table.header, _free(table, roles)
    times, frames = ([index for index in header.having(keys) if index in free] for keys in (TIMES, FRAMES))
    # "Ts" is as often the sampling period.
    times = [index for index in times if header.parsed[index].key != "ts" or cells.distinct(table.columns[index]) > 1]
    if others := [index for index in times + frames if _is_other_quantity(table, index, roles)]:
        table.notes.append(f"{header.listing(others)} does not behave as a time (data.columns.time chooses).")
        times, frames = ([index for index in found if index not in others] for found in (times, frames))
    frames += [index for index in times if header.parsed[index].unit == FRAME]
    times = [index for index in times if index not in frames]
    times.sort(key=lambda index: header.parsed[index].unit not in SECONDS)  # those that state a unit first
    unfamiliar = [index for index in free if index not in times + frames and _looks_like_time(table, index)]
    preferred = [index for index in columns_matching(header, tool.time) if index in free][:1]

    if preferred and (options.dt is None or not frames or preferred[0] in frames):
        chosen, reason = preferred, tool.time_reason
    elif times or frames or options.dt is not None:
        chosen, reason = _time_or_frame(table, _finest(table, roles, times, options), frames[:1], options)
    else:
        chosen, reason = _finest(table, roles, unfamiliar, options) or complete_time(table, roles, None, options), ""
    if chosen and (blank := cells.absent(table.columns[chosen[0]])).mean() > 0.5:
        raise InputError(
            f"{header.names[chosen[0]]} is blank on {blank.sum():,} of {len(table):,} rows; name it in "
            "data.columns.time to drop those, or give data.columns.time=none with data.dt to number the rows."
        )
    if unused := [index for index in times + frames + unfamiliar if index not in chosen]:
        why, source = f": {reason}" if reason else "", header.listing(chosen) or "data.dt"
        table.notes.append(f"Time is from {source}, not {header.listing(unused)}{why} (data.columns.time chooses).")
    return chosen


def complete_time(table: Table, roles: Roles, index: int | None, options: Options) -> list[int]:
    """The column ``index`` with those that complete it, largest part first. For None, any time that is in parts."""
    free = _free(table, roles) if index is None else sorted({*_free(table, roles), index})
    kind = "" if index is None else kind_of_time(table, index)
    parts = _parts(table, free, index)
    calendar, clock = _calendar(table, parts), _clock_parts(table, parts)
    dates = [other for other in free if other != index and _may_be(table, other, "date")]
    day = calendar or _closest(table, index if index is not None else next(iter(clock), None), dates)
    from_hour = clock[clock.index(parts["h"]) :] if parts.get("h") in clock else []

    if index is None or index in calendar + clock:
        if day and from_hour:
            return day + from_hour
        if calendar:
            return calendar + _time_of_day(table, free, calendar[-1], options)
        if len(clock) > 1 or index is None:
            return clock if len(clock) > 1 else []
    if kind == "date":
        found = [index, *(_time_of_day(table, free, index, options) or from_hour)]
    elif kind == "clock" or (day and _is_packed(table, index, options)):
        counted_days = [i for i in clock[:1] if i == parts.get("day") and cells.distinct(table.columns[i]) > 1]
        found = [*(day or counted_days), index]
    else:
        found = [index]
    return found + _fraction(table, found[-1], parts, kind) + _zone(table, found, free, options)


def _free(table: Table, roles: Roles) -> list[int]:
    """The loaded columns that have values, and no role yet."""
    return [i for i, column in table.columns.items() if i not in roles.used and column.null_count < len(column)]


def _is_other_quantity(table: Table, index: int, roles: Roles) -> bool:
    """Whether a ``T`` is a temperature, or a signal's ``step`` a stage of the experiment."""
    name = table.header.parsed[index]
    if name.key in ("t", "ts") and re.fullmatch(r"(?i)(°|deg ?)[cf]|k|n[ ·.]?m", name.unit):
        return True
    may_have_tracks = roles.track or table.header.having([key for key in TRACKS if key != "target"])
    if not roles.is_signal or may_have_tracks:
        return False
    values = cells.rough_numbers(table.columns[index][: cells.SAMPLE_ROWS])
    steps = np.diff(values)
    if name.key == "step":
        return bool((steps == 0).sum() > len(steps) / 2)
    return table.header.names[index] == "T" and bool((steps <= 0).sum() > len(steps) / 10) and not _are_even(values)


def _are_even(values: Floats) -> bool:
    """Whether the values would rise in equal steps if they were in order."""
    steps = np.diff(np.unique(values[~np.isnan(values)]))
    return len(steps) > len(values) / 2 and are_even(steps)


def _looks_like_time(table: Table, index: int) -> bool:
    """Whether a column of an unfamiliar name holds dates with times, or is named like a time and behaves like one."""
    name = table.header.parsed[index]
    if name.axis or name.key in ZONES:
        return False
    kind = kind_of_time(table, index)
    if kind == "number" and name.hints_at_time:
        steps = np.diff(cells.rough_numbers(table.columns[index][: cells.SAMPLE_ROWS]))
        return bool((steps > 0).sum() > 3 * (steps < 0).sum())
    if kind == "clock" and index - 1 in table.columns and kind_of_time(table, index - 1) == "date":
        return True
    return kind == "instant" or (kind in ("clock", "date") and name.hints_at_time)


def _finest(table: Table, roles: Roles, candidates: list[int], options: Options) -> list[int]:
    """Complete each of these times, and take the first that tells nearly as many rows apart as the finest does."""
    completed = [complete_time(table, roles, index, options) for index in candidates]

    def ends_in_fraction(columns: list[int]) -> bool:
        return len(columns) > 1 and table.header.parsed[columns[-1]].time_part[1] in _FRACTIONS

    if len(completed) <= 1:
        return completed[0] if completed else []
    completed.sort(key=ends_in_fraction)  # a time that needs no column of fractions is preferred
    counts = [_distinct(table, columns, cells.SAMPLE_ROWS) for columns in completed]
    return next(columns for columns, count in zip(completed, counts, strict=True) if count >= 0.9 * max(counts))


def _time_or_frame(table: Table, time: list[int], frame: list[int], options: Options) -> tuple[list[int], str]:
    """The time or the frame, whichever is the better, and the reason for the note."""
    if not time or not frame:
        return time or frame, ""
    if options.dt is not None:
        return frame, "data.dt is given"
    if _distinct(table, time, len(table)) < _distinct(table, frame, len(table)):
        return frame, "it tells more rows apart"
    return time, "calibrated time is preferred to frames"


def _distinct(table: Table, indices: list[int], rows: int) -> int:
    return cells.distinct_rows([table.columns[index][:rows] for index in indices])


def _may_be(table: Table, index: int, kind: str) -> bool:
    return not table.header.parsed[index].axis and kind_of_time(table, index) == kind


def _is_packed(table: Table, index: int, options: Options) -> bool:
    """Whether a column beside a date holds times of day as numbers."""
    if kind_of_time(table, index) != "number":
        return False
    return options.time_unit in PACKED_CLOCKS if options.time_unit else is_hhmmss(table, index, beside_date=True)


def _closest(table: Table, index: int | None, candidates: list[int]) -> list[int]:
    """The candidate whose name is most like that of ``index``, as GMT Date is like GMT Time; then the nearest."""
    if index is None:
        return candidates[:1]
    parsed = table.header.parsed

    def likeness(other: int) -> tuple[bool, float, int]:
        first, second = (parsed[i].key.replace("time", "").replace("date", "") for i in (index, other))
        return parsed[other].hints_at_time, difflib.SequenceMatcher(None, first, second).ratio(), -abs(other - index)

    return sorted(candidates, key=likeness)[-1:]


def _time_of_day(table: Table, free: list[int], date: int, options: Options) -> list[int]:
    """The column of times of day that belongs to a date."""
    named = [i for i in free if i != date and (table.header.parsed[i].hints_at_time or table.header.parsed[i].is_time)]
    clocks = [i for i in {*named, date + 1}.intersection(free) if _may_be(table, i, "clock")]
    return _closest(table, date, clocks or [index for index in named if _is_packed(table, index, options)])


def _parts(table: Table, free: list[int], index: int | None) -> Parts:
    """The columns that are named as parts of one time: of that to which ``index`` belongs, or else of the fullest."""
    groups: dict[str, Parts] = {}
    for other in free:
        stem, part = table.header.parsed[other].time_part
        if part:
            groups.setdefault(stem, {}).setdefault(part, other)
    return max(groups.values(), key=lambda parts: (index in parts.values(), len(parts)), default={})


def _is_part(table: Table, index: int, below: float, whole: bool) -> bool:
    """Whether a column's numbers stay below the next larger unit. Else it is the same time in another unit."""
    values = cells.only_numbers(table.columns[index][: cells.SAMPLE_ROWS])
    return bool(len(values) and values.min() >= 0 and values.max() < below and not (whole and (values % 1).any()))


def _calendar(table: Table, parts: Parts) -> list[int]:
    """The columns of year, month and day, or of year and day of the year; or none."""
    for names in (("year", "month", "day"), ("year", "doy")):
        if all(name in parts for name in names) and _is_part(table, parts[names[-1]], _BELOW[names[-1]], whole=True):
            return [parts[name] for name in names]
    return []


def _clock_parts(table: Table, parts: Parts) -> list[int]:
    """The longest unbroken run among the columns of days, hours, minutes, seconds and a fraction."""
    units = ["day", "h", "min", "s", next((unit for unit in _FRACTIONS if unit in parts), "")]
    runs = []
    for start in range(len(units)):
        run = list(takewhile(lambda unit: unit in parts, units[start:]))
        fits = all(
            _is_part(table, parts[unit], _BELOW[unit] if place else np.inf, whole=unit != run[-1])
            for place, unit in enumerate(run)
        )
        runs.append([parts[unit] for unit in run] if fits else [])
    return max(runs, key=len)


def _fraction(table: Table, index: int, parts: Parts, kind: str) -> list[int]:
    """The column of milliseconds, or finer, that tells apart the rows within each whole second of ``index``."""
    column = table.columns[index][: cells.SAMPLE_ROWS]
    for unit in _FRACTIONS:
        if unit in parts and parts[unit] != index and _is_part(table, parts[unit], _BELOW[unit], whole=False):
            in_seconds = kind != "number" or table.header.parsed[index].unit in ("", "s")
            is_whole = not any("." in cell.rstrip("0").rstrip(".")[-10:] for cell in cells.sample(column))
            # Over several seconds, a fraction takes values from much of its range.
            largest = np.nanmax(cells.rough_numbers(table.columns[parts[unit]][: cells.SAMPLE_ROWS]))
            is_fraction = largest > 0.2 * _BELOW[unit] or cells.distinct(column) == 1
            refines = _distinct(table, [index, parts[unit]], cells.SAMPLE_ROWS) > cells.distinct(column)
            if in_seconds and is_whole and is_fraction and refines:
                return [parts[unit]]
    return []


def _zone(table: Table, found: list[int], free: list[int], options: Options) -> list[int]:
    """The column of time zones, for dates with a time of day that state no zone themselves."""
    zones = [index for index in table.header.having(ZONES) if index in free]
    if not zones or options.time_zone is not None:
        return []
    universal = any(word in table.header.names[index].lower() for index in found for word in ("utc", "gmt"))
    text = " ".join(cells.sample(table.columns[index], 1)[0] for index in found)
    if universal or not cells.DATE_AND_TIME.fullmatch(text) or cells.ENDS_IN_ZONE.search(text):
        return []
    for index in zones:
        column = table.columns[index]
        if cells.is_text(column) and cells.matching(column.drop_null(), _ZONE).all():
            return [index]
    return []
