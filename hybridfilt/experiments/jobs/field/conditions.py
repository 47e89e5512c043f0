"""The sets of tracks that are fitted apart: one, or one for each file or each value of a column."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks, read_tracks
from hybridfilt.data.reading import printable, some
from hybridfilt.data.scenarios.field import wound_cells
from hybridfilt.experiments.job import Context

Conditions = str | Mapping[str, str] | Sequence[str] | None  # a column, files by name, or files
_MOST = 12


def read_conditions(conditions: Conditions, data: Mapping[str, Any], context: Context) -> dict[str, Tracks]:
    """The tracks of each condition. Without conditions, all go by the name ``field``."""
    if conditions is None:
        if context.tracks is None:
            context.say("No file was given, so these are simulated cells, drawn towards (260, 150) µm.")
        return {"field": context.tracks or wound_cells(context.new_generator("cells"))[0]}
    if isinstance(conditions, str):
        groups = _by_column(conditions, data, context)
    else:
        if data["path"] is not None:
            raise InputError("conditions names the files; leave out the other file, or give conditions=COLUMN for it.")
        groups = {name: _read(path, data) for name, path in _named_files(conditions).items()}
        for name, tracks in groups.items():
            context.say("\n".join([f"{name}:", *tracks.reading.lines()]))
    if not 2 <= len(groups) <= _MOST:
        raise InputError(
            f"conditions gives {len(groups)} ({some(list(groups))}); it takes from 2 to {_MOST} to compare."
        )
    kinds = {name: _kind(tracks) for name, tracks in groups.items()}
    if len(set(kinds.values())) > 1:
        described = "; ".join(f"{name} has {kind}" for name, kind in kinds.items())
        raise InputError(f"The conditions cannot be compared: {described}. Export them alike.")
    return groups


def _kind(tracks: Tracks) -> str:
    length, time = (unit or "no stated unit" for unit in (tracks.position_unit, tracks.time_unit))
    return f"{len(tracks.axes)}-D positions in {length} and time in {time}"


def _read(path: Any, data: Mapping[str, Any], **columns: Any) -> Tracks:
    options = {key: value for key, value in data.items() if key not in ("path", "columns")}
    return read_tracks(Path(str(path)).expanduser(), **(data["columns"] | columns), **options)


def _named_files(conditions: Any) -> dict[str, Any]:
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


def _by_column(column: str, data: Mapping[str, Any], context: Context) -> dict[str, Tracks]:
    """The column is read as the first part of each track's name."""
    if context.tracks is None:
        raise InputError(
            f"conditions={column} names a column, so give the file that has it; or list files in conditions."
        )
    others = [name for name in context.tracks.reading.columns["track"] if name.casefold() != column.casefold()]
    tracks, members = _read(data["path"], data, track=[column, *others]), dict[str, list[int]]()
    for index, name in enumerate(tracks.names):
        members.setdefault(printable(name.rsplit("/", len(others))[0]) or "blank", []).append(index)
    return {name: tracks.select(indices) for name, indices in members.items()}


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
