"""Give the columns their roles: as the caller says, else by their names, else by their values."""

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.columns import boxes, pairs, wide
from hybridfilt.data.readers.columns.axes import find_position, note_heights
from hybridfilt.data.readers.columns.headerless import guess_roles
from hybridfilt.data.readers.columns.time import complete_time, find_time
from hybridfilt.data.readers.columns.track import find_track
from hybridfilt.data.readers.columns.validity import find_flags
from hybridfilt.data.readers.common.options import Key, Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Header, Marker, Table
from hybridfilt.data.readers.tools.entry import Tool

_MOST_TIME_COLUMNS = 8  # year, month, day, hour, minute, second, fraction and zone
_MOST_KEYS, _MOST_MEASURED = 8, 1024  # the columns that name a track or mark rows as valid; and the measured ones


def choose_columns(table: Table, tool: Tool, options: Options) -> Roles:
    """The roles of a cleaned table. A wide table is made long. The notes record what was preferred."""
    markers = wide.find_markers(table, options)
    pair = None if markers else pairs.split_pair(table, options)
    if not markers:
        boxes.add_sizes(table, options)
    roles = _named_roles(table.header, options)
    if pair is not None and (pair.is_named or not roles.position):
        roles.position = pair.position
    wide.blank_unlikely(table, markers, roles, tool, options)
    if table.header.present:
        _by_name(table, roles, {} if roles.position else markers, tool, options)
    else:
        roles = guess_roles(table, roles, options)
    _settle_geographic(table.header, roles, options)
    if roles.is_position and table.header.present and options.valid is None:
        roles.valid = find_flags(table, roles)
    if roles.is_position and len(roles.position) == 2 and options.position is None and not roles.size:
        note_heights(table, roles)
    _implied_units(table, roles, tool)
    return roles


def _named_roles(header: Header, options: Options) -> Roles:
    measured = ("measurement", _MOST_MEASURED) if options.measurement else ("position", 3)
    roles = Roles(
        track=_resolve(header, options.track, "track", _MOST_KEYS),
        time=_resolve(header, options.time, "time", _MOST_TIME_COLUMNS),
        position=_resolve(header, options.position, *measured),
        station=_resolve(header, options.station, "station", 3),
        accuracy=_resolve(header, options.accuracy, "accuracy", len(header.names)),
        is_position=not options.measurement,
        input=_resolve(header, options.input, "input", len(header.names)),
        valid=_resolve(header, options.valid, "valid", _MOST_KEYS),
    )
    if options.box is not None:
        if len(box := _resolve(header, options.box, "box", 4)) < 4:
            raise InputError("data.columns.box takes four columns: left, top, width and height.")
        roles.position, roles.size = box[:2], box[2:]
    if len(set(roles.track + roles.time + roles.position)) < len(roles.track + roles.time + roles.position):
        raise InputError("one column is named twice in data.columns.track, time and position; give each its own.")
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


def _by_name(table: Table, roles: Roles, markers: dict[str, Marker], tool: Tool, options: Options) -> None:
    header = table.header
    if options.time is None:
        roles.time = find_time(table, roles, tool, options)
    elif len(roles.time) == 1 and len(fuller := complete_time(table, roles, roles.time[0], options)) > 1:
        roles.fuller_time = fuller
    if not roles.position and not markers:
        find_position(table, roles, tool, options)
    if options.track is None:
        find_track(table, roles, tool)
    if markers:
        wide.stack(table, markers, roles)
        return
    spare = [index for index, name in enumerate(header.names) if name and index not in roles.used]
    if not roles.position and len(spare) == 1 and roles.time and spare[0] in table.columns:
        roles.position = [spare.pop()]
        table.notes.append(f"The only other column, {header.listing(roles.position)}, is taken as the position.")
    if not roles.position:
        time = "" if roles.time else ", the time with data.columns.time or the time between rows with data.dt"
        raise InputError(
            f"no position was recognised among the columns {header.listing()}; name it with data.columns.position "
            f"(or what else was measured with data.columns.measurement){time}, and any control input with "
            "data.columns.input."
        )
    if not roles.time and spare and options.time is None and options.dt is None and options.position is None:
        raise InputError(
            f"no time was recognised among the columns {header.listing(spare)}; "
            "name it with data.columns.time, or give the time between rows with data.dt."
        )


def _settle_geographic(header: Header, roles: Roles, options: Options) -> None:
    """Decide whether the position is in degrees, and put the latitude first."""
    axes = [header.parsed[index].axis for index in roles.position[:2]]
    east_first = axes == ["longitude", "latitude"] and options.geographic is not False
    if east_first or (axes == ["x", "y"] and options.geographic and options.position is None):
        roles.position = roles.swapped_position
    roles.geographic = sorted(axes) == ["latitude", "longitude"] if options.geographic is None else options.geographic
    if roles.geographic and len(roles.position) < 2:
        raise InputError("data.geographic needs two columns; give data.columns.position=[latitude,longitude].")
    if roles.station and (roles.geographic or any(header.parsed[index].axis == "latitude" for index in roles.station)):
        raise InputError("data.columns.station takes coordinates in a plane; convert latitude and longitude first.")


def _implied_units(table: Table, roles: Roles, tool: Tool) -> None:
    """Units that the tool implies, or that a column of units states."""
    if len(units := table.stated_units()) == 1:
        roles.position_units = (units.pop(),) * 3
    if tool.position_unit:
        roles.position_units = (tool.position_unit,) * 3
    roles.time_unit, roles.date_order = roles.time_unit or tool.time_unit, tool.date_order
    if tool.adjust is not None:
        tool.adjust(table, roles)
