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
    box: Columns = None,
    markers: Columns = None,
    valid: Columns = None,
    table: str | None = None,
    year_first: bool | None = None,
    time_zone: str | None = None,
    angle_unit: str | None = None,
    height_unit: str | None = None,
    min_likelihood: float | None = None,
    divisions: bool | None = None,
) -> Tracks:
    """Read tracks from a file, a folder of files, a data frame or an array.

    The format, the form and the columns are recognised; ``tracks.reading.lines()`` says what was found. The reading is
    checked against the motion that it gives, and refused if that is implausible. The keywords settle what cannot be
    recognised. Columns are given by name or by index from 0.

    Args:
        source: A path, a data frame, a mapping from names to columns, or an array shaped ``(rows, columns)`` or
            ``(tracks, time, dims)``.
        track: The column that names the tracks, or several that do so together; ``"none"`` for a single track.
        time: The column of times or frames, or its parts, such as a date and a time of day, or seconds and
            nanoseconds; ``"none"`` to number the rows instead.
        position: One to three columns.
        input: The columns of control inputs.
        dt: The time between frames, or between rows if there is no time column.
        sheet: A workbook's sheet, by name or by index from 0.
        encoding: The text's encoding, such as ``"cp1251"``.
        separator: ``"comma"``, ``"semicolon"``, ``"tab"``, ``"space"`` or one character.
        decimal: ``"point"`` or ``"comma"``.
        day_first: Whether 01/02/2024 is the first of February.
        time_unit: The unit of a time column of numbers, which is then converted to seconds; ``"hhmmss"`` or
            ``"hhmm"`` for times of day without colons; or the unit of ``dt``.
        geographic: Whether the first two position columns are latitude and longitude.
        measurement: In place of ``position``, the columns of what else was measured, such as ranges. A column whose
            name states degrees is converted to radians.
        station: The coordinates at which the sensor stood for each row.
        accuracy: Each row's standard deviation: one column, or one for each measured column.
        box: In place of ``position``, the left, top, width and height of a box, whose centre is taken.
        markers: In a wide table, the animals, body parts or markers that become a track each, such as ``"head"`` for
            the columns ``head_x`` and ``head_y``.
        valid: The columns that mark rows as valid; the others are missing measurements. ``"none"`` heeds no mark.
        table: The variable of a .mat or .npz file, the topic of a ULog file, or the section of a Vicon export.
        year_first: Whether 24/03/14 is in the year 2024.
        time_zone: The zone of dates that state none, such as ``"Europe/Berlin"`` or ``"+01:00"``.
        angle_unit: The unit of latitude and longitude: ``"deg"``, ``"rad"``, ``"degE7"``, ``"degE6"``,
            ``"semicircles"``, or ``"ddmm"`` for degrees and minutes as in NMEA.
        height_unit: The unit of the third position column, such as ``"ft"`` or ``"mm"``.
        min_likelihood: The likelihood or score below which a body part's position is a missing measurement.
        divisions: Whether a track that is in several places at once is a dividing cell, and is split.

    Returns:
        The tracks, sorted by name, with the account of the reading as ``reading``.

    Raises:
        InputError: If the source cannot be read, or could be read in more than one way.

    Examples:
        >>> hf.read_tracks({"cell": [1, 1, 2, 2], "frame": [0, 1, 0, 1], "x": [0, 1, 5, 6], "y": [0, 0, 2, 3]})
        Tracks(tracks=2, rows=4, axes=('x', 'y'))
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
        box=keys(box, "box"),
        markers=keys(markers, "markers"),
        valid=keys(valid, "valid"),
        table=table,
        year_first=year_first,
        time_zone=time_zone,
        angle_unit=angle_unit,
        height_unit=height_unit,
        min_likelihood=min_likelihood,
        divisions=divisions,
    )
    return read_source(source, options)
