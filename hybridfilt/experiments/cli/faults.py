"""Turns mistakes, system faults and signals into one line and an exit status."""

import contextlib
import errno
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli.terminal import complain

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Interrupted(BaseException):
    """Ctrl-C or a request to terminate. Lightning would turn a KeyboardInterrupt into a plain exit."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On the CPU, torch says so with a plain RuntimeError."""
    text = str(error) if isinstance(error, RuntimeError) else ""
    return isinstance(error, MemoryError) or "can't allocate memory" in text or "out of memory" in text


def explain(error: BaseException) -> str | None:
    """The cause and the cure of an error that the user can mend, or None if it is a bug."""
    if isinstance(error, InputError):
        return str(error)
    if is_out_of_memory(error):
        return "Out of memory. Lower chunk_size or runs, or use a smaller file."
    # Writers in other languages (safetensors, Arrow) keep only the system's words.
    for number in _FULL:
        if getattr(error, "errno", None) == number or os.strerror(number) in str(error):
            return f"The results cannot be written: {os.strerror(number)}. Free some space, or set hydra.run.dir."
    if isinstance(error, OSError) and error.filename is not None:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path; hydra.run.dir sets where results go."
    return None


def report_error(error: BaseException) -> int:
    """Tell the user why the command stopped, and return the exit status."""
    if isinstance(error, Interrupted | KeyboardInterrupt):
        complain("Interrupted, with nothing half-written. To go on, add resume=true and hydra.run.dir=ITS_FOLDER.")
        return 128 + getattr(error, "number", signal.SIGINT)
    line = explain(error)
    if line is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
        traceback.print_exception(error)
    else:
        complain(line)
    return 1


@contextlib.contextmanager
def _handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


def interruptible() -> contextlib.AbstractContextManager[None]:
    """Within this, Ctrl-C and SIGTERM raise :class:`Interrupted`."""

    def interrupt(number: int, frame: Any) -> None:
        raise Interrupted(number)

    return _handling(interrupt)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block has ended."""
    received: list[int] = []
    with _handling(lambda number, frame: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])
