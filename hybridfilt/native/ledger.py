"""The work that each step has done so far, which decides when it is compiled.

A step is compiled once it is hot, as in a JIT compiler; a *ledger* holds the counters. The native and the eager path
agree only to rounding. So a computation that must repeat bit for bit, whatever ran before it, counts in a ledger of its
own.
"""

import contextlib
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from hybridfilt.native.costs import Work
from hybridfilt.native.kernels import LruCache


@dataclass
class Account:
    """The work of all calls of one step so far, and the signatures that it has been compiled for."""

    work: Work
    signatures: set[Hashable] = field(default_factory=set)


class _Ledger:
    def __init__(self, initial_work: Work) -> None:
        self.initial_work, self.accounts = initial_work, LruCache[Account](128)


_LEDGER = ContextVar("ledger", default=_Ledger(Work()))  # noqa: B039 - one ledger serves all code that keeps none
_ENDLESS = Work(1e15, 1e15)


def account_of(key: Hashable) -> Account:
    """The account of a step in the current ledger."""
    ledger = _LEDGER.get()
    return ledger.accounts.get(key, lambda: Account(ledger.initial_work))


@contextlib.contextmanager
def own_ledger(long_run: bool = False) -> Iterator[None]:
    """Within this, loops take the paths that they would take in a new process.

    In a ``long_run``, every loop that a kernel speeds up is compiled at its first call. A run that is resumed from a
    checkpoint then takes the same paths as one that was never stopped.
    """
    token = _LEDGER.set(_Ledger(_ENDLESS if long_run else Work()))
    try:
        yield
    finally:
        _LEDGER.reset(token)
