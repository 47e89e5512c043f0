"""The table that every format is read into."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Key, Options
from hybridfilt.data.readers.common.vocabulary import TRACKS, Name, parse

Column = Any  # a pyarrow array
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass
class Header:
    """The names of a table's columns, and their units where a row of units or the format gives them."""

    names: list[str]
    units: Mapping[int, str] = field(default_factory=dict)
    present: bool = True

    def __post_init__(self) -> None:
        limits.check(len(self.names), limits.COLUMNS, "columns", "put one position on each row")
        self.parsed: list[Name] = [parse(name, self.units.get(index, "")) for index, name in enumerate(self.names)]

    @classmethod
    def absent(cls, width: int) -> "Header":
        """For a table without names."""
        return cls([f"column {index}" for index in range(width)], present=False)

    def having(self, keys: Sequence[str]) -> list[int]:
        """The columns whose name is among ``keys``, in the order of ``keys``."""
        found = [index for index, name in enumerate(self.parsed) if name.key in keys]
        return sorted(found, key=lambda index: keys.index(self.parsed[index].key))

    def matches(self, key: Key) -> list[int]:
        """The columns that the caller may mean: by index, exact name, name in any case, or name without its unit."""
        if isinstance(key, int):
            return [key % len(self.names)] if -len(self.names) <= key < len(self.names) else []
        for form in (str, lambda name: unicodedata.normalize("NFKC", name).casefold().strip("#% ")):
            if found := [index for index, name in enumerate(self.names) if form(name) == form(key)]:
                return found
        wanted = parse(key)
        found = [i for i, name in enumerate(self.parsed) if name.key == wanted.key and wanted.unit in ("", name.unit)]
        return found or (self.matches(int(key)) if key.isdecimal() else [])

    def expand(self, keys: Sequence[Key]) -> list[Key]:
        """Take ``"x,y"`` as two names, unless it is one column's name."""
        return [
            part
            for key in keys
            for part in (key.split(",") if isinstance(key, str) and "," in key and key not in self.names else [key])
        ]

    def worth_loading(self, options: Options) -> list[int]:
        """The columns that may get a role. Wide exports are mostly other measurements, which are never parsed."""
        named = {index for key in self.expand(options.named) for index in self.matches(key)}
        # Where the names leave the time or the track open, the leading columns may hold them.
        tracked = any(name.key in TRACKS for name in self.parsed)
        first = 20 if not any(name.is_time for name in self.parsed) else 1 if tracked else 6
        return [i for i, name in enumerate(self.parsed) if i < first or i in named or name.may_matter]

    def listing(self, indices: Sequence[int] | None = None) -> str:
        """Names for a message."""
        names = [self.names[index] for index in (range(len(self.names)) if indices is None else indices)]
        names = [name[:40] for name in names if name]
        return ", ".join(names[:14]) + (", ..." if len(names) > 14 else "")


@dataclass
class Table:
    """Cells as the source had them, with the account of what has been done to them.

    Attributes:
        format: The format's name. Recognising the columns may make it more exact.
        header: The names of all columns.
        columns: The loaded columns by index, as text or typed.
        rows: Where each row is in the source, counted in ``place``.
        form: How the file was saved: encoding and separator, or sheet.
        place: ``line`` or ``row``.
        separator: The character between the cells of delimited text.
        written: Whether people may have put blank rows, comments and totals among the data.
    """

    format: str
    header: Header
    columns: dict[int, Column]
    rows: Integers
    form: str = ""
    place: str = "row"
    separator: str = ""
    written: bool = False
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def of(cls, format: str, columns: Mapping[str, Any], units: Sequence[str] = (), place: str = "row") -> "Table":
        """A table from named Arrow arrays."""
        arrays = list(columns.values())
        header = Header(list(columns), dict(enumerate(units)))
        return cls(format, header, dict(enumerate(arrays)), np.arange(1, len(arrays[0]) + 1), place=place)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, name: str, column: Column, unit: str = "") -> None:
        """Append a column."""
        index = len(self.header.names)
        self.header = Header([*self.header.names, name], {**self.header.units, index: unit})
        self.columns[index] = column

    def drop(self, mask: Mask, reason: str) -> None:
        """Leave rows out, on the record."""
        if mask.any():
            self.dropped.setdefault(reason, []).extend(self.rows[mask].tolist())
            kept = pa.array(~mask)
            self.columns = {index: column.filter(kept) for index, column in self.columns.items()}
            self.rows = self.rows[~mask]

    def fault(self, index: int, mask: Mask, complaint: str) -> InputError:
        """The error for the first cell of a column under ``mask``."""
        row = int(mask.argmax())
        value = str(self.columns[index][row].as_py())[:40]
        return InputError(f"{self.place} {self.rows[row]} has {value!r} in {self.header.names[index]}, {complaint}.")
