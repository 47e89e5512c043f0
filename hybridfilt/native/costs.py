"""Whether a loop repays compiling.

The figures are seconds on an ordinary core. They are counted and never timed, so that a program takes the same path on
every run, whatever the load of the machine and the state of the cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.lowering.program import PRODUCTS, work_of
from hybridfilt.native.tracing.tape import Step, View, values_in

MOST_WORK = 20_000_000  # operations in one track's step, above which lowering itself would take too long
MOST_UNROLLED = 6_000  # operations; LLVM takes about a second for as many

_CALL, _TRACED_CALL = 8e-6, 100e-6  # of one torch operator, with the Python around it
_EAGER = {False: 1.5e-9, True: 0.1e-9}  # for an operation: elementwise, or within a matrix product
_FUNCTION = 8e-9  # such as a sine or a power
_NATIVE = {False: 0.3e-9, True: 0.15e-9}
_LAUNCH = 3e-4
_FEWEST_STEPS, _TRACKS_LIKE_A_STEP = 50, 500
# A loop that has run this long usually goes on, so it is compiled once it has lost this share of the compile time.
_SHARE_TO_REPAY = 0.3


class Work(NamedTuple):
    """The size of one call, or the sum of several."""

    steps: float = 0  # that the eager loop would take one after the other
    track_steps: float = 0

    def plus(self, other: "Work") -> "Work":
        return Work(self.steps + other.steps, self.track_steps + other.track_steps)

    @property
    def worth_tracing(self) -> bool:
        return self.steps + self.track_steps / _TRACKS_LIKE_A_STEP >= _FEWEST_STEPS


class Costs:
    """The costs of ``step``, when the inputs marked in ``per_track`` differ between tracks."""

    def __init__(self, step: Step, per_track: Sequence[bool], differentiable: bool, retraced: bool) -> None:
        differing, passes = _differing_storages(step, per_track), 3 if differentiable else 1
        self._by_step, self._by_track_step, total = len(step.calls) * _CALL, 0.0, 0
        for call in step.calls:
            work, product = work_of(call), call.name in PRODUCTS
            seconds = work * (_FUNCTION if call.name in FUNCTIONS else _EAGER[product])
            total += work
            if call.results[0].storage in differing:
                self._by_track_step += seconds
            else:
                self._by_step += seconds
        if total > MOST_UNROLLED:  # then each track runs by itself, and nothing is shared
            self._by_track_step -= sum(work_of(call) * _NATIVE[call.name in PRODUCTS] for call in step.calls)
        self._passes, self._by_call = passes, _LAUNCH + retraced * len(step.calls) * _TRACED_CALL
        self.compiling = passes * (0.1 + 1e-4 * min(total, MOST_UNROLLED) + 1e-3 * len(step.calls))

    def saved(self, work: Work) -> float:
        """The seconds by which a kernel is faster."""
        return self._passes * (work.steps * self._by_step + work.track_steps * self._by_track_step) - self._by_call

    def repays(self, work: Work, kernels: int) -> bool:
        """Whether ``work`` would have paid for as many kernels."""
        return self.saved(work) >= _SHARE_TO_REPAY * kernels * self.compiling


def _differing_storages(step: Step, per_track: Sequence[bool]) -> set[int]:
    differing = {view.storage for view, own in zip(step.inputs, per_track, strict=True) if own}
    for _ in range(2):  # the second pass follows what the first has carried over
        for call in step.calls:
            if any(isinstance(item, View) and item.storage in differing for item in values_in(call.arguments)):
                differing.update(view.storage for view in call.results)
        for view, result in zip(step.inputs[: step.carried], step.results, strict=False):
            if isinstance(result, View) and result.storage in differing:
                differing.add(view.storage)
    return differing
