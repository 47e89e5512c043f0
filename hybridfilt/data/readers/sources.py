"""Read a file, a folder or an object in memory, and name it in whatever goes wrong."""

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.assembly import assemble
from hybridfilt.data.readers.checks.outcomes import SeveralTracksError
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.folders import read_folder
from hybridfilt.data.readers.formats.detection import read_file
from hybridfilt.data.readers.formats.typed import read_memory
from hybridfilt.data.readers.rows import Rows, read_rows
from hybridfilt.data.reading import printable
from hybridfilt.data.tracks import Tracks


def read_source(source: Any, options: Options) -> Tracks:
    """Tracks from a path or from an object in memory."""
    if not isinstance(source, str | os.PathLike):
        with _errors_naming("the data"):
            return assemble(_read(partial(read_memory, source), options), "the data", options)
    if not os.fspath(source):
        raise InputError("data.path is empty; give the path of a file or a folder.")

    def read_member(path: Path) -> Rows:
        with _errors_naming(path.name):
            return _read(partial(read_file, path), options)

    path = Path(os.path.expanduser(source))
    with _errors_naming(os.fspath(source)):
        rows = read_folder(path, read_member) if path.is_dir() else _read(partial(read_file, path), options)
        return assemble(rows, path.name or path.resolve().name, options)


def _read(load: Callable[[Options], Table], options: Options) -> Rows:
    """Read only the columns whose names suggest a role. If a track then seems to be several, read again with all."""
    table = load(options)
    with_every_column = replace(options, every_column=True)
    if len(table.columns) == len(table.header.names):
        return read_rows(table, with_every_column)
    with suppress(SeveralTracksError):
        return read_rows(table, options)
    return read_rows(load(with_every_column), with_every_column)


@contextmanager
def _errors_naming(name: str) -> Iterator[None]:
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
