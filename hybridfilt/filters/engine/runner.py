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


class Discretizing(Protocol):
    """What a loop needs of a filter, which is also a module."""

    why_eager: str | None

    def discretize(self, steps: Steps) -> Any: ...


class Recursion(NamedTuple):
    """A loop of ``carry, output = step(estimator, carry, step_model, inputs)`` over ``steps``."""

    step: Function
    carry: Any
    steps: Steps | None  # None for a step that needs no step model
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
        self,
        name: str,
        estimator: Discretizing,
        recursion: Recursion,
        eagerly: Function | None = None,
        eager_steps: int | None = None,
    ) -> tuple[Any, Any]:
        """The last carry and the record. ``eagerly`` and ``eager_steps`` are as for `native.scan`."""
        eagerly = eagerly or functools.partial(self.eagerly, estimator, recursion)
        if (reason := self.why_not_native(estimator)) is not None:
            native.note(name, reason)
            return eagerly()
        return native.scan(
            name,
            functools.partial(with_step_model, recursion.step, estimator),
            recursion.carry,
            (recursion.steps, recursion.inputs),
            recursion.length,
            reverse=recursion.reverse,
            forced=self.forced,
            eagerly=eagerly,
            eager_steps=eager_steps,
        )

    def why_not_native(self, estimator: Discretizing) -> str | None:
        return "its steps were given to torch.compile" if self._uses_torch_compile(estimator) else estimator.why_eager

    def eagerly(self, estimator: Discretizing, recursion: Recursion) -> tuple[Any, Any]:
        """The loop in Python. If all steps are alike, their step model is made once."""
        constant = recursion.steps is None or recursion.steps.constant
        shared = estimator.discretize(recursion.steps.at(0)) if recursion.steps is not None and constant else None

        compiled = self.compiled(estimator, recursion.step)

        def step(carry: Any, given: tuple[Steps, Any]) -> tuple[Any, Any]:
            step_model = shared if constant else estimator.discretize(given[0])
            if carry is recursion.carry or compiled is recursion.step:  # a first carry has shapes of its own
                return recursion.step(estimator, carry, step_model, given[1])
            return compiled(estimator, tree_map(_packed, carry), step_model, given[1])

        return loop(
            step,
            recursion.carry,
            (None if constant else recursion.steps, recursion.inputs),
            recursion.length,
            recursion.reverse,
        )

    def _uses_torch_compile(self, estimator: Any) -> bool:
        if self._options is not None:
            return True
        return self.forced and (estimator.why_eager is not None or not reference_tensor(estimator).is_cpu)

    def compiled(self, estimator: Discretizing, function: Function) -> Function:
        """``function`` through `torch.compile`, if that is how this filter is compiled."""
        if not self._uses_torch_compile(estimator) or torch.compiler.is_compiling():
            return function
        if function not in self._compiled:
            self._compiled[function] = torch.compile(function, **_DEFAULTS | (self._options or {}))
        return self._compiled[function]


def with_step_model(
    step: Function, estimator: Discretizing, carry: Any, given: tuple[Steps | None, Any]
) -> tuple[Any, Any]:
    """A recursion's step together with the making of its step model. A kernel makes only once what does not change."""
    steps, inputs = given
    return step(estimator, carry, None if steps is None else estimator.discretize(steps), inputs)


def _packed(leaf: Tensor) -> Tensor:
    """A small tensor with its batch last in memory too. One fixed layout needs only one compiled form."""
    return leaf.contiguous() if leaf.ndim < 3 or len(leaf) <= SMALL else leaf
