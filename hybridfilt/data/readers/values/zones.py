"""Time zones: how far each row's clock is ahead of UTC, in nanoseconds."""

import datetime
import re
import zoneinfo

import numpy as np
import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.labels import encode
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Integers, Table

HOUR = 3600 * 10**9
NO_ZONE = "The dates have no time zone and are taken as written, with no change for daylight saving (data.time_zone)."
_QUARTER = HOUR // 4  # clocks change at whole quarters of an hour
# Abbreviations with one meaning, and their hours ahead of UTC.
_HOURS = {
    "z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2,
    "eest": 3, "msk": 3, "wat": 1, "cat": 2, "sast": 2, "eat": 3, "pkt": 5, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9,
    "kst": 9, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3, "adt": -3,
    "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "akdt": -8, "akst": -9, "hst": -10,
}  # fmt: skip
# Abbreviations with several meanings, which are settled where a file has both of a pair.
_PAIRS = ({"cst": -6, "cdt": -5}, {"gmt": 0, "bst": 1}, {"ast": -4, "adt": -3}, {"ist": 2, "idt": 3})


def offsets_at(stamps: Integers, zone: str) -> Integers:
    """The offsets of a zone at these instants since 1970."""
    quarters, codes = np.unique(stamps // _QUARTER, return_inverse=True)
    rules = _rules(zone)
    start = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    moments = ((start + datetime.timedelta(minutes=15 * quarter)).astimezone(rules) for quarter in quarters.tolist())
    return np.array([_nanoseconds(moment) for moment in moments], dtype=np.int64)[codes]


def given_offsets(table: Table, index: int, local: Integers, track: Integers, options: Options) -> Integers | None:
    """The offsets of dates that state no zone: those of ``data.time_zone``, or None without it."""
    table.keys["time_zone"] = options.time_zone
    if options.time_zone is None:
        table.notes.append(NO_ZONE)
        return None
    return _local_offsets(table, index, local, track, options.time_zone)


def named_offsets(
    table: Table, index: int, names: Column, local: Integers, track: Integers, options: Options
) -> Integers | None:
    """The offsets of dates that name their zones in lower case, or None if all name one zone that is not known."""
    found, codes = encode(names)
    hours = _HOURS | next((pair for pair in _PAIRS if pair.keys() <= set(found)), {})
    if options.time_zone is not None:
        table.keys["time_zone"] = options.time_zone
        hours = _abbreviations(options.time_zone, local)
    places = {name.lower(): name for name in zoneinfo.available_timezones()} if "/" in "".join(found) else {}
    offsets = np.zeros(len(local), dtype=np.int64)
    for code, name in enumerate(found):
        rows = codes == code
        if name in hours:
            offsets[rows] = round(hours[name] * HOUR)
        elif name in places and options.time_zone is None:
            # The other rows are set to one of this zone's, as they may name an hour that it skips.
            own_times = np.where(rows, local, local[rows][0])
            offsets[rows] = _local_offsets(table, index, own_times, track, places[name])[rows]
        elif len(found) == 1 and options.time_zone is None:
            table.keys["time_zone"] = None
            table.notes.append(
                f"The zone {name.upper()} has no one meaning, so dates are taken as written (data.time_zone)."
            )
            return None
        else:
            cause = f"whose zone {options.time_zone} does not use" if options.time_zone else "whose zone is not clear"
            raise table.fault(index, rows, f"{cause}; give the place with data.time_zone, as in America/Chicago")
    return offsets


def as_text(offsets: Integers) -> Column:
    """``Z`` or ``+01:00``."""
    minutes, codes = np.unique(offsets // (60 * 10**9), return_inverse=True)
    texts = [f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" if each else "Z" for each in minutes]
    return pa.array(texts).take(codes)


def _rules(zone: str) -> datetime.tzinfo:
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?", str(zone)):
        ahead = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        if ahead < datetime.timedelta(hours=24):
            return datetime.timezone(-ahead if fixed[1] == "-" else ahead)
    try:
        return zoneinfo.ZoneInfo(str(zone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"data.time_zone={zone} is unknown; give one such as Europe/Berlin, UTC or +01:00.") from None


def _nanoseconds(moment: datetime.datetime) -> int:
    return round((moment.utcoffset() or datetime.timedelta()).total_seconds()) * 10**9


def _abbreviations(zone: str, local: Integers) -> dict[str, float]:
    """What a zone calls its winter and summer time in the years of these dates, and their hours ahead of UTC."""
    years = np.unique(local.astype("datetime64[ns]").astype("datetime64[Y]").astype(np.int64)) + 1970
    moments = [datetime.datetime(year, month, 1, tzinfo=_rules(zone)) for year in years.tolist() for month in (1, 7)]
    return {str(moment.tzname()).lower(): _nanoseconds(moment) / HOUR for moment in moments}


def _local_offsets(table: Table, index: int, local: Integers, track: Integers, zone: str) -> Integers:
    """The offsets of local times. In the hour that repeats in autumn, file order shows when the clock went back."""
    before, after = offsets_at(local - 24 * HOUR, zone), offsets_at(local + 24 * HOUR, zone)
    fits_before, fits_after = (offsets_at(local - offsets, zone) == offsets for offsets in (before, after))
    if (skipped := ~fits_before & ~fits_after).any():
        raise table.fault(index, skipped, f"a time that {zone} skips; check data.time_zone")
    offsets = np.where(fits_before, before, after)
    repeated = np.flatnonzero(fits_before & fits_after & (before != after))
    latest: dict[tuple[int, int], float] = {}  # for each track and day; infinite once the clock has gone back
    for row in repeated.tolist():
        night = int(track[row]), int(local[row] // (24 * HOUR))
        if local[row] < latest.get(night, -np.inf):
            offsets[row], latest[night] = after[row], np.inf
        else:
            latest[night] = local[row]
    return offsets
