"""Loops over time, run eagerly or through `torch.compile`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_leaves, tree_map
from hybridfilt.core.linalg import SMALL
from hybridfilt.filters.engine.series import Recorder

Function = Callable[..., Any]
_DEFAULTS: dict[str, Any] = {"dynamic": False, "isolate_recompiles": True, "recompile_limit": 32}
_LIGHT = 8_000  # with fewer numbers than this to carry, a compiled step takes less time than the call to it


class Compiler:
    """Runs functions as they are or, once given ``options``, compiled. A copy compiles anew."""

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self._options = options
        self._compiled: dict[Function, Function] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, (self._options,)

    @property
    def active(self) -> bool:
        return self._options is not None and not torch.compiler.is_compiling()

    def __call__(self, function: Function) -> Function:
        if self._options is None or not self.active:
            return function
        if function not in self._compiled:
            self._compiled[function] = torch.compile(function, **_DEFAULTS | self._options)
        return self._compiled[function]

    def loop(self, step: Function, carry: Any, inputs: Callable[[int], tuple], times: range, recorder: Recorder) -> Any:
        """Record ``output`` of ``carry, output = step(carry, *inputs(time))`` at each time; return the last carry."""
        carry, output = step(carry, *inputs(times[0]))  # eagerly, as a first carry has shapes of its own
        recorder.add(output)
        rest, together = times[1:], 1
        if self.active and sum(leaf.numel() for leaf in tree_leaves(carry)) < _LIGHT and len(rest) >= 30:
            together = min((5, 4, 3), key=lambda count: len(rest) % count)
        eager = len(rest) % together if self.active else len(rest)
        for time in rest[:eager]:
            carry, output = step(carry, *inputs(time))
            recorder.add(output)
        for start in range(eager, len(rest), together):
            given = tuple(inputs(time) for time in rest[start : start + together])
            carry, outputs = self(_several)(step, tree_map(_pack, carry) if start == eager else carry, given)
            recorder.add(outputs, together)
        return carry


def _several(step: Function, carry: Any, inputs: tuple[tuple, ...]) -> tuple[Any, Any]:
    outputs = []
    for given in inputs:
        carry, output = step(carry, *given)
        carry = tree_map(_pack, carry)
        outputs.append(output)
    stacked = (
        outputs[0]
        if len(outputs) == 1
        else tree_map(lambda *leaves: torch.stack(torch.broadcast_tensors(*leaves)), *outputs)
    )
    return carry, stacked


def _pack(leaf: Tensor) -> Tensor:
    """A small tensor with its batch last in memory too. One fixed layout needs only one compiled form."""
    return leaf.contiguous() if leaf.ndim < 3 or len(leaf) <= SMALL else leaf
