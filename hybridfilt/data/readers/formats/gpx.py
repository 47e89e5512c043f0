"""GPX 1.0 and 1.1."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.markup import Element

_POINTS = ("trkpt", "rtept", "wpt")


def read_gpx(elements: Iterable[Element]) -> Table:
    """One track for each ``trk``, its segments joined. Routes, or else waypoints, serve if there is no ``trk``."""
    points: dict[str, list[Any]] = {tag: [] for tag in _POINTS}  # six entries a point
    names: list[str] = []
    name = ""
    fields: dict[str, str] = {}
    for tag, attributes, text, parent, line in elements:
        if parent in _POINTS:
            fields[tag] = text
        elif tag in _POINTS:
            points[tag] += line, -1 if tag == "wpt" else len(names), fields.get("time")
            points[tag] += attributes.get("lat"), attributes.get("lon"), fields.get("ele")
            fields = {}
        elif tag == "name" and parent in ("trk", "rte"):
            name = text.strip()
        elif tag in ("trk", "rte"):
            names.append(str(len(names)) if cells.is_missing(name) else name)
            name = ""
    kind = next((tag for tag in _POINTS if points[tag]), None)
    if kind is None:
        raise InputError("it has no track points; export the recorded track as GPX.")
    lines, owners, *values = (points[kind][offset::6] for offset in range(6))
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names)] + ["waypoints"]
    columns = {"trk": pa.array(names).take(np.array(owners) % len(names))}
    columns |= {
        n: pa.array(v, pa.string()) for n, v in zip(("time", "lat", "lon", "ele"), values, strict=True) if any(v)
    }
    table = Table.of("GPX", columns, ["m" if name == "ele" else "" for name in columns], "line")
    table.rows = np.array(lines)
    if others := [line for tag in _POINTS if tag != kind for line in points[tag][::6]]:
        table.dropped["a waypoint or a route's point, not part of a track"] = others
    return table
