"""The units of tracks, as a saved model records them."""

from collections.abc import Mapping
from typing import Any

from hybridfilt.data.tracks import Tracks


def units_of(tracks: Tracks) -> dict[str, str]:
    """An unknown unit is empty."""
    return {"position_unit": tracks.position_unit, "time_unit": tracks.time_unit}


def clashing_units(tracks: Tracks, other: Mapping[str, Any]) -> tuple[str, str] | None:
    """The first unit that ``tracks`` and ``other`` both state and that differs, as each of them has it."""
    for key, own in units_of(tracks).items():
        if own and other.get(key) and other[key] != own:
            return own, other[key]
    return None
