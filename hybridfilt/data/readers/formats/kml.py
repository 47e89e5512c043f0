"""KML, the format of Google Earth."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.fixes import distinct_names, table_of_fixes
from hybridfilt.data.readers.formats.markup import Element

# A file often draws one recording in several ways. The first of these that it has is read.
_KINDS = ("tracks", "points with times", "lines", "points")


class _Point(NamedTuple):
    line: int
    time: str | None
    coordinates: list[str]
    name: str | None = None


def read_kml(elements: Iterable[Element]) -> Table:
    """One track for each placemark with a ``Track`` or a line, or for each folder of points."""
    found: dict[str, dict[int, list[_Point]]] = {kind: {} for kind in _KINDS}  # by the number of the track's name
    names, folders = [""], [0]  # the names of tracks and folders; and the open folders, as indices into them
    drawn: dict[str, list[_Point]] = {}  # the present placemark's points, by kind
    times: list[str] = []
    coordinates: list[tuple[int, list[str]]] = []
    name, when = "", None
    for tag, _, text, parent, line in elements:
        if tag == "when" and parent == "Track":
            times.append(text)
        elif tag == "coord" and parent == "Track":
            coordinates.append((line, text.replace(",", " ").split()))
        elif tag == "Track":
            if times and len(times) != len(coordinates):
                raise InputError(
                    f"the track at line {line} has {len(times):,} times for {len(coordinates):,} positions; "
                    "export it again."
                )
            stamps: list[str | None] = list(times) if times else [None] * len(coordinates)
            drawn.setdefault("tracks", []).extend(
                _Point(at, time, xyz) for (at, xyz), time in zip(coordinates, stamps, strict=True)
            )
            times, coordinates = [], []
        elif tag == "coordinates" and parent in ("LineString", "Point"):
            tuples = re.sub(r"\s*,\s*", ",", text).split()
            points = drawn.setdefault("lines" if parent == "LineString" else "points", [])
            points.extend(_Point(line, None, each.split(",")) for each in tuples)
        elif (tag, parent) in (("when", "TimeStamp"), ("begin", "TimeSpan")):
            when = text
        elif tag == "name" and parent == "Placemark":
            name = text.strip()
        elif tag == "name" and parent in ("Folder", "Document"):
            folders.append(len(names))
            names.append(text.strip())
        elif tag == "Folder" and len(folders) > 1:
            folders.pop()
        elif tag == "Placemark":
            for kind, points in drawn.items():
                if kind == "points":
                    timed = [point._replace(time=when, name=name or None) for point in points]
                    found["points with times" if when else kind].setdefault(folders[-1], []).extend(timed)
                else:
                    found[kind][len(names)] = points
                    names.append(name)
            drawn, name, when = {}, "", None
    return _table(found, names)


def _table(found: dict[str, dict[int, list[_Point]]], names: list[str]) -> Table:
    counts = {kind: sum(map(len, tracks.values())) for kind, tracks in found.items()}
    # Two dated pins, for the start and the end of a line, are no track.
    least = {"points with times": 3 if counts["lines"] else 1}
    kinds = [kind for kind in _KINDS if counts[kind] >= least.get(kind, 1)]
    if not kinds:
        raise InputError("it is KML, but has no track, line or point; export the recorded track.")
    tracks = found[kinds[0]]
    labels = distinct_names([names[number] for number in tracks])
    points = [point for track in tracks.values() for point in track]
    columns: dict[str, list[str | None]] = {
        "track name": [label for label, track in zip(labels, tracks.values(), strict=True) for _ in track],
        "time": [point.time for point in points],
        "name": [point.name for point in points],
    }
    for place, axis in ((1, "lat"), (0, "lon"), (2, "altitude")):
        columns[axis] = [point.coordinates[place] if place < len(point.coordinates) else None for point in points]
    table = table_of_fixes("KML", columns, [point.line for point in points])
    if others := [f"{kind} ({counts[kind]:,} positions)" for kind in _KINDS if counts[kind] and kind != kinds[0]]:
        table.notes.append(f"Only the {kinds[0]} are read, not the {' or the '.join(others)}.")
    return table
