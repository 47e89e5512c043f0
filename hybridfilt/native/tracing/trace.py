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
from hybridfilt.native.tracing.captures import Captures
from hybridfilt.native.tracing.tape import Step, Tape

StepFunction = Callable[[Any, Any], tuple[Any, Any]]

_MOST_WIDENINGS = 4  # how often the carry's shapes may widen by broadcasting before they reach a fixed point


class Trace:
    """``carry, output = function(carry, inputs)`` for the first track, from the examples ``carry`` and ``inputs``.

    A step's inputs are the leaves of ``carry``, those of ``inputs``, and the tensors in ``captures``. Its results are
    the leaves of the new carry and of the output. If it is ``differentiable``, the old carry follows, which is what the
    backward pass has to know of each step.

    Attributes:
        carry, output: the step's results on the example, whose shapes hold for every step. An axis of the carry that
            starts with length 1 and is widened by broadcasting has its full length here.
        step: the calls that the results need.
        eager_step: all calls, which is what the eager path runs.
        reusable: whether equal captures are sure to give this same trace.
    """

    def __init__(
        self,
        function: StepFunction,
        carry: Any,
        inputs: Any,
        captures: Captures,
        known: Collection[str],
        differentiable: bool,
    ) -> None:
        self._function, self._captures, self._known, self.differentiable = function, captures, known, differentiable
        with _without_effects(captures):
            for _ in range(_MOST_WIDENINGS):
                self._record(carry, inputs)
                if _shapes(self.carry) == _shapes(carry):
                    break
                carry = self.carry
            else:
                raise Unsupported("what it carries from step to step keeps growing")
        self.reusable = captures.hidden is None and not self._tape.read_unlisted

    def _record(self, carry: Any, inputs: Any, perturbed: bool = False) -> None:
        captures, tape = self._captures, Tape(self._known, self._captures.constants)

        def stand_in(tensor: Tensor, carried: bool = False) -> Tensor:
            learns = self.differentiable and tensor.is_floating_point() and (carried or tensor.requires_grad)
            if perturbed and tensor.is_floating_point():
                tensor = tensor * 1.01 + 1e-3  # any small change will do
            return tape.add_input(tensor, learns)

        old, given = tree_map(lambda leaf: stand_in(leaf, carried=True), carry), tree_map(stand_in, inputs)
        held = [
            stand_in(tensor[:1] if per_track else tensor)
            for tensor, per_track in zip(captures.inputs, captures.per_track, strict=True)
        ]
        with tape.recording({id(tensor): own for tensor, own in zip(captures.inputs, held, strict=True)}):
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
        """Trace again on slightly different numbers, and refuse the step if the trace differs.

        A constant that differs was computed by something that torch cannot see, such as NumPy, compiled code or
        Python's own random numbers.
        """
        before = dict(vars(self))
        with _without_effects(self._captures):
            carry = with_leaves(self.carry, self._inputs)
            self._record(carry, inputs, perturbed=True)
        same = digest(self.step) == digest(before["step"])
        vars(self).update(before)
        if not same:
            raise Unsupported("it computes some of its values outside torch, or differently from call to call")

    def release_function(self) -> None:
        """Drop the references to the model, which a cached trace must not keep alive."""
        del self._function, self._captures

    @property
    def has_gradient(self) -> list[bool]:
        """For each result, whether it has a gradient."""
        return [result.requires_grad for result in self._results]

    def backward(self, given: Sequence[int], summed: Sequence[int], per_step: Sequence[int]) -> Step:
        """The step of the backward pass: the vector-Jacobian product of the forward step, run in reverse time.

        Its carry is the gradients of the forward carry's floating-point leaves, and then the running sums for
        ``summed``. Its other inputs are those of the forward step, and then the gradients for ``given``.

        Args:
            given: the indices of the forward results whose gradients are given.
            summed: the indices of the forward inputs whose gradients are summed over time.
            per_step: the indices of the forward inputs whose gradients are recorded at each step.
        """
        tape, carried = self._tape, [index for index in range(self._carried) if self._inputs[index].requires_grad]
        with _tracing(grad=True):
            seeds = {index: tape.add_input(torch.ones_like(self._results[index])) for index in (*carried, *given)}
            sums = [tape.add_input(torch.zeros_like(self._inputs[index])) for index in summed]
            wanted = [self._inputs[index] for index in (*carried, *summed, *per_step)]
            with tape.recording({}):
                weighted: Any = sum((self._results[index] * seed).sum() for index, seed in seeds.items())
                found = list(torch.autograd.grad(weighted, wanted, retain_graph=True, materialize_grads=True))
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
    """Turn any error of the traced function into `Unsupported`. The eager run then raises it with the true shapes."""
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            yield
    except Unsupported:
        raise
    except Exception as error:
        message = str(error).partition("\n")[0]
        raise Unsupported(f"it fails on one track alone ({type(error).__name__}: {message})") from error


@contextlib.contextmanager
def _without_effects(captures: Captures) -> Iterator[None]:
    """Trace, and refuse a function that changes the Python objects that it captures. The change is undone."""
    try:
        with _tracing(torch.is_grad_enabled()):
            yield
    finally:
        if not captures.snapshot.unchanged():
            captures.snapshot.restore()
            raise Unsupported("it changes Python's values as it runs")


def _shapes(tree: Any) -> list[torch.Size]:
    return [leaf.shape for leaf in tree_leaves(tree)]


def _at_least_as_wide(new: Any, old: Any) -> Any:
    """The new carry, broadcast against the old one."""
    new_form, old_form = ([(leaf.ndim, leaf.dtype) for leaf in tree_leaves(tree)] for tree in (new, old))
    if new_form != old_form:
        raise Unsupported("what it carries from step to step changes its form")
    return tree_map(lambda after, before: torch.broadcast_tensors(after, before)[0], new, old)
