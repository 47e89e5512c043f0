"""The sets of tracks that are fitted apart: one, or one for each file or each value of a column."""

import functools
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks
from hybridfilt.data.conditions import by_column, check_comparable, named_files
from hybridfilt.data.scenarios.field import wound_cells
from hybridfilt.experiments.job import Context


def read_conditions(conditions: Any, path: Any, context: Context) -> dict[str, Tracks]:
    """The tracks of each condition, from the keys ``conditions`` and ``data.path``. Without any, all are ``field``."""
    if conditions is None:
        if context.tracks is None:
            context.say("No file was given, so these are simulated cells, drawn towards (260, 150) µm.")
        return {"field": context.tracks or wound_cells(context.new_generator("cells"))[0]}
    if isinstance(conditions, str):
        if context.tracks is None:
            raise InputError(
                f"conditions={conditions} names a column, so give the file that has it; or list files in conditions."
            )
        groups = by_column(context.tracks, conditions, functools.partial(context.read, path))
    else:
        if path is not None:
            raise InputError("conditions names the files; leave out the other file, or give conditions=COLUMN for it.")
        groups = {name: context.read(file) for name, file in named_files(conditions).items()}
        for name, tracks in groups.items():
            context.say(f"{name}:", *tracks.reading.lines())
    check_comparable(groups)
    return groups
