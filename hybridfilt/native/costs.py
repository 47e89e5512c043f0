"""The cost model, which estimates whether compiling a loop will save time.

The figures are seconds on an ordinary core. They come from counting operations and never from a clock, so that a
program takes the same path on every run, whatever the load of the machine and the state of the cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.lowering.program import PRODUCTS, work_of
from hybridfilt.native.tracing.tape import Step, View, values_in

MOST_WORK = 20_000_000  # operations in one track's step, above which lowering itself would take too long
MOST_UNROLLED = 6_000  # operations; LLVM takes about a second to compile that many

_CALL, _TRACED_CALL = 8e-6, 100e-6  # the overhead of one torch operator, when it is run and when it is traced
_EAGER_ELEMENTWISE, _EAGER_PRODUCT = 1.5e-9, 0.1e-9  # one operation: elementwise, or within a matrix product
_NATIVE_ELEMENTWISE, _NATIVE_PRODUCT = 0.3e-9, 0.15e-9
_FUNCTION = 8e-9  # one call of a function such as a sine or a power
_LAUNCH = 3e-4  # one call of a kernel, with the checks before it
_COMPILE_BASE, _COMPILE_OPERATION, _COMPILE_CALL = 0.1, 1e-4, 1e-3  # for a kernel, an operation and a torch operator
_PASSES_WITH_GRADIENT = 3  # the backward pass costs about twice the forward one

# A step is not even traced before it has run this often. So many track-steps count as one more step.
_FEWEST_STEPS, _TRACK_STEPS_A_STEP = 50, 500
# A loop that has run for a while usually goes on. So it is compiled as soon as a kernel would have saved this share of
# the compile time.
_SHARE_TO_REPAY = 0.3


class Work(NamedTuple):
    """The size of one call, or the sum of several."""

    steps: float = 0  # the iterations of the eager loop
    track_steps: float = 0  # steps times tracks

    def plus(self, other: "Work") -> "Work":
        return Work(self.steps + other.steps, self.track_steps + other.track_steps)

    @property
    def worth_tracing(self) -> bool:
        return self.steps + self.track_steps / _TRACK_STEPS_A_STEP >= _FEWEST_STEPS


class Costs:
    """What a kernel for ``step`` would save, and what it costs to compile.

    Args:
        per_track: for each input, whether it differs between tracks.
        differentiable: whether a backward pass follows.
        retraced: whether the step has to be traced again at each call.
    """

    def __init__(self, step: Step, per_track: Sequence[bool], differentiable: bool, retraced: bool) -> None:
        differing = _differing_storages(step, per_track)
        self._saved_a_step, self._saved_a_track_step = len(step.calls) * _CALL, 0.0
        operations, native_seconds = 0, 0.0
        for call in step.calls:
            work, is_product = work_of(call), call.name in PRODUCTS
            eager_cost = _EAGER_PRODUCT if is_product else _EAGER_ELEMENTWISE
            eager_seconds = work * (_FUNCTION if call.name in FUNCTIONS else eager_cost)
            if call.results[0].storage in differing:
                self._saved_a_track_step += eager_seconds
            else:
                self._saved_a_step += eager_seconds
            operations += work
            native_seconds += work * (_NATIVE_PRODUCT if is_product else _NATIVE_ELEMENTWISE)
        if operations > MOST_UNROLLED:  # the kernel then runs each track by itself, and repeats the work they share
            self._saved_a_track_step -= native_seconds
        self._passes = _PASSES_WITH_GRADIENT if differentiable else 1
        self._overhead = _LAUNCH + (len(step.calls) * _TRACED_CALL if retraced else 0.0)
        unrolled = min(operations, MOST_UNROLLED)
        self.compiling = self._passes * (
            _COMPILE_BASE + _COMPILE_OPERATION * unrolled + _COMPILE_CALL * len(step.calls)
        )

    def saved(self, work: Work) -> float:
        """The seconds by which a kernel is faster."""
        each_pass = work.steps * self._saved_a_step + work.track_steps * self._saved_a_track_step
        return self._passes * each_pass - self._overhead

    def repays(self, work: Work, kernels: int) -> bool:
        """Whether ``work`` is enough to justify compiling this many kernels."""
        return self.saved(work) >= _SHARE_TO_REPAY * kernels * self.compiling


def _differing_storages(step: Step, per_track: Sequence[bool]) -> set[int]:
    """The storages whose values differ between tracks."""
    differing = {view.storage for view, differs in zip(step.inputs, per_track, strict=True) if differs}
    for _ in range(2):  # the second pass follows what reaches the next step through the carry
        for call in step.calls:
            if any(isinstance(item, View) and item.storage in differing for item in values_in(call.arguments)):
                differing.update(view.storage for view in call.results)
        for view, result in zip(step.inputs[: step.carried], step.results, strict=False):
            if isinstance(result, View) and result.storage in differing:
                differing.add(view.storage)
    return differing
