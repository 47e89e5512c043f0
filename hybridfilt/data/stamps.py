"""Times that lie ahead of the rows, written as the source writes its own."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from hybridfilt.data.tracks import Tracks

_ZONE = re.compile(r":\d\d(?:\.\d*)? ?(Z|([+-])(\d\d):?(\d\d)?)$")
_TIME_OF_DAY = re.compile(r"\d+:\d\d")


def stamps_ahead(tracks: Tracks, lead: Tensor, row: Tensor) -> NDArray[Any]:
    """The time ``lead`` after each row. Where ``row`` is not -1, that is the row at that time, whose stamp is taken."""
    time, ahead, rows = tracks.time.numpy(), lead.numpy(), row.numpy()
    if tracks.stamps is None:
        return time + ahead
    stamps, between = tracks.stamps[rows], rows < 0
    if tracks.start_ns is not None and tracks.stamps.dtype == object:
        instants = tracks.start_ns + np.round((time + ahead)[between] * 1e6).astype(np.int64) * 1000
        stamps[between] = _as_dates(instants, tracks.stamps[between].tolist())
        return stamps
    first, last = (_number(tracks.stamps[index]) for index in (time.argmin(), time.argmax()))
    per_time = float(last - first) / np.ptp(time) if np.ptp(time) else 1.0
    if tracks.stamps.dtype == object:
        pairs = zip(tracks.stamps[between], (per_time * ahead[between]).tolist(), strict=True)
        stamps[between] = [str(_number(stamp) + Decimal(f"{change:.12g}")) for stamp, change in pairs]
        return stamps
    changes = per_time * ahead[between]
    if stamps.dtype.kind == "i" and (abs(last) > 2**52 or np.allclose(changes, changes.round(), rtol=1e-9, atol=0)):
        changes = changes.round().astype(np.int64)
    stamps = stamps.astype(np.result_type(stamps, changes))
    stamps[between] = tracks.stamps[between] + changes
    return stamps


def _as_dates(instants: NDArray[np.int64], models: list[str]) -> list[str]:
    """Nanoseconds since 1970 in ISO 8601, each in the zone of its model, or as a time of day if that is one."""
    if models and _TIME_OF_DAY.match(models[0]):
        return [text.partition("T")[2] for text in np.datetime_as_string(instants.astype("datetime64[ns]"), "us")]
    zones = [_ZONE.search(model) for model in models]
    minutes = [
        int(f"{zone[2]}1") * (60 * int(zone[3]) + int(zone[4] or 0)) if zone and zone[2] else 0 for zone in zones
    ]
    local = (instants + np.array(minutes, dtype=np.int64) * 60 * 10**9).astype("datetime64[ns]")
    texts = np.datetime_as_string(local, "us").tolist()
    return [text + (zone[1] if zone else "") for text, zone in zip(texts, zones, strict=True)]


def _number(stamp: Any) -> Decimal:
    try:
        return Decimal(str(stamp))
    except InvalidOperation:
        return Decimal("NaN")
