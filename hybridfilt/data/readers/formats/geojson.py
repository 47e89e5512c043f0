"""GeoJSON: points with their properties as columns, or lines with a time for each position."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TextIO

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.vocabulary import HEIGHTS, parse
from hybridfilt.data.readers.formats.fixes import distinct_names, table_of_fixes
from hybridfilt.data.readers.formats.unsupported import refusal

_TIMES = ("coordTimes", "times", "timestamps", "time", "datetimes", "timestamp")
_NAMES = ("name", "title", "track", "track_id", "id")
_IN_DEGREES = re.compile(r"CRS:?84|\b(4326|4979|4258|4269)\b")
_BETWEEN = re.compile(r"[\s\x1e]*")
Record = dict[str, Any]


class _Line(NamedTuple):
    feature: int
    name: str
    records: list[Record]


def read_geojson(file: TextIO) -> Table:
    """The lines or the points, whichever have times; else the lines. Features are counted from 1."""
    documents = _documents(file.read())
    systems = (json.dumps(document["crs"]) for document in documents if document.get("crs"))
    system = next(systems, "CRS84")
    axes = ("lon", "lat", "altitude") if _IN_DEGREES.search(system) else ("x", "y", "z")
    points: list[tuple[int, Record]] = []
    lines: list[_Line] = []
    others = number = 0
    try:
        for number, (geometry, properties) in enumerate(_features(documents), 1):
            kind, coordinates = geometry.get("type"), geometry.get("coordinates") or []
            if kind == "Point" or not geometry:
                points.append((number, _point(coordinates, properties, axes)))
            elif kind in ("LineString", "MultiLineString", "MultiPoint"):
                parts = coordinates if kind == "MultiLineString" else [coordinates]
                name = next((str(properties[key]) for key in _NAMES if properties.get(key) is not None), "")
                positions = [position for part in parts for position in part]
                lines.append(_Line(number, name, _line(positions, properties, axes, number)))
            elif kind in ("Polygon", "MultiPolygon", "GeometryCollection"):
                others += 1
            else:
                raise InputError(f"feature {number} has the unknown type {str(kind)[:40]!r}; export it again.")
    except (TypeError, AttributeError, KeyError):
        raise InputError(f"its GeoJSON is damaged near feature {max(number, 1)}; export it again.") from None
    if not points and not lines:
        raise InputError("it is GeoJSON, but has no points or lines; export the recorded track.")

    timed = [line for line in lines if line.records and "time" in line.records[0]]
    timed_points = len(points) > 2 and any(parse(key).is_time or parse(key).hints_at_time for key in points[0][1])
    if timed or (lines and not timed_points):
        chosen = timed or lines
        names = distinct_names([line.name for line in chosen])
        rows = [
            (line.feature, {"track name": name, **record})
            for name, line in zip(names, chosen, strict=True)
            for record in line.records
        ]
        kind, others = "lines", others + len(points) + len(lines) - len(chosen)
    else:
        rows, kind, others = points, "points", others + len(lines)
    keys = dict.fromkeys([*axes[:2], *(key for _, record in rows for key in record)])
    columns = {key: [record.get(key) for _, record in rows] for key in keys}
    table = table_of_fixes("GeoJSON", columns, [feature for feature, _ in rows], "feature")
    if others:
        table.notes.append(f"Only the {kind}{' with times' if timed else ''} are read; other features: {others:,}.")
    return table


def _documents(text: str) -> list[Any]:
    """The one JSON value in a text, or each of a sequence."""
    documents, decoder, place = [], json.JSONDecoder(), 0
    try:
        while (place := _BETWEEN.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            document, place = decoder.raw_decode(text, place)
            documents += document if isinstance(document, list) else [document]
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is damaged or cut short ({str(error)[:100]}); export it again.") from None
    if not documents or not all(map(_is_geojson, documents)):
        raise refusal("JSON other than GeoJSON")
    return documents


def _is_geojson(document: Any) -> bool:
    contents = ("features", "geometry", "coordinates", "geometries")
    return isinstance(document, dict) and "type" in document and any(key in document for key in contents)


def _features(documents: list[Record]) -> Iterator[tuple[Record, Record]]:
    """Each geometry, with its properties."""
    for document in documents:
        for feature in document.get("features", [document]):
            geometry = (feature.get("geometry") or {}) if "geometry" in feature else feature
            properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
            for part in geometry.get("geometries", [geometry]):
                yield part, properties


def _point(coordinates: list[Any], properties: Record, axes: tuple[str, str, str]) -> Record:
    """The coordinates, and those properties that are plain values and do not repeat them."""
    record = dict(zip(axes, coordinates, strict=False))
    for key, value in properties.items():
        name = parse(key)
        repeats = name.is_coordinate or key in axes[:2] or (name.key in HEIGHTS and len(coordinates) > 2)
        if not repeats and not isinstance(value, list | dict):
            record[key] = value
    return record


def _line(positions: list[Any], properties: Record, axes: tuple[str, str, str], number: int) -> list[Record]:
    """A record for each position. Its time is from a list among the properties, or is its fourth number."""
    listed = {**properties, **(properties.get("coordinateProperties") or {})}
    times = next((listed[key] for key in _TIMES if isinstance(listed.get(key), list)), None)
    if times is None:
        return [dict(zip((*axes, "time"), position, strict=False)) for position in positions]
    times = [time for part in times for time in (part if isinstance(part, list) else [part])]
    if len(times) != len(positions):
        raise InputError(
            f"feature {number} has {len(times):,} times for {len(positions):,} positions; export it again."
        )
    return [
        {**dict(zip(axes, position, strict=False)), "time": time}
        for position, time in zip(positions, times, strict=True)
    ]
