"""IGC, the flight logs of gliders and paragliders, parsed by aerofiles."""

import datetime
import re
from collections.abc import Iterable

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.fixes import dated, table_of_fixes

_FIX = re.compile(r"(?m)^B\d{13}[NS]\d{8}[EW][AV]")
_DATE = re.compile(r"H[FOP]DTE\D*(\d{6})")
_SHORTEST_FIX = 35  # characters, up to the end of the second altitude


def is_igc(head: str) -> bool:
    """Whether a text has IGC's records of fixes, or starts with its header."""
    return _FIX.search(head) is not None or (head.startswith("A") and _DATE.search(head[:2000]) is not None)


def read_igc(lines: Iterable[str]) -> Table:
    """The B records. The height is the GPS altitude, or the pressure altitude where the logger has no other."""
    from aerofiles.igc.reader import LowLevelReader

    fixes, places, damaged = [], [], []
    dates: list[datetime.date | None] = []
    date = None  # of the next fix
    for number, line in enumerate(map(str.strip, lines), 1):
        try:
            if line.startswith("B"):
                if not _FIX.match(line) or len(line) < _SHORTEST_FIX:
                    raise ValueError(line)
                fixes.append(LowLevelReader.decode_B_record(line))
                places.append(number)
                dates.append(date)
                date = None
            elif found := _DATE.match(line):
                date = LowLevelReader.decode_date(found[1])
        except ValueError:
            damaged.append(number)
    if not fixes:
        raise InputError("it is IGC, but has no fixes (B records); download the flight again.")
    columns = {"time": dated([fix["time"] for fix in fixes], dates)}
    columns |= {name: [fix[name] for fix in fixes] for name in ("lat", "lon")}
    heights = {"gps altitude": "gps_alt", "pressure altitude": "pressure_alt"}
    recorded = [name for name, key in heights.items() if any(fix[key] for fix in fixes)]
    for name in recorded:
        columns["altitude" if name == recorded[0] else name] = [fix[heights[name]] for fix in fixes]
    table = table_of_fixes("IGC", {**columns, "valid": [fix["validity"] == "A" for fix in fixes]}, places)
    if recorded:
        table.notes.append(f"The altitude is the {recorded[0]}.")
    table.dropped = {"a damaged record": damaged} if damaged else {}
    return table
