"""GPX 1.0 and 1.1."""

from collections.abc import Iterable
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.fixes import distinct_names, table_of_fixes
from hybridfilt.data.readers.formats.markup import Element

_POINTS = ("trkpt", "rtept", "wpt")


def read_gpx(elements: Iterable[Element]) -> Table:
    """One track for each ``trk``, its segments joined. Routes, or else waypoints, serve if there is no ``trk``."""
    # Six entries a point, in one flat list for speed: its line, its track, time, lat, lon and ele.
    points: dict[str, list[Any]] = {tag: [] for tag in _POINTS}
    names: list[str] = []
    name = ""
    fields: dict[str, str] = {}
    for tag, attributes, text, parent, line in elements:
        if parent in _POINTS:
            fields[tag] = text
        elif tag in _POINTS:
            owner = -1 if tag == "wpt" else len(names)  # "waypoints" will be the last name
            points[tag] += line, owner, fields.get("time")
            points[tag] += attributes.get("lat"), attributes.get("lon"), fields.get("ele")
            fields = {}
        elif tag == "name" and parent in ("trk", "rte"):
            name = text.strip()
        elif tag in ("trk", "rte"):
            names.append(name)
            name = ""
    kind = next((tag for tag in _POINTS if points[tag]), None)
    if kind is None:
        raise InputError("it has no track points; export the recorded track as GPX.")
    lines, owners, *values = (points[kind][offset::6] for offset in range(6))
    names = [*distinct_names(names), "waypoints"]
    columns = {
        "trk": [names[owner] for owner in owners],
        **dict(zip(("time", "lat", "lon", "ele"), values, strict=True)),
    }
    table = table_of_fixes("GPX", columns, lines)
    if others := [line for tag in _POINTS if tag != kind for line in points[tag][::6]]:
        table.dropped["a waypoint or a route's point, not part of a track"] = others
    return table
