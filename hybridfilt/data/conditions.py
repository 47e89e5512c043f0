"""Sets of tracks that are compared: one for each file, or for each value of a column."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data.reading import printable, some
from hybridfilt.data.tracks import Tracks

_MOST = 12


def named_files(conditions: Any) -> dict[str, Any]:
    """Each condition's file, from files by name, or from a list of files, whose stems become the names."""
    if isinstance(conditions, Mapping):
        return {printable(str(name)): path for name, path in conditions.items()}
    if not isinstance(conditions, Sequence):
        raise InputError(
            "conditions is the name of a column, or files, as conditions='{wounded: a.csv, control: b.csv}'."
        )
    files = {printable(Path(str(path)).stem): path for path in conditions}
    if len(files) < len(conditions):
        raise InputError(
            "Some of the conditions' files have the same name; name them, as conditions='{a: FILE, b: FILE}'."
        )
    return files


def by_column(tracks: Tracks, column: str, read_again: Callable[..., Tracks]) -> dict[str, Tracks]:
    """The tracks for each value of ``column``, which is taken from the first part of their names.

    `Tracks` keep no other text of their source. So if their names do not begin with that column,
    ``read_again(track=columns)`` is asked for tracks whose names do.
    """
    recognised = tracks.reading.columns["track"]
    others = [name for name in recognised if name.casefold() != column.casefold()]
    if not recognised or recognised[0].casefold() != column.casefold():
        tracks = read_again(track=[column, *others])
    members: dict[str, list[int]] = {}
    for index, name in enumerate(tracks.names):
        members.setdefault(printable(name.rsplit("/", len(others))[0]) or "blank", []).append(index)
    return {name: tracks.select(indices) for name, indices in members.items()}


def check_comparable(groups: Mapping[str, Tracks]) -> None:
    """Refuse too few or too many conditions, and those that differ in their dimensions or units."""
    if not 2 <= len(groups) <= _MOST:
        raise InputError(
            f"conditions gives {len(groups)} ({some(list(groups))}); it takes from 2 to {_MOST} to compare."
        )
    kinds = {name: _kind(tracks) for name, tracks in groups.items()}
    if len(set(kinds.values())) > 1:
        described = "; ".join(f"{name} has {kind}" for name, kind in kinds.items())
        raise InputError(f"The conditions cannot be compared: {described}. Export them alike.")


def _kind(tracks: Tracks) -> str:
    length, time = (unit or "no stated unit" for unit in (tracks.position_unit, tracks.time_unit))
    return f"{len(tracks.axes)}-D positions in {length} and time in {time}"


def joined(groups: Mapping[str, Tracks]) -> Tracks:
    """All conditions' tracks end to end, each named ``condition/track``, with their times as the files have them."""
    names = tuple(
        track if track.startswith(f"{name}/") else f"{name}/{track}" for name in groups for track in groups[name].names
    )
    keys = ("lengths", "time", "position")
    lengths, time, position = (torch.cat([getattr(each, key) for each in groups.values()]) for key in keys)
    stamps = [each.time.numpy() if each.stamps is None else each.stamps for each in groups.values()]
    if any(part.dtype == object for part in stamps):
        stamps = [part.astype(str).astype(object) for part in stamps]
    return Tracks(names, lengths, time, position, stamps=np.concatenate(stamps))
