"""Machine code kept on disk, under a hash of all that it was made from.

A file appears whole or not at all, and carries a checksum. So parallel jobs can share the folder without locks, and a
damaged file is only compiled again. A folder that cannot be used costs time and nothing else.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_BYTES = 2**28
_CHECKSUM = hashlib.sha256().digest_size


def folder() -> Path:
    chosen = os.environ.get("HYBRIDFILT_CACHE")
    return Path(chosen) if chosen else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hybridfilt"


def cached(recipe: str, make: Callable[[], bytes]) -> bytes:
    """What ``make`` returned for this ``recipe`` before, or else what it returns now."""
    name = hashlib.sha256(recipe.encode()).hexdigest()
    try:
        path = _own_folder() / f"{name}.kernel"
    except (OSError, RuntimeError):
        return make()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM] == _checksum(name, stored[_CHECKSUM:]):
            return stored[_CHECKSUM:]
    code = make()
    with contextlib.suppress(OSError):
        _write(path, _checksum(name, code) + code)
        _prune(path.parent)
    return code


def _own_folder() -> Path:
    """The cache's folder. Its files are run as code, so it must belong to this user and not be world-writable."""
    path = folder()
    path.mkdir(0o700, parents=True, exist_ok=True)
    status = path.stat()
    if status.st_uid != os.getuid() or status.st_mode & stat.S_IWOTH:
        raise PermissionError(path)
    return path


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _write(path: Path, content: bytes) -> None:
    descriptor, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _prune(kept_in: Path) -> None:
    """Delete the oldest kernels beyond the limit."""
    files, total = [(path.stat(), path) for path in kept_in.glob("*.kernel")], 0
    for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
