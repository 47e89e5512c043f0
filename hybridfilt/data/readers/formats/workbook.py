"""Excel workbooks, xlsx and xls."""

import datetime
import re
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Column, Layout, Row, Table, listed
from hybridfilt.data.readers.formats.layout import dated_columns, find_layout

_MOST_ROWS = 2**20  # of an Excel sheet
_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_STRAY = "delete the cells that lie far from the table, or save it as CSV"


def read_workbook(path: Path, options: Options) -> Table:
    """The sheet that is asked for, or the only one with tracks."""
    try:
        with path.open("rb") as file:
            if file.read(2) == b"PK":
                _check_archive(path)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        sheet, (header, start, notes) = _choose_sheet(book, options)
        head = _head(sheet, start + 10)
        wanted, above = header.worth_loading(options, dated_columns(head[start:])), head[:start]
        values = [row[index] for row in islice(sheet.iter_rows(), start, None) for index in wanted]
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, RuntimeError, EOFError) as error:
        raise InputError(f"it is not a readable workbook ({error}); save it again without a password.") from None
    columns = {index: _column(values[place :: len(wanted)]) for place, index in enumerate(wanted)}
    places = np.arange(len(columns[0])) + start + 1
    form, keys = f"sheet {sheet.name}", {"sheet": sheet.name}
    notes = notes + options.unused_text_notes()
    return Table("a workbook", header, columns, places, form, editable=True, notes=notes, above=above, keys=keys)


def _head(sheet: Any, count: int) -> list[Row]:
    rows = islice(sheet.iter_rows(), count) if sheet.height else ()
    return [[_text(cell).strip() for cell in row] for row in rows]


def _check_archive(path: Path) -> None:
    """Calamine holds a sheet as a full grid, so measure it first. Its stated dimension cannot be relied on."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "it is an archive of a format that is not supported; unpack it, or save it as xlsx or CSV."
            )
        limits.check(sum(member.file_size for member in archive.infolist()), limits.FILE_BYTES, "bytes when unpacked")
        for member in archive.infolist():
            # Columns A to Z are within the limit for any legal number of rows, so look only for cells beyond those.
            far = _find(archive, member, rb"[A-Z]{2,7}\d+|[A-Z]\d{7,12}")
            columns = max([26, *map(_column_number, {place.rstrip(b"0123456789") for place in far})])
            if columns * _rows(far, _MOST_ROWS) > limits.SHEET_CELLS:
                rows = _rows(_find(archive, member, rb"[A-Z]+\d{4,12}"), 1000)
                limits.check(rows * columns, limits.SHEET_CELLS, "cells in a sheet's grid", _STRAY)


def _find(archive: zipfile.ZipFile, member: zipfile.ZipInfo, pattern: bytes) -> set[bytes]:
    """References such as ``AB12`` of the filled cells that match ``pattern``.

    To save memory, it keeps one for each column, and that of the last row in each block that is read.
    """
    found, tail = set(), b""
    with archive.open(member) as file:
        while block := file.read(2**22):
            block, tail = tail + block, block[-200:]
            if b"<!ENTITY" in block:
                raise InputError("it declares XML entities, which are not expanded; save it again.")
            if places := re.findall(rb" r=[\"'](" + pattern + rb")[\"'][^<>/]*>", block):
                found.add(max(places, key=lambda place: int(place.lstrip(_LETTERS))))
                found.update({place.rstrip(b"0123456789"): place for place in places}.values())
    return found


def _rows(places: set[bytes], least: int) -> int:
    """The largest row number among cell references, or ``least``."""
    return max([least, *(int(place.lstrip(_LETTERS)) for place in places)])


def _column_number(letters: bytes) -> int:
    """1 for A, 27 for AA."""
    return sum((_LETTERS.index(letter) + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose_sheet(book: CalamineWorkbook, options: Options) -> tuple[Any, Layout]:
    names = list(book.sheet_names)
    listing = listed(names)
    if options.sheet is not None:
        chosen = [name for name in names if name.casefold().strip() == str(options.sheet).casefold().strip()]
        if not chosen and isinstance(options.sheet, int) and 0 <= options.sheet < len(names):
            chosen = [names[options.sheet]]
        if not chosen:
            raise InputError(f"there is no sheet {options.sheet!r}; set data.sheet to one of {listing}.")
    else:
        chosen = [name for name in names if name == "Position"] or names  # Imaris writes a sheet for each statistic
    found = []
    for name in chosen:
        sheet = book.get_sheet_by_name(name)
        try:
            found.append((sheet, find_layout(_head(sheet, limits.HEAD_LINES), options)))
        except InputError:
            continue
    if not found:
        raise InputError(f"there is no table of numbers in {', '.join(chosen[:12])}; check data.path and data.sheet.")
    if len(found) > 1:
        found = [pair for pair in found if _has_position(pair[1], options)] or found
    if len(found) > 1:
        listing = ", ".join(sheet.name for sheet, _ in found[:12])
        raise InputError(f"several sheets could hold the tracks ({listing}); choose one with data.sheet.")
    sheet, layout = found[0]
    if len(names) > 1 and options.sheet is None:
        layout.notes.append(f"Of the sheets {listing}, only {sheet.name} is read (data.sheet chooses).")
    return sheet, layout


def _has_position(layout: Layout, options: Options) -> bool:
    header = layout.header
    if options.position:
        return all(header.matches(key) for key in header.expand(options.position))
    return any(name.axis for name in header.parsed) and any(name.is_time for name in header.parsed)


def _column(values: list[Any]) -> Column:
    if set(map(type, values)) == {float}:
        return pa.array(values, pa.float64())
    if all(type(value) in (float, int) or value == "" for value in values):
        return pa.array([None if value == "" else float(value) for value in values], pa.float64())
    return pa.array(map(_text, values), pa.string())


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # A trailing zero keeps 1.234 from being taken for a thousand and more among cells typed as text.
        return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, datetime.timedelta):
        seconds = cell.days * 86_400 + cell.seconds
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{cell.microseconds:06}"
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
