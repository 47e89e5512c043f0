"""Rows from one source or several to sorted tracks, with the account of the reading."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data.geography import LocalProjection
from hybridfilt.data.readers.common.labels import natural_order
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.units import FRAME
from hybridfilt.data.readers.rows import Rows
from hybridfilt.data.readers.values.times import Times
from hybridfilt.data.reading import Reading, counted
from hybridfilt.data.tracks import Tracks

_FAR = 500e3  # metres from the origin at which the projection stretches distances by 0.1%


def assemble(rows: Rows, source: str, options: Options) -> Tracks:
    """Sort by track and time, keeping file order among repeated times, and project degrees to metres."""
    ranking = natural_order(rows.names)
    track = np.argsort(ranking)[rows.track]
    order = rows.times.order(track)
    track, time, position = track[order], rows.times.elapsed()[order], rows.position[order]
    notes, projection = list(rows.notes), None
    if rows.geographic:
        projection = LocalProjection(*position[np.isnan(position[:, 0]).argmin(), :2].tolist())
        position[:, 0], position[:, 1] = projection.to_metres(position[:, 0], position[:, 1])
        notes.append(
            f"x and y are metres east and north of latitude {projection.latitude:.7f}, "
            f"longitude {projection.longitude:.7f}."
        )
        if (reach := np.nanmax(np.hypot(position[:, 0], position[:, 1]))) > _FAR:
            notes.append(f"The tracks reach {reach / 1e3:,.0f} km from there, where the map distorts by over 0.1%.")
    if blanks := int(np.isnan(position).any(axis=1).sum()):
        notes.append(f"Blank positions: {counted(blanks, 'row')}, kept as missing measurements.")
    tracks = Tracks(
        names=tuple(rows.names[index] for index in ranking),
        lengths=torch.from_numpy(np.bincount(track)),
        time=torch.from_numpy(time),
        position=torch.from_numpy(position),
        epoch=int(rows.times.whole.min()) if _has_dates(rows) else None,
        measured=_measured_names(rows),
        **_given_columns(rows, order),
        position_unit=rows.position_unit,
        time_unit=rows.times.unit,
        stamps=rows.times.stamps[order],
        projection=projection,
    )
    steps = np.diff(time)[np.diff(track) == 0]
    if rows.columns["track"] and (steps == 0).sum() >= max(3, 0.3 * len(time)):
        notes.append(
            "Many rows share a track and a time. If names are reused, for instance in each movie, "
            "give both columns, as in data.columns.track=[movie,track]."
        )
    reading = Reading(
        source=source,
        format=rows.format,
        columns=rows.columns,
        summary=_summary(tracks, steps, options),
        notes=tuple(dict.fromkeys(notes)),
        dropped={reason: tuple(sorted(places)) for reason, places in rows.dropped.items()},
        place=rows.place,
        repeated_times=int((steps == 0).sum()),
    )
    return replace(tracks, reading=reading)


def _has_dates(rows: Rows) -> bool:
    first = rows.times.stamps[0]
    return rows.times.scale == 1e-9 and isinstance(first, str) and not first.lstrip("-").replace(".", "", 1).isdecimal()


def _measured_names(rows: Rows) -> tuple[str, ...]:
    return tuple(rows.columns.get("measurement", ())[: rows.position.shape[1]])


def _given_columns(rows: Rows, order: np.ndarray) -> dict[str, Any]:
    """The inputs, the station and the accuracy, by the field of `Tracks` that takes each."""
    if rows.control is None:
        return {}
    station, accuracy = (len(rows.columns.get(role, ())) for role in ("station", "accuracy"))
    widths = [rows.control.shape[1] - station - accuracy, station, accuracy]
    parts = zip(("control", "station", "accuracy"), torch.from_numpy(rows.control[order]).split(widths, 1), strict=True)
    return {field: values.contiguous() for field, values in parts if values.shape[1]}


def join(files: Mapping[str, Rows], names: Sequence[str]) -> Rows:
    """The files of a folder as one source. A file's only track takes its name; several become ``name/track``."""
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
    return replace(
        first,
        names=[
            name if len(rows.names) == 1 else f"{name}/{track}"
            for name, rows in zip(names, parts, strict=True)
            for track in rows.names
        ],
        track=np.concatenate([rows.track + offset for rows, offset in zip(parts, offsets, strict=False)]),
        times=Times(
            np.concatenate([rows.times.whole for rows in parts]),
            np.concatenate([rows.times.fraction for rows in parts]),
            np.concatenate(stamps),
            first.times.scale,
            first.times.unit,
        ),
        position=np.concatenate([rows.position for rows in parts]),
        control=None if first.control is None else np.concatenate([r.control for r in parts if r.control is not None]),
        format=f"a folder of {counted(len(parts), 'file')}: " + "; ".join(dict.fromkeys(r.format for r in parts)),
        columns={role: tuple(dict.fromkeys(n for rows in parts for n in rows.columns[role])) for role in first.columns}
        | {role: first.columns[role] for role in ("station", "accuracy") if role in first.columns},
        notes=[note if len(where) == len(parts) else f"{some(where)}: {note}" for note, where in notes.items()],
        dropped={f"{why}, in {file}": places for file, rows in files.items() for why, places in rows.dropped.items()},
    )


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def _kind(rows: Rows) -> str:
    unit = "degrees" if rows.geographic else rows.position_unit or "no stated unit"
    ticks = "" if rows.times.scale == 1 else f" (in steps of {rows.times.scale:g})"
    return f"{rows.position.shape[1]}-D positions in {unit} and time in {rows.times.unit or 'no stated unit'}{ticks}"


def _summary(tracks: Tracks, steps: np.ndarray, options: Options) -> tuple[str, ...]:
    shortest, longest = int(tracks.lengths.min()), int(tracks.lengths.max())
    spread = f", {shortest:,} to {longest:,} rows each" if shortest != longest else ""
    if options.dt is not None and not tracks.time_unit:
        time_unit = "the unit of data.dt"
    elif tracks.time_unit == FRAME:
        time_unit = "frames (data.dt gives the time between them)"
    else:
        time_unit = tracks.time_unit or "the file's own unit"
    space, quantity = ("", "measurements") if tracks.measured else (f" in {len(tracks.axes)}-D", "position")
    lines = [
        f"{counted(len(tracks), 'track')} and {counted(len(tracks.time), 'row')}{space}{spread}.",
        f"""Units: {quantity} in {tracks.position_unit or "the file's own unit"}, time in {time_unit}.""",
    ]
    if (steps > 0).any():
        step = tracks.typical_step
        gaps = int((steps > 1.5 * step).sum())
        longer = f"; {counted(gaps, 'longer step')}, up to {steps.max():.6g}" if gaps else ""
        lines.append(f"Time step: {step:.6g} {tracks.time_unit}".rstrip() + f"{longer}.")
    return tuple(lines)
