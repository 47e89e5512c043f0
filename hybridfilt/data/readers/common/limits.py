"""Limits on what is read. They lie well above real use, and are checked before the memory is spent."""

from hybridfilt.core.errors import InputError

FILE_BYTES = 2 * 2**30  # a file, the files of a folder together, or a compressed file once unpacked
ROWS = 20_000_000
COLUMNS = 16_384
LINE_CHARACTERS = 1_000_000
SHEET_CELLS = 40_000_000  # the rectangle from A1 to the last filled row and column
FILES = 100_000
XML_DEPTH = 64
HEAD_LINES = 1_000  # the table must start within these


def check(amount: int, limit: int, what: str, cure: str = "split it or export fewer columns") -> None:
    """Refuse ``amount`` of ``what`` if it is over ``limit``."""
    if amount > limit:
        raise InputError(f"it is over the limit of {limit:,} {what}; {cure}.")
