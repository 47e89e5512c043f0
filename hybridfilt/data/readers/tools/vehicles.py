"""Autopilots, GPS loggers and records of traffic."""

import numpy as np
import pyarrow as pa

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.tools.entry import Tool

PX4 = "a PX4 log"


def _has_whole_degrees(table: Table, roles: Roles) -> bool:
    """Whether latitude and longitude are whole numbers too large for degrees."""
    if not roles.geographic:
        return False
    values = np.concatenate([cells.only_numbers(table.columns[index]) for index in roles.position[:2]])
    return bool(len(values) and np.abs(values).max() > 1e3 and not (values % 1).any())


def _mavlink_units(table: Table, roles: Roles) -> None:
    if _has_whole_degrees(table, roles):
        roles.position_units = ("degE7", "degE7", "mm")


def _px4_units(table: Table, roles: Roles) -> None:
    _mavlink_units(table, roles)
    axes = [table.header.parsed[index].key.removeprefix("position") for index in roles.position]
    if not roles.geographic and axes == ["x", "y", "z"]:
        roles.position_units = ("m",) * 3
        table.notes.append("In PX4's local frame x points north, y east and z down.")


def _ardupilot_units(table: Table, roles: Roles) -> None:
    if _has_whole_degrees(table, roles):
        roles.position_units = ("degE7", "degE7", "cm")


def _semicircles(table: Table, roles: Roles) -> None:
    if _has_whole_degrees(table, roles):
        roles.position_units = ("semicircles", "semicircles", "m")


def _heights_in_feet(table: Table, roles: Roles) -> None:
    if roles.geographic:
        roles.position_units = ("", "", "ft")


def _fix_from_status(table: Table, least: int) -> None:
    """Add the column ``has fix`` for a status that is at least ``least`` when there is one."""
    for index in table.header.having(("status", "fieldstatusstatus", "statusstatus"))[:1]:
        table.add("has fix", pa.array(~(cells.rough_numbers(table.columns[index]) < least)))


def _ardupilot_fix(table: Table, options: Options) -> None:
    _fix_from_status(table, 2)


def _ros_fix(table: Table, options: Options) -> None:
    _fix_from_status(table, 0)


TOOLS = (
    Tool(
        PX4,
        ("timestamp eph", "timestamp timestampsample"),
        time=("timestamp",),
        time_unit="µs",
        adjust=_px4_units,
    ),
    Tool("MAVLink messages", ("timeboot lat lon", "time lat lon eph epv"), adjust=_mavlink_units),
    Tool(
        "an ArduPilot log", ("time lat lng nsats", "time lat lng gwk"), prepare=_ardupilot_fix, adjust=_ardupilot_units
    ),
    Tool("ROS fixes", ("fieldstatusstatus fieldlatitude", "statusstatus latitude"), prepare=_ros_fix),
    Tool("a Garmin flight log", ("lcldate lcltime altmsl",), adjust=_heights_in_feet),
    Tool("FIT records", ("positionlat positionlong",), adjust=_semicircles),
    Tool("a Flightradar24 flight", ("utc callsign position altitude",), adjust=_heights_in_feet),
    Tool("ADS-B reports", ("icao24 groundspeed altitude",), track=("flightid", "icao24"), adjust=_heights_in_feet),
    Tool("a Columbus log", ("index tag date time latitude",), date_order="ymd"),
    Tool(
        "NGSIM trajectories",
        ("vehicleid frameid globaltime localx localy",),
        time=("globaltime",),
        position=("localx", "localy"),
    ),
)
