"""TrackMate's two XML forms: the saved session, and "Export tracks to XML file"."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import lineage
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import FRAME, canonical
from hybridfilt.data.readers.formats.markup import Element
from hybridfilt.data.reading import counted

_SPOT = ("POSITION_X", "POSITION_Y", "POSITION_Z", "POSITION_T", "FRAME")


def read_session(elements: Iterable[Element]) -> Table:
    """The spots of the tracks that passed TrackMate's filters, cut into tracks that do not branch."""
    spots: dict[str, int] = {}
    values: dict[str, list[str | None]] = {name: [] for name in _SPOT}
    lines: list[int] = []
    edges: list[tuple[str, str, int]] = []
    tracks: list[dict[str, str]] = []
    passed: set[str] = set()
    model: dict[str, str] = {}
    for tag, attributes, _, parent, line in elements:
        if tag == "Spot" and parent == "SpotsInFrame":
            spots[attributes.get("ID", "")] = len(lines)
            lines.append(line)
            for name, column in values.items():
                column.append(attributes.get(name))
        elif tag == "Edge":
            edges.append((attributes.get("SPOT_SOURCE_ID", ""), attributes.get("SPOT_TARGET_ID", ""), len(tracks)))
        elif tag == "Track":
            tracks.append(attributes)
        elif tag == "TrackID":
            passed.add(attributes.get("TRACK_ID", ""))
        elif tag == "Model":
            model = attributes
        elif tag == "FilteredTracks":
            passed.add("")  # marks that there is a filter, even if nothing passed it
    if not edges or not tracks:
        raise InputError("it has no tracks; run the tracking step in TrackMate and save it again.")
    try:
        links = np.array([(spots[source], spots[target], track) for source, target, track in edges])
    except KeyError as error:
        raise InputError(f"a link refers to spot {error}, which is not in the file; save it again.") from None

    units = [model.get("spatialunits", "")] * 3 + [model.get("timeunits", "")]
    table = Table.of("a TrackMate session", {n: pa.array(v, pa.string()) for n, v in values.items()}, units, "line")
    table.rows = np.array(lines)
    owner = np.full(len(lines), len(tracks))  # a spot in no track belongs to one more lineage, without a name
    owner[links[:, 0]] = owner[links[:, 1]] = links[:, 2]
    names = [track.get("name") or track.get("TRACK_ID", "") for track in tracks]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names)]
    order = Numbers(table, [], ".").floats(_SPOT.index("POSITION_T" if values["FRAME"][0] is None else "FRAME"))
    parts, codes = lineage.split([*names, ""], owner, order, links[:, :2])
    table.add("track", pa.array(parts).take(codes))

    table.keys["divisions"] = True
    hidden = np.array([bool(passed) and track.get("TRACK_ID") not in passed for track in tracks] + [False])
    tracked = owner < len(tracks)
    table.drop(~tracked, "in no track")
    table.drop(hidden[owner[tracked]], "in a track that TrackMate's filters hide")
    kept = tracked & ~hidden[owner]
    count, lineages = len(np.unique(codes[kept])), len(np.unique(owner[kept]))
    if count > lineages:
        table.notes.append(
            f"Dividing and merging cells are split: {counted(lineages, 'lineage')} cut into {count:,} tracks."
        )
    return table


def read_export(elements: Iterable[Element]) -> Table:
    """``particle`` elements of ``detection`` elements, whose ``t`` counts frames; also the ISBI challenge's form."""
    values: dict[str, list[str | None]] = {name: [] for name in "xyzt"}
    particles: list[int] = []
    lines: list[int] = []
    root: dict[str, str] = {}
    count = 0
    for tag, attributes, _, _, line in elements:
        if tag == "detection":
            particles.append(count)
            lines.append(line)
            for name, column in values.items():
                column.append(attributes.get(name))
        elif tag == "particle":
            count += 1
        elif tag == "Tracks":
            root = attributes
    columns = {FRAME if name == "t" else name: pa.array(column, pa.string()) for name, column in values.items()}
    table = Table.of("TrackMate tracks", columns, [root.get("spaceUnits", "")] * 3, "line")
    table.rows = np.array(lines, dtype=np.int64)
    table.add("track", pa.array(particles, pa.int64()))
    unit = canonical(root.get("timeUnits", ""))
    try:
        interval = float(root.get("frameInterval", 0))
    except ValueError:
        raise InputError(f"its frameInterval is {root['frameInterval'][:40]!r}; make it a number.") from None
    if interval > 0 and unit != FRAME:
        frames = Numbers(table, [], ".").floats(list(columns).index(FRAME))
        table.add("time", pa.array(frames * interval), unit)
        table.notes.append(f"Time is the frame times the file's frameInterval of {interval:g} {unit}.")
    return table
