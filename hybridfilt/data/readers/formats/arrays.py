"""Files of arrays: NumPy's .npy and .npz, and MATLAB's .mat. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Header, Table, listed
from hybridfilt.data.readers.common.vocabulary import STEMS, parse
from hybridfilt.data.readers.formats.matlab import load_variables
from hybridfilt.data.readers.formats.typed import named_table, read_memory

Array = NDArray[Any]
Variables = Mapping[str, Any]  # arrays, further variables (a struct), or lists of either (one for each track)
_POSITIONS = (*STEMS, "positions", "xy", "xyz", "trajectory", "trajectories", "tracks", "points")
_WIDEST_MATRIX = 64  # a wider one is no group of columns
_FEW_ROWS = 8  # a long array with no more rows than this is taken as transposed


def read_npy(path: Path, options: Options) -> Table:
    """One array."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise _unreadable(error) from None
    return _finish(_from_array(np.array(array), options), "a NumPy array")


def read_npz(path: Path, options: Options) -> Table:
    """Named arrays."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            limits.check(
                sum(member.file_size for member in archive.zip.infolist()), limits.FILE_BYTES, "bytes when unpacked"
            )
            variables, pickled = {}, []
            for name in archive.files:
                try:
                    variables[name] = archive[name]
                except ValueError as error:
                    pickled.append((name, error))
    except (zipfile.BadZipFile, EOFError, MemoryError) as error:
        raise _unreadable(error) from None
    if pickled and (not variables or options.table in dict(pickled)):
        raise _unreadable(pickled[0][1])
    table = _finish(_from_variables(variables, options), "NumPy arrays")
    table.notes += [f"{name} is not read, as it holds Python objects or is damaged." for name, _ in pickled]
    return table


def read_mat(path: Path, options: Options) -> Table:
    """MATLAB's variables: matrices, vectors, structs, and cell or struct arrays with an entry for each track."""
    return _finish(_from_variables(load_variables(path), options), "MATLAB variables")


def _unreadable(error: Exception) -> InputError:
    if "object" in str(error).lower():
        return InputError(
            "it holds pickled Python objects, which are not supported as they can run code; save plain arrays, or CSV."
        )
    return InputError(f"its array is damaged or cut short ({str(error)[:100]}); save it again.")


def _finish(table: Table, format: str) -> Table:
    limits.check(len(table), limits.ROWS, "rows")
    table.format = format
    return table


def _from_variables(variables: Variables, options: Options) -> Table:
    """The variable that is asked for; else vectors of one length as columns; else the only one that could be tracks."""
    flat = dict(_flatten(variables))
    if options.table is not None:
        name = str(options.table)
        inside = {key.removeprefix(f"{name}."): value for key, value in flat.items() if key.startswith(f"{name}.")}
        if name not in flat and not inside:
            raise InputError(f"there is no variable {name!r}; set data.table to one of {listed(list(flat))}.")
        table = _from_columns(_columns(inside), options) if inside else _from_one(flat[name], options)
        table.form, table.keys["table"] = f"variable {name}", name
        return table

    structs = {key.rpartition(".")[0] for key in flat}
    if len(structs) == 1 and (struct := structs.pop()):  # all are fields of one struct, whose name is left out
        flat = {key.removeprefix(f"{struct}."): value for key, value in flat.items()}
    columns = _columns(flat)
    header = Header(list(columns))
    named = bool(options.named) and all(
        isinstance(key, str) and header.matches(key) for key in header.expand(options.named)
    )
    matrices = {name: value for name, value in flat.items() if not _is_vector(value)}
    if named or any(name.axis for name in header.parsed) or (len(columns) > 1 and not matrices):
        table = _from_columns(columns, options)
        used = {name for name in flat if name in columns or f"{name}_0" in columns or f"{name}_x" in columns}
    elif len(candidates := _named_as_tracks(matrices) or matrices or flat) == 1:
        [(name, value)] = candidates.items()
        times = [key for key, vector in flat.items() if key != name and parse(key).is_time and _is_vector(vector)]
        table, used = _from_one(value, options, {key: flat[key] for key in times[:1]}), {name, *times[:1]}
        table.form = f"variable {name}"
    elif not flat:
        raise InputError("it has no arrays of numbers (MATLAB's tables are not supported); save plain arrays, or CSV.")
    else:
        raise InputError(
            f"several variables could hold the tracks ({listed(list(candidates))}); choose one with data.table."
        )
    table.keys["table"] = None
    if unused := [name for name in flat if name not in used]:
        table.notes.append(f"Variables that are not read: {listed(unused)} (data.table chooses).")
    return table


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and not value.dtype.names


def _named_as_tracks(variables: Variables) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if parse(name).key in ("trajectories", "tracks")}


def _flatten(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays and lists with more than one number, with the fields of a struct as ``name.field``."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value:
            yield prefix + name, value
        elif isinstance(value, np.ndarray) and value.size > 1 and (value.dtype.kind in "biufUMm" or value.dtype.names):
            yield prefix + name, value.ravel() if value.size == max(value.shape) else value


def _columns(flat: Variables) -> dict[str, Array]:
    """The vectors of the most usual length, and the columns of matrices that have as many rows."""
    arrays = {name: value for name, value in flat.items() if isinstance(value, np.ndarray) and not value.dtype.names}
    vectors = {name: len(value) for name, value in arrays.items() if value.ndim == 1}
    lengths = (
        [length for name, length in vectors.items() if parse(name).is_known]
        or list(vectors.values())
        or [max(value.shape) for name, value in arrays.items() if parse(name).key in ("x", "y")]
    )
    length = max(lengths, key=lambda each: (lengths.count(each), each), default=0)
    columns = {}
    for name, value in arrays.items():
        if value.shape == (length,):
            columns[name] = value
        elif value.ndim == 2 and length in value.shape and value.size // length <= _WIDEST_MATRIX:
            parts, key = value.T if len(value) == length else value, parse(name).key
            if len(parts) <= 3 and key in _POSITIONS:
                stem = name if key in STEMS else "position"
                columns |= {f"{stem}_{axis}": part for axis, part in zip("xyz", parts, strict=False)}
            else:
                columns |= {f"{name}_{place}": part for place, part in enumerate(parts)}
    return columns


def _from_columns(columns: Mapping[str, Array], options: Options) -> Table:
    if not columns:
        raise InputError("it has no vectors of numbers there; choose another variable with data.table.")
    return named_table("", list(columns), [_native(column) for column in columns.values()], options)


def _from_one(value: Any, options: Options, time: Mapping[str, Array] | None = None) -> Table:
    """One array, perhaps with a vector of times beside it; or a list with an entry for each track."""
    if not isinstance(value, list):
        return _from_array(value, options, time)
    parts = {number: part for number, part in enumerate(map(_entry_columns, value), 1) if part}
    if not parts or len({tuple(part) for part in parts.values()}) > 1:
        raise InputError(
            "the entries of its cell or struct array are not tables with the same columns; check data.table."
        )
    names = list(next(iter(parts.values())))
    track = np.concatenate([np.full(len(part[names[0]]), number) for number, part in parts.items()])
    columns = [np.concatenate([part[name] for part in parts.values()]) for name in names]
    if names[0] == 0:  # the columns have no names, so the tracks are given as text, which marks them as names
        labels = np.char.add("track ", track.astype(str))
        table = named_table("", list(range(len(names) + 1)), [labels, *columns], options)
    else:
        table = named_table("", ["track number", *names], [track, *columns], options)
    if len(parts) < len(value):
        table.notes.append(f"Entries with fewer than two numbers a field are left out: {len(value) - len(parts):,}.")
    return table


def _entry_columns(entry: Any) -> dict[Any, Array]:
    """The columns of one track: a struct's by name, a matrix's by index, and none for anything else."""
    if isinstance(entry, Mapping):
        return _columns(dict(_flatten(entry)))
    if isinstance(entry, np.ndarray) and entry.size and entry.ndim <= 2:
        return dict(enumerate(np.atleast_2d(entry).T))
    return {}


def _from_array(array: Array, options: Options, time: Mapping[str, Array] | None = None) -> Table:
    """An array as `read_memory` takes it, once time runs along the expected axis."""
    if array.dtype.kind not in "biufUV":
        raise InputError(f"its array is of type {array.dtype}; save real numbers.")
    time_name, times = next(iter(time.items())) if time else ("", None)
    array, notes = _oriented(_native(array), None if times is None else len(times))
    if times is not None and array.ndim == 2 and len(array) == len(times):
        table = read_memory(np.column_stack([times, array]), options)
        notes.append(f"Column 0 is the variable {time_name}.")
    else:
        table = read_memory(array, options)
        if times is not None:
            if array.ndim != 3 or array.shape[1] != len(times):
                raise InputError(
                    f"{time_name} has {len(times):,} times for an array of shape {array.shape}; choose with data.table."
                )
            table.add(time_name, pa.array(np.tile(_native(times), len(array))))
    table.notes += notes
    return table


def _oriented(array: Array, steps: int | None) -> tuple[Array, list[str]]:
    """The array as (rows, columns) or (tracks, time, dims), with a note if it was turned. It has ``steps`` times."""
    if array.ndim == 2 and len(array) <= _FEW_ROWS and array.shape[1] > 2 * _FEW_ROWS:
        return array.T, ["The array is wider than it is long, so each of its rows is taken as a column."]
    if array.ndim == 3:
        time_first = _starts_with_time(array) if steps is None else len(array) == steps and array.shape[1] != steps
        if time_first:
            return array.transpose(1, 0, 2), ["The array's axes are taken as time, tracks and coordinates."]
    return array, []


def _starts_with_time(array: Array) -> bool:
    """Whether the first axis is the longer and the smoother of the two, as in idtracker.ai's (frames, animals, 2)."""
    if array.dtype.kind not in "iuf" or not array.size or len(array) <= array.shape[1]:
        return False
    moves = (np.abs(np.diff(array[:2000].astype(float), axis=axis)).ravel() for axis in (0, 1))
    along, across = (each[np.isfinite(each)] for each in moves)
    return not len(across) or (len(along) > 0 and along.mean() < across.mean())


def _native(array: Array) -> Array:
    """Arrow takes only this machine's byte order."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)
