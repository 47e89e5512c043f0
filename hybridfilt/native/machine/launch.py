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

from hybridfilt.native.lowering.arrays import Loop
from hybridfilt.native.lowering.program import Port, Program
from hybridfilt.native.machine import jit
from hybridfilt.native.machine.kernel import HEADER, KernelWriter
from hybridfilt.native.machine.processor import is_blas, processor, serial_blas
from hybridfilt.native.machine.schedule import BY_TIME, BY_TRACK, Form, Schedule

FIRST, LAST, SCRATCH, STOP, ALARM = map(HEADER.index, ("first", "last", "scratch", "stop", "alarm"))

# In operations on single numbers, of which a core does some billions in a second.
_WORTH_A_THREAD, _NOTICEABLE = 1_000_000, 500_000_000
_HUGE_PAGE = 2**21


def form_of(inputs: Sequence[Tensor], tracks: int, real: type[np.floating]) -> Form:
    levels = tuple(BY_TIME * (tensor.shape[1] > 1) | BY_TRACK * (tensor.shape[2] > 1) for tensor in inputs)
    dense = (
        level == BY_TIME | BY_TRACK and tensor.stride(2) == 1 for level, tensor in zip(levels, inputs, strict=True)
    )
    form = Form(levels, tuple(dense))
    return form if tracks * np.dtype(real).itemsize >= processor().vector_bytes else form.one_at_a_time()


class Kernel:
    """The machine code of a program, for one form of its inputs."""

    def __init__(self, program: Program, form: Form) -> None:
        schedule = Schedule(program, form)
        source = KernelWriter(schedule, form).source()
        self.function = jit.load(source)
        self.calls_blas = any(map(is_blas, source.symbols))
        self._results, self._carried, self._levels = program.results, program.carried, schedule.results
        self._scratch, self._indices = torch.from_numpy(source.scratch), source.indices
        in_lanes = any(level & BY_TRACK for level in form.levels)
        self._lanes = processor().vector_bytes // source.scratch.itemsize if in_lanes else 1
        self._work = _work(program, schedule.order[BY_TIME | BY_TRACK * in_lanes]) / self._lanes

    def __call__(self, inputs: Sequence[Tensor], length: int, tracks: int, reverse: bool) -> list[Tensor] | None:
        """The last carried values and then the records, or None if the kernel has raised its alarm."""
        results = self.allocate(length, tracks)
        work = self._work * length * tracks
        threads = max(1, min(torch.get_num_threads(), tracks // self._lanes, int(work / _WORTH_A_THREAD)))
        blocks = math.ceil(tracks / self._lanes)
        edges = [min(tracks, blocks * part // threads * self._lanes) for part in range(threads + 1)]
        table, scratches, tables = self.table([*inputs, *results], length, reverse), [], []
        for first, last in itertools.pairwise(edges):
            scratches.append(self.new_scratch())
            tables.append(table.copy())
            tables[-1][[FIRST, LAST, SCRATCH]] = first, last, scratches[-1].data_ptr()
        with serial_blas() if self.calls_blas else contextlib.nullcontext():
            self._run(tables, interruptible=work > _NOTICEABLE)
        return None if any(table[ALARM] for table in tables) else results

    def new_scratch(self) -> Tensor:
        return self._scratch.clone()

    def allocate(self, length: int, tracks: int) -> list[Tensor]:
        return [
            self._room(port, 1 if index < self._carried else length, 1 if self._is_shared(level) else tracks)
            for index, (port, level) in enumerate(zip(self._results, self._levels, strict=True))
        ]

    def table(self, tensors: Sequence[Tensor], length: int, reverse: bool) -> np.ndarray:
        """The table for the first track, without its scratch memory."""
        header = {"steps": length, "last": 1, "indices": self._indices.ctypes.data}
        entries = [header.get(name, 0) for name in HEADER]
        for tensor in tensors:
            (_, steps, tracks), (by_element, by_time, by_track) = tensor.shape, tensor.stride()
            address, by_time = tensor.data_ptr(), by_time * (steps > 1)
            if reverse:
                address, by_time = address + (steps - 1) * by_time * tensor.element_size(), -by_time
            entries += (address, by_element, by_time, by_track * (tracks > 1))
        return np.array(entries, np.int64)

    def _is_shared(self, level: int) -> bool:
        return self._lanes > 1 and not level & BY_TRACK

    def _room(self, port: Port, length: int, tracks: int) -> Tensor:
        """Memory in the order in which the kernel writes it."""
        if self._lanes == 1 or tracks == 1:
            strides, count = (1, port.size, port.size * length), port.size * length * tracks
        else:
            row = tracks + 16 * (tracks % 256 == 0)  # rows a power of two apart would compete for one set of the cache
            strides, count = (row, port.size * row, 1), port.size * length * row
        shape, itemsize = (port.size, length, tracks), port.dtype.itemsize
        if count * itemsize < 2 * _HUGE_PAGE:
            return torch.empty_strided(shape, strides, dtype=port.dtype)
        # NumPy asks Linux for huge pages, which are several times quicker to touch for the first time.
        memory = np.empty(count * itemsize + 64, np.uint8)
        dtype, start = torch.empty(0, dtype=port.dtype).numpy().dtype, -memory.ctypes.data % 64
        return torch.from_numpy(np.ndarray(shape, dtype, memory, start, [stride * itemsize for stride in strides]))

    def _run(self, tables: list[np.ndarray], interruptible: bool) -> None:
        """Python takes Ctrl-C only between calls, so this thread leaves long work to others and waits."""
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
            wait(futures)  # their memory must outlive them
            raise


def _work(program: Program, nodes: Sequence[int]) -> float:
    """About how many operations ``nodes`` take."""
    graph, total = program.graph, 1.0
    for node in nodes:
        size, detail = graph.sizes.get(node, 1), graph.nodes[node].detail
        total += size * detail.folded if isinstance(detail, Loop) else size
    return total


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "hybridfilt")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)  # threads do not survive a fork
