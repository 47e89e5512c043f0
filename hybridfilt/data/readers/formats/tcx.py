"""TCX, Garmin's Training Center XML."""

from collections.abc import Iterable

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.fixes import distinct_names, table_of_fixes
from hybridfilt.data.readers.formats.markup import Element

_FIELDS = {"Time": "time", "LatitudeDegrees": "lat", "LongitudeDegrees": "lon", "AltitudeMeters": "altitude"}
_RECORDINGS = ("Activity", "Course", "Run")


def read_tcx(elements: Iterable[Element]) -> Table:
    """One track for each activity or course, its laps joined."""
    columns: dict[str, list[str | None]] = {name: [] for name in _FIELDS.values()}
    lines, owners = [], []
    names: list[str] = []
    point: dict[str, str] = {}
    name = ""
    for tag, _, text, parent, line in elements:
        if tag in _FIELDS and parent in ("Trackpoint", "Position"):
            point[_FIELDS[tag]] = text
        elif tag == "Trackpoint":
            for field, values in columns.items():
                values.append(point.get(field))
            lines.append(line)
            owners.append(len(names))
            point = {}
        elif tag == "CoursePoint":
            point = {}
        elif tag in ("Id", "Name") and parent in _RECORDINGS:
            name = text.strip()
        elif tag in _RECORDINGS:
            names.append(name)
            name = ""
    if not any(columns["lat"]):
        raise InputError("it is TCX, but no track point has a position; export an activity that was recorded with GPS.")
    names = distinct_names([*names, ""])
    return table_of_fixes("TCX", {"track name": [names[owner] for owner in owners], **columns}, lines)
