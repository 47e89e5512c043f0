"""Runs a compiled kernel on tensors ``(elements, time, tracks)``, whose last two axes may have length 1."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch
from torch import Tensor

from hybridfilt.native.lowering.arrays import LoopNest
from hybridfilt.native.lowering.program import Port, Program
from hybridfilt.native.machine import jit
from hybridfilt.native.machine.kernel import HEADER, KernelWriter
from hybridfilt.native.machine.processor import is_blas, processor, serial_blas
from hybridfilt.native.machine.schedule import BY_TIME, BY_TRACK, ONCE, Schedule, Signature

FIRST, LAST, SCRATCH, STOP, GUARD = map(HEADER.index, ("first", "last", "scratch", "stop", "guard"))

# In operations on single numbers, of which a core does some billions in a second: the least work for a thread, and the
# work above which a call is long enough for someone to press Ctrl-C.
_WORTH_A_THREAD, _LONG_CALL = 1_000_000, 500_000_000
_HUGE_PAGE, _CACHE_LINE = 2**21, 64  # bytes


def signature_of(inputs: Sequence[Tensor], tracks: int, real: type[np.floating]) -> Signature:
    """The signature of a call. Tracks that are too few to fill a vector run one at a time."""
    levels, dense = [], []
    for tensor in inputs:
        by_time, by_track = tensor.shape[1] > 1, tensor.shape[2] > 1
        levels.append((BY_TIME if by_time else ONCE) | (BY_TRACK if by_track else ONCE))
        dense.append(by_time and by_track and tensor.stride(2) == 1)
    signature = Signature(tuple(levels), tuple(dense))
    fills_a_vector = tracks * np.dtype(real).itemsize >= processor().vector_bytes
    return signature if fills_a_vector else signature.one_at_a_time()


class Kernel:
    """The machine code of a program, for one signature."""

    def __init__(self, program: Program, signature: Signature) -> None:
        schedule = Schedule(program, signature)
        source = KernelWriter(schedule, signature).source()
        self.function = jit.load(source)
        self.calls_blas = any(map(is_blas, source.symbols))
        self._results, self._carried, self._levels = program.results, program.carried, schedule.results
        self._scratch, self._indices = torch.from_numpy(source.scratch), source.indices
        self._lanes = processor().vector_bytes // source.scratch.itemsize if signature.uses_lanes else 1
        innermost = BY_TIME | BY_TRACK if signature.uses_lanes else BY_TIME
        self._work = _work(program, schedule.order[innermost]) / self._lanes  # for one step of one track

    def __call__(self, inputs: Sequence[Tensor], length: int, tracks: int, reverse: bool) -> list[Tensor] | None:
        """The last carried values and then the records, or None if the kernel's guard has failed."""
        results = self.allocate(length, tracks)
        work = self._work * length * tracks
        threads = max(1, min(torch.get_num_threads(), tracks // self._lanes, int(work / _WORTH_A_THREAD)))
        blocks = math.ceil(tracks / self._lanes)
        # Each thread takes whole blocks of tracks, and has its own table and scratch memory.
        edges = [min(tracks, blocks * part // threads * self._lanes) for part in range(threads + 1)]
        table, scratches, tables = self.table([*inputs, *results], length, reverse), [], []
        for first, last in itertools.pairwise(edges):
            scratches.append(self.new_scratch())
            tables.append(table.copy())
            tables[-1][[FIRST, LAST, SCRATCH]] = first, last, scratches[-1].data_ptr()
        with serial_blas() if self.calls_blas else contextlib.nullcontext():
            self._run(tables, interruptible=work > _LONG_CALL)
        return None if any(table[GUARD] for table in tables) else results

    def new_scratch(self) -> Tensor:
        return self._scratch.clone()

    def allocate(self, length: int, tracks: int) -> list[Tensor]:
        """Uninitialised tensors for the results."""
        return [
            self._empty_result(port, 1 if index < self._carried else length, 1 if self._is_shared(level) else tracks)
            for index, (port, level) in enumerate(zip(self._results, self._levels, strict=True))
        ]

    def table(self, tensors: Sequence[Tensor], length: int, reverse: bool) -> np.ndarray:
        """The kernel's argument table for the first track alone. The caller adds the scratch memory's address."""
        header = {"steps": length, "last": 1, "indices": self._indices.ctypes.data}
        entries = [header.get(name, 0) for name in HEADER]
        for tensor in tensors:
            (_, steps, tracks), (by_element, by_time, by_track) = tensor.shape, tensor.stride()
            # A stride of 0 broadcasts an axis of length 1.
            address, by_time, by_track = tensor.data_ptr(), by_time if steps > 1 else 0, by_track if tracks > 1 else 0
            if reverse:
                address, by_time = address + (steps - 1) * by_time * tensor.element_size(), -by_time
            entries += (address, by_element, by_time, by_track)
        return np.array(entries, np.int64)

    def _is_shared(self, level: int) -> bool:
        return self._lanes > 1 and not level & BY_TRACK

    def _empty_result(self, port: Port, length: int, tracks: int) -> Tensor:
        """A tensor for a result, laid out in the order in which the kernel writes it."""
        if self._lanes == 1 or tracks == 1:
            strides, count = (1, port.size, port.size * length), port.size * length * tracks
        else:
            # Rows that lie a large power of two apart would compete for one set of the cache, so they are padded.
            row = tracks + 16 if tracks % 256 == 0 else tracks
            strides, count = (row, port.size * row, 1), port.size * length * row
        shape, itemsize = (port.size, length, tracks), port.dtype.itemsize
        if count * itemsize < 2 * _HUGE_PAGE:
            return torch.empty_strided(shape, strides, dtype=port.dtype)
        # NumPy asks Linux for huge pages, which are several times quicker to touch for the first time.
        memory = np.empty(count * itemsize + _CACHE_LINE, np.uint8)
        start = -memory.ctypes.data % _CACHE_LINE  # the first aligned byte
        dtype = torch.empty(0, dtype=port.dtype).numpy().dtype
        return torch.from_numpy(np.ndarray(shape, dtype, memory, start, [stride * itemsize for stride in strides]))

    def _run(self, tables: list[np.ndarray], interruptible: bool) -> None:
        """Run the kernel once for each table, in parallel.

        Python handles Ctrl-C only between foreign calls. So if ``interruptible``, this thread only waits for workers.
        """
        own = [] if interruptible else tables[:1]
        futures = []
        try:
            for table in tables[len(own) :]:
                futures.append(_workers().submit(self.function, table.ctypes.data))
            for table in own:
                self.function(table.ctypes.data)
            for future in futures:
                future.result()
        except BaseException:
            for table in tables:
                table[STOP] = 1
            wait(futures)  # the tables and tensors must not be freed while a worker uses them
            raise


def _work(program: Program, nodes: Sequence[int]) -> float:
    """About how many operations ``nodes`` take."""
    graph, total = program.graph, 1.0
    for node in nodes:
        size, detail = graph.sizes.get(node, 1), graph.nodes[node].detail
        total += size * detail.terms if isinstance(detail, LoopNest) else size
    return total


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "hybridfilt")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)  # threads do not survive a fork
