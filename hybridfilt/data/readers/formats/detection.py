"""Tell from its content what a file is, and hand it to its reader."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats import (
    arrays,
    fit,
    geojson,
    gpx,
    igc,
    kml,
    nmea,
    tcx,
    trackmate,
    typed,
    ulog,
    unsupported,
)
from hybridfilt.data.readers.formats.decoding import Encoding, find_encoding
from hybridfilt.data.readers.formats.delimited import read_delimited
from hybridfilt.data.readers.formats.markup import elements
from hybridfilt.data.readers.tools import motion_capture

_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_BINARY = {
    rb"ULog\x01\x12\x35": ulog.read_ulog,
    rb".{8}\.FIT": fit.read_fit,
    rb"\x93NUMPY": arrays.read_npy,
    rb"MATLAB \d\.\d MAT-file": arrays.read_mat,
}
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how the containers of xlsx and of xls start
_XML = {
    "TrackMate": trackmate.read_session,
    "Tracks": trackmate.read_export,
    "root": trackmate.read_export,
    "gpx": gpx.read_gpx,
    "kml": kml.read_kml,
    "TrainingCenterDatabase": tcx.read_tcx,
}
_TEXT_OPTIONS = ("encoding", "separator", "decimal")


def read_file(path: Path, options: Options) -> Table:
    """The table in a file of any supported format."""
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("it is not an ordinary file; save the data to one first.")
    limits.check(size, limits.FILE_BYTES, "bytes")
    start = _start(path)
    for pattern, (name, unpack) in _PACKED.items():
        if re.match(pattern, start):
            with unpack(path) as packed:
                return _read_unpacked(packed, name, options)
    if start.startswith(_ZIP) and (member := _kml_member(path)):
        with zipfile.ZipFile(path) as archive, archive.open(member) as packed:
            return _read_unpacked(packed, "zip", options)
    return _read_plain(path, options)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        if not (start := file.read(64)):
            raise InputError("the file is empty; export it again.")
    return start


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return []


def _kml_member(path: Path) -> str:
    """The main document, if the archive is a KMZ file."""
    documents = [name for name in _members(path) if name.lower().endswith(".kml")]
    if "doc.kml" in documents:
        return "doc.kml"
    return documents[0] if len(documents) == 1 else ""


def _read_unpacked(packed: IO[bytes], name: str, options: Options) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        path, size = Path(folder) / "unpacked", 0
        with path.open("wb") as file:
            while block := _next_block(packed, name):
                size += len(block)
                limits.check(size, limits.FILE_BYTES, "bytes when unpacked")
                file.write(block)
        table = _read_plain(path, options)
    table.form = ", ".join(filter(None, (table.form, f"packed with {name}")))
    return table


def _next_block(packed: IO[bytes], name: str) -> bytes:
    try:
        return packed.read(2**22)
    except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"it is packed with {name}, but damaged or cut short ({error}); copy it again.") from None


def _read_plain(path: Path, options: Options) -> Table:
    start = _start(path)
    reader = next((reader for pattern, reader in _BINARY.items() if re.match(pattern, start, re.DOTALL)), None)
    if start.startswith(_ZIP) and {name[-4:] for name in _members(path)} == {".npy"}:
        reader = arrays.read_npz
    if reader is None and start.startswith((_ZIP, _OLE)):
        from hybridfilt.data.readers.formats.workbook import read_workbook

        return read_workbook(path, options)
    options.refuse(["sheet"], "it is not a workbook and has no sheets")
    if reader is not None:
        options.refuse(_TEXT_OPTIONS, "it is not text")
        return reader(path, options)
    if start.startswith(b"PAR1"):
        return typed.read_parquet(path, options)
    unsupported.refuse_binary(start)
    return _read_text(path, find_encoding(path, options.encoding), options)


def _read_text(path: Path, encoding: Encoding, options: Options) -> Table:
    with encoding.open(path) as text:
        head = text.read(2**16).lstrip()
    if re.match(r"<[?!]|<[\w:]+(\s+[\w:]+\s*=|\s*>\s*<)", head):
        root = re.search(r"<(?:\w+:)?(\w+)", re.sub(r"(?s)<!--.*?(-->|$)", "", head))
        if root is None or root[1] not in _XML:
            raise InputError(
                f"it is XML (<{root[1][:40] if root else ''}>) of a format that is not supported, as GPX, KML, TCX and "
                "TrackMate are; export the tracks as CSV."
            )
        with encoding.open(path) as text:
            table = _XML[root[1]](elements(text))
    elif reader := _record_reader(head):
        options.refuse(["separator", "decimal"], "its format fixes how it is separated and how numbers are written")
        with encoding.open(path) as text:
            table = reader(text)
    elif motion_capture.is_in_sections(head):
        return _read_section(path, encoding, options)
    else:
        unsupported.refuse_text(head)
        return read_delimited(path, encoding, options)
    table.notes += encoding.notes
    table.keys["encoding"] = encoding.name
    return table


def _record_reader(head: str) -> Callable[[Any], Table] | None:
    """The reader of a text format that is no table of cells, if ``head`` starts as one."""
    if re.match(r'\x1e?\{\s*["}]|\[\s*[{\[]', head):
        return geojson.read_geojson
    if nmea.is_nmea(head):
        return nmea.read_nmea
    return igc.read_igc if igc.is_igc(head) else None


def _read_section(path: Path, encoding: Encoding, options: Options) -> Table:
    with encoding.open(path) as text:
        title, lines, others = motion_capture.choose_section(text, options.table)
    table = read_delimited(path, encoding, options, lines)
    table.keys["table"] = title
    if others:
        table.notes.append(f"Only the section {title} is read, not {', '.join(others)} (data.table chooses).")
    return table
