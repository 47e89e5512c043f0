"""A loop's step, traced for one track, and the step of its backward pass."""

import contextlib
import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_leaves, tree_map, with_leaves
from hybridfilt.core.settings import gradient_sources
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.tracing.contents import Contents
from hybridfilt.native.tracing.tape import Step, Tape

StepFunction = Callable[[Any, Any], tuple[Any, Any]]

_MOST_GROWTH = 4  # how often the carried shapes may widen before they settle


class Trace:
    """``carry, output = function(carry, inputs)`` for the first track, from the examples ``carry`` and ``inputs``.

    A step's inputs are the leaves of ``carry``, those of ``inputs``, and the tensors in ``contents``. Its results are
    the leaves of the new carry and of the output. If it is ``differentiable``, the old carry follows, which is what the
    backward pass has to know of each step.

    Attributes:
        carry, output: those of the example, whose shapes hold for every step. An axis of the carry that starts with
            length 1 and then widens is wide here.
        step, eager_step: the calls that the results need, and all that torch makes.
        reusable: whether equal contents are sure to give this same trace.
    """

    def __init__(
        self,
        function: StepFunction,
        carry: Any,
        inputs: Any,
        contents: Contents,
        known: Collection[str],
        differentiable: bool,
    ) -> None:
        self._function, self._contents, self._known, self.differentiable = function, contents, known, differentiable
        with _without_effects(contents):
            for _ in range(_MOST_GROWTH):
                self._record(carry, inputs)
                if _shapes(self.carry) == _shapes(carry):
                    break
                carry = self.carry
            else:
                raise Unsupported("what it carries from step to step keeps growing")
        self.reusable = contents.hidden is None and not self._tape.read_unlisted

    def _record(self, carry: Any, inputs: Any, shift: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> None:
        contents, tape = self._contents, Tape(self._known, self._contents.constants)

        def stand_in(tensor: Tensor, carried: bool = False) -> Tensor:
            learns = self.differentiable and tensor.is_floating_point() and (carried or tensor.requires_grad)
            return tape.add_input(shift(tensor), learns)

        old, given = tree_map(lambda leaf: stand_in(leaf, carried=True), carry), tree_map(stand_in, inputs)
        held = [
            stand_in(item[:1] if cut else item) for item, cut in zip(contents.inputs, contents.per_track, strict=True)
        ]
        with tape.recording({id(tensor): own for tensor, own in zip(contents.inputs, held, strict=True)}):
            new, self.output = self._function(old, given)
            self.carry = _at_least_as_wide(new, old)
        self._tape, self._inputs = tape, [*tree_leaves((old, given)), *held]
        self._results, self._carried = tree_leaves((self.carry, self.output)), len(tree_leaves(old))
        if any(result.shape[-1:] != (1,) for result in self._results):
            raise Unsupported("it holds values for each track that are not settings of a model")
        if not all(map(tape.depends_on_input, gradient_sources(self._results))):
            raise Unsupported("it differentiates a tensor that the trace cannot reach")
        kept = self._inputs[: self._carried] if self.differentiable else []
        self.step = tape.step(self._inputs, [*self._results, *kept], self._carried)
        self.eager_step = self.step._replace(calls=tape.calls)

    def check_for_escapes(self, inputs: Any) -> None:
        """Trace again on other numbers. A constant that then differs came from the numbers by a way that torch cannot
        see, such as NumPy, compiled code or Python's own random numbers."""
        before = dict(vars(self))
        with _without_effects(self._contents):
            carry = with_leaves(self.carry, self._inputs)
            self._record(carry, inputs, lambda tensor: tensor * 1.01 + 1e-3 if tensor.is_floating_point() else tensor)
        same = digest(self.step) == digest(before["step"])
        vars(self).update(before)
        if not same:
            raise Unsupported("it computes some of its values outside torch, or differently from call to call")

    def forget_the_caller(self) -> None:
        """A trace is kept for long, and must not keep the model alive."""
        del self._function, self._contents

    @property
    def has_gradient(self) -> list[bool]:
        """For each result."""
        return [result.requires_grad for result in self._results]

    def backward(self, given: Sequence[int], summed: Sequence[int], each: Sequence[int]) -> Step:
        """The step of the backward pass, which runs against time.

        It carries the gradients of the carried leaves that are real numbers, and then the sums of the gradients of the
        inputs numbered in ``summed``. It takes the inputs of the forward step, and then the gradients of the results
        numbered in ``given``. It records the gradients of the inputs numbered in ``each``.
        """
        tape, carried = self._tape, [index for index in range(self._carried) if self._inputs[index].requires_grad]
        with _tracing(grad=True):
            seeds = {index: tape.add_input(torch.ones_like(self._results[index])) for index in (*carried, *given)}
            sums = [tape.add_input(torch.zeros_like(self._inputs[index])) for index in summed]
            wanted = [self._inputs[index] for index in (*carried, *summed, *each)]
            with tape.recording({}):
                weighed: Any = sum((self._results[index] * seed).sum() for index, seed in seeds.items())
                found = list(torch.autograd.grad(weighed, wanted, retain_graph=True, materialize_grads=True))
                for place, total in enumerate(sums, len(carried)):
                    found[place] = total + found[place]
        if self.reusable and tape.read_unlisted:  # their present values would stay in the kernel
            raise Unsupported("a backward method reads a tensor that it did not get from save_for_backward")
        inputs = [*(seeds[index] for index in carried), *sums, *self._inputs, *(seeds[index] for index in given)]
        return tape.step(inputs, found, len(carried) + len(sums))


def digest(step: Step) -> bytes:
    """Equal only for steps that compute the same."""
    return hashlib.sha256(repr(step).encode()).digest()


@contextlib.contextmanager
def _tracing(grad: bool) -> Iterator[None]:
    """Any error of the function is left for the eager run to raise, with its true shapes."""
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            yield
    except Unsupported:
        raise
    except Exception as error:
        message = str(error).partition("\n")[0]
        raise Unsupported(f"it fails on one track alone ({type(error).__name__}: {message})") from error


@contextlib.contextmanager
def _without_effects(contents: Contents) -> Iterator[None]:
    try:
        with _tracing(torch.is_grad_enabled()):
            yield
    finally:
        if not contents.watch.unchanged():
            contents.watch.restore()
            raise Unsupported("it changes Python's values as it runs")


def _shapes(tree: Any) -> list[torch.Size]:
    return [leaf.shape for leaf in tree_leaves(tree)]


def _at_least_as_wide(new: Any, old: Any) -> Any:
    new_form, old_form = ([(leaf.ndim, leaf.dtype) for leaf in tree_leaves(tree)] for tree in (new, old))
    if new_form != old_form:
        raise Unsupported("what it carries from step to step changes its form")
    return tree_map(lambda after, before: torch.broadcast_tensors(after, before)[0], new, old)
