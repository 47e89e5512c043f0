"""Checked rows to sorted tracks, with the account of the reading."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hybridfilt.data.geography import LocalProjection
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.units import FRAME, SECONDS
from hybridfilt.data.readers.rows import Rows
from hybridfilt.data.reading import Reading, counted, some
from hybridfilt.data.tracks import Tracks

_FAR = 500e3  # metres from the origin at which the projection stretches distances by 0.1%
_GAP = 1.5  # a step counts as longer if it is more than this many usual ones


def assemble(rows: Rows, source: str, options: Options) -> Tracks:
    """Sort by track and time, keeping file order among repeated times, and project degrees to metres."""
    order = rows.order
    track, time, position = rows.track[order], rows.times.elapsed()[order], rows.position[order]
    notes, projection = list(rows.notes), None
    if rows.geographic:
        first_fix = np.isnan(position[:, 0]).argmin()
        projection = LocalProjection(*position[first_fix, :2].tolist())
        position[:, 0], position[:, 1] = projection.to_metres(position[:, 0], position[:, 1])
        notes.append(
            f"x and y are metres east and north of latitude {projection.latitude:.7f}, "
            f"longitude {projection.longitude:.7f}."
        )
        if (reach := np.nanmax(np.hypot(position[:, 0], position[:, 1]))) > _FAR:
            notes.append(f"The tracks reach {reach / 1e3:,.0f} km from there, where the map distorts by over 0.1%.")
    notes += _blanks(rows, track, position)
    tracks = Tracks(
        names=tuple(rows.names),
        lengths=torch.from_numpy(np.bincount(track)),
        time=torch.from_numpy(time),
        position=torch.from_numpy(position),
        start_ns=int(rows.times.whole.min()) if _has_dates(rows) else None,
        measurement_names=_measured_names(rows),
        **_given_columns(rows, order),
        position_unit=rows.position_unit,
        time_unit=rows.times.unit,
        stamps=rows.times.stamps[order],
        projection=projection,
    )
    steps = np.diff(time)[np.diff(track) == 0]
    reading = Reading(
        source=source,
        format=rows.format,
        columns=rows.columns,
        summary=_summary(tracks, steps, options),
        notes=tuple(dict.fromkeys(notes)),
        dropped={reason: tuple(sorted(set(places))) for reason, places in rows.dropped.items()},
        place=rows.place,
        unused=rows.unused,
        keys=rows.keys,
        repeated_times=int((steps == 0).sum()),
    )
    return replace(tracks, reading=reading)


def _blanks(rows: Rows, track: np.ndarray, position: np.ndarray) -> list[str]:
    """Notes on the rows without a position, and on those that lack only some of its coordinates."""
    if not (blank := np.isnan(position)).any():
        return []
    unseen = blank.all(axis=1) | (rows.geographic & blank[:, 0])
    role = "position" if "position" in rows.columns else "measurement"
    notes = []
    if unseen.any():
        notes.append(f"Blank {role}s: {counted(int(unseen.sum()), 'row')}, kept as missing measurements.")
    for axis, name in enumerate(rows.columns[role][: position.shape[1]]):
        count = int((blank[:, axis] & ~unseen).sum())
        if not count:
            continue
        notes.append(f"Only {name} is blank in {counted(count, 'row')}, whose other coordinates are used.")
        if never := np.flatnonzero(np.bincount(track, ~blank[:, axis]) == 0).tolist():
            tracks = some([rows.names[index] for index in never])
            notes.append(f"Tracks without any {name}, whose estimate of it means nothing: {tracks}.")
    return notes


def _has_dates(rows: Rows) -> bool:
    """Whether the times were read as nanoseconds from text that is not a plain number."""
    first = rows.times.stamps[0]
    if rows.times.scale != SECONDS["ns"] or not isinstance(first, str):
        return False
    return not first.lstrip("-").replace(".", "", 1).isdecimal()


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


def _summary(tracks: Tracks, steps: np.ndarray, options: Options) -> tuple[str, ...]:
    shortest, longest = int(tracks.lengths.min()), int(tracks.lengths.max())
    spread = f", {shortest:,} to {longest:,} rows each" if shortest != longest else ""
    if options.dt is not None and not tracks.time_unit:
        time_unit = "the unit of data.dt"
    elif tracks.time_unit == FRAME:
        time_unit = "frames (data.dt gives the time between them)"
    else:
        time_unit = tracks.time_unit or "the file's own unit"
    space, quantity = ("", "measurements") if tracks.measurement_names else (f" in {len(tracks.axes)}-D", "position")
    position_unit = tracks.position_unit or "the file's own unit"
    lines = [
        f"{counted(len(tracks), 'track')} and {counted(len(tracks.time), 'row')}{space}{spread}.",
        f"Units: {quantity} in {position_unit}, time in {time_unit}.",
    ]
    if (steps > 0).any():
        step = tracks.typical_step
        gaps = int((steps > _GAP * step).sum())
        longer = f"; {counted(gaps, 'longer step')}, up to {steps.max():.6g}" if gaps else ""
        lines.append(f"Time step: {step:.6g} {tracks.time_unit}".rstrip() + f"{longer}.")
    return tuple(lines)
