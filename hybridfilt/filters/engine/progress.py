"""Lets a caller watch a long sequence being filtered."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_WATCHER: ContextVar[Callable[[int], object] | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching(watcher: Callable[[int], object]) -> Iterator[None]:
    """Within this, ``watcher`` is told the number of track-steps each time that some have been forecast."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def advance(track_steps: int) -> None:
    if (watcher := _WATCHER.get()) is not None:
        watcher(track_steps)
