"""Find the header and the first row of data among the titles, comments and units at the top of a table.

Throughout, ``width`` is the usual number of cells in a row of data, and ``filled`` is how many of them are left without
the empty ones at the end.
"""

import re
from collections import Counter

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells, limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Header, Layout, Row
from hybridfilt.data.readers.common.units import is_unit
from hybridfilt.data.readers.common.vocabulary import parse
from hybridfilt.data.readers.tools import TOOLS
from hybridfilt.data.reading import counted, ranges

_MOST_SETTINGS = 200  # lines such as "Gain,3" that may lie between the first numbers and the header


def find_layout(rows: list[Row], options: Options) -> Layout:
    """The layout of a table from its leading rows of trimmed cells."""
    for tool in TOOLS:
        if tool.layout is not None and (layout := tool.layout(rows)) is not None:
            return layout
    sample = body_sample(rows)
    if not sample:
        if len(rows) >= limits.HEAD_LINES:
            raise InputError(f"no table starts within its first {limits.HEAD_LINES:,} lines; remove what is above it.")
        raise InputError(
            "it has no rows of numbers, so it is no table or is in a format that is not supported; check data.path, "
            "or name the separator with data.separator."
        )
    width = Counter(map(len, sample)).most_common(1)[0][0]
    limits.check(width, limits.COLUMNS, "columns", "put one position on each row")
    filled = max(_extent(row) for row in sample if len(row) == width)
    numeric = [
        index
        for index in range(min(filled, 100))
        if 2 * sum(cells.is_value(row[index]) for row in sample if index < len(row)) >= len(sample)
    ]
    first = next(index for index, row in enumerate(rows) if _is_data(row, numeric, filled) or row is sample[0])
    line = _find_header(rows, first, width, filled, options)
    if line is None:
        return Layout(Header.absent(width), first, _skipped(rows[:first]))

    start = line + 1
    names = _names(rows[line], width)
    above = _names(rows[line - 1], width) if line else []
    units = dict(enumerate(above)) if _has_units_of(above, names) else {}
    while start < len(rows) and not _has_data(rows[start]):
        extra = _names(rows[start], width)
        if _has_units_of(extra, names) or (_is_units(extra) and (len(extra) >= filled or not _is_comment(rows[start]))):
            units = dict(enumerate(extra))
        start += 1
    units = {index: unit for index, unit in units.items() if not cells.is_missing(unit)}
    notes = _skipped([*rows[:line], [], *rows[line + 1 : start]])
    return Layout(Header(names, units), start, notes)


def body_sample(rows: list[Row], size: int = 30) -> list[Row]:
    """The last rows that hold values and are not comments, last first."""
    found: list[Row] = []
    for row in reversed(rows):
        if len(found) < size and _has_data(row) and any(map(cells.is_value, row)):
            found.append(row)
    return found


def dated_columns(rows: list[Row]) -> set[int]:
    """The columns in which the last of these rows have dates or times of day."""
    return {index for row in body_sample(rows, 3) for index, cell in enumerate(row) if cells.is_date_or_time(cell)}


def _find_header(rows: list[Row], first: int, width: int, filled: int, options: Options) -> int | None:
    """The earliest row that names the most roles; else the last row of words above the data that is wide enough."""
    end = first  # a line of settings can look like data, so familiar names are also looked for below `first`
    while end < min(len(rows), first + _MOST_SETTINGS) and (
        sum(map(bool, rows[end])) < filled or not cells.is_value(rows[end][0])
    ):
        end += 1
    keys = [key for key in options.named if isinstance(key, str)]
    named = {parse(part).key for key in keys for part in (key, *key.split(","))}
    scores = {
        index: _score(_names(row, width), named, filled, _is_comment(row), last=index == first - 1)
        for index, row in enumerate(rows[:end])
        if index < first or not any(map(cells.is_value, row))
    }
    familiar = [index for index, score in scores.items() if score >= min(2, filled)]
    if familiar:
        return max(familiar, key=lambda index: (not _is_comment(rows[index]), scores[index], -index))
    plain = [index for index in range(first) if _may_be_header(rows[index], width, filled, scores[index])]
    return max(plain, key=lambda index: (scores[index], index), default=None)


def _has_data(row: Row) -> bool:
    if _is_comment(row):  # unless its first cell names a track, as in "#1"
        return bool(re.fullmatch(r"#\w+", row[0])) and len(row) > 2 and all(map(_is_datum, row[1:4]))
    return any(map(cells.is_value, row)) or any(cell.lower() in ("nan", "na") for cell in row)


def _is_datum(cell: str) -> bool:
    return cells.is_value(cell) or cells.is_missing(cell)


def _is_comment(row: Row) -> bool:
    return bool(row and re.match(cells.COMMENT, row[0]) and not cells.is_missing(row[0]))


def _extent(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index]), 0)


def _is_data(row: Row, numeric: list[int], filled: int) -> bool:
    """Whether a row has values in the ``numeric`` columns, or in most of them without looking like a header."""
    if not _has_data(row) or len(row) < filled:
        return False
    words = sum(not _is_datum(row[index]) for index in numeric)
    return not words or (2 * words < len(numeric) and sum(parse(cell).is_known for cell in row[:50]) < 2)


def _names(row: Row, width: int) -> Row:
    """A row's cells as column names: without a comment mark, and with each unit joined to its name."""
    if _is_comment(row):
        row = [re.sub(cells.COMMENT + r"+\s*((?i:columns|fields):\s*)?", "", row[0]), *row[1:]]
        row = row[1:] if len(row) != width and len(row) > 1 and not row[0] else row
        if len(row) == 1 and width > 1:  # a comment need not use the table's separator
            row = re.split(r"\s*[,;\t]\s*" if re.search(r"[,;\t]", row[0]) else r"\s+", row[0])
        row = [cell.rstrip(",") for cell in row]
    if len(row) > width and not _is_units(row):
        row = _with_suffixes_joined(row)
    return row


def _with_suffixes_joined(row: Row) -> Row:
    """Splitting at spaces cuts names such as ``X (µm)``, ``Object #`` and ``Track n°`` in two. Join them again."""
    names = row[:1]
    for cell in row[1:]:
        if cell == "#" or cell.startswith(("(", "[", "n°")):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _score(names: Row, named: set[str], filled: int, comment: bool, last: bool) -> int:
    """How many different roles a row names, or 0 if it cannot be the header.

    ``named`` has the keys of the columns that the caller asked for. A ``last`` row stands right above the data.
    """
    extent = _extent(names)
    fits_as_comment = extent == filled or (extent > filled and "" not in names)
    fits_as_row = extent >= filled - 1 or last  # one column may have no name
    fits = fits_as_comment if comment else fits_as_row
    if not fits or len(names) > limits.COLUMNS or 2 * sum(map(cells.is_value, names)) >= extent:
        return 0
    parsed = [parse(name) for name in names if name and not cells.is_value(name)]
    roles = {name.axis or ("time" if name.is_time else "other") for name in parsed if name.is_known}
    roles |= {name.key[0] for name in parsed if name.key in ("x1", "y1")}  # the first of several animals
    score = len(roles | {name.key for name in parsed if name.key in named and not name.is_known})
    if comment and extent != filled:  # a sentence that mentions x and y, unless all its words are names
        return score if score == extent else 0
    return score


def _may_be_header(row: Row, width: int, filled: int, score: int) -> bool:
    """Whether a row without familiar names is words, and about as wide as the data."""
    names = _names(row, width)
    if _is_comment(row):
        return score > 0
    wide = sum(map(bool, names)) >= max(min(2, filled), filled - 1) and (score > 0 or len(names) >= filled)
    return wide and not _is_units(names) and any(character.isalpha() for name in names for character in name)


def _is_units(row: Row) -> bool:
    """Whether at least half of a row's cells are units, and it is no header."""
    filled = [cell for cell in row if not cells.is_missing(cell)]
    units = sum(is_unit(cell) or cell[0] in "([" for cell in filled)
    names = sum(parse(cell).is_known and not is_unit(cell) for cell in filled)
    return bool(filled) and 2 * units >= len(filled) and names < 2


def _has_units_of(row: Row, names: Row) -> bool:
    """Whether a row is as long as the header, and has a known unit wherever that has a coordinate."""
    below = [cell for cell, name in zip(row, map(parse, names), strict=False) if name.is_coordinate]

    def is_known(unit: str) -> bool:
        return is_unit(unit) or unit.startswith("degrees_")  # degrees_north, as in NetCDF

    return abs(len(row) - len(names)) <= 1 and bool(below) and all(map(is_known, below))


def _skipped(rows: list[Row]) -> list[str]:
    lines = tuple(index + 1 for index, row in enumerate(rows) if any(row))
    if not lines:
        return []
    return [f"Skipped {counted(len(lines), 'line')} of titles, comments or units above the data: {ranges(lines)}."]
