"""Motion capture systems, whose headers take several rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Header, Layout, Marker, Row, Table
from hybridfilt.data.readers.tools.entry import Tool

_OPTITRACK, _VICON, _TRC = "an OptiTrack take", "a Vicon export", "TRC markers"
_SECTION = re.compile(r'"?(Trajectories|Objects|Segments|Devices|Joints|Model Outputs)"?[,;\t| ]*\n?')
_TYPES = {"Marker", "Rigid Body", "Bone", "Rigid Body Marker", "Bone Marker"}
_WITH_POSITIONS = ("Trajectories", "Objects", "Segments")


def _spread(row: Row, width: int) -> Row:
    """A name that stands over the first column of a group, repeated over the others."""
    names: Row = []
    for cell in row[:width] + [""] * (width - len(row)):
        names.append(cell or (names[-1] if names else ""))
    return names


def _wide_header(tool: str, last_row: Row, labels: Row, starts: dict[int, str], unit: str) -> Header:
    """A header whose markers have x, y and z from each of ``starts`` on. Markers of one name are numbered."""
    names = [f"{label} {cell}".strip() if cell else "" for label, cell in zip(labels, last_row, strict=True)]
    counts, seen = Counter(starts.values()), Counter[str]()
    markers: dict[str, Marker] = {}
    for start, name in starts.items():
        seen[name] += 1
        marker = name if counts[name] == 1 and name else f"{name} {seen[name]}".strip()
        markers[marker] = Marker([start, start + 1, start + 2])
        names[start : start + 3] = [f"{marker}_{axis}" for axis in "xyz"]
    units = {index: unit for marker in markers.values() for index in marker.position}
    return Header(names, units, tool=tool, markers=markers)


def _starts(row: Row, *spellings: str) -> list[int]:
    """The columns at which three cells in a row read as one of ``spellings``, such as ``x y z``."""
    return [index for index in range(len(row)) if " ".join(row[index : index + 3]).lower() in spellings]


def _optitrack_layout(rows: list[Row]) -> Layout | None:
    """Below a row of settings come the rows type, name, id, (parent,) quantity and axis."""
    filled = [(index, row) for index, row in enumerate(rows[:50]) if any(row)]

    def find(condition: Callable[[Row], bool]) -> int | None:
        return next((place for place, (_, row) in enumerate(filled) if condition(row)), None)

    first = find(lambda row: row[0].lower().split() == ["format", "version"])
    last = find(lambda row: row[0].lower() == "frame")
    types = find(lambda row: not _TYPES.isdisjoint(row))
    if first is None or last is None or types is None or last < types + 3:
        return None
    settings = [cell.lower() for cell in filled[first][1]] + [""]  # names and values take turns
    line, axes = filled[last]
    unit = settings[settings.index("length units") + 1] if "length units" in settings else "m"
    kinds, names, quantities = (_spread(filled[place][1], len(axes)) for place in (types, types + 1, last - 1))
    starts = [index for index in _starts(axes, "x y z") if quantities[index].lower() == "position"]
    # A rigid body's markers are there twice: where they were seen, and where the body's pose puts them.
    twice = {name for name, count in Counter(names[index] for index in starts).items() if count > 1}
    markers = {
        i: f"{names[i]} ({kinds[i]})" if names[i] in twice and kinds[i] != "Marker" else names[i] for i in starts
    }
    labels = [
        f"{name} {quantity}" if cell.lower() in ("x", "y", "z", "w") else ""
        for name, quantity, cell in zip(names, quantities, axes, strict=True)
    ]
    return Layout(_wide_header(_OPTITRACK, axes, labels, markers, unit), line + 1, []) if starts else None


def _vicon_layout(rows: list[Row]) -> Layout | None:
    """The rows are the section's title, its rate, the markers' names, the axes and the units."""
    line = next((i for i, row in enumerate(rows[:50]) if [c.lower() for c in row[:2]] == ["frame", "sub frame"]), None)
    if not line or line + 1 >= len(rows) or not (starts := _starts(rows[line], "x y z", "tx ty tz")):
        return None
    axes, below = rows[line], _spread(rows[line + 1], len(rows[line]))
    names = ["", "", *_spread(rows[line - 1][2:], len(axes) - 2)]
    has_units = not cells.is_value(below[0])
    # Angles and forces have three axes too.
    starts = [index for index in starts if not has_units or below[index].lower() in ("mm", "cm", "m")]
    markers = {index: re.sub(r"^Global Angle (\(\w+\) )?", "", names[index]) for index in starts}
    if not markers:
        return None
    header = _wide_header(_VICON, axes, names, markers, below[starts[0]] if has_units else "")
    return Layout(header, line + 2 if has_units else line + 1, [])


def _vicon_time(table: Table, options: Options) -> None:
    """The rate in Hz stands alone on a row above the table."""
    rates = cells.rough_numbers(pa.array([row[0] for row in table.above if row and not any(row[1:])], pa.string()))
    if (rates > 0).any() and options.dt is None:
        rate = rates[rates > 0][-1]
        table.add("time", pa.array(cells.rough_numbers(table.columns[0]) / rate, from_pandas=True), "s")
        table.notes.append(f"Time is the frame over the file's rate of {rate:g} Hz.")


def _trc_layout(rows: list[Row]) -> Layout | None:
    """Below the settings and their values come the markers' names, then X1, Y1, Z1, X2 and so on."""
    if len(rows) < 5 or rows[0][:1] != ["PathFileType"] or rows[3][:1] != ["Frame#"]:
        return None
    axes = [*rows[3][:2], *(cell[:1] for cell in rows[4][2:] if cell)]
    markers = dict(zip(_starts(axes, "x y z"), filter(None, rows[3][2:]), strict=False))
    settings = dict(zip(rows[1], rows[2], strict=False))
    header = _wide_header(_TRC, axes, [""] * len(axes), markers, settings.get("Units", ""))
    return Layout(header, 5, []) if markers else None


def is_in_sections(head: str) -> bool:
    """Whether a text starts as Vicon's exports do, which may hold several tables."""
    return _SECTION.fullmatch(head.partition("\n")[0]) is not None and "sub frame" in head.lower()


def choose_section(lines: Iterable[str], wanted: str | None) -> tuple[str, range, list[str]]:
    """The title and the lines (from 0) of the section with the positions, and the titles of the others."""
    starts: dict[int, str] = {}
    count = 0
    for count, line in enumerate(lines, 1):
        if title := _SECTION.fullmatch(line):
            starts[count - 1] = title[1]
    ends = [*starts, count][1:]
    spans = {title: range(start, end) for (start, title), end in zip(starts.items(), ends, strict=True)}
    if len(spans) < len(starts):
        raise InputError("it holds several exports one after another; give each its own file.")
    chosen = [title for title in _WITH_POSITIONS if title in spans]
    if wanted is not None:
        chosen = [title for title in spans if title.lower() == str(wanted).lower()]
        if not chosen:
            raise InputError(f"there is no section {wanted!r}; set data.table to one of {', '.join(spans)}.")
    if not chosen:
        raise InputError(f"it has no positions, only {', '.join(spans)}; export the trajectories too.")
    return chosen[0], spans[chosen[0]], [title for title in spans if title != chosen[0]]


TOOLS = (
    Tool(_OPTITRACK, layout=_optitrack_layout),
    Tool(_VICON, layout=_vicon_layout, prepare=_vicon_time),
    Tool(_TRC, layout=_trc_layout, time_unit="s"),
)
