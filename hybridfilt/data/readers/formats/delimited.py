"""CSV, TSV and space-separated text, parsed by Arrow a block at a time."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells, limits
from hybridfilt.data.readers.common.cleaning import BLANK
from hybridfilt.data.readers.common.options import SEPARATOR_NAMES, Options
from hybridfilt.data.readers.common.table import Header, Table
from hybridfilt.data.readers.common.vocabulary import TRACKS
from hybridfilt.data.readers.formats import separators
from hybridfilt.data.readers.formats.decoding import Encoding
from hybridfilt.data.readers.formats.layout import body_sample, dated_columns, find_layout

_BLOCK_CHARACTERS = 2**22
_ENOUGH_DATA = 100  # lines in a row that start with a digit


def read_delimited(path: Path, encoding: Encoding, options: Options, section: range | None = None) -> Table:
    """The columns that may matter, as text. ``section`` is the lines to read, from 0, if not all."""
    with encoding.open(path) as whole:
        file = whole if section is None else io.StringIO("".join(islice(whole, section.start, section.stop)))
        lines = _head(file)
        whole_lines = [line.rstrip("\n") for line in (_before_blank_outputs(lines) if options.input else lines)]
        separator = options.separator or separators.find_separator(whole_lines)
        rows = [separators.split(line, separator) for line in whole_lines]
        header, start, notes = find_layout(rows, options)
        width = Counter(map(len, body_sample(rows[start:]) or [header.names])).most_common(1)[0][0]
        if header.present and width == len(header.names) + 1 and _has_row_names(header, lines, rows, start):
            header = Header(["", *header.names], {index + 1: unit for index, unit in header.units.items()})
            notes.append("The header has no name for the first column, which is taken as row numbers.")
        if separator == " " and width != len(header.names):
            raise InputError(
                f"its header has {len(header.names)} names but its rows have {width} cells; "
                "write names without spaces, or name the separator with data.separator. If it is no table, its format "
                "is not supported."
            )
        form = f"{encoding.name}, separated by {separators.NAMES.get(separator, repr(separator))}"
        table = Table("delimited text", header, {}, np.arange(0), form, "line", separator, editable=True)
        table.notes += [*encoding.notes, *notes]
        table.above = rows[:start]
        table.keys = {
            "encoding": encoding.name,
            "separator": SEPARATOR_NAMES.get(separator, separator),
            "decimal": options.decimal,
        }
        lines_above = start + (0 if section is None else section.start)
        wanted = header.worth_loading(options, dated_columns(rows[start:]))
        outputs = set(header.all_matches(options.measurement))
        _Body(table, wanted, width, lines_above, outputs).read(_blocks("".join(lines[start:]), file))
    return table


def _head(file: TextIO) -> list[str]:
    """The leading lines: enough to reach well into the data."""
    lines: list[str] = []
    size = data_lines = 0
    while len(lines) < limits.HEAD_LINES and size < 8 * limits.LINE_CHARACTERS and (line := _line(file)):
        lines.append(line.replace("\0", ""))
        size += len(line)
        data_lines = data_lines + 1 if line[0].isdigit() else 0
        if data_lines == _ENOUGH_DATA:
            break
    return lines


def _before_blank_outputs(lines: list[str]) -> list[str]:
    """The lines down to the end of the block that has the most values a line.

    A record to test a simulation on may have outputs on its first lines only. The later ones would give a wrong width.
    """
    counts = [sum(map(cells.is_value, re.split(r"[\s,;|]+", line[:2000]))) for line in lines[:200]]
    fullest = [number for number, count in enumerate(counts) if count == max(counts)]
    is_block = len(fullest) >= 10 and counts[-1] > 0 and fullest[-1] - fullest[0] < 1.2 * len(fullest)
    return lines[: fullest[-1] + 1] if is_block and fullest[-1] < len(counts) - 1 else lines


def _line(file: TextIO) -> str:
    line = file.readline(limits.LINE_CHARACTERS + 1)
    limits.check(len(line), limits.LINE_CHARACTERS, "characters in a line", "put one position on each line")
    return line


def _has_row_names(header: Header, lines: list[str], rows: list[list[str]], start: int) -> bool:
    """R writes quoted row names, and pandas and ImageJ row numbers, without a name for their column."""
    if start >= len(lines) or not rows[start][-1]:
        return False
    numbers = [row[0] for row in rows[start:] if row and row[0]]
    counting = len(numbers) > 2 and any(numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1))
    header_line, first_line = lines[start - 1], lines[start]
    quoted = header_line[0] == '"' and first_line[0] == '"' and not first_line.rstrip().endswith('"')
    return quoted or (counting and (header_line[0] in " \t" or header.parsed[0].key in TRACKS))


def _blocks(text: str, file: TextIO) -> Iterator[str]:
    """``text`` and then the file, in blocks of whole lines. A block that ends inside quotes is extended."""
    while text := text + file.read(_BLOCK_CHARACTERS) + _line(file):
        if text.count('"') % 2:
            parts, size = [text], 0
            while size < limits.LINE_CHARACTERS and (line := _line(file)):
                parts.append(line)
                size += len(line)
                if line.count('"') % 2:
                    break
            text = "".join(parts)
        yield text
        text = ""


class _Body:
    """Fills a table. Arrow parses the rows of the usual width; the few others are judged one by one."""

    def __init__(self, table: Table, wanted: list[int], width: int, lines_above: int, outputs: set[int]) -> None:
        """``outputs`` are measured columns, which a line may leave out at its end."""
        self.outputs = outputs
        self.table, self.wanted, self.width, self.line = table, wanted, width, lines_above
        self.parts: list[pa.Table] = []
        self.places: list[np.ndarray] = []  # the line of each row of each part
        self.short: list[int] = []  # the lines that lack a wanted cell

    def read(self, blocks: Iterator[str]) -> None:
        for text in blocks:
            self._parse(text)
            limits.check(self.line, limits.ROWS, "rows")
        table, names = self.table, len(self.table.header.names)
        if not self.parts:
            return
        whole, table.rows = pa.concat_tables(self.parts), np.concatenate(self.places)
        self.parts.clear()
        if (np.diff(table.rows) < 0).any():
            order = np.argsort(table.rows)
            whole, table.rows = whole.take(order), table.rows[order]
        for index in range(names, self.width):
            if (extra := cells.matching(whole[str(index)].combine_chunks(), r"\S")).any():
                raise self._too_long(int(table.rows[extra.argmax()]), index + 1)
        table.columns = {index: whole[str(index)].combine_chunks() for index in self.wanted}
        if self.short:
            table.notes.append(
                f"Lines with too few cells are taken to end in blank ones: {len(self.short):,}, "
                f"the first at line {self.short[0]}."
            )

    def _parse(self, text: str) -> None:
        separator, complete = self.table.separator, text.endswith("\n")
        text = _tidy(text if complete else text + "\n", separator)
        loaded = [str(index) for index in (*self.wanted, *range(len(self.table.header.names), self.width))]
        odd: dict[int, str] = {}  # the records of another width, by their number from 1

        def set_aside(row: Any) -> str:
            odd[row.number] = row.text
            return "skip"

        data = text.encode()
        part = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(index) for index in range(self.width)], use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=loaded, include_missing_columns=True, column_types=dict.fromkeys(loaded, pa.string())
            ),
        )
        records = len(part) + len(odd)
        places = self.line + 1 + self._first_lines(text, records)
        self.parts.append(part)
        self.places.append(np.delete(places, np.array(list(odd), dtype=np.int64) - 1))
        mended = {}
        for number, line in odd.items():
            place = int(places[number - 1])
            if row := self._mend(line, place, cut=number == records and not complete):
                mended[place] = row
        if mended:
            columns = {name: [row[int(name)] for row in mended.values()] for name in loaded}
            self.parts.append(pa.table(columns, schema=part.schema))
            self.places.append(np.array(list(mended)))
        self.line += text.count("\n")

    def _first_lines(self, text: str, records: int) -> np.ndarray:
        """The line on which each record starts. A quoted cell may span lines, but must not swallow rows."""
        if '"' not in text or (text.count("\n") == records and not text.count('"') % 2):
            return np.arange(records)
        separator = re.escape(self.table.separator)
        inside: list[int] = []
        line = position = 0
        for cell in re.finditer(rf'(?m)(?:^|(?<={separator}))"(?:[^"]|"")*+("?)', text):
            if "\n" in cell[0]:
                line, position = line + text.count("\n", position, cell.start()), cell.start()
                later = cell[0].split("\n")[1:]
                if not cell[1] or any(part.count(self.table.separator) >= max(2, self.width - 1) for part in later):
                    raise InputError(f"line {self.line + line + 1} opens a quote that it does not close; remove it.")
                inside += range(line + 1, line + 1 + len(later))
        return np.delete(np.arange(text.count("\n")), inside)

    def _mend(self, line: str, place: int, cut: bool) -> list[str] | None:
        """A row of unusual width, made as wide as the rest; or None if it is dropped. A ``cut`` row has no line end."""
        row = separators.split(line.replace("\n", " "), self.table.separator)
        names = len(self.table.header.names)
        lacks_outputs = self.outputs == set(range(len(row), names))
        if not any(row):
            reason = BLANK
        elif re.match(cells.COMMENT, row[0]):
            reason = "a comment"
        elif not any(map(cells.is_value, row)):
            reason = "text in place of data"
        elif any(row[names:]) and not re.match(cells.COMMENT, row[names]):
            raise self._too_long(place, len(row))
        elif len(row) < min(names, self.width) and not lacks_outputs and (cut or self.table.separator == " "):
            reason = "cut short" if cut else "too few cells to tell which is which"
        else:
            if len(row) <= max(self.wanted):
                self.short.append(place)
            return row[:names] + [""] * (max(names, self.width) - len(row[:names]))
        self.table.dropped.setdefault(reason, []).append(place)
        return None

    def _too_long(self, place: int, count: int) -> InputError:
        return InputError(
            f"line {place} has {count} cells but the table has {len(self.table.header.names)} columns; name every "
            "column, put quotes around cells that hold the separator, or give data.separator."
        )


def _tidy(text: str, separator: str) -> str:
    """Remove what Arrow would take for content: padding, and quotes in comments."""
    text = text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")
    if separator == " ":
        parts = re.split(r'("[^"\n]*")', text) if '"' in text else [text]
        # Runs of spaces become one, outside quotes. The unquoted parts are joined by NUL to be treated in one go.
        bare = "\0".join(parts[::2]).replace("\t", " ")
        while "  " in bare:
            bare = bare.replace("  ", " ")
        parts[::2] = bare.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ").split("\0")
        text = "".join(parts)
    if '"' in text:
        if separator != " " and ' "' in text:
            escaped = re.escape(separator)  # spaces between a separator and a quoted cell would hide the quotes
            text = re.sub(rf'{escaped} +"(?=[^"\n]*"(?:[ "\n]|{escaped}))', separator + '"', text)
        if "# " in text:
            text = re.sub(r"(?m)^# .*", "#", text)
    return text
