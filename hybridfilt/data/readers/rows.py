"""A table to checked rows of numbers: the stages after the format, in their order."""

from copy import deepcopy
from dataclasses import dataclass

from hybridfilt.data.readers import tools
from hybridfilt.data.readers.checks import review
from hybridfilt.data.readers.checks.track_column import BLOCK, add_blocks
from hybridfilt.data.readers.columns.choice import choose_columns
from hybridfilt.data.readers.common.cleaning import clean
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Floats, Integers, Table
from hybridfilt.data.readers.values.draft import Draft, convert, require_rows
from hybridfilt.data.readers.values.inputs import read_inputs
from hybridfilt.data.readers.values.times import Times

_MOST_CORRECTIONS = 4
# The keywords that only some sources have a use for, each with the reason for refusing it in any other.
_WHY_UNUSED = {
    "table": "it holds only one table",
    "time_zone": "it has no dates that lack a zone",
    "year_first": "it has no dates in which the place of the year is open",
    "angle_unit": "its position is not in latitude and longitude",
    "height_unit": "it has no height beside degrees or beside coordinates in a known unit",
    "min_likelihood": "it has no likelihood for its positions",
    "divisions": "it has no tracks with times that could be split",
}


@dataclass(frozen=True)
class Rows:
    """One source's rows in file order. ``position`` starts with latitude and longitude if ``geographic``.

    ``names`` are in natural order, and ``order`` sorts the rows by track and time. ``control`` holds the inputs, then
    the station and then the accuracy. The fields from ``format`` on are those of `Reading`.
    """

    names: list[str]
    track: Integers
    order: Integers
    times: Times
    position: Floats
    control: Floats | None
    position_unit: str
    geographic: bool
    format: str
    columns: dict[str, tuple[str, ...]]
    notes: list[str]
    dropped: dict[str, list[int]]
    place: str
    unused: tuple[str, ...]
    keys: dict[str, object]


def read_rows(table: Table, options: Options) -> Rows:
    """Clean a table, find its columns, convert them, and check the result against the motion."""
    clean(table)
    require_rows(table)
    tool = tools.recognise(table.header)
    table.format = tool.name or table.format
    names = list(table.header.names)
    if tool.prepare is not None:
        tool.prepare(table, options)
    roles = choose_columns(table, tool, options)
    add_blocks(table, roles)

    draft = convert(table.copy(), deepcopy(roles), options)
    for _ in range(_MOST_CORRECTIONS):
        if (correction := review.find_correction(draft, tool, options)) is None:
            break
        table.notes.append(correction.note)
        draft = convert(table.copy(), correction.roles, options)
    review.finish(draft, tool, options)
    for name, reason in _WHY_UNUSED.items():
        if name not in draft.table.keys:
            options.refuse([name], reason)
    return _as_rows(draft, names, options)


def _as_rows(draft: Draft, names: list[str], options: Options) -> Rows:
    """A checked draft as `Rows`. ``names`` are those of the source's own columns, without any that were added."""
    table, roles, header = draft.table, draft.roles, draft.table.header
    control = read_inputs(table, roles, draft.numbers, draft.track, draft.order)
    measured = {"position" if roles.is_position else "measurement": roles.position + roles.size}
    by_role = {"track": roles.track, "time": roles.time, **measured, "input": roles.input}
    by_role |= {role: found for role, found in (("station", roles.station), ("accuracy", roles.accuracy)) if found}
    columns = {role: tuple(header.names[i] or f"column {i}" for i in found) for role, found in by_role.items()}

    used = {*roles.used, *roles.valid}
    if table.was_wide:
        for marker in header.markers.values():
            used.update(marker.position, [] if marker.likelihood is None else [marker.likelihood])
    return Rows(
        names=draft.names,
        track=draft.track,
        order=draft.order,
        times=draft.times,
        position=draft.position,
        control=control,
        position_unit=draft.unit,
        geographic=roles.geographic,
        format=f"{table.format} ({table.form})" if table.form else table.format,
        columns=columns,
        notes=table.notes,
        dropped=table.dropped,
        place=table.place,
        unused=tuple(name for index, name in enumerate(names) if name and index not in used),
        keys=_keys_in_effect(draft, by_role, len(names), options),
    )


def _keys_in_effect(draft: Draft, by_role: dict[str, list[int]], width: int, options: Options) -> dict[str, object]:
    """The keywords of ``read_tracks`` that would give this reading. The source itself has ``width`` columns."""
    table, roles, header = draft.table, draft.roles, draft.table.header
    if roles.valid or options.valid is not None:
        by_role = by_role | {"valid": roles.valid}
    keys: dict[str, object] = {}
    for role, indices in by_role.items():
        if role == "position" and roles.size:
            role = "box"
        # The caller cannot name stacked markers or blocks of rows, nor a track column that was added.
        if (role == "position" and table.was_wide) or any(header.names[index] == BLOCK for index in indices):
            continue
        if role == "track":
            indices = [index for index in indices if index < width]
        keys[role] = [header.names[index] if header.present and header.names[index] else index for index in indices]
    keys["dt"] = options.dt
    if roles.is_position:
        keys["geographic"] = roles.geographic
    return keys | table.keys
