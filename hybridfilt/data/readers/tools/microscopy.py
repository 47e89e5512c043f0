"""Trackers of cells and particles."""

import re

import numpy as np
import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import FRAME, PIXEL
from hybridfilt.data.readers.tools.entry import Tool

_ICY_TITLE = r"(?i)^track.?#$"


def _imaris_frames(table: Table, options: Options) -> None:
    """A ``Time`` of whole numbers counts frames. All rows must have one unit."""
    for index in table.header.having(("time",)):
        whole = all(value.removesuffix(".0").isdecimal() for value in cells.sample(table.columns[index]))
        if whole and not table.header.parsed[index].unit:
            table.set_unit(index, FRAME)
    if len(units := table.stated_units()) > 1:
        raise InputError(f"its rows have different units ({', '.join(sorted(units)[:4])}); export them in one.")


def _icy_blocks(table: Table, options: Options) -> None:
    """Each track is a block of rows below a title such as ``track #, 3``."""
    first = [row[1] for row in table.above if len(row) > 1 and re.match(_ICY_TITLE, row[0])]
    if not first or table.header.names[0] or not {0, 1} <= table.columns.keys():
        return
    titles = cells.matching(table.columns[0].cast(pa.string()), _ICY_TITLE)
    names = [first[-1], *map(str, table.columns[1].filter(pa.array(titles)).to_pylist())]
    table.add("track #", pa.array(names).take(np.cumsum(titles)))
    table.drop(titles, "the title of a track")


def _icy_frames(table: Table, roles: Roles) -> None:
    if roles.time == table.header.having(("t",)):
        roles.time_unit = FRAME


TOOLS = (
    Tool("TrackMate spots", ("trackid positionx frame",), divides=True),
    Tool(
        "Imaris positions", ("category collection",), track=("trackid", "parent"), divides=True, prepare=_imaris_frames
    ),
    *(
        Tool(
            name,
            (signature,),
            time=("frame", "imageplane"),
            time_reason="MetaMorph's clock columns need not be the times of acquisition",
            movie=("imagename", "stagelabel"),
        )
        for name, signature in (
            ("MetaMorph tracking", "object x imageplane"),
            ("MetaMorph track points", "object x frame distancetoorigin"),
        )
    ),
    Tool("ImageJ Manual Tracking", ("x y distance velocity pixelvalue",), position_unit=PIXEL),
    Tool("trackpy tracks", ("particle frame x",)),
    Tool(
        "CellProfiler objects",
        ("imagenumber objectnumber",),
        track=(r".*trackobjectslabel\d*",),
        position=(r".*(location|areashape)centerx|x", r".*(location|areashape)centery|y", r".*locationcenterz|z"),
        no_position="it has no position (TrackObjects_Trajectory is a displacement); export Location_Center_X and _Y",
        movie=("groupnumber",),
        divides=True,
        renumbers="objectnumber",
    ),
    Tool("btrack tracks", ("id t parent root generation",), track=("id",)),
    Tool("Icy tracks", ("t x y z virtual",), prepare=_icy_blocks, adjust=_icy_frames),
)
