"""Runs named tasks over independent runs or tracks: in chunks, across processes, and timed."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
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


def run_tasks(trainer: Trainer, tasks: Mapping[str, Task], count: int, chunk_size: int | None) -> dict[str, TaskResult]:
    """See :meth:`hybridfilt.experiments.job.Context.run_tasks`."""
    mine = processes.share(count)
    size = chunk_size or max(1, count)
    spans = [(start, min(start + size, mine.stop)) for start in mine[::size]] or [(0, 0)]
    module = _Tasks(tasks)
    chunks: Any = [_Chunk(name, *span) for name in tasks for span in spans]
    trainer.predict(module, DataLoader(chunks, batch_size=None, generator=torch.Generator()), return_predictions=False)
    # The module and its trainer form a cycle, which would hold the results until the next garbage collection.
    parts, module.parts = module.parts, {}
    gathered = processes.gather(parts)
    return {name: _join([of_rank[name] for of_rank in gathered]) for name in tasks}


def _join(ranks: Sequence[list[TaskResult]]) -> TaskResult:
    parts = [part.values for of_rank in ranks for part in of_rank]
    values = parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return TaskResult(values, max(sum(part.seconds for part in of_rank) for of_rank in ranks))
