"""Runs named tasks over independent runs or tracks: in chunks, across processes, and timed."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader

from hybridfilt.experiments import processes
from hybridfilt.experiments.cli.faults import is_out_of_memory
from hybridfilt.learning.sharing import Task


class TaskResult(NamedTuple):
    """What one task gave.

    Attributes:
        values: Each ``(count, ...)``, on the CPU.
        seconds: The wall time that the slowest process spent in the task.
    """

    values: dict[str, Tensor]
    seconds: float


class _Chunk(NamedTuple):
    task: str
    start: int
    stop: int


class _Chunks(LightningDataModule):
    def __init__(self, chunks: Any) -> None:
        super().__init__()
        self._chunks = chunks

    def predict_dataloader(self) -> DataLoader:
        return DataLoader(self._chunks, batch_size=None, generator=torch.Generator())


class _Tasks(LightningModule):
    def __init__(self, tasks: Mapping[str, Task]) -> None:
        super().__init__()
        self._tasks = tasks
        self.parts: dict[str, list[TaskResult]] = {name: [] for name in tasks}

    def predict_step(self, chunk: _Chunk) -> None:
        if chunk.start == chunk.stop:  # more processes than runs
            return
        started = time.perf_counter()
        try:
            returned = self._tasks[chunk.task](torch.arange(chunk.start, chunk.stop), self.device)
            values = {name: value.detach().cpu() for name, value in returned.items()}
        except (RuntimeError, MemoryError) as error:
            if chunk.stop - chunk.start == 1 or not is_out_of_memory(error):
                raise
        else:
            for name, value in values.items():
                if value.shape[:1] != (chunk.stop - chunk.start,):
                    shape = f"shape {tuple(value.shape)} for {chunk.stop - chunk.start} runs"
                    raise ValueError(
                        f"Task {chunk.task!r} returned {name!r} with {shape}; runs must be its first axis."
                    )
            self.parts[chunk.task].append(TaskResult(values, time.perf_counter() - started))
            return
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        middle = (chunk.start + chunk.stop) // 2
        self.predict_step(chunk._replace(stop=middle))
        self.predict_step(chunk._replace(start=middle))


def run_tasks(
    trainer: Trainer, tasks: Mapping[str, Task], count: int, chunk_size: int | None, bytes_each: float | None
) -> dict[str, TaskResult]:
    """See :meth:`hybridfilt.experiments.job.Context.run_tasks`."""
    mine = processes.share(count)
    size = chunk_size or max(1, int(_memory_budget(trainer) / bytes_each) if bytes_each else count)
    spans = [(start, min(start + size, mine.stop)) for start in mine[::size]] or [(0, 0)]
    module = _Tasks(tasks)
    chunks = _Chunks([_Chunk(name, *span) for name in tasks for span in spans])
    trainer.predict(module, datamodule=chunks, return_predictions=False)
    # The module and its trainer form a cycle, which would hold the results until the next garbage collection.
    parts, module.parts = module.parts, {}
    gathered = processes.gather(parts)
    return {name: _join([of_rank[name] for of_rank in gathered]) for name in tasks}


def _join(ranks: Sequence[list[TaskResult]]) -> TaskResult:
    parts = [part.values for of_rank in ranks for part in of_rank]
    values = parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return TaskResult(values, max(sum(part.seconds for part in of_rank) for of_rank in ranks))


def _memory_budget(trainer: Trainer) -> float:
    """A quarter of the device's memory. The total, unlike the free part, gives the same chunks every time."""
    device = trainer.strategy.root_device
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 4
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8e9
    return total / 4 / trainer.num_devices
