"""Show how a file would be read, and what would change that."""

import shlex
from typing import Any

from hybridfilt.data.read import read_tracks
from hybridfilt.data.reading import printable
from hybridfilt.data.tracks import Tracks

_MOST_TRACKS, _MOST_ROWS, _MOST_COLUMNS = 5, 3, 40
_MEANINGS = {
    "track": "the columns that name a track, or none",
    "time": "the time or its parts, or none to number the rows",
    "position": "one to three columns",
    "box": "left, top, width and height, whose centre is the position",
    "markers": "the groups of columns that become tracks",
    "measurement": "what was measured, in place of a position",
    "input": "control inputs, which are never guessed",
    "station": "where the sensor stood",
    "accuracy": "each row's standard deviation",
    "valid": "the columns that mark invalid rows, or none",
    "dt": "the time between frames",
    "time_unit": "the unit of a time column of numbers",
    "day_first": "whether 01/02/2024 is in February",
    "year_first": "whether 24/03/14 is in 2024",
    "time_zone": "the zone of the dates, such as Europe/Berlin",
    "geographic": "whether the position is latitude and longitude",
    "angle_unit": "deg, rad, degE7, degE6, semicircles or ddmm",
    "height_unit": "the unit of the third position column",
    "min_likelihood": "below which a point is missing",
    "divisions": "whether dividing cells are split",
    "sheet": "the workbook's sheet",
    "table": "the variable, topic or section",
    "encoding": "such as cp1251",
    "separator": "comma, semicolon, tab or space",
    "decimal": "point or comma",
}


def inspect_file(source: Any, **keywords: Any) -> str:
    """Describe how `read_tracks` reads a source, and the keys that would change that.

    Args:
        source: A path, or anything else that `read_tracks` takes.
        **keywords: Those of `read_tracks`.

    Returns:
        Plain text: the account of the reading, the columns that have no role, the first rows of the first tracks, and
        each of the command's keys that bears on this source, with the value in effect.

    Raises:
        InputError: If `read_tracks` would refuse the source. The message names the key that cures it.
    """
    tracks = read_tracks(source, **keywords)
    lines = tracks.reading.lines()
    if unused := tracks.reading.unused:
        more = f" and {len(unused) - _MOST_COLUMNS:,} more" if len(unused) > _MOST_COLUMNS else ""
        lines.append(f"Columns without a role: {', '.join(unused[:_MOST_COLUMNS])}{more}.")
    lines += ["", "The first rows, as they are read:", *_aligned(_first_rows(tracks))]
    lines += ["", "Keys that change the reading, with the values now in effect:", *_aligned(_keys(tracks))]
    return "\n".join(map(printable, lines))


def _first_rows(tracks: Tracks) -> list[list[str]]:
    rows = [["track", "time in the file", "time", *tracks.axes]]
    for index in range(min(len(tracks), _MOST_TRACKS)):
        track = tracks.select([index])
        for row in range(min(len(track.time), _MOST_ROWS)):
            stamp = "" if track.stamps is None else str(track.stamps[row])
            numbers = [float(track.time[row]), *track.position[row].tolist()]
            rows.append([track.names[0], stamp, *(f"{round(number, 9) + 0.0:.8g}" for number in numbers)])
    return rows


def _keys(tracks: Tracks) -> list[list[str]]:
    from hybridfilt.data.readers.common.options import key_of

    keys = tracks.reading.keys
    settings = {name: f"{key_of(name)}={_written(keys[name])}" for name in _MEANINGS if name in keys}
    return [[_for_the_shell(setting), _MEANINGS[name]] for name, setting in settings.items()]


def _for_the_shell(setting: str) -> str:
    """In quotes if a shell would otherwise cut it, so that it can be pasted."""
    if set(setting) & set('"$`\\!'):
        return shlex.quote(setting)
    return f'"{setting}"' if set(setting) & set(" ()'#;&|<>*?{}") else setting


def _written(value: object) -> str:
    """A value as it is typed after a key."""
    if isinstance(value, list):
        names = [f"'{name}'" if len(value) > 1 and set(str(name)) & set("()[]{},=#°") else str(name) for name in value]
        return "none" if not names else names[0] if len(names) == 1 else f"[{','.join(names)}]"
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [min(60, max(map(len, column))) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
