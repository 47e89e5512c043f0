"""Give roles to columns without names, from the structure of their values."""

from itertools import repeat

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import are_even, could_be_nanoseconds, kind_of_time
from hybridfilt.data.readers.common.motion import MANY_CLASHES, Motion, median, track_and_time
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.tools import TOOLS
from hybridfilt.data.readers.tools.benchmarks import are_boxes

_FEWEST_ROWS = 6  # from which the motion tells a track column from a coordinate
_RECENT = (1e9, 2.2e9)  # seconds since 1970 from 2001 to 2039


def guess_roles(table: Table, roles: Roles, options: Options) -> Roles:
    """The completed roles. A note says what was assumed."""
    loaded = [index for index in sorted(table.columns) if not cells.absent(table.columns[index]).all()]
    columns = {index: table.columns[index][: cells.SAMPLE_ROWS] for index in loaded}
    rows = table.rows[: cells.SAMPLE_ROWS]
    head = Table("", table.header, columns, rows, place=table.place, separator=table.separator)
    numbers = Numbers(head, loaded, options.decimal)
    values = {index: numbers.floats(index) for index in loaded if _kind(head, index) == "number"}
    # The complete rows of a table that is all numbers; empty for any other.
    matrix = np.zeros((0, 0))
    if loaded and list(values) == list(range(len(loaded))):
        matrix = np.column_stack(list(values.values()))
        matrix = matrix[~np.isnan(matrix).any(axis=1)]
    if not roles.used and options.time is None and matrix.shape[1] >= 6 and len(matrix):
        for tool in TOOLS:
            if tool.by_values is not None and (known := tool.by_values(table, matrix)) is not None:
                table.format, known.valid = tool.name, roles.valid
                return known
    if roles.position == [2, 3] and not roles.size and len(matrix) and are_boxes(matrix):
        table.notes.append("Columns 2 and 3 may be the corner of a box; data.columns.box=[2,3,4,5] gives its centre.")

    given = bool(roles.position) and options.time is not None
    spare = _guess_track_and_time(head, values, matrix, roles, options)
    if not roles.position:
        if len(spare) > 3 and roles.track and roles.time:
            spare = _leading_decimals(head, spare)
        timed = bool(roles.time) or options.time is not None or options.dt is not None
        if not 1 <= len(spare) <= (3 if timed else 2) or not set(spare) <= values.keys():
            moving = [index for index in spare if index in values and cells.distinct(head.columns[index]) > 1]
            raise _unclear(table, roles, len(loaded), moving)
        roles.position = spare
    if not given:
        meaning = dict(zip(roles.position, "xyz" if roles.is_position else repeat("measurement"), strict=False))
        meaning |= dict.fromkeys(roles.track, "track") | dict.fromkeys(roles.time, "time")
        layout = ", ".join(f"{index} = {meaning[index]}" for index in sorted(meaning))
        table.notes.append(f"There is no header; the columns are assumed to be {layout} (data.columns chooses).")
    return roles


def _guess_track_and_time(
    head: Table, values: dict[int, Floats], matrix: Floats, roles: Roles, options: Options
) -> list[int]:
    """Fill ``roles.track`` and ``roles.time`` where the caller left them open. Returns the columns that remain."""
    if options.time is None and {0, 1}.isdisjoint(roles.used):
        if _are_seconds_and_nanoseconds(values):
            roles.time = [0, 1]
        elif options.track is None and roles.is_position:
            roles.track, roles.time = _numbered_tracks(matrix)
    if options.time is None and not roles.time:
        stamps = [index for index in values if index not in roles.used and _are_stamps(values[index])]
        if stamps and stamps[0] != 0:  # a leading column is judged below
            roles.time = stamps[:1]
    spare = [index for index in head.columns if index not in roles.used]
    if options.track is None and not roles.track and spare and _names_tracks(head, spare):
        roles.track = [spare.pop(0)]
    if options.time is None and not roles.time and spare and (len(spare) > 1 or roles.position):
        first = spare[0]
        if _kind(head, first) == "date" or (first in values and _is_time(values[first], roles, spare, options)):
            roles.time = [spare.pop(0)]
            if spare and (kind_of_time(head, first), kind_of_time(head, spare[0])) == ("date", "clock"):
                roles.time.append(spare.pop(0))
    return spare


def _unclear(table: Table, roles: Roles, width: int, moving: list[int]) -> InputError:
    """``moving`` are the spare columns of numbers that change."""
    example = "for the columns track, time, x, y these are data.columns.track=0 data.columns.time=1"
    position = "[2,3]"
    if roles.time and len(moving) >= 2:
        track, time, position = map(table.header.as_value, (roles.track, roles.time, moving[:2]))
        example = f"perhaps data.columns.track={track} data.columns.time={time}"
    boxes = " (or data.columns.box for a box's left, top, width and height)" if width >= 6 else ""
    return InputError(
        f"it has {width} columns and no header, and its layout is not clear from the values; give indices from 0: "
        f"{example} data.columns.position={position}{boxes}."
    )


def _are_stamps(values: Floats) -> bool:
    """Whether numbers have the size of seconds or milliseconds since 1970, and mostly run one way."""
    steps = np.diff(values)
    is_ordered = max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * len(steps)
    is_recent = any(((values > _RECENT[0] * unit) & (values < _RECENT[1] * unit)).all() for unit in (1, 1e3))
    return bool(is_ordered) and is_recent


def _are_seconds_and_nanoseconds(values: dict[int, Floats]) -> bool:
    """Whether the first two columns are a stamp as ROS writes it."""
    if not {0, 1} <= values.keys():
        return False
    seconds, nanoseconds = values[0], values[1]
    rises = np.diff(seconds + nanoseconds / 1e9) > 0
    return could_be_nanoseconds(nanoseconds) and not (seconds % 1).any() and bool(rises.sum() > 0.9 * len(rises))


def _kind(table: Table, index: int) -> str:
    """``number``, ``date`` (or time of day) or ``text``. Numbers with letters, as in ``5 m``, count as text."""
    sample = cells.sample(table.columns[index], 12)
    if not cells.most(map(cells.is_value, sample)):
        return "text"
    if any(":" in cell or "/" in cell or cell[1:].count("-") > 1 for cell in sample):
        return "date"
    has_letters = any(cell[-1].isalpha() or cell[0].isalpha() for cell in sample if cells.is_value(cell))
    return "text" if has_letters else "number"


def _names_tracks(table: Table, spare: list[int]) -> bool:
    """Whether the first spare column is text, or whole numbers that repeat before a column of dates."""
    if _kind(table, spare[0]) == "text":
        return True
    column = table.columns[spare[0]]
    before_dates = len(spare) > 2 and _kind(table, spare[0]) == "number" and _kind(table, spare[1]) == "date"
    return before_dates and 2 * cells.distinct(column) <= len(column) and not (cells.rough_numbers(column) % 1).any()


def _numbered_tracks(matrix: Floats) -> tuple[list[int], list[int]]:
    """The track and the time among the first two columns, where the position jumps from one track to the next.

    Without such jumps, the column of whole numbers may as well be a slow coordinate in pixels.
    """
    if len(matrix) < _FEWEST_ROWS or matrix.shape[1] < 4 or (found := track_and_time(matrix)) is None:
        return [], []
    track_column, time_column = found
    track, time = np.unique(matrix[:, track_column], return_inverse=True)[1], matrix[:, time_column]
    apart, as_one = (Motion.of(tracks, time, matrix[:, 2:4]) for tracks in (track, np.zeros_like(track)))
    jumps = as_one.steps[np.diff(track[as_one.rows]) != 0]
    if median(jumps) > 2.5 * apart.mean_step or as_one.clashes >= MANY_CLASHES * len(matrix):
        return [track_column], [time_column]
    return [], []


def _leading_decimals(table: Table, spare: list[int]) -> list[int]:
    """The columns with decimals, where all after them are whole numbers such as areas and counts. Else all."""
    decimal = [any("." in cell or "," in cell for cell in cells.sample(table.columns[index])) for index in spare]
    count = sum(decimal)
    return spare[:count] if count >= 2 and all(decimal[:count]) else spare


def _is_time(values: Floats, roles: Roles, spare: list[int], options: Options) -> bool:
    """Time rises with few repeats, or would rise in equal steps if the rows were in order."""
    values = values[~np.isnan(values)]
    steps = np.diff(np.unique(values))
    if not len(steps):
        return len(values) == 1
    typical = np.median(steps)
    even = are_even(steps)
    if options.dt is not None and (values % 1).any() and not (even and abs(typical / options.dt - 1) < 0.05):
        return False  # with data.dt, a time is a frame number, or agrees with it
    rising = bool((np.diff(values) >= 0).mean() > 0.98)
    if roles.track:  # it may start again with each track
        return even or bool((np.diff(values) >= 0).mean() > 0.8)
    if len(steps) + 1 < 0.6 * len(values):  # too many repeats for one track
        return False
    if len(spare) == 2 and not roles.position:  # time and x, or x and y
        return rising and even
    return rising or (even and len(steps) > 5)
