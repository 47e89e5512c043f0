"""Tell from its content what a file is, and read files, folders and objects in memory."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.assembly import assemble, join, some
from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.formats import trackmate, typed
from hybridfilt.data.readers.formats.decoding import find_encoding
from hybridfilt.data.readers.formats.delimited import read_delimited
from hybridfilt.data.readers.formats.gpx import read_gpx
from hybridfilt.data.readers.formats.markup import elements
from hybridfilt.data.readers.rows import Rows, read_rows
from hybridfilt.data.reading import printable
from hybridfilt.data.tracks import Tracks

_SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".tum",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".pq",
    ".xml",
    ".gpx",
)
_NOT_DATA = re.compile(r"~\$|(readme|licen[cs]e|notes)\.txt$", re.IGNORECASE)
_XML_READERS = {"TrackMate": trackmate.read_session, "Tracks": trackmate.read_export, "gpx": read_gpx}
_XML_READERS["root"] = trackmate.read_export


def read_source(source: Any, options: Options) -> Tracks:
    """Tracks from a path or from an object in memory."""
    if not isinstance(source, str | os.PathLike):
        with _blaming("the data"):
            return assemble(read_rows(typed.read_memory(source, options), options), "the data", options)
    if not os.fspath(source):
        raise InputError("data.path is empty; give the path of a file or a folder.")
    path = Path(os.path.expanduser(source))
    with _blaming(os.fspath(source)):
        rows = _read_folder(path, options) if path.is_dir() else read_rows(_read_file(path, options), options)
        return assemble(rows, path.name or path.resolve().name, options)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn whatever goes wrong with a source into one line that names it."""
    try:
        yield
    except InputError as error:
        problem = str(error).removeprefix("Cannot read ")
    except FileNotFoundError:
        problem = "there is no such file or folder; check data.path."
    except UnicodeError as error:
        problem = f"it is not valid {getattr(error, 'encoding', 'text')}; give its encoding with data.encoding."
    except (pa.ArrowException, zlib.error) as error:
        problem = f"its content is damaged or of a kind that is not supported ({str(error)[:150]}); export it again."
    except OSError as error:
        problem = f"{error.strerror or str(error)[:150]}; check data.path and the file's permissions."
    else:
        return
    raise InputError(printable(f"Cannot read {name}: {problem}")) from None


def _read_file(path: Path, options: Options) -> Table:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("it is not an ordinary file; save the data to one first.")
    if not size:
        raise InputError("the file is empty; export it again.")
    limits.check(size, limits.FILE_BYTES, "bytes")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        from hybridfilt.data.readers.formats.workbook import read_workbook

        return read_workbook(path, options)
    if options.sheet is not None:
        raise InputError("it is not a workbook and has no sheets; leave data.sheet out.")
    if magic == b"PAR1":
        return typed.read_parquet(path, options)
    if magic[:2] == b"\x1f\x8b":
        raise InputError("it is compressed with gzip; unpack it first.")
    encoding = find_encoding(path, options.encoding)
    with encoding.open(path) as text:
        head = text.read(2**16).lstrip()
    if re.match(r'\{\s*"|\[\s*[{\[]', head):
        raise InputError("it is JSON, which is not read; export the tracks as CSV.")
    if not re.match(r"<[?!]|<[\w:]+(\s+[\w:]+\s*=|\s*>\s*<)", head):
        return read_delimited(path, encoding, options)
    root = re.search(r"<(?:\w+:)?(\w+)", re.sub(r"(?s)<!--.*?(-->|$)", "", head))
    if root is None or root[1] not in _XML_READERS:
        raise InputError(f"its XML (<{root[1][:40] if root else ''}>) is neither TrackMate nor GPX; export it as CSV.")
    with encoding.open(path) as text:
        table = _XML_READERS[root[1]](elements(text))
    table.notes += encoding.notes
    return table


def _read_folder(folder: Path, options: Options) -> Rows:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    paths = [p for p in entries if p.suffix.lower() in _SUFFIXES and not _NOT_DATA.match(p.name) and p.is_file()]
    if not paths:
        raise InputError(f"the folder has no track files ({', '.join(_SUFFIXES)}); check data.path.")
    limits.check(len(paths), limits.FILES, "files in a folder", "split it")
    limits.check(sum(path.stat().st_size for path in paths), limits.FILE_BYTES, "bytes")
    files, count = {}, 0
    for path in paths:
        with _blaming(path.name):
            files[path.name] = read_rows(_read_file(path, options), options)
        limits.check(count := count + len(files[path.name].track), limits.ROWS, "rows")
    stems = Counter(path.stem for path in paths)
    rows = join(files, [printable(path.stem if stems[path.stem] == 1 else path.name) for path in paths])
    if skipped := [entry.name for entry in entries if entry.name not in files]:
        rows = replace(rows, notes=[*rows.notes, f"Not read, as they are not track files: {some(skipped)}."])
    return rows
