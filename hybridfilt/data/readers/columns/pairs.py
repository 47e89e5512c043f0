"""A whole position in one cell: ``48.1,11.5``, ``(3, 4)``, ``[1 2 3]`` or ``POINT (11.5 48.1)``."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from hybridfilt.data.readers.columns.axes import find_height
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.motion import median
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Table
from hybridfilt.data.readers.common.vocabulary import HEIGHTS, PAIRS

_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_BETWEEN = r"(?: *[,;] *| +)"
_PAIR = (
    rf"(?i)^(?:POINT ?Z? ?)?[(\[]? *(?P<first>{_NUMBER}){_BETWEEN}(?P<second>{_NUMBER})"
    rf"(?:{_BETWEEN}(?P<third>{_NUMBER}))? *[)\]]?$"
)
_OF_THE_EARTH = ("location", "loc", "gps", "geometry", "geom", "wkt")


class Pair(NamedTuple):
    """The columns that a column of positions became, and whether the caller named it."""

    position: list[int]
    is_named: bool


def split_pair(table: Table, options: Options) -> Pair | None:
    """Add a column for each coordinate, if a column holds whole positions and no others hold the axes."""
    header = table.header
    named = header.all_matches(options.position)
    has_axes = any(name.is_coordinate for name in header.parsed)
    candidates = named[:1] or ([] if has_axes else header.having(PAIRS))
    index = next((index for index in candidates if _holds_pairs(table.columns[index])), None)
    if index is None or options.measurement or options.box:
        return None
    column, name = table.columns[index], header.names[index]
    found = pc.extract_regex(column, _PAIR)
    if (wrong := cells.absent(found) & ~cells.absent(column)).any():
        raise table.fault(index, wrong, "which is not a position like the rest; correct the cell or leave it blank")
    parts = [pc.if_else(pc.equal(part, ""), None, part) for part in found.flatten()]
    parts = [part for part in parts if part.null_count < len(part)]

    axes = _axes(table, index, parts, options)
    position = [table.add(f"{name}_{axis}", part) for axis, part in zip(axes, parts, strict=False)]
    cure = "data.geographic=true if they are degrees" if axes[0] == "x" else "data.geographic=false if they are not"
    if axes[0] == "latitude":
        cure += f"; data.geographic=true data.columns.position=[{name}_{axes[1]},{name}_{axes[0]}] swaps them"
    table.notes.append(f"Each cell of {name} is taken as {', '.join(axes[: len(parts)])} ({cure}).")
    height = named[1:] or ([] if named or axes[0] == "x" else find_height(table, [], certain=True))
    return Pair((position + height)[:3], bool(named))


def _holds_pairs(column: Column) -> bool:
    """Whether most cells are two or three numbers. ``48,5`` and ``1 234`` are more likely one."""
    sample = cells.sample(column, 12) if cells.is_text(column) else []
    return cells.most(re.match(_PAIR, cell) and not cells.is_value(cell) for cell in sample)


def _axes(table: Table, index: int, parts: list[Column], options: Options) -> tuple[str, str, str]:
    """What the numbers in each cell are, in their order."""
    key = table.header.parsed[index].key
    values = np.column_stack([cells.rough_numbers(part) for part in parts[:2]])
    values = values[~np.isnan(values).any(axis=1)]
    largest = np.abs(values).max(axis=0)
    if options.geographic is not None:
        geographic = options.geographic
    elif key.startswith(("lat", "lon", "lng")):
        geographic = True
    else:
        # Degrees lie far from 0 and change in their third decimal or later; metres and pixels seldom do.
        step = median(np.hypot(*np.diff(values, axis=0).T))
        by_name = key in _OF_THE_EARTH or bool(table.header.having(HEIGHTS))
        from_origin = np.hypot(*values[0])
        by_steps = from_origin > 10 and step < 0.05 and step < 0.005 * from_origin
        in_range = largest.min() <= 90 and largest.max() <= 180
        geographic = bool(in_range and (values % 1).any() and (by_name or by_steps))
    if not geographic:
        return "x", "y", "z"
    # WKT, KML and GeoJSON's lists put the longitude first.
    as_in_kml = key == "coordinates" and len(parts) == 3
    is_wkt_or_list = cells.sample(table.columns[index], 1)[0].startswith(("P", "p", "["))
    as_in_gis = (as_in_kml or is_wkt_or_list) and largest[1] <= 90
    if not key.startswith("lat") and (key.startswith(("lon", "lng")) or largest[0] > 90 or as_in_gis):
        return "longitude", "latitude", "height"
    return "latitude", "longitude", "height"
