"""Positions that are not what they seem: beyond a zone's edge, codes for "not available", or degrees."""

from dataclasses import replace

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.checks.outcomes import Correction
from hybridfilt.data.readers.common.motion import median
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Mask
from hybridfilt.data.readers.values.draft import Draft
from hybridfilt.data.readers.values.utm import is_utm

_CODES = (-999, -999.9, -999.99, -32768, 9999, -9999, 99999, -99999, 999999, -999999)
_LOST = (0, -1)  # what trackers write for every coordinate of something that they do not see
_FAR = 20  # typical steps
_UNSET = 1000  # time steps
_METRES_A_DEGREE, _SPEED_OF_SOUND = 111e3, 340.0


def zone_edge(draft: Draft, options: Options) -> Correction | None:
    """Latitude and longitude in place of UTM coordinates that jump at the edge of a zone, or else a refusal."""
    table, roles = draft.table, draft.roles
    if roles.geographic or draft.points.shape[1] < 2 or options.geographic is False:
        return None
    if draft.unit not in ("", "m") or not is_utm(draft.points):
        return None
    motion = draft.motion
    (east, north), (next_east, next_north) = motion.points[:-1, :2].T, motion.points[1:, :2].T
    # A zone's edges lie equally far from its middle, at 500 km. South of the equator, northings start at 10,000 km.
    across, along = np.abs(east - next_east), np.abs(north - next_north)
    crosses_edge = (np.abs(east + next_east - 1e6) < 0.1 * across) & (along < 0.1 * motion.distances)
    crosses_equator = along > 9e6
    is_long = motion.distances > max(1e5, _FAR * median(motion.steps))
    jumps = motion.joined & is_long & (crosses_edge | crosses_equator)
    # Tracks that are taken for one also jump, but all the time, or at one instant.
    if not jumps.any() or jumps.mean() > 0.4 or (jumps & motion.clashing).any():
        return None
    fault = (
        f"{table.header.listing(roles.position[:2])} jump by {motion.distances[jumps][0] / 1e3:,.0f} km at "
        f"{table.place} {table.rows[motion.rows[1:][jumps][0]]}, as at the edge of a UTM zone"
    )
    if roles.degrees and options.position is None:
        note = f"The position is from {table.header.listing(roles.degrees)}, because {fault}."
        return Correction(replace(roles, position=roles.degrees, geographic=True, position_units=("", "", "")), note)
    raise InputError(
        f"{fault}; give latitude and longitude in data.columns.position, or add a column utm_zone. "
        "If the jump is real, give data.geographic=false."
    )


def blank_codes(draft: Draft) -> None:
    """Make values such as -9999, or a position of all 0 or all -1, missing where they lie far from every other."""
    dims = draft.position.shape[1]
    first = 2 if draft.roles.geographic else 0
    names = [draft.table.header.names[index] for index in draft.roles.position]
    for axis in range(first, dims):
        values = draft.position[:, axis]
        if np.nanmin(values, initial=0) <= -999 or np.nanmax(values, initial=0) >= 9999:  # quicker than the search
            what = f"{names[axis]} is a code such as -9999"
            _blank_if_far(draft, np.isin(values, _CODES), slice(axis, axis + 1), what)
    if draft.roles.geographic or dims == 1:
        return
    for code in _LOST:
        coded = (draft.position[:, 0] == code) & (draft.position[:, 1] == code) & (draft.position[:, -1] == code)
        # Many tracks start at their origin, so a first row alone is no code.
        if coded.any() and coded[draft.order[1:][np.diff(draft.track[draft.order]) == 0]].any():
            _blank_if_far(draft, coded, slice(None), f"every coordinate is {code}")


def _blank_if_far(draft: Draft, coded: Mask, axes: slice, what: str) -> None:
    """Blank these ``axes`` in the ``coded`` rows, if their values lie many usual steps from all others."""
    if not coded.any():
        return
    values = draft.position[:, axes]
    is_ordinary = ~coded & ~np.isnan(values).any(axis=1)
    rows = draft.order[is_ordinary[draft.order]]
    steps = np.linalg.norm(np.diff(values[rows], axis=0), axis=1)[np.diff(draft.track[rows]) == 0]
    if len(steps) < 3:
        return
    # Only the tracks that have the code count: another may pass near the origin.
    near = rows[np.isin(draft.track[rows], draft.track[coded])]
    near = near if len(near) else rows
    nearest = min(np.linalg.norm(values[near] - code, axis=1).min() for code in np.unique(values[coded], axis=0))
    usual = np.quantile(steps, 0.9)
    if nearest > _FAR * usual and (usual > 0 or axes != slice(None)):
        note = f"Rows in which {what}, far from all others, count as blank there: {draft.table.count(coded)}."
        draft.table.notes.append(note)
        draft.blank(np.flatnonzero(coded), axes)


def drop_unset_clock(draft: Draft) -> None:
    """Until its first fix a receiver counts from a date such as 1980, which would make one step of many years."""
    unseen = np.isnan(draft.position[:, 0])
    if not draft.roles.geographic or draft.roles.input or not unseen.any():
        return
    motion = draft.motion
    first, last = motion.time.min(), motion.time.max()
    if step := motion.typical_time_step:
        margin = max(last - first, _UNSET * step)
        is_far = (draft.elapsed < first - margin) | (draft.elapsed > last + margin)
        draft.drop(unseen & is_far, "without a fix, at a time far from every fix")


def hint_at_degrees(draft: Draft, options: Options) -> None:
    """Say so if x and y, without a unit, have the size and the tiny steps of longitude and latitude."""
    roles, motion, header = draft.roles, draft.motion, draft.table.header
    if roles.geographic or options.geographic is not None or draft.unit or draft.points.shape[1] < 2 or len(motion) < 3:
        return
    motion = motion.sample()
    x, y = np.abs(motion.points[:, :2]).max(axis=0)
    moves = np.hypot(*np.diff(motion.points[:, :2], axis=0).T)[motion.joined]
    step = median(moves[moves > 0])
    if max(x, y) > 180 or min(x, y) > 90 or np.hypot(*motion.points[:, :2].T).min() < 1 or not step:
        return
    # The longest plausible step in degrees: at the speed of sound if the time is known, else about 100 m.
    longest = _SPEED_OF_SOUND * motion.typical_time_step / _METRES_A_DEGREE if draft.times.unit == "s" else 1e-3
    is_on_pixel_grid = not (motion.points[:, :2] % 0.25).any()
    if step > min(longest, 1.0) or is_on_pixel_grid:
        return
    latitude_first = roles.position if y > 90 else roles.swapped_position
    latitude, longitude = (header.names[index] for index in latitude_first[:2])
    is_plain = options.position is None and header.present and y <= 90
    cure = "data.geographic=true" + ("" if is_plain else f" data.columns.position={header.as_value(latitude_first)}")
    draft.table.notes.append(
        f"The position may be in degrees. If {latitude} is the latitude and {longitude} the longitude, give {cure}."
    )
