"""Latitude and longitude, in the many ways that they are written, to signed degrees."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers, casts
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Mask, Table
from hybridfilt.data.readers.common.units import DEGREES, DEGREES_AND_MINUTES
from hybridfilt.data.readers.common.vocabulary import HEMISPHERES
from hybridfilt.data.readers.values.utm import is_utm

_AXES = ("latitude", "longitude")
_LETTERS = (("n", "s"), ("e", "w"))
_WORDS = {"n": ("n", "north"), "s": ("s", "south"), "e": ("e", "east"), "w": ("w", "west")}
_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"^(?P<before>[NSEWnsew])? ?(?P<sign>[-+−])?(?P<degrees>{_NUMBER})(?:(?: ?(?:Â?[°º]|deg|:) ?| )"
    rf"(?:(?P<minutes>{_NUMBER})(?:(?: ?['′’:] ?| )(?:(?P<seconds>{_NUMBER}) ?(?:\"|″|”|'')?)?)?)?)?"
    r" ?(?P<after>[NSEWnsew])?$"
)
_NOT_AVAILABLE = (91, 99, 181, 200, 255, 999, 9999, 99999, 999999)  # 91 and 181 are AIS's
_LARGEST_INTEGER = 2**31 - 1


def read_degrees(table: Table, roles: Roles, numbers: Numbers, options: Options) -> tuple[Floats, str]:
    """Latitude and longitude ``(rows, 2)``, NaN where there is no fix; and the unit in which the file has them."""
    columns = [_read_angle(table, roles.position[axis], axis, numbers) for axis in range(2)]
    values = np.column_stack([values for values, _ in columns])
    sides = _hemisphere_columns(table, roles)
    lettered = bool(sides) or any(has_letters for _, has_letters in columns)
    for axis, index in sides.items():
        negative = cells.among(table.columns[index], _WORDS[_LETTERS[axis][1]])
        values[negative, axis] = -np.abs(values[negative, axis])
    if sides:
        table.notes.append(f"The hemispheres are from {table.header.listing(list(sides.values()))}.")
    for axis, index in enumerate(roles.position[:2]):
        if not lettered and table.header.parsed[index].hemisphere == _LETTERS[axis][1]:
            values[:, axis] = _towards_south_or_west(table, index, values[:, axis])

    _blank(table, values, (np.abs(values) == _LARGEST_INTEGER).any(axis=1), "the largest integer")
    stated = table.header.parsed[roles.position[0]].unit or roles.position_units[0]
    unit = options.angle_unit
    if not unit:
        unit = stated if stated in DEGREES and stated != "deg" else _find_unit(table, roles, values, lettered)
    table.keys["angle_unit"] = unit
    if unit == DEGREES_AND_MINUTES:
        degrees, minutes = np.divmod(np.abs(values), 100)
        if (wrong := minutes >= 60).any():
            axis = int(wrong.any(axis=0).argmax())
            raise table.fault(
                roles.position[axis], wrong[:, axis], "which has 60 minutes or more; check data.angle_unit"
            )
        values = np.sign(values) * (degrees + minutes / 60)
    else:
        values *= DEGREES[unit]
    if unit != "deg":
        table.notes.append(f"Latitude and longitude are converted from {unit} (data.angle_unit gives another unit).")
    _blank_without_fix(table, roles, values)
    if unit == "deg" and not (options.angle_unit or stated or lettered):
        _hint_at_radians(table, values)
    return values, unit


def _towards_south_or_west(table: Table, index: int, values: Floats) -> Floats:
    """The signed angles of a column whose name says south or west. Negative ones are signed already."""
    if not (values > 0).any():
        return values
    table.notes.append(f"{table.header.names[index]} counts towards the south or the west, so its sign is turned.")
    return -values


def _hint_at_radians(table: Table, degrees: Floats) -> None:
    """As degrees, every pair of angles in radians lies in the sea off West Africa."""
    if table.editable and (np.nanmax(np.abs(degrees), axis=0) <= (np.pi / 2, np.pi)).all():
        table.notes.append("The fixes lie in the Gulf of Guinea; if they are radians, give data.angle_unit=rad.")


def _read_angle(table: Table, index: int, axis: int, numbers: Numbers) -> tuple[Floats, bool]:
    """A column of numbers, or of angles such as ``33.5S`` and ``N 48° 07' 02"``; and whether it has letters."""
    column = table.columns[index]
    if not cells.is_text(column) or casts(column, pa.float64()):
        return numbers.floats(index), False
    if not cells.matching(column, r"^[NSEWnsew] ?\d|\d ?[NSEWnsew]$|[°º:]|\d \d\d?(\D|$)").any():
        return numbers.floats(index), False
    parts = pc.extract_regex(column, _ANGLE)
    letters = pc.ascii_lower(pc.binary_join_element_wise(parts.field("before"), parts.field("after"), ""))
    degrees, minutes, seconds = (cells.rough_numbers(parts.field(name)) for name in ("degrees", "minutes", "seconds"))
    wrong = cells.absent(parts) | ~cells.among(letters, ("", *_LETTERS[axis])) | (minutes >= 60) | (seconds > 60)
    if (wrong := wrong & ~cells.absent(column)).any():
        raise table.fault(
            index, wrong, f"which is not a {_AXES[axis]}; correct the cell, or check data.columns.position"
        )
    negative = cells.among(letters, _LETTERS[axis][1:]) | cells.among(parts.field("sign"), ("-", "−"))
    values = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    return np.where(negative, -values, values), bool(cells.among(letters, _LETTERS[axis]).any())


def _hemisphere_columns(table: Table, roles: Roles) -> dict[int, int]:
    """For each axis that has one, the column that holds only N and S, or only E and W."""
    found = {}
    for axis, own in enumerate(roles.position[:2]):
        words = tuple(word for letter in _LETTERS[axis] for word in _WORDS[letter])
        for index in sorted(table.columns, key=lambda other: (abs(other - own - 0.5), other < own)):  # nearest first
            column, name = table.columns[index], table.header.parsed[index]
            named = name.key in HEMISPHERES or name.key.startswith(("hemi", _AXES[axis][:3], "gps" + _AXES[axis][:3]))
            follows = index == own + 1 and {"heading", "course", "wind", "bearing"}.isdisjoint(name.words)
            if (named or follows) and index not in roles.used and cells.is_text(column):
                present = column.drop_null()
                if len(present) and cells.among(present[:20], words).all() and cells.among(present, words).all():
                    found[axis] = index
                    break
    return found


def _find_unit(table: Table, roles: Roles, values: Floats, lettered: bool) -> str:
    """Degrees, unless most values are too large for that."""
    fixes = np.abs(values[~np.isnan(values).any(axis=1) & values.any(axis=1)])
    fixes = fixes[~np.isin(fixes[:, 0], _NOT_AVAILABLE)]
    if not len(fixes) or ((fixes[:, 0] <= 90) & (fixes[:, 1] <= 360)).mean() >= 0.5:
        return "deg"
    latitude, longitude = fixes.max(axis=0)
    if lettered and latitude <= 9000 and longitude <= 18_000 and (fixes % 100 < 60).all():  # 90° and 180° as ddmm
        return DEGREES_AND_MINUTES
    # Too large for millionths of a degree, and not too large for ten-millionths.
    if not (fixes % 1).any() and (latitude > 9e7 or longitude > 1.8e8) and latitude <= 9e8 and longitude <= 1.8e9:
        return "degE7"
    swapped = table.header.as_value(roles.swapped_position)
    if latitude <= 180 and longitude <= 90:
        named = table.header.parsed[roles.position[0]].axis == "latitude"
        cure = "exchange the two columns' names" if named else f"give data.columns.position={swapped}"
        cure = f"if latitude and longitude are swapped, {cure}"
    else:
        cure = f"give its unit with data.angle_unit ({', '.join(list(DEGREES)[1:])} or {DEGREES_AND_MINUTES})"
        if is_utm(fixes[:, ::-1]) or (latitude > 18_000 and (fixes % 1).any()):
            cure += f", or for metres on a map give data.geographic=false data.columns.position={swapped}"
    axis = 0 if latitude > 90 else 1
    out_of_range = np.abs(values[:, axis]) > (90, 360)[axis]
    raise table.fault(roles.position[axis], out_of_range, f"which is not a {_AXES[axis]} in degrees; {cure}")


def _blank_without_fix(table: Table, roles: Roles, values: Floats) -> None:
    """Blank the rows that stand for "no fix", and refuse any other that is out of range."""
    out_of_range = np.abs(values) > (90, 360)
    # 181 is a longitude only in a file that counts them up to 360.
    counts_to_360 = ((values[:, 1] > 180) & (values[:, 1] != 181) & ~out_of_range[:, 1]).any()
    if not counts_to_360:
        out_of_range[:, 1] |= values[:, 1] == 181
    whole, hundredths = np.floor(np.abs(values)), np.floor(np.abs(values) % 1 * 100)
    is_code = np.isin(whole, _NOT_AVAILABLE) & np.isin(hundredths, (0, 99))  # as 999 or 999.99
    coded = (out_of_range & is_code).any(axis=1)
    coded |= (np.abs(values) == (90, 180)).all(axis=1)
    _blank(table, values, coded, 'a code for "not available"')
    for axis in range(2):
        if (wrong := out_of_range[:, axis] & ~coded).any():
            complaint = f"which is not a {_AXES[axis]} in degrees; correct the cell or leave it blank"
            raise table.fault(roles.position[axis], wrong, complaint)
    zero = (values == 0).all(axis=1)
    if zero.any() and not (np.abs(values[~zero]) < 0.1).all(axis=1).any():  # unless the track passes nearby
        _blank(table, values, zero, "exactly 0")
    values[np.isnan(values).any(axis=1)] = np.nan
    if np.isnan(values).all():
        raise InputError("no row has a GPS fix; choose other columns with data.columns.position.")


def _blank(table: Table, values: Floats, rows: Mask, what: str) -> None:
    if rows.any():
        values[rows] = np.nan
        table.notes.append(
            f"Rows whose latitude or longitude is {what} have no fix, and count as blank: {table.count(rows)}."
        )
