"""Write per-row results as a CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.data.tracks import Tracks

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet that splits on semicolons or tabs starts a new cell after one, whatever the quotes say.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')


def write_states(path: str | os.PathLike[str], tracks: Tracks, columns: Mapping[str, Tensor | np.ndarray]) -> None:
    """Write ``track``, ``time`` and then ``columns`` (each ``(rows,)``), one line for each row of ``tracks``.

    Time is written as the source had it. If the source was geographic, ``x`` and ``y`` are also given as
    ``latitude`` and ``longitude``, and likewise the smoothed and the forecast ones. NaN is written as a blank cell.
    """
    import pyarrow as pa
    import pyarrow.csv

    rows = len(tracks.time)
    values = {
        name: column.detach().cpu().numpy() if isinstance(column, Tensor) else column
        for name, column in columns.items()
    }
    for name, column in values.items():
        if column.shape != (rows,):
            raise InputError(f"Column {name!r} has shape {column.shape}; give one value for each of the {rows} rows.")
    for prefix in ("", "smoothed_", "forecast_"):
        if tracks.projection is not None and f"{prefix}x" in values and f"{prefix}y" in values:
            east, north = (values[prefix + axis].astype(np.float64) for axis in "xy")
            values[f"{prefix}latitude"], values[f"{prefix}longitude"] = tracks.projection.to_degrees(east, north)

    names = [_as_text(name) for name in tracks.names]
    time = tracks.time.numpy() if tracks.stamps is None else tracks.stamps
    arrays = [pa.array(names, pa.string()).take(np.repeat(np.arange(len(names)), tracks.lengths.numpy()))]
    arrays += [pa.array(column, from_pandas=True) for column in (time, *values.values())]
    header = ["track", "time", *map(_as_text, values)]
    first_line = io.StringIO()
    csv.writer(first_line, lineterminator="\n").writerow(header)
    # Arrow quotes either all text or none.
    quoted = re.search(r'[",\r\n]', "".join(names + (time.tolist() if time.dtype == object else [])))
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    with open(path, "wb") as file:
        file.write(first_line.getvalue().encode())
        pyarrow.csv.write_csv(pa.table(arrays, names=header), file, options)


def _as_text(name: str) -> str:
    """Put an apostrophe wherever a spreadsheet would see the start of a formula."""
    return name if _NUMBER.fullmatch(name) else _FORMULA_START.sub(r"\1'", name)
