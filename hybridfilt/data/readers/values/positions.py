"""The columns of positions, or of other measurements, to numbers in one unit."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.common.units import METRES
from hybridfilt.data.readers.values.degrees import read_degrees
from hybridfilt.data.readers.values.utm import degrees_from_zones


def read_position(table: Table, roles: Roles, numbers: Numbers, options: Options) -> tuple[Floats, str]:
    """The positions ``(rows, dims)`` and their unit. They start with latitude and longitude if ``roles.geographic``."""
    header = table.header
    if len(roles.position) == 3 and cells.absent(table.columns[roles.position[2]]).all():
        table.notes.append(f"{header.names[roles.position.pop()]} is blank throughout, so the tracks are flat.")
    units = [header.parsed[i].unit or implied for i, implied in zip(roles.position, roles.position_units, strict=False)]
    if roles.geographic:
        _require_numbers(table, roles.position, "position")
        degrees, angle_unit = read_degrees(table, roles, numbers, options)
        position = np.column_stack([degrees, *(numbers.floats(index) for index in roles.position[2:])])
    else:
        position, angle_unit = _floats(table, roles.position, numbers, "position"), "deg"
        if roles.size:
            position += np.column_stack([numbers.floats(index) for index in roles.size]) / 2
            table.notes.append("The position is the centre of each box.")
        may_be_utm = options.geographic is None and not roles.station
        if may_be_utm and (zoned := degrees_from_zones(table, roles, position)) is not None:
            position[:, :2], roles.geographic = zoned, True
    if len(units) == 3 and (roles.geographic or (units[0] or units[1]) in METRES):
        height_unit = options.height_unit or _height_unit(table, roles, position, units, angle_unit)
        units[2] = table.keys["height_unit"] = height_unit

    unit = "m" if roles.geographic else next(filter(None, units), "")
    for axis in range(2 if roles.geographic else 0, len(units)):
        name = header.names[roles.position[axis]]
        if units[axis] != unit and unit in METRES and units[axis] in METRES:
            position[:, axis] *= METRES[units[axis]] / METRES[unit]
            table.notes.append(f"{name} is converted from {units[axis]} to {unit}.")
        elif units[axis] not in ("", unit) and not roles.geographic:
            table.notes.append(f"{name} is in {units[axis]}, which cannot be converted to {unit}; it is left as it is.")
    return position, unit


def read_measurement(table: Table, roles: Roles, numbers: Numbers) -> tuple[Floats, str]:
    """The measurements ``(rows, columns)``, with degrees as radians, and their unit if they share one."""
    values, units = _floats(table, roles.position, numbers, "measurement"), set()
    for column, index in enumerate(roles.position):
        name, unit = table.header.names[index], table.header.parsed[index].unit
        if unit == "deg":
            values[:, column] = np.radians(values[:, column])
            table.notes.append(f"{name} is converted from degrees to radians.")
        units.add("" if unit == "deg" else unit)
    return values, units.pop() if len(units) == 1 else ""


def _floats(table: Table, indices: list[int], numbers: Numbers, role: str) -> Floats:
    values = np.column_stack([numbers.floats(index) for index in indices])
    if (empty := np.isnan(values).all(axis=0)).any():
        raise _no_numbers(table, indices[int(empty.argmax())], role)
    return values


def _require_numbers(table: Table, indices: list[int], role: str) -> None:
    for index in indices:
        if cells.absent(table.columns[index]).all():
            raise _no_numbers(table, index, role)


def _no_numbers(table: Table, index: int, role: str) -> InputError:
    return InputError(f"{table.header.names[index]} has no numbers; choose other columns with data.columns.{role}.")


def _height_unit(table: Table, roles: Roles, position: Floats, units: list[str], angle_unit: str) -> str:
    """The unit of the third column. Beside degrees that are stored as integers, it is seldom metres."""
    name, heights = table.header.names[roles.position[2]], position[~np.isnan(position[:, 2]), 2]
    if units[2] in METRES or not roles.geographic:
        return units[2]
    if angle_unit in ("degE7", "degE6") and not (heights % 1).any() and np.abs(heights).max(initial=0) > 1000:
        raise InputError(
            f"{name} may be in mm or in cm, as the degrees are integers; give its unit with data.height_unit."
        )
    table.notes.append(f"{name} is taken to be in metres (data.height_unit gives another unit).")
    return "m"
