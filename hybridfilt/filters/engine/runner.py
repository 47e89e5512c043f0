"""How a filter's loops run: natively, eagerly, or step by step through `torch.compile`."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.layout import tree_map
from hybridfilt.core.linalg import SMALL
from hybridfilt.core.loops import loop
from hybridfilt.core.part import reference_tensor
from hybridfilt.models.steps import Steps

Function = Callable[..., Any]
# Where torch.compile has these options, each filter gets its own allowance of compiled forms. In an older torch all
# filters share one, and a step runs eagerly once that is used up.
_OWN_ALLOWANCE = {"isolate_recompiles": True, "recompile_limit": 32}
_DEFAULTS: dict[str, Any] = {"dynamic": False} | {
    name: value for name, value in _OWN_ALLOWANCE.items() if name in inspect.signature(torch.compile).parameters
}


class Framed(Protocol):
    """What a loop needs of a filter, which is also a module."""

    _why_eager: str | None

    def _frame(self, steps: Steps) -> Any: ...


class Walk(NamedTuple):
    """A loop of ``carry, output = step(estimator, carry, frame, inputs)``, with the frame of each of ``steps``."""

    step: Function
    carry: Any
    steps: Steps | None  # None for a step that needs no frame
    inputs: Any
    length: int
    reverse: bool = False


class Runner(native.Unread):
    """Runs one filter's loops. A copy compiles anew.

    Args:
        forced: whether to compile however little work there is.
        options: for `torch.compile`, which then takes the place of native loops.

    Attributes:
        streams: the latest compiled step of a stream, for each `CompiledStream.own_sensor`.
        contract_checked, rounding_checked: the kinds of call for which these checks have been made.
        history_bytes: about how much autograd history the filter's calls have made.
    """

    def __init__(self, forced: bool = False, options: dict[str, Any] | None = None) -> None:
        self.forced, self._options = forced, options
        self.streams: dict[tuple[bool, bool], Any] = {}
        self.contract_checked: set[Hashable] = set()
        self.rounding_checked: set[Hashable] = set()
        self.history_bytes = 0
        self._compiled: dict[Function, Function] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.forced, self._options)

    def run(
        self, name: str, estimator: Framed, walk: Walk, eagerly: Function | None = None, eager_steps: int | None = None
    ) -> tuple[Any, Any]:
        """The last carry and the record. ``eagerly`` and ``eager_steps`` are as for `native.scan`."""
        eagerly = eagerly or functools.partial(self.eagerly, estimator, walk)
        if (reason := self.why_not_native(estimator)) is not None:
            native.note(name, reason)
            return eagerly()
        return native.scan(
            name,
            functools.partial(framed, walk.step, estimator),
            walk.carry,
            (walk.steps, walk.inputs),
            walk.length,
            reverse=walk.reverse,
            forced=self.forced,
            eagerly=eagerly,
            eager_steps=eager_steps,
        )

    def why_not_native(self, estimator: Framed) -> str | None:
        return "its steps were given to torch.compile" if self._uses_torch_compile(estimator) else estimator._why_eager

    def eagerly(self, estimator: Framed, walk: Walk) -> tuple[Any, Any]:
        """The loop in Python. If all steps are alike, their frame is made once."""
        constant = walk.steps is None or walk.steps.constant
        shared = estimator._frame(walk.steps.at(0)) if walk.steps is not None and constant else None

        compiled = self.compiled(estimator, walk.step)

        def step(carry: Any, given: tuple[Steps, Any]) -> tuple[Any, Any]:
            frame = shared if constant else estimator._frame(given[0])
            if carry is walk.carry or compiled is walk.step:  # a first carry has shapes of its own
                return walk.step(estimator, carry, frame, given[1])
            return compiled(estimator, tree_map(_packed, carry), frame, given[1])

        return loop(step, walk.carry, (None if constant else walk.steps, walk.inputs), walk.length, walk.reverse)

    def _uses_torch_compile(self, estimator: Any) -> bool:
        if self._options is not None:
            return True
        return self.forced and (estimator._why_eager is not None or not reference_tensor(estimator).is_cpu)

    def compiled(self, estimator: Framed, function: Function) -> Function:
        """``function`` through `torch.compile`, if that is how this filter is compiled."""
        if not self._uses_torch_compile(estimator) or torch.compiler.is_compiling():
            return function
        if function not in self._compiled:
            self._compiled[function] = torch.compile(function, **_DEFAULTS | (self._options or {}))
        return self._compiled[function]


def framed(step: Function, estimator: Framed, carry: Any, given: tuple[Steps | None, Any]) -> tuple[Any, Any]:
    """A walk's step together with the making of its frame. A kernel makes only once what does not change."""
    steps, inputs = given
    return step(estimator, carry, None if steps is None else estimator._frame(steps), inputs)


def _packed(leaf: Tensor) -> Tensor:
    """A small tensor with its batch last in memory too. One fixed layout needs only one compiled form."""
    return leaf.contiguous() if leaf.ndim < 3 or len(leaf) <= SMALL else leaf
