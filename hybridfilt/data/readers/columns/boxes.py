"""Bounding boxes, whose centres are the positions."""

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Header, Table
from hybridfilt.data.readers.common.vocabulary import BOX, CORNERS, SIZES, TRACKS

_OF_DETECTIONS = (*TRACKS, "conf", "confidence", "score", "class", "classid", "label")


def add_sizes(table: Table, options: Options) -> None:
    """Give boxes that are written as two corners the columns ``box_width`` and ``box_height``."""
    if options.measurement or options.position or options.markers or _spelled(table.header, SIZES):
        return
    if has_corners(table):
        corners = _spelled(table.header, CORNERS)
        numbers = Numbers(table, corners, options.decimal)
        left, top, right, bottom = map(numbers.floats, corners)
        table.add("box_width", pa.array(right - left, from_pandas=True))
        table.add("box_height", pa.array(bottom - top, from_pandas=True))


def has_corners(table: Table) -> bool:
    """Whether four columns are the corners of boxes, with the second beyond the first, and none is the position.

    ``x1, y1, x2, y2`` may be two animals instead, unless the rows name or score an object.
    """
    header = table.header
    corners = _spelled(header, CORNERS)
    if not corners or header.having(("x3",)) or any(name.is_coordinate for name in header.parsed):
        return False
    if header.parsed[corners[0]].key == "x1" and not header.having(_OF_DETECTIONS):
        return False
    values = np.array([cells.rough_numbers(table.columns[index]) for index in corners])
    return not (values[:2] > values[2:]).any()


def find_box(header: Header) -> list[int]:
    """The columns of the left, top, width and height, or none."""
    if found := _spelled(header, BOX):
        return found
    corner, size = _spelled(header, CORNERS[:2]), _spelled(header, SIZES)
    corners = corner + _spelled(header, CORNERS)
    has_axes = any(name.axis and index not in corners for index, name in enumerate(header.parsed))
    return corner + size if corner and size and not has_axes else []


def _spelled(header: Header, sides: tuple[tuple[str, ...], ...]) -> list[int]:
    """For each side the first column with one of its spellings; none unless every side has one."""
    found = [
        [index for index, name in enumerate(header.parsed) if name.key in side or "".join(name.words) in side]
        for side in sides
    ]
    return [indices[0] for indices in found] if all(found) else []
