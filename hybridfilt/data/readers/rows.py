"""A table's cells to numbers: each row's track, time, position and input."""

from dataclasses import dataclass

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.checks.crowding import check_one_track
from hybridfilt.data.readers.columns.choice import TRACKMATE_SPOTS, choose_columns
from hybridfilt.data.readers.common import cells, labels, lineage
from hybridfilt.data.readers.common.cleaning import BLANK, clean
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Integers, Table
from hybridfilt.data.readers.common.units import METRES
from hybridfilt.data.readers.values.times import Times, count_rows, read_times
from hybridfilt.data.reading import counted

_TO_DEGREES = {"rad": 180 / np.pi, "degE7": 1e-7, "semicircles": 180 / 2**31}


@dataclass(frozen=True)
class Rows:
    """One source's rows in file order. ``position`` starts with latitude and longitude if ``geographic``.

    ``control`` holds the inputs, then the station and then the accuracy.
    """

    names: list[str]
    track: Integers
    times: Times
    position: Floats
    control: Floats | None
    position_unit: str
    geographic: bool
    format: str
    columns: dict[str, tuple[str, ...]]
    notes: list[str]
    dropped: dict[str, list[int]]
    place: str


def read_rows(table: Table, options: Options) -> Rows:
    """Clean a table, find its columns and convert them."""
    clean(table)
    _require_rows(table)
    roles = choose_columns(table, options)
    _drop_unplaced(table, roles)
    _require_rows(table)
    numbers = Numbers(table, roles.time + roles.position + roles.size + roles.given, options.decimal)
    names, track = labels.read_labels(table, roles.track)
    if roles.time:
        times = read_times(table, roles, numbers, options)
    else:
        times = count_rows(track, options)
        table.notes.append("There is no time column, so the rows are equal steps in file order.")
        if BLANK in table.dropped:
            table.notes.append("Blank rows do not count as steps; write NaN where a measurement is missing.")
    position, unit = (_read_position if roles.is_position else _read_measurement)(table, roles, numbers)
    if table.format == TRACKMATE_SPOTS and roles.track:
        names, track = _split_divisions(table, names, track, times.elapsed(), position)
    elif options.track is None and roles.time and not roles.track and roles.is_position:
        check_one_track(table, roles, times.elapsed(), position)
    control = _read_control(table, roles, numbers, track, times)
    measured = {"position" if roles.is_position else "measurement": roles.position + roles.size}
    by_role = {"track": roles.track, "time": roles.time, **measured, "input": roles.input}
    by_role |= {role: found for role, found in (("station", roles.station), ("accuracy", roles.accuracy)) if found}
    columns = {role: tuple(table.header.names[index] for index in found) for role, found in by_role.items()}
    format = f"{table.format} ({table.form})" if table.form else table.format
    account = format, columns, table.notes, table.dropped, table.place
    return Rows(names, track, times, position, control, unit, roles.geographic, *account)


def _require_rows(table: Table) -> None:
    if not len(table):
        reasons = "; ".join(reason for reason in table.dropped if reason != BLANK)
        if reasons:
            raise InputError(f"every row was dropped ({reasons}); export tracked data, or check data.columns.")
        raise InputError("it has no rows of data; export it again, or check data.path.")


def _drop_unplaced(table: Table, roles: Roles) -> None:
    """Rows that belong to no track or no time, and tracks that were never seen."""
    for index in roles.time:
        table.drop(cells.absent(table.columns[index]), "no time")
    if roles.track and len(table):
        labels.fill_down(table, roles.track[-1])
        table.drop(cells.absent(table.columns[roles.track[-1]]), "in no track")
        if roles.size:
            names, track = labels.read_labels(table, roles.track)
            table.drop(np.array([name == "-1" for name in names], dtype=bool)[track], "in no track (id -1)")
        seen = ~np.all([cells.absent(table.columns[index]) for index in roles.position], axis=0)
        if seen.any() and not seen.all():
            _, track = labels.read_labels(table, roles.track)
            table.drop(np.bincount(track, seen)[track] == 0, "in a track without any position")


def _read_position(table: Table, roles: Roles, numbers: Numbers) -> tuple[Floats, str]:
    header = table.header
    if len(roles.position) == 3 and cells.absent(table.columns[roles.position[2]]).all():
        table.notes.append(f"{header.names[roles.position.pop()]} is blank throughout, so the tracks are flat.")
    position = np.column_stack([numbers.floats(index) for index in roles.position])
    if (empty := np.isnan(position).all(axis=0)).any():
        name = header.names[roles.position[int(empty.argmax())]]
        raise InputError(f"{name} has no numbers; choose other columns with data.columns.position.")
    if roles.size:
        position += np.column_stack([numbers.floats(index) for index in roles.size]) / 2
        table.notes.append("The position is the centre of each box.")
    units = [header.parsed[i].unit or implied for i, implied in zip(roles.position, roles.position_units, strict=False)]
    if roles.geographic:
        _check_degrees(table, roles, position, units)
        if len(units) == 3 and units[2] not in METRES:
            table.notes.append(f"{header.names[roles.position[2]]} is taken to be in metres.")
    unit = "m" if roles.geographic else next(filter(None, units), "")
    for axis in range(2 if roles.geographic else 0, len(units)):
        name = header.names[roles.position[axis]]
        if units[axis] != unit and unit in METRES and units[axis] in METRES:
            position[:, axis] *= METRES[units[axis]] / METRES[unit]
            table.notes.append(f"{name} is converted from {units[axis]} to {unit}.")
        elif units[axis] not in ("", unit) and not roles.geographic:
            table.notes.append(f"{name} is in {units[axis]}, which cannot be converted to {unit}; it is left as it is.")
    return position, unit


def _read_measurement(table: Table, roles: Roles, numbers: Numbers) -> tuple[Floats, str]:
    values, units = np.column_stack([numbers.floats(index) for index in roles.position]), set()
    for column, index in enumerate(roles.position):
        name, unit = table.header.names[index], table.header.parsed[index].unit
        if np.isnan(values[:, column]).all():
            raise InputError(f"{name} has no numbers; choose other columns with data.columns.measurement.")
        if unit == "deg":
            values[:, column] = np.radians(values[:, column])
            table.notes.append(f"{name} is converted from degrees to radians.")
        units.add("" if unit == "deg" else unit)
    return values, units.pop() if len(units) == 1 else ""


def _check_degrees(table: Table, roles: Roles, position: Floats, units: list[str]) -> None:
    for axis, (what, bound) in enumerate((("latitude", 90), ("longitude", 360))):
        position[:, axis] *= _TO_DEGREES.get(units[axis], 1.0)
        if (wild := np.abs(position[:, axis]) > bound).any():
            complaint = f"which is not a {what} in degrees; convert it, or give data.geographic=false"
            raise table.fault(roles.position[axis], wild, complaint)
    zero = (position[:, :2] == 0).all(axis=1)
    if zero.any() and not (np.abs(position[~zero, :2]) < 0.1).all(axis=1).any():
        position[zero] = np.nan
        table.notes.append(f"Latitude and longitude of exactly 0 mean no fix, and count as blank: {zero.sum():,} rows.")
    position[np.isnan(position[:, :2]).any(axis=1), :2] = np.nan
    if np.isnan(position[:, 0]).all():
        raise InputError("no row has a GPS fix; choose other columns with data.columns.position.")


def _read_control(table: Table, roles: Roles, numbers: Numbers, track: Integers, times: Times) -> Floats | None:
    """Inputs; a blank one holds the value before it, as loggers that write only changes mean it to."""
    if not roles.given:
        return None
    control = np.column_stack([numbers.floats(index) for index in roles.given])
    for column in np.flatnonzero(np.isnan(control).any(axis=0)).tolist():
        order, index = times.order(track), roles.given[column]
        role = "input" if index in roles.input else "station" if index in roles.station else "accuracy"
        blank = np.isnan(control[order, column])
        first = np.diff(track[order], prepend=-1) != 0
        if (blank & first).any():
            raise InputError(
                f"{table.place} {table.rows[order[(blank & first).argmax()]]} starts a track without a value in "
                f"{table.header.names[index]}; fill it in, or change data.columns.{role}."
            )
        control[order, column] = control[
            order[np.maximum.accumulate(np.where(blank, 0, np.arange(len(order))))], column
        ]
        name = table.header.names[index]
        table.notes.append(f"Blank cells in {name} hold the value before them: {blank.sum():,}.")
    return control


def _split_divisions(
    table: Table, names: list[str], track: Integers, time: Floats, position: Floats
) -> tuple[list[str], Integers]:
    links = lineage.infer_links(track, time, position)
    if not len(links):
        return names, track
    parts, codes = lineage.split(names, track, time, links)
    table.notes.append(
        f"Dividing cells are split: {counted(len(names), 'lineage')} cut into {len(parts):,} tracks. A spots table "
        "has no links, so spots are joined to their nearest neighbours within each lineage; "
        "TrackMate's XML file has the true links."
    )
    return parts, codes
