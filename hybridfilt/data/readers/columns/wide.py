"""Wide tables, with a group of columns for each animal, body part or marker. Each group becomes a track."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.data.readers.columns.boxes import has_corners
from hybridfilt.data.readers.common import cells, limits
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Column, Header, Marker, Table
from hybridfilt.data.readers.common.vocabulary import MARKER_COLUMN, STEMS, parse
from hybridfilt.data.readers.tools.entry import Tool
from hybridfilt.data.reading import counted, some

_LEAST_LIKELIHOOD = 0.6  # DeepLabCut's default, for a column of that name; a column of scores has no default


def find_markers(table: Table, options: Options) -> dict[str, Marker]:
    """The groups of columns that the caller names, or that are plainly one for each animal or marker."""
    header = table.header
    groups = dict(header.markers) or named_groups(header)
    if options.markers is not None:
        return _select(groups, [str(name) for name in header.expand(options.markers)])
    if header.markers or not groups:
        return groups
    if any(name.axis in ("latitude", "longitude") or (name.axis and name.stem in STEMS) for name in header.parsed):
        return {}
    scored = {name: marker for name, marker in groups.items() if marker.likelihood is not None}
    return scored or (groups if _are_numbered(groups) and not has_corners(table) else {})


def named_groups(header: Header) -> dict[str, Marker]:
    """The groups that have an x and a y by their names: ``head_x``, ``head.y``, ``head score``; ``x1``, ``y_1``."""
    groups: dict[str, dict[str, int]] = {}
    for index, name in enumerate(header.names):
        if found := MARKER_COLUMN.fullmatch(name):
            marker = re.sub(r"^(DLC|DeepCut)\S* ", "", found["marker"] or found["after"])  # a data frame's top level
            what = (found["what"] or found["axis"]).lower().replace("score", "likelihood")
            groups.setdefault(marker, {}).setdefault(what, index)
    return {name: Marker.of(group) for name, group in groups.items() if {"x", "y"} <= group.keys()}


def blank_unlikely(table: Table, markers: dict[str, Marker], roles: Roles, tool: Tool, options: Options) -> None:
    """Empty the positions whose likelihood is too low."""
    scored = [
        (marker.position, marker.likelihood)
        for marker in markers.values()
        if marker.likelihood is not None and (not roles.position or set(marker.position) & set(roles.position))
    ]
    if not scored:
        return
    is_likelihood = table.header.parsed[scored[0][1]].key.endswith("likelihood")
    usual = tool.likelihood or (_LEAST_LIKELIHOOD if is_likelihood else 0.0)
    least = table.keys["min_likelihood"] = usual if options.min_likelihood is None else options.min_likelihood
    if not least:
        return
    numbers, count = Numbers(table, [likelihood for _, likelihood in scored], options.decimal), 0
    for position, likelihood in scored:
        unlikely = (numbers.floats(likelihood) < least) & ~cells.absent(table.columns[position[0]])
        table.blank(position, unlikely)
        count += int(unlikely.sum())
    if count:
        table.notes.append(f"Points with a likelihood below {least:g} count as blank: {count:,} (data.min_likelihood).")
        if all(cells.absent(table.columns[position[0]]).all() for position, _ in scored):
            raise InputError(f"no point has a likelihood of {least:g} or more; lower data.min_likelihood.")


def stack(table: Table, markers: dict[str, Marker], roles: Roles) -> None:
    """Make a wide table long: its rows once for each marker, whose name is the last of the track's columns."""
    for index in roles.time:
        table.drop(cells.absent(table.columns[index]), "no time")
    seen = {
        name: marker for name, marker in markers.items() if not cells.absent(table.columns[marker.position[0]]).all()
    }
    if not seen:
        raise InputError(f"it has no position for {some(list(markers))}; export tracked data.")
    if len({len(marker.position) for marker in seen.values()}) > 1:
        raise InputError("some of its markers have a z and some have none; choose like ones with data.columns.markers.")
    limits.check(len(table) * len(seen), limits.ROWS, "rows", "choose fewer with data.columns.markers")
    table.notes.append(f"Each group of columns is a track: {some(list(seen))} (data.columns.markers chooses).")
    if unseen := [name for name in markers if name not in seen]:
        table.notes.append(
            f"Left out, as they have no position in any row: {counted(len(unseen), 'marker')}, {some(unseen)}."
        )
    table.keys["markers"] = list(markers)

    axes = list(zip(*(marker.position for marker in seen.values()), strict=True))
    stacked = [_end_to_end([table.columns[index] for index in indices]) for indices in axes]
    units = [table.header.parsed[indices[0]].unit for indices in axes]
    rows, owners = np.tile(np.arange(len(table)), len(seen)), np.repeat(np.arange(len(seen)), len(table))
    table.columns = {index: table.columns[index].take(rows) for index in roles.used + roles.valid}
    table.rows = table.rows[rows]
    table.header = replace(table.header, markers=markers)
    roles.track = [*roles.track, table.add("marker", pa.array(list(seen)).take(owners))]
    roles.position = [table.add(*column) for column in zip("xyz", stacked, units, strict=False)]


def _end_to_end(columns: list[Column]) -> Column:
    if len({column.type for column in columns}) > 1:
        kind = pa.string() if any(map(cells.is_text, columns)) else pa.float64()
        columns = [column.cast(kind) for column in columns]
    return pa.concat_arrays(columns)


def _select(groups: dict[str, Marker], names: list[str]) -> dict[str, Marker]:
    """The groups that answer to these names. ``snout`` stands for ``mouse1/snout`` and ``mouse2/snout``."""
    if not groups:
        raise InputError("it has no groups of columns such as head_x and head_y; leave data.columns.markers out.")
    chosen: dict[str, Marker] = {}
    for name in names:
        found = [
            group for group in groups if name.casefold() in (group.casefold(), *re.split("[/:]", group.casefold()))
        ]
        if not found:
            raise InputError(unknown("name in data.columns.markers:", name, list(groups)[:30]))
        chosen |= {group: groups[group] for group in ([name] if name in groups else found)}
    return chosen


def _are_numbered(groups: dict[str, Marker]) -> bool:
    """Whether the names differ only in a number, as ``1``, ``2`` or ``fish1``, ``fish2`` do."""
    if not all(name[-1].isdigit() for name in groups):
        return False
    stems = {parse(re.sub(r"\d+", "", name)).key for name in groups}
    return len(stems) == 1 and (len(groups) > 1 or "1" in groups)
