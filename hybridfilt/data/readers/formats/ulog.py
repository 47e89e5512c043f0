"""ULog, the log format of the PX4 autopilot, parsed by pyulog."""

import contextlib
import io
import struct
from pathlib import Path
from typing import Any

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.typed import named_table
from hybridfilt.data.readers.tools.vehicles import PX4

_WITH_POSITIONS = [
    "vehicle_local_position",
    "vehicle_global_position",
    "vehicle_gps_position",
    "sensor_gps",
    "vehicle_odometry",
]


def read_ulog(path: Path, options: Options) -> Table:
    """The topic that is asked for, or else the first usual one with a position. A second instance is ``name_1``."""
    wanted = _WITH_POSITIONS if options.table is None else [str(options.table)]
    topics, is_damaged = _topics(path, [*wanted, wanted[0].rpartition("_")[0]])  # name_1 is stored under name
    found = [name for name in wanted if name in topics]
    if not found:
        problem = "none of the usual topics with a position" if options.table is None else f"no topic {options.table!r}"
        known = sorted(_topics(path, None)[0], key=lambda name: ("pos" not in name, name))
        if not known:
            raise InputError("it has no messages; record the log again.")
        raise InputError(f"it has {problem}; set data.table to one of {', '.join(known[:30])}.")
    # Without an estimate, the local position stays at 0.
    name = next((name for name in found if np.any(topics[name].get("xy_valid", True))), found[0])
    table = named_table(PX4, list(topics[name]), list(topics[name].values()), options)
    table.header.tool, table.form, table.place, table.rows = PX4, f"ULog, topic {name}", "message", table.rows + 1
    table.keys["table"] = name
    if others := [other for other in found if other != name]:
        table.notes.append(f"Other topics with a position: {', '.join(others)} (data.table chooses).")
    if is_damaged:
        table.notes.append("Parts of the log are damaged, and their messages are missing.")
    return table


def _topics(path: Path, names: list[str] | None) -> tuple[dict[str, dict[str, Any]], bool]:
    """The columns of these topics, or of all; and whether the log is damaged."""
    from pyulog import ULog
    from pyulog.core import ULogException

    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints its warnings
            log = ULog(str(path), names)
    except (ULogException, struct.error, KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"it is ULog, but damaged ({str(error)[:100]}); download it again.") from None
    topics = {}
    for topic in log.data_list:
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        fields = [field for field in topic.data if not field.startswith("_padding")]
        topics[name] = {field: np.ascontiguousarray(topic.data[field]) for field in fields}
    return topics, log.file_corruption
