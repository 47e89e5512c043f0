"""Find the position columns by their names."""

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.columns.boxes import find_box
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import METRES, PIXEL
from hybridfilt.data.readers.common.vocabulary import BOX, CALIBRATED, HEIGHTS, MARKER_COLUMN, STEMS, UTM_ZONES
from hybridfilt.data.readers.tools.entry import Tool, matching

_CALIBRATED, _PLAIN, _PIXELS, _UNFAMILIAR = range(4)
_DEGREES = ("latitude", "longitude")
_Group = dict[str, list[int]]


def find_position(table: Table, roles: Roles, tool: Tool, options: Options) -> None:
    """Fill ``roles.position``: a box, degrees or coordinates, whichever the names offer. It may stay empty."""
    header = table.header
    if len(preferred := matching(header, tool.position)) >= 2:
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
    groups: dict[tuple[int, str, str], _Group] = {}
    degrees: dict[str, _Group] = {}
    for index, name in enumerate(header.parsed):
        if not name.axis or index in roles.used:
            continue
        if name.axis in "xyz":
            familiar = name.stem in STEMS
            kind = _CALIBRATED if name.unit in METRES or name.stem in CALIBRATED else _PLAIN
            kind = _UNFAMILIAR if not familiar else _PIXELS if name.unit == PIXEL else kind
            group = groups.setdefault((kind, name.stem, "" if familiar else name.unit), {})
        else:
            group = degrees.setdefault(name.stem, {})
        group.setdefault(name.axis, []).append(index)
    _join_partners(groups)

    pairs = [key for key in groups if {"x", "y"} <= groups[key].keys()]
    pairs.sort(key=lambda key: (key[0], STEMS.index(key[1]) if key[1] in STEMS else 0))
    fixes = [degrees[stem] for stem in sorted(degrees, key=lambda s: (s != "", s != "osd")) if len(degrees[stem]) == 2]
    zones = any(cells.distinct(table.columns[index]) > 1 for index in header.having(UTM_ZONES))
    if fixes and (not pairs or pairs[0][0] != _CALIBRATED or options.geographic or (zones and pairs[0][1] == "utm")):
        roles.position = _single(table, fixes[0], _DEGREES) + find_height(table, roles.used, certain=True)
        others = [*fixes[1:], *(groups[key] for key in pairs)]
    elif pairs:
        if pairs[0][0] == _UNFAMILIAR and len(pairs) > 1:
            pairs.sort(key=lambda key: not _moves(table, groups[key]))
            if _moves(table, groups[pairs[1]]) or not _moves(table, groups[pairs[0]]):
                raise _several(table, [index for key in pairs for found in groups[key].values() for index in found])
        best = groups[pairs[0]]
        if fixes:
            roles.degrees = [fixes[0][axis][0] for axis in _DEGREES] + find_height(table, roles.used, certain=True)
        roles.position = _single(table, best, ("x", "y", "z"))
        roles.position += [] if "z" in best else find_height(table, roles.used, certain=pairs[0][1] == "utm")
        rivals = (key for key in groups if key != pairs[0] and (key[0] != _UNFAMILIAR or pairs[0][0] == _UNFAMILIAR))
        others = [*fixes, *(groups[key] for key in rivals)]
        if pairs[0][0] == _CALIBRATED and any(key[0] in (_PLAIN, _PIXELS) for key in pairs):
            table.notes.append("The calibrated position columns are preferred to those in pixels or without a unit.")
    else:
        lone = [found for key, group in groups.items() if key[0] != _UNFAMILIAR for found in group.values()]
        roles.position = lone[0] if len(lone) == 1 and len(lone[0]) == 1 else []
        if roles.position:
            table.notes.append(f"{header.listing(roles.position)} is the only position column, so the tracks are 1-D.")
        return
    _note_unused(table, sorted(index for group in others for found in group.values() for index in found))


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
    return any(cells.distinct(table.columns[index]) > 1 for found in group.values() for index in found)


def _join_partners(groups: dict[tuple[int, str, str], _Group]) -> None:
    """In ``x (µm), y, z`` the unit is given once: join columns without a unit to the set that they complete."""
    for (kind, stem, _), group in list(groups.items()):
        for plain in {(_PLAIN, stem, ""), (_PLAIN, "", "")} if stem == "utm" else {(_PLAIN, stem, "")}:
            if kind in (_CALIBRATED, _PIXELS) and plain in groups and not groups[plain].keys() & group.keys():
                group.update(groups.pop(plain))


def _single(table: Table, group: _Group, axes: tuple[str, ...]) -> list[int]:
    """One column an axis. The same position in two units may be taken in either; the first is."""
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
    """The column of heights. Beside plain x and y, a ``height`` may be an object's size instead."""
    for index in table.header.having(HEIGHTS):
        name = table.header.parsed[index]
        size = name.key == "height" and (name.unit not in METRES or table.header.having(("width",)))
        if index not in used and (certain or not size) and not cells.absent(table.columns[index]).all():
            return [index]
    return []
