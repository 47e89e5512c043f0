"""The eager loop over time, and its record. Tensors are batch last, with time on axis -2."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.inspection import has_storage
from hybridfilt.core.layout import tree_leaves, with_leaves


def loop(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any, length: int, reverse: bool = False
) -> tuple[Any, Any]:
    """Run ``carry, output = step(carry, inputs at this time)``, and return the last carry and all outputs.

    ``carry`` is a tree of tensors ``(..., tracks)``. ``inputs`` and the outputs returned are trees of tensors
    ``(..., time, tracks)``. Either axis may have length 1 where a value is shared.
    """
    recorder, sources = Recorder(length, reverse), [_by_time(leaf) for leaf in tree_leaves(inputs)]
    for time in reversed(range(length)) if reverse else range(length):
        carry, output = step(carry, with_leaves(inputs, [source[time % len(source)] for source in sources]))
        recorder.add(output)
    return carry, recorder.result()


def _by_time(leaf: Tensor) -> Tensor | tuple[Tensor, ...]:
    """Time first, with each step's tracks side by side in memory."""
    leaf = leaf.movedim(-2, 0)
    if leaf.ndim <= 3 and leaf.shape[-1] > 1 and leaf.stride(-1) > 1:
        leaf = leaf.contiguous()
    return leaf.unbind() if leaf.requires_grad else leaf  # the gradient of each single row would be as large as all


class Recorder:
    """Collects a tree of tensors from each step, and returns each with time as its axis -2.

    Tensors are written in place where autograd allows. That halves the memory that stacking takes, and leaves no small
    tensors behind to fragment the heap between a step's large temporaries.
    """

    def __init__(self, length: int, backwards: bool = False) -> None:
        self._length, self._backwards, self._time = length, backwards, 0
        self._stores: list[list[Tensor] | Tensor] = []
        self._template: Any = None

    def add(self, tree: Any) -> None:
        leaves = tree_leaves(tree)
        if not self._time:
            self._template = tree
            self._stores = [leaf.new_empty(self._length, *leaf.shape) if _is_plain(leaf) else [] for leaf in leaves]
        for index, (store, leaf) in enumerate(zip(self._stores, leaves, strict=True)):
            if isinstance(store, Tensor):
                if _is_plain(leaf) and leaf.shape == store.shape[1:]:
                    store[self._place(self._time)] = leaf
                    continue
                store = self._stores[index] = [store[self._place(time)] for time in range(self._time)]
            store.append(leaf)
        self._time += 1

    def _place(self, time: int) -> int:
        return self._length - 1 - time if self._backwards else time

    def result(self) -> Any:
        def stacked(store: list[Tensor] | Tensor) -> Tensor:
            if isinstance(store, list):
                store = store[::-1] if self._backwards else store
                store = torch.stack(torch.broadcast_tensors(*store))
            return store.movedim(0, -2)

        return with_leaves(self._template, map(stacked, self._stores))


def _is_plain(leaf: Tensor) -> bool:
    """Whether no autograd, compiler or `torch.func` transform follows this tensor."""
    return not (leaf.requires_grad or torch.compiler.is_compiling()) and has_storage(leaf)
