"""Find what separates the cells of delimited text."""

import csv
import re

from hybridfilt.data.readers.common import cells

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def split(line: str, separator: str) -> list[str]:
    """One line's trimmed cells. A space stands for any run of spaces and tabs."""
    line = line.replace("\t", " ").strip() if separator == " " else line
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def find_separator(lines: list[str]) -> str:
    """The separator that turns the largest share of the last lines' cells into values."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?\W*', lines[0], re.IGNORECASE)):
        return declared[1] if declared[1].isascii() else ","
    lines = [line[:2000] for line in lines if re.search(r"\d", line)]
    lines = ([line for line in lines if not re.match(r"\s*(# |%|//)", line)] or lines)[-20:]
    shares = {separator: _share(lines, separator) for separator in NAMES}
    best = max("\t;|,", key=lambda separator: shares[separator])
    if shares[best] == 0:
        return " " if shares[" "] else ","
    # Spaces also occur inside names and dates, so they win only if cells would otherwise hold several values.
    lines = [line for line in lines if best in line]
    crowded = cells.most(any(map(_holds_several_values, split(line, best))) for line in lines)
    return " " if shares[" "] > shares[best] and crowded else best


def _holds_several_values(cell: str) -> bool:
    return not cells.is_value(cell) and sum(map(cells.is_value, cell.split())) > 1


def _share(lines: list[str], separator: str) -> float:
    """The share of each line's cells that are values, summed over the lines."""
    total = 0.0
    for line in lines:
        row = split(line, separator) if separator in line else []
        filled = [cell for cell in row[:30] if cell]
        if len(row) > 1 and filled:
            total += sum(cells.is_value(cell) or cells.is_missing(cell) for cell in filled) / len(filled)
    return total
