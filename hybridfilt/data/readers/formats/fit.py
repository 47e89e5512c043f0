"""FIT, the format of sports watches and bike computers, decoded by fitdecode."""

import datetime
import struct
from pathlib import Path
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import DEGREES
from hybridfilt.data.readers.formats.fixes import table_of_fixes


def read_fit(path: Path, options: Options) -> Table:
    """The ``record`` messages, with a column for each of their fields, such as ``power``. They are counted from 1."""
    import fitdecode

    records: list[dict[str, Any]] = []
    notes = []
    try:
        with fitdecode.FitReader(
            path, check_crc=fitdecode.CrcCheck.RAISE, error_handling=fitdecode.ErrorHandling.IGNORE
        ) as file:
            for frame in file:
                if frame.frame_type == fitdecode.FIT_FRAME_DATA and frame.name == "record":
                    records.append(
                        _record({field.name: field.value for field in frame.fields if field.value is not None})
                    )
    except fitdecode.FitEOFError:
        notes.append("The file is cut short, as when a battery runs out; the records before that are read.")
    except (fitdecode.FitError, struct.error, ValueError, TypeError, AssertionError) as error:
        raise InputError(f"it is FIT, but damaged ({str(error)[:100]}); copy it from the device again.") from None
    if not any("lat" in record for record in records):
        raise InputError("it is FIT, but no record has a position; export an activity that was recorded with GPS.")
    names = dict.fromkeys(["timestamp", "lat", "lon", *(name for record in records for name in record)])
    columns = {name: [record.get(name) for record in records] for name in names}
    table = table_of_fixes("FIT", columns, range(1, len(records) + 1), "record")
    table.notes += notes
    return table


def _record(fields: dict[str, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {
        name: value for name, value in fields.items() if isinstance(value, int | float | datetime.datetime)
    }
    for name, own in (("lat", "position_lat"), ("lon", "position_long")):
        if own in record:
            record[name] = record.pop(own) * DEGREES["semicircles"]
    if "enhanced_altitude" in record:
        record["altitude"] = record.pop("enhanced_altitude")
    return record
