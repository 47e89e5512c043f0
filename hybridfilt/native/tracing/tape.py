"""Records the operators that a function runs on small example tensors.

A tensor is recorded as a view of a storage, so slicing, transposing and writing in place need no rules of their own.
Whatever does not depend on an input is computed here, and recorded as a constant.
"""

import contextlib
import functools
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hybridfilt.core.inspection import has_storage
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.internals import (
    DispatchMode,
    decompositions,
    float64_bytes,
    grad_within_mode,
    storage_id,
    works_in_place,
)

DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)

_READ_A_VALUE = "it reads a tensor's value in Python, as a branch on a value or NumPy does"
_VALUE_OPERATORS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"}
_VALUE_METHODS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_SHAPE_ONLY |= {"new_empty_strided", "is_same_size"}


class View(NamedTuple):
    """A tensor that depends on an input."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Constant(NamedTuple):
    """A tensor that depends on no input. ``content`` holds its values in float64."""

    content: bytes
    shape: tuple[int, ...]
    dtype: torch.dtype


Value = View | Constant


class Call(NamedTuple):
    """One call of an operator. In-place ``add_`` is recorded as ``add``, with its target as its result."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    results: tuple[View, ...]


class Step(NamedTuple):
    """A traced step. Its first ``carried`` results become its first ``carried`` inputs at the next step."""

    calls: list[Call]
    sizes: dict[int, int]  # of the storages
    inputs: list[View]
    results: list[Value]
    carried: int


class Tape(DispatchMode):
    """The calls made within `recording`.

    Args:
        known: the operators that can be lowered. Any other is decomposed into these, or refused.
        constants: the tensors from outside whose values may be recorded as constants.

    Attributes:
        read_unlisted: whether other tensors from outside were read. They are recorded as constants too.
    """

    def __init__(self, known: Collection[str], constants: Iterable[Tensor]) -> None:
        super().__init__()
        self.read_unlisted = False
        self._calls: list[Call] = []
        self._sizes: dict[int, int] = {}
        self._known = known
        self._alive = list(constants)  # a storage's id may be reused once it is freed
        self._outside = {storage_id(tensor) for tensor in self._alive}
        self._made: set[int] = set()  # the storages that were allocated while recording
        self._numbers: dict[int, int] = {}  # a number for each storage that depends on an input
        self._refusal: str | None = None
        self._import_depth = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # torch would otherwise import its compiler, which takes a second

    def add_input(self, example: Tensor, requires_grad: bool = False) -> Tensor:
        """A copy of ``example`` that stands for an input."""
        stand_in = example.detach().clone(memory_format=torch.contiguous_format).requires_grad_(requires_grad)
        self._variable(stand_in)
        return stand_in

    @contextlib.contextmanager
    def recording(self, stand_ins: Mapping[int, Tensor]) -> Iterator[None]:
        """Record, with each tensor whose ``id`` is in ``stand_ins`` replaced."""
        self._import_depth = _import_depth()
        with Substitution(stand_ins, self._check_read), self:
            yield
        if self._refusal is not None:  # the function has caught the error
            raise Unsupported(self._refusal)

    @property
    def calls(self) -> list[Call]:
        """All calls so far, whether or not a result needs them."""
        return list(self._calls)

    def step(self, inputs: Iterable[Tensor], results: Iterable[Tensor], carried: int) -> Step:
        """The step from ``inputs`` to ``results``, without the calls that no result depends on."""
        views, values = list(map(self._variable, inputs)), list(map(self.value, results))
        needed, calls = {value.storage for value in values if isinstance(value, View)}, []
        for call in reversed(self._calls):
            if any(view.storage in needed for view in call.results):
                read = values_in((*call.arguments, *call.options.values()))
                needed.update(value.storage for value in read if isinstance(value, View))
                calls.append(call)
        touched = (*views, *(view for call in calls for view in call.results))
        return Step(calls[::-1], {view.storage: self._sizes[view.storage] for view in touched}, views, values, carried)

    def value(self, tensor: Tensor) -> Value:
        if tensor.dtype not in DTYPES or not tensor.is_cpu:
            raise self._refuse(f"it computes with {tensor.dtype} on {tensor.device}")
        address = storage_id(tensor)
        if address in self._numbers:
            shape, offset = tuple(tensor.shape), int(tensor.storage_offset())
            return View(self._numbers[address], shape, tensor.stride(), offset, tensor.dtype)
        return Constant(float64_bytes(tensor), tuple(tensor.shape), tensor.dtype)

    def depends_on_input(self, tensor: Tensor) -> bool:
        return storage_id(tensor) in self._numbers

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, (name, kind) = options or {}, _classify(operator)
        if _import_depth() > self._import_depth:  # torch imports parts of itself at their first use
            return operator(*arguments, **options)
        given = list(_tensors_in((*arguments, *options.values())))
        if kind == "random":
            raise self._refuse("it draws random numbers")
        if name != "lift_fresh":  # which hands over a tensor just made from Python's numbers
            self._note_unlisted(given)
        if kind == "view":
            self._keep(given if name == "lift_fresh" else ())
            return operator(*arguments, **options)
        target = options.get("out", arguments[0]) if kind == "in place" else None
        if target is not None and storage_id(target) not in self._made:
            raise self._refuse("it changes its input, a parameter or a buffer in place")
        if name in _SHAPE_ONLY or not any(map(self.depends_on_input, given)):
            result = operator(*arguments, **options)
            self._keep(_tensors_in([result]))
            return result.zero_() if "empty" in name else result
        if name in ("index", "index_put", "_index_put_impl") and any(map(_is_mask, arguments[1])):
            return self._masked(operator, name, target, *arguments)
        if name not in self._known:
            return self._decomposed(operator, name, target, arguments, options)
        return self._record(operator, name, target, arguments, options)

    def _record(self, operator: Any, name: str, target: Tensor | None, arguments: Any, options: Any) -> Any:
        recorded = self._values(arguments)
        named = {key: self._values(item) for key, item in options.items() if key != "out"}
        if target is not None and not self.depends_on_input(target):
            # A constant is about to be overwritten with a variable, so its whole storage becomes a variable first.
            whole = target.new_empty(0).set_(target.untyped_storage())
            self._calls.append(Call("clone", (self.value(whole),), {}, (self._variable(whole),)))
        result = operator(*arguments, **options)
        results = list(_tensors_in([result]))
        self._keep(results)
        self._calls.append(Call(name, recorded, named, tuple(map(self._variable, results))))
        return result

    def _decomposed(self, operator: Any, name: str, target: Tensor | None, arguments: Any, options: Any) -> Any:
        if name in _VALUE_OPERATORS:
            raise self._refuse(_READ_A_VALUE)
        decomposition = decompositions().get(operator)
        if decomposition is not None:
            with self:
                result = decomposition(*arguments, **options)
            if result is not NotImplemented:
                return result
        raise self._refuse(f"the operator {operator.overloadpacket} has no native form")

    def _masked(self, operator: Any, name: str, target: Tensor | None, tensor: Tensor, indices: Any, *rest: Any) -> Any:
        """Indexing by a mask. A constant mask becomes indices, and ``x[mask] = number`` becomes `torch.where`.

        For a write, ``rest`` holds the values and then the flag ``accumulate``.
        """
        if not any(_is_mask(index) and self.depends_on_input(index) for index in indices):
            with self:
                expanded = [index.nonzero().unbind(1) if _is_mask(index) else [index] for index in indices]
                return operator(tensor, [index for group in expanded for index in group], *rest)
        writes_one_number = name != "index" and rest[0].ndim == 0 and not any(rest[1:2])
        if len(indices) > 1 or not writes_one_number:
            raise self._refuse("it indexes by a mask, so a shape depends on values; use torch.where")
        with self:
            mask = indices[0].reshape(*indices[0].shape, *[1] * (tensor.ndim - indices[0].ndim))
            chosen = torch.where(mask, rest[0], tensor)
            return chosen if target is None else target.copy_(chosen)

    def _values(self, item: Any) -> Any:
        if isinstance(item, list | tuple):
            return tuple(map(self._values, item))
        return self.value(item) if isinstance(item, Tensor) else item

    def _variable(self, tensor: Tensor) -> View:
        """Mark the tensor's storage as depending on an input."""
        self._alive.append(tensor)
        number = self._numbers.setdefault(storage_id(tensor), len(self._numbers))
        self._sizes[number] = tensor.untyped_storage().nbytes() // tensor.element_size()
        view = self.value(tensor)
        assert isinstance(view, View)
        return view

    def _keep(self, made: Iterable[Tensor]) -> None:
        for tensor in made:
            self._alive.append(tensor)
            self._made.add(storage_id(tensor))

    def _note_unlisted(self, given: Iterable[Tensor]) -> None:
        for tensor in given:
            address = storage_id(tensor)
            if not (address in self._numbers or address in self._made or address in self._outside):
                self.read_unlisted = True

    def _check_read(self, tensor: Tensor) -> None:
        if _import_depth() > self._import_depth:
            return
        if not has_storage(tensor) or self.depends_on_input(tensor):
            raise self._refuse(_READ_A_VALUE)
        self._note_unlisted([tensor])

    def _refuse(self, reason: str) -> Unsupported:
        self._refusal = self._refusal or reason
        return Unsupported(reason)


class Substitution(TorchFunctionMode):
    """Replaces each tensor whose ``id`` is in ``stand_ins``, in every torch call. The modules themselves are untouched.

    ``on_read`` is told of each tensor whose values leave torch in a way that runs no operator.
    """

    def __init__(self, stand_ins: Mapping[int, Tensor], on_read: Callable[[Tensor], None] | None = None) -> None:
        super().__init__()
        self._stand_ins, self._on_read = stand_ins, on_read

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        arguments = self._replaced(arguments)
        options = {key: self._replaced(item) for key, item in options.items()} if options else {}
        if function is torch.autograd.grad:  # stay active in a backward pass, which may run the user's code
            with self:
                return grad_within_mode(types, arguments, options)
        if self._on_read is not None:
            if function in _VALUE_METHODS:
                self._on_read(arguments[0])
            elif function in (torch.tensor, torch.as_tensor) and isinstance(arguments[0], list | tuple):
                for tensor in _tensors_in(arguments[0]):
                    self._on_read(tensor)
        return function(*arguments, **options)

    def _replaced(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._replaced, item))
        return self._stand_ins.get(id(item), item)


def _import_depth() -> int:
    """How many frames of Python's import machinery are on the stack."""
    return sum(frame.f_code.co_filename.startswith("<frozen importlib") for frame, _ in traceback.walk_stack(None))


@functools.cache
def _classify(operator: Any) -> tuple[str, str]:
    """The name of an operator's plain form, and its kind."""
    name = operator.overloadpacket.__name__
    if torch.Tag.nondeterministic_seeded in operator.tags:
        return name, "random"
    if operator.is_view or torch.Tag.inplace_view in operator.tags or name in ("_unsafe_view", "unsafe_split"):
        return name, "view"
    if works_in_place(operator):
        return name.removesuffix("_"), "in place"
    return name, "plain"


def values_in(items: Iterable[Any]) -> Iterator[Value]:
    """The tensors among a call's arguments."""
    for item in items:
        if isinstance(item, View | Constant):
            yield item
        elif isinstance(item, tuple):
            yield from values_in(item)


def _tensors_in(items: Iterable[Any]) -> Iterator[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors_in(item)


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype == torch.bool
