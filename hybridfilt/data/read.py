"""The one entry to every reader."""

from collections.abc import Sequence
from typing import Any

from hybridfilt.data.tracks import Tracks

Columns = str | int | Sequence[str | int] | None


def read_tracks(
    source: Any,
    *,
    track: Columns = None,
    time: Columns = None,
    position: Columns = None,
    input: Columns = None,
    dt: float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    time_unit: str | None = None,
    geographic: bool | None = None,
    measurement: Columns = None,
    station: Columns = None,
    accuracy: Columns = None,
) -> Tracks:
    """Read tracks from a file, a folder of files, a data frame or an array.

    The format, the form and the columns are recognised; ``tracks.reading.lines()`` says what was found. The keywords
    settle what cannot be recognised. Columns are given by name or by index from 0.

    Args:
        source: A path, a data frame, a mapping from names to columns, or an array shaped ``(rows, columns)`` or
            ``(tracks, time, dims)``.
        track: The column that names the tracks, or several that do so together; ``"none"`` for a single track.
        time: The column of times or frames, or a date and a time of day; ``"none"`` to number the rows instead.
        position: One to three columns.
        input: The columns of control inputs.
        dt: The time between frames, or between rows if there is no time column.
        sheet: A workbook's sheet, by name or by index from 0.
        encoding: The text's encoding, such as ``"cp1251"``.
        separator: ``"comma"``, ``"semicolon"``, ``"tab"``, ``"space"`` or one character.
        decimal: ``"point"`` or ``"comma"``.
        day_first: Whether 01/02/2024 is the first of February.
        time_unit: The unit of a time column of numbers, which is then converted to seconds; or the unit of ``dt``.
        geographic: Whether the first two position columns are latitude and longitude.
        measurement: In place of ``position``, the columns of what else was measured, such as ranges. A column whose
            name states degrees is converted to radians.
        station: The coordinates at which the sensor stood for each row.
        accuracy: Each row's standard deviation: one column, or one for each measured column.

    Raises:
        InputError: If the source cannot be read, or could be read in more than one way.
    """
    # Imported here, so that those who only filter do not pay for Arrow.
    from hybridfilt.data.readers.common.options import Options, keys
    from hybridfilt.data.readers.sources import read_source

    options = Options(
        track=keys(track, "track"),
        time=keys(time, "time"),
        position=keys(position, "position"),
        input=keys(input, "input"),
        dt=dt,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        day_first=day_first,
        time_unit=time_unit,
        geographic=geographic,
        measurement=keys(measurement, "measurement"),
        station=keys(station, "station"),
        accuracy=keys(accuracy, "accuracy"),
    )
    return read_source(source, options)
