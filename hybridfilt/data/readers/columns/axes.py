"""Find the position columns by their names."""

from typing import NamedTuple

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.columns.boxes import find_box
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import METRES, PIXEL
from hybridfilt.data.readers.common.vocabulary import BOX, CALIBRATED, HEIGHTS, MARKER_COLUMN, STEMS, UTM_ZONES, Name
from hybridfilt.data.readers.tools.entry import Tool, columns_matching

# The ranks of a group of columns, best first: in a unit of length, without a unit, in pixels, with an unknown stem.
_CALIBRATED, _PLAIN, _PIXELS, _UNFAMILIAR = range(4)
_DEGREES = ("latitude", "longitude")
_Group = dict[str, list[int]]  # the columns of each axis


class _Kind(NamedTuple):
    """What the names of a group's columns have in common."""

    rank: int
    stem: str
    unit: str = ""  # only for an unfamiliar stem


def find_position(table: Table, roles: Roles, tool: Tool, options: Options) -> None:
    """Fill ``roles.position``: a box, degrees or coordinates, whichever the names offer. It may stay empty."""
    header = table.header
    if len(preferred := columns_matching(header, tool.position)) >= 2:
        roles.position = preferred
        _note_unused(table, [i for i, name in enumerate(header.parsed) if name.axis and i not in roles.used])
        return
    if tool.no_position:
        raise InputError(f"{tool.no_position}.")
    if box := find_box(header):
        roles.position, roles.size = box[:2], box[2:]
        if header.parsed[box[0]].key in BOX[0]:
            roles.position_units = (PIXEL, PIXEL)
        return
    groups, degrees = _group_columns(table, roles)
    planar = [kind for kind in groups if {"x", "y"} <= groups[kind].keys()]
    planar.sort(key=lambda kind: (kind.rank, STEMS.index(kind.stem) if kind.stem in STEMS else 0))
    stems = sorted(degrees, key=lambda stem: (stem != "", stem != "osd"))  # OSD is the aircraft itself in DJI's logs
    fixes = [degrees[stem] for stem in stems if len(degrees[stem]) == 2]
    if fixes and (options.geographic or not _has_better_than_degrees(table, planar)):
        roles.position = _single(table, fixes[0], _DEGREES) + find_height(table, roles.used, certain=True)
        others = [*fixes[1:], *(groups[kind] for kind in planar)]
    elif planar:
        best = _best_kind(table, groups, planar)
        if fixes:
            roles.degrees = [fixes[0][axis][0] for axis in _DEGREES] + find_height(table, roles.used, certain=True)
        roles.position = _single(table, groups[best], ("x", "y", "z"))
        if "z" not in groups[best]:
            roles.position += find_height(table, roles.used, certain=best.stem == "utm")
        rivals = [kind for kind in groups if kind != best and (kind.rank != _UNFAMILIAR or best.rank == _UNFAMILIAR)]
        others = [*fixes, *(groups[kind] for kind in rivals)]
        if best.rank == _CALIBRATED and any(kind.rank in (_PLAIN, _PIXELS) for kind in planar):
            table.notes.append("The calibrated position columns are preferred to those in pixels or without a unit.")
    else:
        lone = [index for kind, group in groups.items() if kind.rank != _UNFAMILIAR for index in _columns(group)]
        roles.position = lone if len(lone) == 1 else []
        if roles.position:
            table.notes.append(f"{header.listing(roles.position)} is the only position column, so the tracks are 1-D.")
        return
    _note_unused(table, sorted(index for group in others for index in _columns(group)))


def _group_columns(table: Table, roles: Roles) -> tuple[dict[_Kind, _Group], dict[str, _Group]]:
    """The unused columns of x, y and z by their kind, and those of latitude and longitude by their stem."""
    groups: dict[_Kind, _Group] = {}
    degrees: dict[str, _Group] = {}
    for index, name in enumerate(table.header.parsed):
        if name.axis and index not in roles.used:
            group = degrees.setdefault(name.stem, {}) if name.axis in _DEGREES else groups.setdefault(_kind(name), {})
            group.setdefault(name.axis, []).append(index)
    _join_partners(groups)
    return groups, degrees


def _kind(name: Name) -> _Kind:
    if name.stem not in STEMS:
        return _Kind(_UNFAMILIAR, name.stem, name.unit)
    if name.unit == PIXEL:
        return _Kind(_PIXELS, name.stem)
    return _Kind(_CALIBRATED if name.unit in METRES or name.stem in CALIBRATED else _PLAIN, name.stem)


def _has_better_than_degrees(table: Table, planar: list[_Kind]) -> bool:
    """Calibrated coordinates are preferred to degrees, unless they are UTM's in several zones."""
    if not planar or planar[0].rank != _CALIBRATED:
        return False
    several_zones = any(cells.distinct(table.columns[index]) > 1 for index in table.header.having(UTM_ZONES))
    return not (several_zones and planar[0].stem == "utm")


def _best_kind(table: Table, groups: dict[_Kind, _Group], planar: list[_Kind]) -> _Kind:
    """The first by rank. Among several with unfamiliar names, exactly one must move."""
    if planar[0].rank != _UNFAMILIAR or len(planar) == 1:
        return planar[0]
    moving = [kind for kind in planar if _moves(table, groups[kind])]
    if len(moving) != 1:
        still = [kind for kind in planar if kind not in moving]
        raise _several(table, [index for kind in moving + still for index in _columns(groups[kind])])
    return moving[0]


def _columns(group: _Group) -> list[int]:
    return [index for found in group.values() for index in found]


def note_heights(table: Table, roles: Roles) -> None:
    """Name the columns that might be the third coordinate of flat tracks."""
    names = enumerate(table.header.parsed)
    if found := [i for i, name in names if name.hints_at_height and name.key not in HEIGHTS and i not in roles.used]:
        table.notes.append(
            f"The tracks are flat; to use {table.header.listing(found)} as z, add it to data.columns.position."
        )


def _note_unused(table: Table, indices: list[int]) -> None:
    if indices:
        table.notes.append(
            f"Not used as the position: {table.header.listing(indices)} (data.columns.position chooses)."
        )


def _moves(table: Table, group: _Group) -> bool:
    """Whether any of the columns changes. The corner of a region of interest does not."""
    return any(cells.distinct(table.columns[index]) > 1 for index in _columns(group))


def _join_partners(groups: dict[_Kind, _Group]) -> None:
    """In ``x (µm), y, z`` the unit is given once: join columns without a unit to the group that they complete."""
    for kind, group in list(groups.items()):
        if kind.rank not in (_CALIBRATED, _PIXELS):
            continue
        for stem in ("utm", "") if kind.stem == "utm" else (kind.stem,):  # easting and northing go with a bare z
            plain = _Kind(_PLAIN, stem)
            if plain in groups and not groups[plain].keys() & group.keys():
                group.update(groups.pop(plain))


def _single(table: Table, group: _Group, axes: tuple[str, ...]) -> list[int]:
    """The first column of each axis. An axis may have several only if they differ in their units."""
    for found in group.values():
        if len({table.header.parsed[index].unit for index in found}) < len(found):
            raise _several(table, found)
    return [group[axis][0] for axis in axes if axis in group]


def _several(table: Table, indices: list[int]) -> InputError:
    matches = (MARKER_COLUMN.fullmatch(table.header.names[index]) for index in indices)
    names = ",".join(list(dict.fromkeys(found["marker"] or found["after"] for found in matches if found))[:12])
    wide = f" If each group is an animal or a marker, data.columns.markers=[{names}] makes a track of each."
    return InputError(
        f"several columns could be the position ({table.header.listing(indices)}); "
        "choose with data.columns.position, by name or by index from 0, or name what else was measured with "
        "data.columns.measurement." + (wide if "," in names else "")
    )


def find_height(table: Table, used: list[int], certain: bool) -> list[int]:
    """The column of heights, if any. Unless ``certain``, a ``height`` that may be an object's size is left out."""
    for index in table.header.having(HEIGHTS):
        name = table.header.parsed[index]
        size = name.key == "height" and (name.unit not in METRES or table.header.having(("width",)))
        if index not in used and (certain or not size) and not cells.absent(table.columns[index]).all():
            return [index]
    return []
