"""A time column to exact stamps and a unit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers, casts
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Column, Floats, Integers, Table
from hybridfilt.data.readers.common.units import FRAME, SECONDS
from hybridfilt.data.readers.common.vocabulary import FRAMES
from hybridfilt.data.readers.values import dates

_EPOCH = (9e8, 4.2e9)  # seconds since 1970 from 1998 to 2103
_NUMBER_LIKE = r"^[-+−]?[\p{Nd}.,' \x{a0}\x{202f}]+([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class Times:
    """Each row's time is ``(whole + fraction) * scale`` in ``unit``. Apart, the two keep every digit of a stamp."""

    whole: Integers
    fraction: Floats
    stamps: NDArray[Any]
    scale: float = 1.0
    unit: str = ""

    def order(self, track: Integers) -> Integers:
        """The indices that sort rows by track and time, keeping file order among equals."""
        keys = pa.table({"track": track, "whole": self.whole, "fraction": self.fraction})
        return np.asarray(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]), dtype=np.int64)

    def elapsed(self) -> Floats:
        """The time since the earliest row."""
        values = (self.whole - self.whole.min()) + self.fraction
        values -= values.min()
        divisor = 1 / self.scale
        return values / round(divisor) if self.scale in SECONDS.values() and divisor > 1 else values * self.scale


def count_rows(track: Integers, options: Options) -> Times:
    """Frames for a table without times: each track's rows in file order."""
    order = np.argsort(track, kind="stable")
    frames = np.empty(len(track), dtype=np.int64)
    frames[order] = np.arange(len(track)) - np.searchsorted(track[order], track[order])
    return _frames(Times(frames, np.zeros(len(track)), frames), options)


def read_times(table: Table, roles: Roles, numbers: Numbers, options: Options) -> Times:
    """The times of a table that has no blank ones."""
    index = roles.time[-1]
    column = table.columns[index]
    if len(roles.time) == 2:
        day, clock = (table.columns[part].cast(pa.string()) for part in roles.time)
        column = pc.binary_join_element_wise(pc.replace_substring_regex(day, r"[T ]00:00:00[.0]*$", ""), clock, " ")
    column = dates.punctuated(column, days="date" in table.header.parsed[index].key)
    if pa.types.is_temporal(column.type):
        times = _typed(column)
    elif not cells.is_text(column) or _mostly_numbers(column):
        times = _with_unit(table, roles, _numeric(table, index, numbers), options)
    elif cells.matching(column[:1], dates.CLOCK)[0]:
        times = _nanoseconds(dates.read_clock(table, index, column, options), column)
    else:
        times = _nanoseconds(*dates.read_dates(table, index, column, options))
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


def _mostly_numbers(column: Column) -> bool:
    head = column[:50]
    return bool((cells.matching(head, _NUMBER_LIKE) & ~cells.matching(head, r"^\d\d?\.\d\d?\.\d{2,4}$")).mean() >= 0.5)


def _counts_frames(times: Times) -> bool:
    return times.unit == FRAME or (times.unit == "" and not times.fraction.any())


def _frames(times: Times, options: Options) -> Times:
    if options.dt is None:
        return replace(times, unit=FRAME)
    return replace(times, scale=float(options.dt), unit=options.time_unit or "")


def _nanoseconds(stamps: Integers, text: Column) -> Times:
    return Times(stamps, np.zeros(len(stamps)), text.to_numpy(zero_copy_only=False), 1e-9, "s")


def _typed(column: Column) -> Times:
    if pa.types.is_duration(column.type) or pa.types.is_time(column.type):
        kind = pa.duration("ns") if pa.types.is_duration(column.type) else pa.time64("ns")
        stamps = column.cast(kind).cast(pa.int64()).to_numpy()
        return _nanoseconds(stamps, pa.array(stamps / 1e9))
    zone = getattr(column.type, "tz", None)
    stamps = column.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
    return _nanoseconds(stamps, dates.iso(stamps, zone is not None))


def _numeric(table: Table, index: int, numbers: Numbers) -> Times:
    column = numbers.plain(index)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
    if (cells.is_text(column) or pa.types.is_integer(column.type)) and casts(column, pa.int64()):
        whole = column.cast(pa.int64()).to_numpy()
        if int(whole.max()) - int(whole.min()) < 2**63:
            return Times(whole, np.zeros(len(whole)), whole)
    values = column.cast(pa.float64(), safe=False).to_numpy()
    if (wild := ~(np.abs(values) < 4.6e18)).any():
        raise table.fault(index, wild, "which is too large for a time; correct the cell or leave it blank")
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
    serial = 25_000 < times.whole.min() <= times.whole.max() < 75_000
    if options.time_unit is not None:
        unit = options.time_unit
    elif not unit and epoch:
        unit = epoch
        table.notes.append(f"{name} is taken as {unit} since 1970; data.time_unit gives another unit.")
    elif not unit and serial and ("date" in parsed.key or _ticks_in_days(times)):
        unit = "day"
        table.notes.append(f"{name} is taken as spreadsheet dates, in days; data.time_unit gives another unit.")
    elif not unit:
        if serial and times.fraction.any():
            table.notes.append(f"{name} may hold spreadsheet dates; if it does, give data.time_unit=day.")
        return times
    elif not (roles.geographic or unit in ("ns", epoch)):
        return replace(times, unit=unit)
    if unit != "s":
        table.notes.append(f"Time is converted from {unit} to seconds.")
    return replace(times, scale=SECONDS[unit], unit="s")
