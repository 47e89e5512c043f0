"""The loop against time that the Gaussian smoothers share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import join, tree_map
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Series, blocks, during
from hybridfilt.filters.hooks import Hooks

_WIDE = 30_000  # from this many numbers in a step, batching over time gains nothing


class Smoother(NamedTuple):
    """A backward step in two parts, so that the eager loop can do the first for many steps at once.

    Attributes:
        prepare: ``(estimator, filtered belief, step_model of the next step)`` to all that needs no later step.
        step: ``(estimator, later, prepared, goes_on)`` to ``earlier`` and what to record. ``goes_on`` is False at a
            track's last row, where ``later`` is to be ignored.
        by_time: moves the time axis of what was prepared for a block of steps to axis -2.
        cells: about how many numbers the step of one track holds.
    """

    prepare: Callable[[Any, Any, Any], Any]
    step: Callable[[Any, Any, Any, Tensor], tuple[Any, Any]]
    by_time: Callable[[Any], Any]
    cells: int


def goes_on(series: Series) -> Tensor:
    """``(time, tracks)``: whether a later row follows."""
    following = torch.arange(1, series.length + 1, device=series.steps.dt.device).unsqueeze(-1)
    return following < (series.length if series.lengths is None else series.lengths)


def run_backward(
    estimator: Hooks, smoother: Smoother, last: Any, filtered: Any, series: Series, eagerly: Callable | None = None
) -> tuple[Any, Any]:
    """The carry after the first step, and the record of all steps."""
    runner, follows, next_steps = estimator._runner, goes_on(series), series.later(1, slice(0, series.length))
    whole = Recursion(
        _whole_step(smoother.prepare, smoother.step), last, next_steps, (filtered, follows), series.length, True
    )

    def in_blocks() -> tuple[Any, Any]:
        later, records = last, []
        for block in reversed(blocks(series.length, smoother.cells * series.tracks)):
            step_model = estimator.discretize(next_steps.during(block))
            prepared = runner.compiled(estimator, smoother.prepare)(
                estimator, estimator.time_as_batch(filtered, block), step_model
            )
            inputs = (smoother.by_time(prepared), during(follows, block))
            recursion = Recursion(_prepared_step(smoother.step), later, None, inputs, block.stop - block.start, True)
            later, record = runner.eagerly(estimator, recursion)
            records.append(record)
        return later, tree_map(lambda *leaves: join(leaves[::-1], -2), *records)

    narrow = smoother.cells * series.tracks <= _WIDE
    return runner.run("smoother", estimator, whole, eagerly or (in_blocks if narrow else None))


# Each step is made once, because `torch.compile` knows a function by its identity.
@functools.cache
def _whole_step(prepare: Callable, step: Callable) -> Callable:
    return lambda estimator, later, step_model, given: step(
        estimator, later, prepare(estimator, given[0], step_model), given[1]
    )


@functools.cache
def _prepared_step(step: Callable) -> Callable:
    return lambda estimator, later, _, given: step(estimator, later, *given)
