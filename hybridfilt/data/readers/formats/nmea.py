"""NMEA 0183, the sentences of GPS receivers, parsed by pynmeagps."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats.fixes import dated, table_of_fixes

# Loggers put their own stamps before or after a sentence, and spreadsheets change its separator.
_SENTENCE = re.compile(
    r"\$(?P<body>[A-Z]{2}(?P<kind>GGA|RMC|GLL|GNS|ZDA)(?P<separator>[,;\t|])[^$*\n]*)(\*(?P<sum>\w\w))?"
)
_ANY_SENTENCE = re.compile(r'\$(P[A-Z0-9]{3,7}|[A-Z]{5})"?[,;\t|]')


@dataclass
class _Fix:
    """What the sentences of one instant say."""

    line: int
    clock: datetime.time
    date: datetime.date | None = None
    lat: float | None = None
    lon: float | None = None
    altitude: float | None = None
    valid: bool = True
    has_position: bool = False


def is_nmea(head: str) -> bool:
    """Whether over a third of a text's first lines hold sentences."""
    lines = [line for line in head.splitlines()[:200] if line.strip()]
    return 3 * sum(_ANY_SENTENCE.search(line[:80]) is not None for line in lines) > len(lines)


def read_nmea(lines: Iterable[str]) -> Table:
    """One row for each instant with a GGA, RMC, GLL or GNS sentence. RMC and ZDA give the date."""
    from pynmeagps import calc_checksum

    sentences = []
    for number, line in enumerate(lines, 1):
        for found in _SENTENCE.finditer(line.replace('"', "")):
            body = found["body"].strip()
            body = body if found["separator"] == "," else body.replace(",", ".").replace(found["separator"], ",")
            matches = None if found["sum"] is None else found["sum"].upper() == calc_checksum(body)
            sentences.append((number, body, matches))
    # A damaged line is rare. Where most checksums are wrong or absent, the file was edited or written without.
    trusted = cells.most(matches for _, _, matches in sentences)

    fixes: list[_Fix] = []
    dropped: dict[str, list[int]] = {}
    for number, body, matches in sentences:
        message = _parse(body) if matches or not trusted else None
        if message is None or not isinstance(getattr(message, "time", ""), datetime.time):
            dropped.setdefault("no time" if message else "a damaged sentence", []).append(number)
            continue
        if not fixes or fixes[-1].clock != message.time:
            fixes.append(_Fix(number, message.time))
        _add(fixes[-1], message)
    times = dated([fix.clock for fix in fixes], [fix.date for fix in fixes])
    times = [time for time, fix in zip(times, fixes, strict=True) if fix.has_position]
    fixes = [fix for fix in fixes if fix.has_position]
    if not any(fix.lat is not None for fix in fixes):
        raise InputError("it is NMEA, but no GGA, RMC, GLL or GNS sentence has a position; record with a GPS fix.")
    columns = {name: [getattr(fix, name) for fix in fixes] for name in ("lat", "lon", "altitude", "valid")}
    table = table_of_fixes("NMEA", {"time": times, **columns}, [fix.line for fix in fixes])
    table.dropped = dropped
    if not trusted:
        table.notes.append("Most checksums are wrong or absent, as in an edited file, so they are not heeded.")
    return table


def _parse(body: str) -> Any:
    """The message, or None if it is damaged."""
    from pynmeagps import NMEAMessageError, NMEAParseError, NMEAReader, NMEATypeError

    # The library needs the leading zeros of ddmm.m and dddmm.m, which some writers leave out.
    body = re.sub(
        r",(\d+)(\.\d*)?,([NS]),(\d+)(\.\d*)?,([EW])",
        lambda angle: f",{angle[1]:0>4}{angle[2] or '.0'},{angle[3]},{angle[4]:0>5}{angle[5] or '.0'},{angle[6]}",
        body,
    )
    try:
        return NMEAReader.parse(f"${body}*00", validate=0)
    except (NMEAMessageError, NMEAParseError, NMEATypeError, ValueError):
        return None


def _add(fix: _Fix, message: Any) -> None:
    def field(name: str) -> Any:
        value = getattr(message, name, "")
        return None if value == "" else value

    if message.msgID == "ZDA":
        with contextlib.suppress(TypeError, ValueError):  # a receiver that does not know the date yet
            fix.date = datetime.date(field("year"), field("month"), field("day"))
        return
    fix.has_position = True
    is_void = field("status") == "V" or field("quality") == 0 or set(field("posMode") or "A") == {"N"}
    fix.valid &= not is_void
    if not is_void:
        fix.date = field("date") or fix.date
    if field("lat") is not None and field("lon") is not None and field("NS") and field("EW"):
        fix.lat, fix.lon = message.lat, message.lon
    if field("alt") is not None:
        fix.altitude = message.alt
