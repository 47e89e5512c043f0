"""The peak memory of a computation's tensors, counted exactly, so that the figure is the same on every machine."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from hybridfilt.core.layout import tree_leaves


class _Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.live: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = {id(tensor.untyped_storage()) for tensor in tree_leaves(tuple(args))}
        if function is torch.ops.aten.lift_fresh.default:  # a tensor that has just been made from an array
            given.clear()
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(tuple(result) if isinstance(result, list | tuple) else result):
            storage = tensor.untyped_storage()
            if id(storage) not in given and id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage), None)
        self.peak = max(self.peak, sum(self.live.values()))
        return result


def peak_bytes(work: Callable[[], object]) -> int:
    """The most bytes that the tensors made by ``work`` hold at one time."""
    with _Tally() as tally:
        work()
    return tally.peak
