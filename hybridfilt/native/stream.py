"""A kernel that runs one step a call, in some microseconds. Its tensors lie in memory that is allocated once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parametrize

from hybridfilt.core.layout import tree_leaves, tree_map, with_leaves
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.internals import interference
from hybridfilt.native.loop import Loop
from hybridfilt.native.machine.launch import GUARD, LAST, SCRATCH
from hybridfilt.native.machine.processor import serial_blas
from hybridfilt.native.scanning import check_allowed
from hybridfilt.native.tracing.trace import StepFunction


class Placement(NamedTuple):
    """Where a tensor lies in a step's memory. The offset and the strides are in bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]

    def read(self, memory: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ndarray(self.shape, self.dtype, memory, self.offset, self.strides))


class Stream:
    """``carry, output = step(carry, inputs)``, for trees of tensors ``(..., tracks)`` shaped like the given ones.

    A caller fills the arrays of `inputs` and calls `advance`, which returns the step's memory: its new carry and its
    output. One caller at a time may do so.

    Args:
        present: makes the views of the output that the caller wants, as a dict.

    Attributes:
        inputs: the tree of inputs, as NumPy arrays that start with the given values.
        start: a memory that holds the given carry.
        layout: the placements of the carry. Two streams with equal layouts can continue from each other's memories.
        outputs: the place of each view that ``present`` made.
    """

    def __init__(
        self, step: StepFunction, carry: Any, inputs: Any, tracks: int, present: Callable[[Any], dict[str, Tensor]]
    ) -> None:
        check_allowed()

        def for_each_track(leaf: Tensor) -> Tensor:
            return leaf.expand(*leaf.shape[:-1], tracks).contiguous().clone()

        carry, inputs = tree_map(for_each_track, (carry, inputs))
        with parametrize.cached():
            loop = Loop(step, carry, tree_map(lambda leaf: leaf.unsqueeze(-2), inputs), 1, False)
            captures = loop.captures
            if loop.differentiable or captures.computed or not all(item.is_contiguous() for item in captures.inputs):
                raise Unsupported("its tensors have to be prepared anew at each step")
            plan = loop.plan(forced=True, eager_steps=1)
        if not plan.trace.reusable:
            raise Unsupported("it has to be traced anew at each step")
        operands, count = [item.detach() for item in loop.operands(plan)], len(tree_leaves(carry))
        kernel = plan.kernels.kernel(operands, tracks)
        # The kernel reads the old carry from `_before`, and writes the new carry and then the output to `_memory`.
        self._memory, results = _in_one_block(kernel.allocate(1, tracks))
        self._before, carried = _in_one_block(results[:count])
        for place, given in zip(carried, operands, strict=False):
            place.copy_(given)
        self.start = self._before.copy()
        self._operands, self._scratch = carried + operands[count:], kernel.new_scratch()  # kept alive for the table
        self._table = kernel.table([*self._operands, *results], 1, False)
        self._table[[LAST, SCRATCH]] = tracks, self._scratch.data_ptr()
        self._address, self._kernel = self._table.ctypes.data, kernel
        self._unchanged, self._parameters = captures.snapshot.unchanged, captures.inputs

        new, record = loop.result(plan, results)
        self._carry, self.layout = new, tuple(map(self._place, tree_leaves(new)))
        shown = present(tree_map(lambda leaf: leaf.squeeze(-2), record))
        self.outputs = {name: self._place(view) for name, view in shown.items()}
        self.inputs = tree_map(lambda leaf: leaf.detach().numpy(), inputs)

    def holds(self) -> bool:
        """Whether the kernel is still valid: nothing that the step reads was replaced, and no gradient is wanted."""
        if interference() is not None:
            return False
        learns = torch.is_grad_enabled() and any([tensor.requires_grad for tensor in self._parameters])  # noqa: C419
        return not learns and self._unchanged()

    def advance(self, memory: np.ndarray) -> np.ndarray | None:
        """The memory after one more step, or None if the kernel's guard has failed."""
        self._before[:] = memory[: len(self._before)]
        if self._kernel.calls_blas:
            with serial_blas():
                self._kernel.function(self._address)
        else:
            self._kernel.function(self._address)
        if self._table[GUARD]:
            self._table[GUARD] = 0
            return None
        return self._memory.copy()

    def carry(self, memory: np.ndarray) -> Any:
        """The carry in a step's memory, as views."""
        return with_leaves(self._carry, (place.read(memory) for place in self.layout))

    def _place(self, view: Tensor) -> Placement:
        array = view.numpy()
        offset = view.data_ptr() - self._memory.ctypes.data if view.numel() else 0
        return Placement(array.shape, array.dtype, offset, array.strides)


def _in_one_block(tensors: list[Tensor]) -> tuple[np.ndarray, list[Tensor]]:
    """One block of bytes, and tensors in it with the shapes and strides of the given ones, aligned to 8 bytes."""
    placements, end = [], 0
    for tensor in tensors:
        array = tensor.numpy()
        placements.append(Placement(array.shape, array.dtype, end, array.strides))
        if array.size:
            last = sum((size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True))
            end += 8 * math.ceil((last + array.itemsize) / 8)
    memory = np.zeros(end, np.uint8)
    return memory, [placement.read(memory) for placement in placements]
