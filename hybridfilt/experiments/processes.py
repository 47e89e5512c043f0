"""Starts and connects the processes of a distributed run, and passes values among them.

Lightning would start them at a Trainer's first use, by repeating the command line. That repeats a whole sweep, and
gives each process its own dated folder. torch's ``spawn`` runs the caller's main script again, and does not work within
a joblib worker. So here rank 0 starts :mod:`~hybridfilt.experiments.cli.worker` with the finished
settings, and Lightning finds the group already there.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from hydra.core.utils import env_override
from torch import Tensor, distributed

from hybridfilt.core.errors import InputError

Item = TypeVar("Item")


def _connected() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank() -> int:
    return distributed.get_rank() if _connected() else 0


def world_size() -> int:
    return distributed.get_world_size() if _connected() else 1


def share(count: int) -> range:
    """This process's part of ``range(count)``."""
    return range(count * rank() // world_size(), count * (rank() + 1) // world_size())


def total(value: Tensor) -> Tensor:
    """The sum of ``value`` over the processes."""
    result = value.detach().clone(memory_format=torch.contiguous_format)
    if _connected():
        distributed.all_reduce(result)
    return result


def gather(value: Item) -> list[Item]:
    """The ``value`` of every process, in rank order."""
    values = [value] * world_size()
    if _connected():
        distributed.all_gather_object(values, value)
    return values


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """A few tracks give threads nothing to share, and on a busy machine their waiting costs many times the work."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def connected(device: torch.device, own_rank: int, size: int, method: str) -> Iterator[None]:
    """Be ``own_rank`` of a process group that meets at ``method``."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    hook = sys.excepthook  # torch wraps it to prefix the rank
    distributed.init_process_group(backend, init_method=method, rank=own_rank, world_size=size)
    sys.excepthook = hook
    try:
        yield
    finally:
        distributed.destroy_process_group()


@contextlib.contextmanager
def with_workers(device: torch.device, size: int, orders: Any) -> Iterator[None]:
    """Be rank 0 of ``size`` processes on this machine. The others get ``orders``, and do not outlive the block."""
    own_threads = max(1, torch.get_num_threads() // size)
    shared = {"LOCAL_RANK": "0", "OMP_NUM_THREADS": str(own_threads)}
    loopbacks = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    if loopbacks and "GLOO_SOCKET_IFNAME" not in os.environ:  # else Gloo goes by the host's name
        shared["GLOO_SOCKET_IFNAME"] = loopbacks[0]
    with tempfile.TemporaryDirectory(prefix="hybridfilt-") as name, env_override(shared), threads(own_threads):
        meeting = Path(name)
        (meeting / "orders").write_bytes(pickle.dumps(orders))
        workers: dict[int, subprocess.Popen] = {}
        try:
            for number in range(1, size):
                workers[number] = _start(meeting, number, size)
            while not all((meeting / f"{number}.ready").exists() for number in workers):
                _raise_failure(meeting, workers)
                time.sleep(0.05)
            with connected(device, 0, size, (meeting / "store").as_uri()):
                try:
                    yield
                except RuntimeError:  # perhaps only the broken connection to a worker that failed
                    time.sleep(0.2)
                    _raise_failure(meeting, workers)
                    raise
        finally:
            for worker in workers.values():
                worker.kill()
                worker.communicate()


def _start(meeting: Path, number: int, size: int) -> subprocess.Popen:
    with open(meeting / f"{number}.log", "wb") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "hybridfilt.experiments.cli.worker", str(meeting), str(size)],
            env={**os.environ, "LOCAL_RANK": str(number), "PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,  # its end tells the worker that rank 0 has gone
            stdout=log,
            stderr=log,
            start_new_session=True,  # Ctrl-C is for rank 0
        )


def _raise_failure(meeting: Path, workers: dict[int, subprocess.Popen]) -> None:
    for number, worker in workers.items():
        if (mistake := meeting / f"{number}.mistake").exists():
            raise InputError(mistake.read_text(encoding="utf-8"))
        if worker.poll() or (meeting / f"{number}.failed").exists():
            log = (meeting / f"{number}.log").read_text(errors="replace")
            raise RuntimeError(f"The process of rank {number} failed:\n{log or 'It was killed.'}")
