"""Which path each loop took, and why."""

import threading
from typing import NamedTuple

import torch


class LoopPath(NamedTuple):
    """How a ``loop`` ran. The ``reason`` is None if it ran natively."""

    loop: str
    reason: str | None

    @property
    def native(self) -> bool:
        return self.reason is None

    def __repr__(self) -> str:
        return (
            f"The {self.loop} ran natively." if self.native else f"The {self.loop} ran eagerly, because {self.reason}."
        )


class _Notes(threading.local):
    def __init__(self) -> None:
        self.reasons: dict[str, str | None] = {}


_NOTES = _Notes()


def begin() -> None:
    """Forget the paths of earlier loops. Each public call starts with this."""
    if not torch.compiler.is_compiling():
        _NOTES.reasons = {}


def note(loop: str, reason: str | None) -> None:
    """Record how ``loop`` ran: eagerly for this ``reason``, or natively if that is None."""
    if not torch.compiler.is_compiling():
        _NOTES.reasons[loop] = reason


def ran_natively(loop: str) -> None:
    """`begin` and `note` in one, for a call that is a single native loop."""
    _NOTES.reasons = {loop: None}


def last_loops() -> list[LoopPath]:
    """Whether each loop of this thread's latest call ran natively or eagerly, and why.

    Returns:
        An entry for each loop, including any backward pass since the call. It has ``loop``, such as ``"filter"`` or
            ``"smoother"``; ``native``; and ``reason``, which says why a loop ran eagerly. It prints as a sentence.
    """
    return [LoopPath(*entry) for entry in _NOTES.reasons.items()]
