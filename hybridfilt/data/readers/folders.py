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
        limits.check(count := count + len(files[path.name].track), limits.ROWS, "rows")
    uses = Counter(stems.values())
    rows = _join(files, [printable(stem if uses[stem] == 1 else path.name) for path, stem in stems.items()])
    if skipped := [entry.name for entry in entries if entry.name not in files]:
        rows = replace(rows, notes=[*rows.notes, f"Not read, as they are not track files: {some(skipped)}."])
    return rows


def _join(files: Mapping[str, Rows], names: Sequence[str]) -> Rows:
    """A file's only track takes its name; several become ``name/track``."""
    (first_file, first), parts = next(iter(files.items())), list(files.values())
    for file, rows in files.items():
        if _kind(rows) != _kind(first):
            raise InputError(
                f"{file} has {_kind(rows)}, but {first_file} has {_kind(first)}; keep only like files in the folder."
            )
    stamps = [rows.times.stamps for rows in parts]
    if len({part.dtype for part in stamps}) > 1 and any(part.dtype == object or part.max() > 2**53 for part in stamps):
        stamps = [part.astype(str).astype(object) for part in stamps]
    offsets = np.cumsum([0] + [len(rows.names) for rows in parts])
    notes: dict[str, list[str]] = {}
    for file, rows in files.items():
        for note in dict.fromkeys(rows.notes):
            notes.setdefault(note, []).append(file)
    tracks, track = in_natural_order(
        [
            name if len(rows.names) == 1 else f"{name}/{track}"
            for name, rows in zip(names, parts, strict=True)
            for track in rows.names
        ],
        np.concatenate([rows.track + offset for rows, offset in zip(parts, offsets, strict=False)]),
    )
    times = replace(
        first.times,
        whole=np.concatenate([rows.times.whole for rows in parts]),
        fraction=np.concatenate([rows.times.fraction for rows in parts]),
        stamps=np.concatenate(stamps),
    )
    return replace(
        first,
        names=tracks,
        track=track,
        order=times.order(track),
        times=times,
        position=np.concatenate([rows.position for rows in parts]),
        control=None if first.control is None else np.concatenate([r.control for r in parts if r.control is not None]),
        format=f"a folder of {counted(len(parts), 'file')}: " + "; ".join(dict.fromkeys(r.format for r in parts)),
        columns={role: tuple(dict.fromkeys(n for rows in parts for n in rows.columns[role])) for role in first.columns}
        | {role: first.columns[role] for role in ("station", "accuracy") if role in first.columns},
        notes=[note if len(where) == len(parts) else f"{some(where)}: {note}" for note, where in notes.items()],
        dropped={f"{why}, in {file}": places for file, rows in files.items() for why, places in rows.dropped.items()},
    )


def _kind(rows: Rows) -> str:
    unit = "degrees" if rows.geographic else rows.position_unit or "no stated unit"
    ticks = "" if rows.times.scale == 1 else f" (in steps of {rows.times.scale:g})"
    return f"{rows.position.shape[1]}-D positions in {unit} and time in {rows.times.unit or 'no stated unit'}{ticks}"
