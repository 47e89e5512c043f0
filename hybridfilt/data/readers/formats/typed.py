"""Sources whose columns have types: data frames, arrays and Parquet."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells, limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Header, Table


def read_parquet(path: Path, options: Options) -> Table:
    """The columns that may matter. An index that pandas stored is a column like any other."""
    import pyarrow.parquet

    with path.open("rb") as handle:
        file = pyarrow.parquet.ParquetFile(handle, pre_buffer=False)
        names, metadata = file.schema_arrow.names, file.metadata
        limits.check(metadata.num_rows, limits.ROWS, "rows")
        size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
        limits.check(size, limits.FILE_BYTES, "bytes when unpacked")
        header = _header(names)
        wanted = header.worth_loading(options)
        data = file.read([names[index] for index in wanted], use_threads=False)
    columns = {index: _plain(data.column(names[index])) for index in wanted}
    return Table("Parquet", header, columns, np.arange(1, metadata.num_rows + 1), notes=options.unused_text_notes())


def read_memory(source: Any, options: Options) -> Table:
    """A data frame, a mapping from names to columns, or an array. Rows are counted from 0."""
    if isinstance(source, torch.Tensor):
        source = source.detach().cpu().numpy()
    if isinstance(source, Mapping):
        return named_table("named columns", list(source), list(source.values()), options)
    if hasattr(source, "iloc"):
        frame = source.to_frame() if source.ndim == 1 else source
        names, columns = list(frame.columns), [frame.iloc[:, index] for index in range(frame.shape[1])]
        for level, name in enumerate(frame.index.names):  # trackpy keeps "frame" as both index and column
            values = frame.index.get_level_values(level)
            if name is None and values.dtype.kind in "Mm":  # an index of dates or durations
                name = "time"
            if name is not None and name not in names:
                names.append(name)
                columns.append(values)
        return named_table("a data frame", names, columns, options)
    if hasattr(source, "__arrow_c_stream__"):
        data = pa.table(source)
        return named_table("a data frame", data.column_names, data.columns, options)
    try:
        array = np.asarray(source)
    except ValueError:
        raise InputError("its rows differ in length; give one row for each position.") from None
    if array.dtype.names:
        return named_table("an array", list(array.dtype.names), [array[name] for name in array.dtype.names], options)
    if array.ndim == 3 and 1 <= array.shape[2] <= 3:
        track, frame = np.indices(array.shape[:2]).reshape(2, -1)
        names = ["track", "frame", *"xyz"[: array.shape[2]]]
        return named_table("an array", names, [track, frame, *array.reshape(-1, array.shape[2]).T], options)
    if array.ndim not in (1, 2):
        what = f"has shape {array.shape}" if array.ndim else f"is of type {type(source).__name__}"
        raise InputError(f"it {what}; give a path, a data frame, or an array (rows, columns) or (tracks, time, dims).")
    columns = list(array.T) if array.ndim == 2 else [array]
    return named_table("an array", list(range(len(columns))), columns, options)


def _header(names: list[Any]) -> Header:
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name).strip() for name in names]
    return Header.absent(len(names)) if names == list(map(str, range(len(names)))) else Header(names)


def named_table(format: str, names: list[Any], columns: list[Any], options: Options) -> Table:
    """A table of those columns in memory that may matter. Names 0, 1, ... count as no header."""
    header = _header(names)
    loaded = {index: _convert(columns[index]) for index in header.worth_loading(options)}
    lengths = {len(column) for column in loaded.values()}
    if len(lengths) > 1:
        raise InputError("its columns differ in length; give each one value a row.")
    return Table(format, header, loaded, np.arange(max(lengths, default=0)), notes=options.unused_text_notes())


def _convert(values: Any) -> Column:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _plain(values)
    values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
    try:
        return _plain(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # mixed types
        return cells.as_text(values)


def _plain(column: Column) -> Column:
    """One chunk, of a type that Arrow's kernels all accept."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if column.type in (pa.null(), pa.large_string(), pa.string_view(), pa.binary()):
        return column.cast(pa.string())
    return column.cast(pa.float64()) if pa.types.is_floating(column.type) else column
