"""The choice between the native loop and the eager one."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch.nn.utils import parametrize

from hybridfilt.core import loops
from hybridfilt.core.errors import InputError
from hybridfilt.core.inspection import is_transformed
from hybridfilt.native import report
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.gradients import NativeLoop
from hybridfilt.native.loop import Loop
from hybridfilt.native.tracing.trace import StepFunction


def scan(
    name: str,
    step: StepFunction,
    carry: Any,
    inputs: Any,
    length: int,
    *,
    reverse: bool = False,
    forced: bool = False,
    eagerly: Callable[[], tuple[Any, Any]] | None = None,
    eager_steps: float | None = None,
) -> tuple[Any, Any]:
    """What `hybridfilt.core.loops.loop` returns, from machine code where that is possible and pays.

    ``step`` must treat each track independently, and must have no side effects.

    Args:
        name: of the loop, for `last_loops`.
        forced: whether to compile however little work there is.
        eagerly: a faster eager way to the same result, if the caller knows one.
        eager_steps: how many steps that way takes one after the other, if fewer than ``length``.
    """
    if not torch.compiler.is_compiling():
        try:
            forced = check_allowed() or forced
            with parametrize.cached():
                loop = Loop(step, carry, inputs, length, reverse)
                plan = loop.plan(forced, length if eager_steps is None else eager_steps)
            if loop.differentiable:
                results = NativeLoop.apply(name, loop, plan, *loop.operands(plan))
            else:
                results = plan.kernels.run(loop.operands(plan), length, loop.tracks, reverse)
        except Unsupported as refusal:
            report.note(name, str(refusal))
        else:
            report.note(name, None)
            return loop.result(plan, results)
    return loops.loop(step, carry, inputs, length, reverse) if eagerly is None else eagerly()


def check_allowed() -> bool:
    """Raise `Unsupported` if no loop may run natively now. Returns whether every loop is to be compiled."""
    switch = os.environ.get("HYBRIDFILT_NATIVE") or "1"
    if switch not in ("0", "1", "always"):
        raise InputError(f"HYBRIDFILT_NATIVE must be 0, 1 or always; got {switch!r}")
    if switch == "0":
        raise Unsupported("HYBRIDFILT_NATIVE=0 is set")
    if is_transformed():
        raise Unsupported("it runs under a transform of torch.func, or another tracer is recording it")
    return switch == "always"
