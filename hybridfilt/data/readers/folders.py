"""The files of a folder as one source."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.labels import in_natural_order
from hybridfilt.data.readers.rows import Rows
from hybridfilt.data.readers.values.times import Times
from hybridfilt.data.reading import counted, printable, some

_SUFFIXES = "csv tsv tab txt dat tum xlsx xlsm xls parquet pq xml gpx kml kmz tcx geojson nmea igc fit ulg mat npy npz"
_TRACK_FILE = re.compile(rf"(?is)(.+)\.({_SUFFIXES.replace(' ', '|')})(\.(gz|bz2|xz))?")
_NOT_DATA = re.compile(r"~\$|(readme|licen[cs]e|notes)\.txt$", re.IGNORECASE)


def read_folder(folder: Path, read_file: Callable[[Path], Rows]) -> Rows:
    """The rows of all the track files in a folder, each read with ``read_file``."""
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    stems = {
        path: found[1]
        for path in entries
        if (found := _TRACK_FILE.fullmatch(path.name)) and not _NOT_DATA.match(path.name) and path.is_file()
    }
    if not stems:
        raise InputError(f"the folder has no track files (.{_SUFFIXES.replace(' ', ', .')}); check data.path.")
    limits.check(len(stems), limits.FILES, "files in a folder", "split it")
    limits.check(sum(path.stat().st_size for path in stems), limits.FILE_BYTES, "bytes")
    files, count = {}, 0
    for path in stems:
        files[path.name] = read_file(path)
        count += len(files[path.name].track)
        limits.check(count, limits.ROWS, "rows")
    uses = Counter(stems.values())
    rows = _join(files, [printable(stem if uses[stem] == 1 else path.name) for path, stem in stems.items()])
    if skipped := [entry.name for entry in entries if entry.name not in files]:
        rows = replace(rows, notes=[*rows.notes, f"Not read, as they are not track files: {some(skipped)}."])
    return rows


def _join(files: Mapping[str, Rows], names: Sequence[str]) -> Rows:
    """The rows of all files. A file's only track takes the file's entry in ``names``; several become ``name/track``."""
    parts = list(files.values())
    first_file, first = next(iter(files.items()))
    for file, rows in files.items():
        if _kind(rows) != _kind(first):
            raise InputError(
                f"{file} has {_kind(rows)}, but {first_file} has {_kind(first)}; keep only like files in the folder."
            )
    tracks: list[str] = []
    codes = []
    for name, rows in zip(names, parts, strict=True):
        codes.append(rows.track + len(tracks))
        tracks += [name] if len(rows.names) == 1 else [f"{name}/{track}" for track in rows.names]
    tracks, track = in_natural_order(tracks, np.concatenate(codes))
    times = _join_times([rows.times for rows in parts])
    controls = [rows.control for rows in parts if rows.control is not None]
    formats = dict.fromkeys(rows.format for rows in parts)
    return replace(
        first,
        names=tracks,
        track=track,
        order=times.order(track),
        times=times,
        position=np.concatenate([rows.position for rows in parts]),
        control=None if first.control is None else np.concatenate(controls),
        format=f"a folder of {counted(len(parts), 'file')}: {'; '.join(formats)}",
        columns={role: _column_names(parts, role) for role in first.columns},
        notes=_join_notes(files),
        dropped={f"{why}, in {file}": places for file, rows in files.items() for why, places in rows.dropped.items()},
    )


def _join_times(parts: Sequence[Times]) -> Times:
    stamps = [times.stamps for times in parts]
    # Stamps of different types become text, if float64 would not hold them all exactly.
    if len({part.dtype for part in stamps}) > 1 and any(part.dtype == object or part.max() > 2**53 for part in stamps):
        stamps = [part.astype(str).astype(object) for part in stamps]
    return replace(
        parts[0],
        whole=np.concatenate([times.whole for times in parts]),
        fraction=np.concatenate([times.fraction for times in parts]),
        stamps=np.concatenate(stamps),
    )


def _column_names(parts: Sequence[Rows], role: str) -> tuple[str, ...]:
    """The names that a role's columns have in any of the files."""
    if role in ("station", "accuracy"):  # the number of these names says how `Rows.control` is divided
        return parts[0].columns[role]
    return tuple(dict.fromkeys(name for rows in parts for name in rows.columns[role]))


def _join_notes(files: Mapping[str, Rows]) -> list[str]:
    """Each note once. One that is not true of all files starts with the names of its own."""
    notes: dict[str, list[str]] = {}
    for file, rows in files.items():
        for note in dict.fromkeys(rows.notes):
            notes.setdefault(note, []).append(file)
    return [note if len(where) == len(files) else f"{some(where)}: {note}" for note, where in notes.items()]


def _kind(rows: Rows) -> str:
    """What the files of a folder must agree in, in words."""
    unit = "degrees" if rows.geographic else rows.position_unit or "no stated unit"
    ticks = "" if rows.times.scale == 1 else f" (in steps of {rows.times.scale:g})"
    return f"{rows.position.shape[1]}-D positions in {unit} and time in {rows.times.unit or 'no stated unit'}{ticks}"
