"""The table that every format is read into."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Key, Options
from hybridfilt.data.readers.common.units import canonical
from hybridfilt.data.readers.common.vocabulary import MARKER_COLUMN, TRACKS, Name, parse

Column = Any  # a pyarrow array
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Row = list[str]


class Marker(NamedTuple):
    """The columns of one animal, body part or marker in a wide table."""

    position: list[int]
    likelihood: int | None = None

    @classmethod
    def of(cls, group: Mapping[str, int]) -> "Marker":
        """From the indices of a group's columns, by ``x``, ``y``, ``z`` and ``likelihood``."""
        return cls([group[axis] for axis in "xyz" if axis in group], group.get("likelihood"))


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first names, for a message."""
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


@dataclass
class Header:
    """The names of a table's columns, and their units where a row of units or the format gives them.

    Where the header takes several rows, ``tool`` names the program that writes it so, and ``markers`` are its groups
    of columns.
    """

    names: list[str]
    units: Mapping[int, str] = field(default_factory=dict)
    present: bool = True
    tool: str = ""
    markers: Mapping[str, Marker] = field(default_factory=dict)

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
        for spelling in (str, _loosely):
            if found := [index for index, name in enumerate(self.names) if spelling(name) == spelling(key)]:
                return found
        wanted = parse(key)
        found = [i for i, name in enumerate(self.parsed) if name.key == wanted.key and wanted.unit in ("", name.unit)]
        return found or (self.matches(int(key)) if key.isdecimal() else [])

    def expand(self, keys: Sequence[Key]) -> list[Key]:
        """Take ``"x,y"`` as two names, unless it is one column's name."""
        expanded: list[Key] = []
        for key in keys:
            if isinstance(key, str) and key not in self.names:
                expanded += key.split(",")
            else:
                expanded.append(key)
        return expanded

    def all_matches(self, keys: Sequence[Key] | None) -> list[int]:
        """The columns that match any of the caller's keys, in the order of the keys."""
        return [index for key in self.expand(keys or ()) for index in self.matches(key)]

    def worth_loading(self, options: Options, dated: Iterable[int] = ()) -> list[int]:
        """The columns that may get a role. Wide exports are mostly other measurements, which are never parsed.

        ``dated`` are columns that are known to hold dates or times, whatever their names.
        """
        if options.every_column or self.markers:
            return list(range(len(self.names)))
        named = {*self.all_matches(options.named), *dated}
        named |= {index for index, name in enumerate(self.names) if MARKER_COLUMN.fullmatch(name[:200])}
        # A column of hemispheres follows its latitude or longitude.
        named |= {index + 1 for index, name in enumerate(self.parsed) if name.axis in ("latitude", "longitude")}
        # Where the names leave the time or the track open, the leading columns may hold them.
        if not any(name.is_time for name in self.parsed):
            leading = 20
        elif not any(name.key in TRACKS for name in self.parsed):
            leading = 6
        else:
            leading = 1
        return [i for i, name in enumerate(self.parsed) if i < leading or i in named or name.may_matter]

    def listing(self, indices: Sequence[int] | None = None) -> str:
        """Names for a message."""
        names = [self.names[index] for index in (range(len(self.names)) if indices is None else indices)]
        return listed([name[:40] for name in names if name], 14)

    def as_value(self, indices: Sequence[int]) -> str:
        """Columns as they are written after a key on the command line."""
        names = [self.names[index] if self.present and self.names[index] else str(index) for index in indices]
        if len(names) > 1:
            return f"[{','.join(names)}]"
        return names[0] if names else "none"


def _loosely(name: str) -> str:
    """A name without its letter case, comment marks and padding."""
    return unicodedata.normalize("NFKC", name).casefold().strip("#% ")


class Layout(NamedTuple):
    """A table's header, the index of its first row of data, and notes on what lay above that."""

    header: Header
    start: int
    notes: list[str]


@dataclass
class Table:
    """Cells as the source had them, with the notes on what has been done to them.

    Attributes:
        format: The format's name. Recognising the columns may make it more exact.
        header: The names of all columns.
        columns: The loaded columns by index, as text or typed.
        rows: Where each row is in the source, counted in ``place``.
        form: How the file was saved: encoding and separator, or sheet.
        place: What ``rows`` counts, for messages: ``line``, ``row``, ``record`` and the like.
        separator: The character between the cells of delimited text.
        editable: Whether it is text or a workbook, where people put blank rows, comments and totals among the data.
        notes: Sentences for the user on what was assumed or changed.
        dropped: For each reason, where the rows that were left out are in the source.
        above: The cells of the rows above the data.
        keys: For each keyword of ``read_tracks`` that bears on this table, the value in effect.
    """

    format: str
    header: Header
    columns: dict[int, Column]
    rows: Integers
    form: str = ""
    place: str = "row"
    separator: str = ""
    editable: bool = False
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, list[int]] = field(default_factory=dict)
    above: list[Row] = field(default_factory=list)
    keys: dict[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, format: str, columns: Mapping[str, Any], units: Sequence[str] = (), place: str = "row") -> "Table":
        """A table from named Arrow arrays."""
        arrays = list(columns.values())
        header = Header(list(columns), dict(enumerate(units)))
        return cls(format, header, dict(enumerate(arrays)), np.arange(1, len(arrays[0]) + 1), place=place)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def was_wide(self) -> bool:
        """Whether it had a group of columns for each marker, which have been stacked into rows."""
        return "markers" in self.keys

    def stated_units(self) -> set[str]:
        """The units in the column ``Unit``, if there is one."""
        found = self.header.having(("unit",))
        values = self.columns[found[0]].drop_null().unique().to_pylist() if found else []
        return {canonical(str(value)) for value in values}

    def copy(self) -> "Table":
        """A table that can be changed without changing this one. The cells themselves are shared."""
        dropped = {reason: list(rows) for reason, rows in self.dropped.items()}
        return replace(self, columns=dict(self.columns), notes=list(self.notes), dropped=dropped, keys=dict(self.keys))

    def add(self, name: str, column: Column, unit: str = "") -> int:
        """Append a column, and return its index."""
        index = len(self.header.names)
        self.header = replace(self.header, names=[*self.header.names, name], units={**self.header.units, index: unit})
        self.columns[index] = column
        return index

    def set_unit(self, index: int, unit: str) -> None:
        """Give a column the unit that its name does not state."""
        self.header = replace(self.header, units={**self.header.units, index: unit})

    def blank(self, indices: Sequence[int], mask: Mask) -> None:
        """Empty these columns in the rows under ``mask``."""
        for index in indices:
            self.columns[index] = pc.if_else(pa.array(mask), None, self.columns[index])

    def count(self, mask: Mask) -> str:
        """For a note: how many rows are under ``mask``, and where the first is."""
        return f"{mask.sum():,}, the first at {self.place} {self.rows[mask.argmax()]}"

    def drop(self, mask: Mask, reason: str) -> None:
        """Remove the rows under ``mask``, and list them in ``dropped``."""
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
