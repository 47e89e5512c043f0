"""A time column to exact stamps and a unit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import CLOCK, could_be_hhmmss, is_hhmmss, share_near
from hybridfilt.data.readers.common.motion import median
from hybridfilt.data.readers.common.numeric import Numbers, casts
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Column, Floats, Integers, Mask, Table
from hybridfilt.data.readers.common.units import FRAME, PACKED_CLOCKS, SECONDS
from hybridfilt.data.readers.common.vocabulary import FRAMES
from hybridfilt.data.readers.values import dates, zones
from hybridfilt.data.readers.values.split_times import read_split
from hybridfilt.data.readers.values.time_of_day import (
    PAST_MIDNIGHT,
    midnights_in_tracks,
    past_midnight,
    read_clock,
    unpacked,
)

_EPOCH = (9e8, 4.2e9)  # seconds since 1970 from 1998 to 2103
_SPREADSHEET_DAYS = (25_000, 75_000)  # a spreadsheet's count of days from 1968 to 2105
_QUARTER_HOUR = 900  # seconds
_NUMBER_LIKE = r"^[-+−]?[\p{Nd}.,' \x{a0}\x{202f}]+([eE][-+]?\d+)?$"
_DOTTED_DATE = r"^(\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?|\d{8} \d{6}(\.\d+)?)($| )"


@dataclass(frozen=True)
class Times:
    """Each row's time is ``(whole + fraction) * scale`` in ``unit``. ``stamps`` are the times as the file has them.

    The whole part is kept apart as an integer, since float64 cannot hold all digits of a stamp in nanoseconds.
    """

    whole: Integers
    fraction: Floats
    stamps: NDArray[Any]
    scale: float = 1.0
    unit: str = ""

    def order(self, track: Integers) -> Integers:
        """The indices that sort rows by track and time, keeping file order among equals."""
        keys = pa.table({"track": track, "whole": self.whole, "fraction": self.fraction})
        return np.asarray(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]), dtype=np.int64)

    def taking(self, rows: Mask) -> "Times":
        """The times of some rows."""
        return replace(self, whole=self.whole[rows], fraction=self.fraction[rows], stamps=self.stamps[rows])

    def elapsed(self) -> Floats:
        """The time since the earliest row."""
        values = (self.whole - self.whole.min()) + self.fraction
        values -= values.min()
        if self.scale < 1 and self.scale in SECONDS.values():
            return values / round(1 / self.scale)  # 1000 is exact in float64, and 0.001 is not
        return values * self.scale


def count_rows(track: Integers, options: Options) -> Times:
    """Frames for a table without times: each track's rows in file order."""
    order = np.argsort(track, kind="stable")
    frames = np.empty(len(track), dtype=np.int64)
    frames[order] = np.arange(len(track)) - np.searchsorted(track[order], track[order])
    return _frames(Times(frames, np.zeros(len(track)), frames), options)


def read_times(table: Table, roles: Roles, track: Integers, numbers: Numbers, options: Options) -> Times:
    """The times of a table that has no blank ones."""
    index = roles.time[0]
    if len(roles.time) > 1:
        times = _nanoseconds(*read_split(table, roles, track, numbers, options))
    else:
        times = _single(table, roles, track, numbers, options)
    if options.dt is not None and not _counts_frames(times):
        steps = np.diff(np.unique(times.elapsed()))
        if len(steps) and abs(np.median(steps) / options.dt - 1) > 0.05:
            raise InputError(
                f"data.dt={options.dt:g} is for frames, but {table.header.names[index]} holds times about "
                f"{np.median(steps):.4g} apart; leave data.dt out, or number the rows with data.columns.time=none."
            )
        table.notes.append("data.dt is not used, because the rows have times of their own.")
        return times
    return _frames(times, options) if options.dt is not None else times


def _single(table: Table, roles: Roles, track: Integers, numbers: Numbers, options: Options) -> Times:
    index = roles.time[0]
    name = table.header.parsed[index]
    column = dates.punctuated(table.columns[index], days="date" in name.key)
    if pa.types.is_temporal(column.type):
        return _typed(table, index, track, options)
    if cells.is_text(column) and not _mostly_numbers(column):
        if cells.matching(column[:1], CLOCK)[0]:
            return _nanoseconds(past_midnight(table, read_clock(table, index, column, options), track), column)
        return _nanoseconds(*dates.read_dates(table, roles, column, track, options))
    plain = numbers.plain(index)
    is_open = not (options.time_unit or options.dt or roles.time_unit or name.key in FRAMES)
    if options.time_unit in PACKED_CLOCKS or (is_open and is_hhmmss(table, index, False, plain)):
        clock = unpacked(table, index, numbers, options.time_unit or "hhmmss")
        return _nanoseconds(past_midnight(table, read_clock(table, index, clock, options), track), clock)
    times = _with_unit(table, roles, _numeric(table, index, plain), options)
    if is_open and not times.unit and roles.geographic and times.whole.min() >= 10_000 and could_be_hhmmss(plain):
        table.notes.append(f"{table.header.names[index]} may hold times of day; if so, give data.time_unit=hhmmss.")
    return _seconds_of_day(table, times, track) if times.unit in ("", "s") and times.scale == 1 else times


def _seconds_of_day(table: Table, times: Times, track: Integers) -> Times:
    """Seconds that fall from nearly 86,400 to nearly 0 pass midnight."""
    day, hour = round(SECONDS["day"]), round(SECONDS["h"])
    if not (0 <= times.whole.min() < hour and day - 2 * hour < times.whole.max() < day):
        return times
    days = midnights_in_tracks(times.whole * 10**9 + (times.fraction * 1e9).astype(np.int64), track)
    if not days.any():
        return times
    table.notes.append(PAST_MIDNIGHT)
    return replace(times, whole=times.whole + days * day, unit="s")


def _mostly_numbers(column: Column) -> bool:
    head = column[:50]
    return bool((cells.matching(head, _NUMBER_LIKE) & ~cells.matching(head, _DOTTED_DATE)).mean() >= 0.5)


def _counts_frames(times: Times) -> bool:
    return times.unit == FRAME or (times.unit == "" and not times.fraction.any())


def _frames(times: Times, options: Options) -> Times:
    if options.dt is None:
        return replace(times, unit=FRAME)
    return replace(times, scale=float(options.dt), unit=options.time_unit or "")


def _nanoseconds(stamps: Integers, text: Column) -> Times:
    return Times(stamps, np.zeros(len(stamps)), text.to_numpy(zero_copy_only=False), 1e-9, "s")


def _typed(table: Table, index: int, track: Integers, options: Options) -> Times:
    column = table.columns[index]
    if pa.types.is_duration(column.type) or pa.types.is_time(column.type):
        kind = pa.duration("ns") if pa.types.is_duration(column.type) else pa.time64("ns")
        stamps = column.cast(kind).cast(pa.int64()).to_numpy()
        return _nanoseconds(stamps, pa.array(stamps / 1e9))
    zone = getattr(column.type, "tz", None)
    stamps = column.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
    if zone is not None:
        return _nanoseconds(stamps, dates.iso(stamps, zones.offsets_at(stamps, zone)))
    offsets = zones.given_offsets(table, index, stamps, track, options)
    stamps = stamps if offsets is None else stamps - offsets
    return _nanoseconds(stamps, dates.iso(stamps, offsets))


def _numeric(table: Table, index: int, column: Column) -> Times:
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
    if (cells.is_text(column) or pa.types.is_integer(column.type)) and casts(column, pa.int64()):
        whole = column.cast(pa.int64()).to_numpy()
        if int(whole.max()) - int(whole.min()) < 2**63:
            return Times(whole, np.zeros(len(whole)), whole)
    values = column.cast(pa.float64(), safe=False).to_numpy()
    if (out_of_range := ~(np.abs(values) < 4.6e18)).any():  # so that the difference of any two fits a 64-bit integer
        raise table.fault(index, out_of_range, "which is too large for a time; correct the cell or leave it blank")
    if cells.is_text(column) and np.abs(values).max() > 1e6:  # more digits than float64 may hold
        exact = column.cast(pa.decimal128(33, 12), safe=False)
        whole = exact.cast(pa.int64(), safe=False)
        fraction = pc.subtract(exact, whole).cast(pa.float64()).to_numpy()
        return Times(whole.to_numpy(), fraction, column.to_numpy(zero_copy_only=False))
    floor = np.floor(values)
    return Times(floor.astype(np.int64), values - floor, values)


def _ticks_in_days(times: Times) -> bool:
    """Whether the shortest step, taken as a fraction of a day, is a whole number of seconds up to a minute."""
    seconds = np.diff(np.unique(times.elapsed())).min(initial=1.0) * SECONDS["day"]
    return bool(0.99 < seconds < 60.01 and abs(seconds - round(seconds)) < 0.01)


def _is_since_boot(times: Times, unit: str) -> bool:
    """Whether numbers of the size of stamps since 1970 are more likely a device's counter in a finer unit.

    People log every minute, quarter of an hour or hour. Steps of 1,000, 20,000 or 100,000 s are odd in seconds, but
    usual in microseconds.
    """
    steps = np.diff(np.unique(times.whole[: cells.SAMPLE_ROWS])).astype(np.float64) * SECONDS[unit]
    step = median(steps)
    if len(steps) < 2 or times.fraction.any() or step < _QUARTER_HOUR:
        return False
    mantissa = step / 10 ** np.floor(np.log10(step * 1.02))  # from 0.98 to 9.8
    is_decimal = any(abs(mantissa / usual - 1) < 0.02 for usual in (1, 2, 2.5, 10 / 3, 4, 5, 8))
    quarters = step / _QUARTER_HOUR
    is_hourly = abs(quarters - round(quarters)) < 0.05
    is_even = share_near(steps, step) > 0.7
    return bool(is_even and is_decimal and not is_hourly)


def _with_unit(table: Table, roles: Roles, times: Times, options: Options) -> Times:
    """Stamps and the times of GPS logs become seconds; any other time keeps the file's unit."""
    name, parsed = table.header.names[roles.time[0]], table.header.parsed[roles.time[0]]
    unit = parsed.unit if parsed.unit in (*SECONDS, FRAME) else roles.time_unit
    if unit == FRAME or (not unit and parsed.key in FRAMES):
        if options.dt is not None or options.time_unit is None:
            return replace(times, unit=FRAME)
    elif options.dt is not None and options.time_unit and not unit and not times.fraction.any():
        return times
    middle = float(np.median(times.whole))
    epoch = next((u for u in ("s", "ms", "µs", "ns") if _EPOCH[0] < middle * SECONDS[u] < _EPOCH[1]), "")
    serial = _SPREADSHEET_DAYS[0] < times.whole.min() <= times.whole.max() < _SPREADSHEET_DAYS[1]
    if options.time_unit is not None:
        unit = options.time_unit
    elif not unit and epoch:
        if _is_since_boot(times, epoch):
            raise InputError(
                f"{name} has the size of {epoch} since 1970, but its steps suggest a finer unit, counted from when "
                "the device started; give its unit with data.time_unit (ns, us, ms or s)."
            )
        unit = epoch
        table.notes.append(f"{name} is taken as {unit} since 1970; data.time_unit gives another unit.")
    elif not unit and serial and ("date" in parsed.key or _ticks_in_days(times)):
        unit = "day"
        table.notes.append(f"{name} is taken as spreadsheet dates, in days; data.time_unit gives another unit.")
    elif not unit:
        if serial and times.fraction.any():
            table.notes.append(f"{name} may hold spreadsheet dates; if it does, give data.time_unit=day.")
        return times
    elif not (roles.geographic or unit in ("ns", epoch, roles.time_unit)):
        return replace(times, unit=unit)
    table.keys["time_unit"] = unit
    if unit != "s":
        table.notes.append(f"Time is converted from {unit} to seconds.")
    return replace(times, scale=SECONDS[unit], unit="s")
