"""Give the columns their roles: as the caller says, else by their names, else by their values."""

import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.columns.axes import find_position
from hybridfilt.data.readers.columns.headerless import guess_roles
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Key, Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Header, Table
from hybridfilt.data.readers.common.units import FRAME, PIXEL, SECONDS, canonical
from hybridfilt.data.readers.common.vocabulary import DATES, FRAMES, LABELS, TIMES, TRACKS, parse
from hybridfilt.data.readers.values import dates

TRACKMATE_SPOTS = "TrackMate spots"
_SIGNATURES = {
    TRACKMATE_SPOTS: {"trackid", "positionx", "frame"},
    "Imaris positions": {"category", "collection"},
    "MetaMorph tracking": {"object", "x", "imageplane"},
    "MetaMorph track points": {"object", "x", "frame", "distancetoorigin"},
    "ImageJ Manual Tracking": {"x", "y", "distance", "velocity", "pixelvalue"},
    "trackpy tracks": {"particle", "frame", "x"},
    "EuRoC poses": {"timestamp", "prsrx"},
    "TUM poses": {"timestamp", "tx", "qw"},
    "MOTChallenge boxes": {"bbleft", "bbtop"},
    "a PX4 log": {"timestamp", "eph"},
}


def choose_columns(table: Table, options: Options) -> Roles:
    """The roles of a cleaned table. The table's format and notes record what was recognised and preferred."""
    header = table.header
    roles = Roles(
        track=_resolve(header, options.track, "track", 8),
        time=_resolve(header, options.time, "time", 2),
        position=_resolve(
            header, options.position, *(("measurement", 1024) if options.measurement else ("position", 3))
        ),
        station=_resolve(header, options.station, "station", 3),
        accuracy=_resolve(header, options.accuracy, "accuracy", len(header.names)),
        is_position=not options.measurement,
        input=_resolve(header, options.input, "input", len(header.names)),
    )
    if len(set(roles.track + roles.time + roles.position)) < len(roles.track + roles.time + roles.position):
        raise InputError("one column is named twice in data.columns.track, time and position; give each its own.")
    if header.present:
        _by_name(table, roles, options)
    else:
        guess_roles(table, roles, options)

    axes = [header.parsed[index].axis for index in roles.position[:2]]
    east_first = axes == ["longitude", "latitude"] and options.geographic is not False
    if east_first or (axes == ["x", "y"] and options.geographic and options.position is None):
        roles.position[:2] = roles.position[1::-1]
    roles.geographic = sorted(axes) == ["latitude", "longitude"] if options.geographic is None else options.geographic
    if roles.geographic and len(roles.position) < 2:
        raise InputError("data.geographic needs two columns; give data.columns.position=[latitude,longitude].")
    if roles.station and (roles.geographic or any(header.parsed[index].axis == "latitude" for index in roles.station)):
        raise InputError("data.columns.station takes coordinates in a plane; convert latitude and longitude first.")
    return roles


def _resolve(header: Header, keys: tuple[Key, ...] | None, role: str, most: int) -> list[int]:
    indices = []
    for key in header.expand(keys or ()):
        found = header.matches(key)
        if not found:
            known = f"one of {header.listing()}" if header.present else f"an index from 0 to {len(header.names) - 1}"
            raise InputError(f"there is no column {key!r}; set data.columns.{role} to {known}.")
        if len(found) > 1:
            raise InputError(f"columns {found} all answer to {key!r}; give data.columns.{role} as an index.")
        indices += found
    if len(indices) > most:
        raise InputError(f"data.columns.{role} names {len(indices)} columns; give at most {most}.")
    return indices


def _by_name(table: Table, roles: Roles, options: Options) -> None:
    header = table.header
    keys = {name.key for name in header.parsed}
    table.format = next((name for name, signature in _SIGNATURES.items() if signature <= keys), table.format)
    if options.time is None:
        roles.time = _find_time(table, roles, options)
    if not roles.position:
        find_position(table, roles, options)
    if options.track is None:
        roles.track = _find_track(table, roles)
    spare = [index for index, name in enumerate(header.names) if name and index not in roles.used]
    if not roles.position and len(spare) == 1 and roles.time and spare[0] in table.columns:
        roles.position = [spare.pop()]
        table.notes.append(f"The only other column, {header.listing(roles.position)}, is taken as the position.")
    if not roles.position:
        raise InputError(
            f"no position was recognised among the columns {header.listing()}; name it with data.columns.position"
            + ("" if roles.time else ", the time with data.columns.time or the time between rows with data.dt")
            + ", and any control input with data.columns.input."
        )
    if not roles.time and spare and options.time is None and options.dt is None and options.position is None:
        raise InputError(
            f"no time was recognised among the columns {header.listing(spare)}; "
            "name it with data.columns.time, or give the time between rows with data.dt."
        )
    _format_units(table, roles)


def _format_units(table: Table, roles: Roles) -> None:
    """Units that a format implies, or states outside the column names."""
    for index in table.header.having(("unit",))[:1]:
        units = {canonical(str(unit)) for unit in table.columns[index].drop_null().unique().to_pylist()}
        if len(units) == 1:
            roles.position_units = (units.pop(),) * 3
        elif units and table.format.startswith("Imaris"):
            raise InputError(f"its rows have different units ({', '.join(sorted(units)[:4])}); export them in one.")
    if table.format.startswith("Imaris") and roles.time and table.header.parsed[roles.time[0]].key == "time":
        whole = all(value.removesuffix(".0").isdecimal() for value in cells.sample(table.columns[roles.time[0]]))
        roles.time_unit = FRAME if whole else ""
    elif table.format.startswith("ImageJ"):
        roles.position_units = (PIXEL,) * 3
    elif table.format.startswith(("TUM", "EuRoC")):
        roles.position_units = ("m",) * 3
        roles.time_unit = "s" if table.format.startswith("TUM") and _is_small(table, roles.time) else ""
    elif "PX4" in table.format:
        roles.time_unit = "µs"
        if table.header.parsed[roles.position[0]].key == "lat" and not _is_small(table, roles.position, 1e3):
            roles.position_units = ("degE7", "degE7", "mm")


def _is_small(table: Table, indices: list[int], bound: float = 1e10) -> bool:
    """Whether the numbers in the first two of the columns have no more whole digits than ``bound``."""
    values = [value for index in indices[:2] for value in cells.sample(table.columns[index])]
    return not any(value.lstrip("-").removesuffix(".0").isdecimal() and abs(float(value)) > bound for value in values)


def _available(table: Table, roles: Roles, keys: tuple[str, ...]) -> list[int]:
    found = (index for index in table.header.having(keys) if index not in roles.used)
    return [index for index in found if not cells.absent(table.columns[index]).all()]


def _find_time(table: Table, roles: Roles, options: Options) -> list[int]:
    header = table.header
    times, frames = _available(table, roles, TIMES), _available(table, roles, FRAMES)
    # "Ts" is as often the sampling period.
    times = [index for index in times if header.parsed[index].key != "ts" or cells.distinct(table.columns[index]) > 1]
    frames += [index for index in times if header.parsed[index].unit == FRAME]
    times = sorted(set(times) - set(frames), key=lambda i: (header.parsed[i].unit not in SECONDS, times.index(i)))
    if table.format.startswith("Imaris") and len(times) > 1 and header.parsed[times[-1]] == parse("time"):
        frames.append(times.pop())
    if len(times) > 1:  # a clock may be coarse, or never set
        counts = {index: cells.distinct(table.columns[index][:20_000]) for index in times}
        times.sort(key=lambda index: counts[index] < 0.9 * max(counts.values()))
    if not times or not frames:
        chosen, reason = (times or frames)[:1], ""
    elif table.format.startswith("MetaMorph"):
        chosen, reason = frames[:1], "MetaMorph's clock columns need not be the times of acquisition"
    elif options.dt is not None:
        chosen, reason = frames[:1], "data.dt is given"
    elif cells.distinct(table.columns[times[0]]) < cells.distinct(table.columns[frames[0]]):
        chosen, reason = frames[:1], "it tells more rows apart"
    else:
        chosen, reason = times[:1], "calibrated time is preferred to frames"
    if chosen and (blank := cells.absent(table.columns[chosen[0]])).mean() > 0.5:
        raise InputError(
            f"{header.names[chosen[0]]} is blank on {blank.sum():,} of {len(table):,} rows; name it in "
            "data.columns.time to drop those, or give data.columns.time=none with data.dt to number the rows."
        )
    if chosen and _is_clock(table, chosen[0]):
        chosen = [index for index in _available(table, roles, DATES) if index != chosen[0]][:1] + chosen
    if unused := [index for index in times + frames if index not in chosen]:
        why = f": {reason}" if reason else ""
        table.notes.append(
            f"Time is from {header.listing(chosen)}, not {header.listing(unused)}{why} (data.columns.time chooses)."
        )
    return chosen


def _is_clock(table: Table, index: int) -> bool:
    column = table.columns[index].drop_null()[:1]
    return bool(pa.types.is_time(column.type) or (cells.is_text(column) and cells.matching(column, dates.CLOCK)[0]))


def _find_track(table: Table, roles: Roles) -> list[int]:
    header = table.header
    geographic = any(header.parsed[index].axis == "latitude" for index in roles.position)
    candidates: list[int] = []
    for index in [i for i in header.having((*TRACKS, *LABELS)) if i not in roles.used]:
        name, column = header.parsed[index], table.columns[index]
        if name.key in ("id", *LABELS) and candidates:
            continue
        if name.key in ("id", *LABELS) and cells.distinct(column) == len(column) - column.null_count:
            continue  # it numbers the rows
        if name.key in LABELS and roles.time and cells.distinct(table.columns[roles.time[-1]]) >= 0.9 * len(table):
            continue  # the rows do not share times, so it may only remark on them
        if name.key == "track" and geographic and _is_course(table, index):
            continue
        if name.key == "trackid" or not cells.absent(column).all():
            candidates.append(index)
    if len(candidates) > 1:
        table.notes.append(
            f"Tracks are from {header.names[candidates[0]]}, not {header.listing(candidates[1:])} "
            "(data.columns.track chooses)."
        )
    if candidates and table.format.startswith("MetaMorph") and roles.time:
        # Objects are numbered afresh in each movie of a log.
        rows = pa.table({"track": table.columns[candidates[0]], "time": table.columns[roles.time[-1]]})
        if len(rows.group_by(["track", "time"], use_threads=False).aggregate([])) < len(table):
            movies = [i for i in header.having(("imagename", "stagelabel")) if cells.distinct(table.columns[i]) > 1]
            return movies + candidates[:1]
    return candidates[:1]


def _is_course(table: Table, index: int) -> bool:
    """GPS loggers call the direction of travel "track"."""
    values = cells.sample(table.columns[index])
    fractional = any(cells.is_value(value) and "." in value.rstrip("0").rstrip(".") for value in values)
    return fractional or table.header.parsed[index].unit == "deg"
