"""Track names: from cells to codes, and their natural order."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.table import Column, Integers, Table

_DIGITS = re.compile(r"(\d+)")
_WHOLE = re.compile(r"-?\d{1,30}([.,]0*)?|-?\d([.,]\d{1,30})?[eE]\+\d\d?")


def fill_down(table: Table, index: int) -> None:
    """Spreadsheets often name a track on its first row only."""
    column = table.columns[index]
    blank = cells.absent(column)
    if table.editable and blank.mean() >= 0.5 and not blank[0] and cells.distinct(column) == (~blank).sum():
        table.columns[index] = column.take(cells.last_filled(blank))
        table.notes.append(f"{table.header.names[index]} names each track once; the name holds for the rows below it.")


def read_labels(table: Table, indices: list[int]) -> tuple[list[str], Integers]:
    """The different names, and each row's index among them. The cells of several columns are joined with slashes."""
    if not indices:
        return ["0"], np.zeros(len(table), dtype=np.int64)
    names, codes = encode(table.columns[indices[0]])
    for index in indices[1:]:
        parts, more = encode(table.columns[index])
        pairs, codes = np.unique(codes * len(parts) + more, return_inverse=True)
        names = [f"{names[pair // len(parts)]}/{parts[pair % len(parts)]}" for pair in pairs.tolist()]
    return names, codes


def in_natural_order(names: list[str], codes: Integers) -> tuple[list[str], Integers]:
    """The names sorted as people sort them, and each row's index among them."""
    ranking = _natural_order(names)
    return [names[index] for index in ranking], np.argsort(ranking)[codes]


def _natural_order(names: list[str]) -> list[int]:
    """The indices that sort names as people do: numbers by value, then text with ``cell 2`` before ``cell 10``."""

    def key(index: int) -> tuple[int, int, str, str]:
        name = names[index]
        if len(name) < 100 and name.removeprefix("-").isdecimal():
            return 0, int(name), "", name
        parts = _DIGITS.split(name.casefold())
        parts[1::2] = [digits.zfill(24) for digits in parts[1::2]]  # numbers of equal length sort as text by value
        return 1, 0, "".join(parts), name

    return sorted(range(len(names)), key=key)


def encode(column: Column) -> tuple[list[str], Integers]:
    """The different names in one column, and each row's index among them."""
    encoded = pc.dictionary_encode(column if column.type != pa.null() else column.cast(pa.string()), "encode")
    names = [
        "" if value is None else unicodedata.normalize("NFC", str(value)) for value in encoded.dictionary.to_pylist()
    ]
    if not all(map(str.isascii, names)):  # a number may be typed in full-width digits
        plain = [unicodedata.normalize("NFKC", name) for name in names]
        names = plain if all(map(_WHOLE.fullmatch, plain)) else names
    if not all(map(str.isdecimal, names)) and all(map(_WHOLE.fullmatch, names)):  # 1.0 and 1.0e+00 are track 1
        numbers = [Decimal(name.replace(",", ".")) for name in names]
        if all(number == int(number) for number in numbers):
            names = [
                name if name.isdecimal() else str(int(number)) for name, number in zip(names, numbers, strict=True)
            ]
    codes: dict[str, int] = {}
    merged = np.array([codes.setdefault(name, len(codes)) for name in names], dtype=np.int64)
    return list(codes), merged[encoded.indices.to_numpy()]
