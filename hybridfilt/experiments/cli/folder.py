"""A run's folder, where results appear whole or not at all.

Everything is written into ``.unfinished/``. Renaming that to ``.finished/`` commits the run, and its files then move
up, metrics.json last. If the process is killed among those few renames, the next use of the folder completes them.
"""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli.faults import uninterrupted

METRICS, REPORT, STATES, RECORD, ERROR = "metrics.json", "report.html", "states.csv", "run.json", "error.txt"
EVENTS = "events.out.tfevents.*.hybridfilt"  # * is the time, by which TensorBoard orders them
UNFINISHED = ".unfinished"
FORMAT = 2  # of run.json and the checkpoints. Those of the first format carry no number


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make ``folder``, and keep other runs out of it. The lock dies with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".hybridfilt.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}; wait for it, or set another hydra.run.dir.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes ``path`` if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield temporary
        _flush(temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which NaN is an error."""
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_record(folder: Path) -> dict[str, Any]:
    """The run.json in ``folder``, or an empty dict if it has none of ours."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return {}
    return record if isinstance(record, dict) and "hybridfilt" in record else {}


def find(folder: Path, name: str) -> list[Path]:
    """The files called ``name`` outside hidden folders, with run 2 before run 10."""
    found = [path for path in folder.rglob(name) if f"{os.sep}." not in f"{os.sep}{path.relative_to(folder)}"]
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(path)))


def failures(folder: Path) -> dict[Path, str]:
    """The folders of a sweep's failed jobs, with the last line of each error."""
    texts = {path.parent: path.read_text(encoding="utf-8", errors="replace") for path in find(folder, ERROR)}
    return {path: text.strip().rpartition("\n")[2] for path, text in texts.items()}


def remove_if_empty(folder: Path) -> None:
    """Hydra makes the dated folder before the settings are checked. A refused run leaves none behind."""
    with contextlib.suppress(OSError):
        folder.rmdir()
        folder.parent.rmdir()


class RunFolder:
    """The folder of one run, to be used while it is :func:`locked`.

    Attributes:
        workspace: Where files are written until :meth:`publish`.
    """

    def __init__(
        self, path: Path, record: Mapping[str, Any], *, overwrite: bool, resume: bool, given: Iterable[str] = ()
    ) -> None:
        self.path, self.workspace, self._finished = path, path / UNFINISHED, path / ".finished"
        self._record, self._overwrite, self._resume = record, overwrite, resume
        self._given = set(given)  # the keys that the user has set
        if self._finished.is_dir():
            self._move_up()

    def earlier_result(self) -> dict[str, Any] | None:
        """Under ``resume``, the record of the same run if it has already finished here."""
        earlier = read_record(self.path)
        is_same = earlier and not self._differences(earlier)
        return earlier if self._resume and not self.checkpoints() and is_same else None

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Claim the folder. After a failure only what ``resume`` needs is left."""
        if self._resume and self.checkpoints():
            self._check_same_settings()
            self._overwrite = bool(read_record(self.workspace).get("overwrite"))
            self._tidy()
        else:
            if self.checkpoints() and not self._overwrite:
                raise InputError(f"{self.path} holds an interrupted run; add resume=true or overwrite=true.")
            self._check_free([METRICS, REPORT, STATES, RECORD])
            shutil.rmtree(self.workspace, ignore_errors=True)
        try:
            if not self.workspace.exists():
                self.workspace.mkdir()
                write_json(self.workspace / RECORD, {**self._record, "overwrite": self._overwrite})
            yield
        finally:
            with uninterrupted():
                self._tidy()

    def publish(self, findings: Mapping[str, Any]) -> None:
        """Make the workspace's files the folder's results, in place of any earlier run's."""
        names = sorted(entry.name for entry in self.workspace.iterdir())
        self._check_free(names)
        listed = [name for name in names if not Path(name).match(EVENTS)]
        with replacing(self.workspace / RECORD) as path:
            write_json(path, {**self._record, **findings, "files": listed})
        for file in filter(Path.is_file, self.workspace.rglob("*")):
            _flush(file)
        with uninterrupted():
            self.workspace.rename(self._finished)
            self._move_up()

    def _move_up(self) -> None:
        if read_record(self._finished):  # it moves first, so nothing new is in the folder yet
            listed = [self.path / name for name in self._earlier_files()]
            for old in [self.path / METRICS, self.path / ERROR, *self.path.glob(EVENTS), *listed]:
                if old.is_dir() and old in listed and not old.is_symlink():  # a folder of logs
                    shutil.rmtree(old)
                elif old.name != RECORD and old.is_file():
                    old.unlink()
        for entry in sorted(self._finished.iterdir(), key=lambda entry: (entry.name != RECORD, entry.name == METRICS)):
            os.replace(entry, self.path / entry.name)
        self._finished.rmdir()

    def _earlier_files(self) -> list[str]:
        names = [Path(name).name for name in read_record(self.path).get("files", ())]
        return [name for name in names if name.strip(".")]

    def checkpoints(self) -> list[Path]:
        return list(self.workspace.glob("*.ckpt"))

    def _tidy(self) -> None:
        if not self.checkpoints():
            shutil.rmtree(self.workspace, ignore_errors=True)
            return
        for entry in self.workspace.iterdir():
            if entry.is_file() and entry.suffix != ".ckpt" and entry.name != RECORD and not entry.match(EVENTS):
                entry.unlink()

    def _check_free(self, names: list[str]) -> None:
        for name in names:
            if (self.path / name).is_dir() and name not in self._earlier_files():
                raise InputError(f"{self.path / name} is a folder, in the way of a result; set another hydra.run.dir.")
            if (self.path / name).exists() and not self._overwrite:
                raise InputError(f"{self.path} already holds {name}; set another hydra.run.dir, or add overwrite=true.")

    def _differences(self, record: Mapping[str, Any]) -> list[str]:
        """The keys that differ from those of an earlier ``record``. An older format lacks the keys added since."""
        earlier, now = record.get("settings", {}), self._record["settings"]
        added = now.keys() if record.get("format") == FORMAT else now.keys() & self._given
        return [key for key in sorted(earlier.keys() | added) if earlier.get(key) != now.get(key)]

    def _check_same_settings(self) -> None:
        record = read_record(self.workspace)
        for key in self._differences(record):
            if not key.startswith(("trainer.", "chunk_size", "objective")) or key == "trainer.precision":
                raise InputError(
                    f"The interrupted run had {key}={record['settings'].get(key)}, not "
                    f"{self._record['settings'].get(key)}; resume it with its own settings, or use overwrite=true."
                )


def _flush(path: Path) -> None:
    """Some file systems report a full disk only now."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())
