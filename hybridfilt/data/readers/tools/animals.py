"""Trackers of animals and their body parts."""

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Header, Layout, Marker, Row
from hybridfilt.data.readers.common.units import PIXEL
from hybridfilt.data.readers.tools.entry import Tool

_DEEPLABCUT = "DeepLabCut poses"


def _deeplabcut_layout(rows: list[Row]) -> Layout | None:
    """The header has the rows scorer, individuals (if there are several), bodyparts and coords."""
    labelled = {row[0].lower(): index for index, row in enumerate(rows[:50]) if row}
    if not {"bodyparts", "coords"} <= labelled.keys():
        return None
    levels = [rows[labelled[level]] for level in ("individuals", "bodyparts") if level in labelled]
    names = ["frame"]
    groups: dict[str, dict[str, int]] = {}
    for index, what in enumerate(rows[labelled["coords"]][1:], 1):
        marker = "/".join(level[index] for level in levels if index < len(level))
        names.append(f"{marker}_{what}" if what else "")
        if what:
            groups.setdefault(marker, {})[what.lower()] = index
    markers = {marker: Marker.of(group) for marker, group in groups.items() if "x" in group}
    start = labelled["coords"] + 1
    if start < len(rows) and rows[start] and rows[start][0] and not cells.is_value(rows[start][0]):
        names[0] = "image"  # a table of labels made by hand names its pictures
    # Triangulated poses are in the unit of their calibration.
    units = {index: PIXEL for marker in markers.values() if len(marker.position) == 2 for index in marker.position}
    return Layout(Header(names, units, tool=_DEEPLABCUT, markers=markers), start, [])


TOOLS = (
    Tool(_DEEPLABCUT, likelihood=0.6, layout=_deeplabcut_layout),  # 0.6 is its own default, pcutoff
    Tool("SLEAP poses", ("frameidx instancescore",), position_unit=PIXEL),
    Tool(
        "a Movebank table",
        ("locationlat locationlong timestamp",),
        track=("individuallocalidentifier", "taglocalidentifier"),
        time=("timestamp",),
    ),
)
