"""Formats that are not read, so that they are refused by name and not for a bad cell."""

import re

from hybridfilt.core.errors import InputError

_AS_CSV = "export the tracks as CSV"
_BINARY = {
    rb"\x89HDF": ("HDF5", "export the tracks as CSV, as DeepLabCut, SLEAP and idtracker.ai can"),
    rb"#ROSBAG|\x89MCAP": ("a ROS bag", "export the topic as CSV"),
    rb"SQLite format": ("an SQLite database, such as a ROS 2 bag or a GeoPackage", _AS_CSV),
    rb"\xa3\x95": ("an ArduPilot binary log", "export its GPS or POS messages as CSV"),
    rb"\x00\x00\x27\x0a": ("a shapefile", "export it as GeoJSON or CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which can run code when it is opened", _AS_CSV),
    rb"CDF[\x01\x02\x05]": ("NetCDF", _AS_CSV),
    rb"ARROW1": ("Arrow IPC (Feather)", "save it as Parquet"),
    rb"\x02\x50.{6}\x01\x00": ("C3D", _AS_CSV),
    rb"%PDF-|\{\\rtf": ("a document", _AS_CSV),
    rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*|GIF8[79]a|RIFF.{4}(AVI|WEBP)|.{4}ftyp": (
        "a picture or a video",
        "track it first",
    ),
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b": ("an archive", "unpack it first"),
}
_TEXT = {
    r"(?m)^(\\[^\\\n]*\\)?!AIVD[MO],": ("AIS sentences", "decode them to CSV"),
    r"^FMT, ?128,": ("an ArduPilot text log", "export its GPS or POS messages as CSV"),
    r"^(WEBVTT\s+)?\d+\n\d\d:\d\d:\d\d[,.]\d{3} --> ": ("subtitles", _AS_CSV),
    r"^(Geolife trajectory|OziExplorer Track)": (
        "PLT",
        "replace its first six lines with lat,lon,flag,altitude (ft),days,date,time",
    ),
    r"^HIERARCHY\s+ROOT": ("BVH", "export the markers' positions as CSV"),
    r"^%YAML|^(---\n)?header: ?\n +(seq|stamp):": ("YAML", _AS_CSV),
    r"^.{60}RINEX VERSION": ("RINEX, which holds no positions", "compute the positions first"),
    r"^ply\nformat |^# \.PCD v": ("a point cloud", _AS_CSV),
    r"^\d+\n.*\n([A-Z][a-z]?(\s+-?\d+\.\d+){3}\n)+\d+\n|(?m:^(ATOM  |HETATM) +\d+ )": ("a molecule's atoms", _AS_CSV),
    r"(?m)^(mtllib |o )\S+\nv -?\d": ("a Wavefront mesh", _AS_CSV),
    r"^VERTEX_SE[23]": ("a g2o pose graph", "export the poses in TUM's format"),
    r"^QGC WPL \d": ("a mission plan, and no recording", "give the flight's log"),
    r"^MTrackJ [\d.]+ Data File": ("MTrackJ's data file", "save its table of points as CSV"),
    r"(?m)^\[column names\]$": ("a VBOX log", _AS_CSV),
    r"(?m)^# (Raw|Fix),\w+,": ("a GnssLogger log", "give its NMEA log"),
    r"^\$FLYS,": ("a FlySight 2 log", _AS_CSV),
    r"^(```|//|/\*).*\n\s*[{\[]": ("JSON with other text above it", "remove that text"),
    r"^\w+:\n *- \w+: ": ("YAML", _AS_CSV),
    r"^ITEM: TIMESTEP": ("a LAMMPS dump", _AS_CSV),
}


def refuse_binary(start: bytes) -> None:
    """Refuse a file whose first bytes are those of a format that is not read."""
    for pattern, (name, cure) in _BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            raise refusal(name, cure)


def refuse_text(head: str) -> None:
    """Refuse a text whose first lines are those of a format that is not read."""
    for pattern, (name, cure) in _TEXT.items():
        if re.search(pattern, head[:2000]):
            raise refusal(name, cure)


def refusal(name: str, cure: str = _AS_CSV) -> InputError:
    """The error for a format that is not read."""
    return InputError(f"its format is not supported: it is {name}; {cure}.")
