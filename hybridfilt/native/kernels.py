"""The kernels of each traced step, compiled when they are first needed."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

from torch import Tensor

from hybridfilt.native.costs import MOST_UNROLLED, MOST_WORK
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering.program import Program, lower, real_of, work_of
from hybridfilt.native.machine.launch import Kernel, signature_of
from hybridfilt.native.machine.schedule import Schedule, Signature
from hybridfilt.native.tracing.tape import Step
from hybridfilt.native.tracing.trace import digest

Item = TypeVar("Item")

LOCK = threading.RLock()  # held while tracing or compiling


class LruCache(Generic[Item]):
    """A least-recently-used cache, whose items are made under `LOCK`."""

    def __init__(self, size: int) -> None:
        self._size, self._items = size, OrderedDict[Hashable, Item]()

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        with LOCK:
            item = self._items.pop(key, None) or make()
            self._items[key] = item
            if len(self._items) > self._size:
                self._items.popitem(last=False)
            return item


class Kernels:
    """Runs ``step`` in a loop.

    The fast kernel folds ``0 · x`` to 0, which is wrong where ``x`` is not finite. Its guard detects such an ``x``, and
    the loop is then run again by an *exact* kernel, which keeps those products. So a track fails just as in torch.
    """

    def __init__(self, step: Step) -> None:
        if sum(map(work_of, step.calls)) > MOST_WORK:
            raise Unsupported("its step is so large that torch's own kernels are as fast")
        self._step, self._real = step, real_of(step)
        self._programs: dict[bool, Program | str] = {}  # by exactness; a string says why lowering failed
        self._kernels: dict[tuple[Signature, bool], Kernel] = {}

    def signature(self, inputs: Sequence[Tensor], tracks: int) -> Signature:
        return signature_of(inputs, tracks, self._real)

    def kernel(self, inputs: Sequence[Tensor], tracks: int, exact: bool = False) -> Kernel:
        signature = self.signature(inputs, tracks)
        with LOCK:
            if (signature, exact) not in self._kernels:
                program = self._program(exact)
                usable = signature if Schedule(program, signature).fits_lanes else signature.one_at_a_time()
                if (usable, exact) not in self._kernels:
                    self._kernels[usable, exact] = Kernel(program, usable)
                self._kernels[signature, exact] = self._kernels[usable, exact]
            return self._kernels[signature, exact]

    def run(self, inputs: Sequence[Tensor], length: int, tracks: int, reverse: bool) -> list[Tensor]:
        for exact in (False, True):
            if (results := self.kernel(inputs, tracks, exact)(inputs, length, tracks, reverse)) is not None:
                return results
        raise Unsupported("an index is out of range")  # the only guard that an exact kernel has

    def _program(self, exact: bool) -> Program:
        if exact not in self._programs:
            try:
                self._programs[exact] = lower(self._step, MOST_UNROLLED, exact)
            except Unsupported as refusal:
                self._programs[exact] = str(refusal)
        if isinstance(program := self._programs[exact], str):
            raise Unsupported(program)
        return program


_BY_DIGEST = LruCache[Kernels](128)


def kernels_of(step: Step) -> Kernels:
    """Steps that compute the same share their kernels, whatever functions they came from."""
    return _BY_DIGEST.get(digest(step), lambda: Kernels(step))
