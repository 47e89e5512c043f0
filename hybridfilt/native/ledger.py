"""The work that each step has done so far, which decides when it is compiled.

The two paths agree only to rounding. A computation that must repeat bit for bit, whatever ran before it, keeps a ledger
of its own.
"""

import contextlib
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from hybridfilt.native.costs import Work
from hybridfilt.native.kernels import Recent


@dataclass
class Account:
    """Of all calls whose steps have equal contents: their work, and the forms of input that they were compiled for."""

    work: Work
    forms: set[Hashable] = field(default_factory=set)


class _Ledger:
    def __init__(self, opening: Work) -> None:
        self.opening, self.accounts = opening, Recent[Account](128)


_LEDGER = ContextVar("ledger", default=_Ledger(Work()))  # noqa: B039 - one ledger serves all code that keeps none
_ENDLESS = Work(1e15, 1e15)


def account_of(key: Hashable) -> Account:
    ledger = _LEDGER.get()
    return ledger.accounts.get(key, lambda: Account(ledger.opening))


@contextlib.contextmanager
def own_ledger(long_run: bool = False) -> Iterator[None]:
    """Within this, loops take the paths that they would take in a new process.

    In a ``long_run`` every loop that gains is compiled at once, so that a resumed run takes the same paths too.
    """
    token = _LEDGER.set(_Ledger(_ENDLESS if long_run else Work()))
    try:
        yield
    finally:
        _LEDGER.reset(token)
