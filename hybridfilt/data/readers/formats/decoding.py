"""Find a text file's encoding."""

import codecs
import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from hybridfilt.core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AS_LATIN = "hybridfilt.latin"


def _as_latin(error: Any) -> tuple[str, int]:
    """Decode invalid bytes as Latin-1, so that a name typed in another editor still equals its UTF-8 spelling."""
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_AS_LATIN, _as_latin)


class Encoding(NamedTuple):
    """A codec's name, a note if it is a guess, and what to do with bytes that it cannot decode."""

    name: str
    notes: tuple[str, ...] = ()
    errors: str = "strict"

    def open(self, path: Path) -> TextIO:
        """The file as text without its byte-order mark, and with every kind of line end as a newline."""
        name = "utf-8-sig" if codecs.lookup(self.name).name == "utf-8" else self.name
        return path.open(encoding=name, errors=self.errors)


def find_encoding(path: Path, given: str | None) -> Encoding:
    """The encoding that is given, marked or declared; else UTF-8 if the file is valid in it; else Windows-1252."""
    if given is not None:
        return Encoding(given)
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return Encoding(name)
    # UTF-16 without a mark: ASCII characters have a zero in every second byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return Encoding("utf-16-le" if odd > even else "utf-16-be")
    control_characters = re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0") or head)
    if len(control_characters) > len(head) / 100:
        raise InputError("it is in a binary format that is not supported; export the tracks as CSV.")
    if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", head, re.IGNORECASE):
        name = declared[1].decode()
        with contextlib.suppress(LookupError):  # an unknown codec
            if _decodes(path, name):
                return Encoding(name)
    return _guess(path)


def _guess(path: Path) -> Encoding:
    if _decodes(path, "utf-8"):
        return Encoding("utf-8")
    with path.open("rb") as file:
        head = file.read(2**20).decode(errors="replace")
    valid, invalid = len(re.findall(r"[^\0-\x7f\ufffd]", head)), head.count("\ufffd")  # characters beyond ASCII
    if head[0] == "\ufeff" or valid > max(1, invalid):
        return Encoding("utf-8", ("Some bytes are not UTF-8, and are taken as Latin-1.",), _AS_LATIN)
    # Numbers read the same in every code page, so a wrong guess can only misspell a name.
    name = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    return Encoding(name, (f"The text is not UTF-8 and is taken as {name}; if names look wrong, give data.encoding.",))


def _decodes(path: Path, name: str) -> bool:
    try:
        with path.open(encoding=name, newline="") as file:
            while file.read(2**20):
                pass
    except UnicodeError:
        return False
    return True
