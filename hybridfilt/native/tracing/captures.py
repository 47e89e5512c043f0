"""What a function captures: its closure, its globals, and the attributes of the objects among them.

Two functions with equal captures give the same trace, so the captures are the cache key of a kernel. Floating-point
tensors become the kernel's inputs, and only their shapes enter the key. Everything else enters it by its value.
"""

import contextlib
import dis
import enum
import functools
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt.core.layout import tree_map
from hybridfilt.core.part import Part, is_constant, is_per_track
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.tracing.snapshot import Snapshot
from hybridfilt.native.tracing.tape import DTYPES

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, type(...), torch.dtype, torch.device, torch.Size}
_NAMED_VALUES = (enum.Enum, np.generic)
# The code of these packages is taken to read nothing but its arguments.
_TRUSTED = {"hybridfilt", "torch", "numpy", "math", "builtins", "operator", "_operator", "functools", "itertools"}
_TRUSTED |= {"typing", "abc", "collections", "dataclasses", "contextlib", "types"}
_READS_ANYTHING = {"open", "input", "eval", "exec", "globals", "__import__", "load", "loadtxt", "fromfile"}
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
_MOST_OBJECTS, _MOST_BYTES = 20_000, 1_000_000


class Unread:
    """The base of objects, such as caches, that a step may hold but that do not affect what it computes."""


class Captures:
    """All that is reachable from ``root``.

    Make it within `parametrize.cached`, so that a constrained setting is the same tensor at each read.

    Attributes:
        key: equal for equal captures.
        inputs: the tensors of real numbers.
        per_track: for each input, whether its first axis is the tracks'.
        constants: the other tensors, whose values are in the key.
        has_user_code: whether any function or class is from outside the trusted packages.
        hidden: the type of an object whose state cannot be seen, if there is one. The key then proves nothing.
        computed: whether an input is computed from parameters, and so is a new tensor at each call.
        snapshot: tells whether any of this has changed since.
    """

    def __init__(self, root: Any) -> None:
        self.inputs: list[Tensor] = []
        self.per_track: list[bool] = []
        self.constants: list[Tensor] = []
        self.has_user_code = self.computed = False
        self.hidden: str | None = None
        self.snapshot = Snapshot()
        self._key: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # keeps each object alive too, so that its id is not reused
        self._visit(root)
        self.key = tuple(self._key)

    def _visit(self, item: Any) -> None:
        kind = type(item)
        if kind in _PLAIN or isinstance(item, _NAMED_VALUES):
            self._key += (kind, item)
        elif isinstance(item, tuple):
            self._key += (kind, len(item))
            self._visit_each(item)
            if hasattr(item, "_fields"):
                self._class(kind)
        elif self._is_new(item):
            self._object(item)

    def _visit_each(self, items: Iterable[Any]) -> None:
        for item in items:
            if type(item) in _PLAIN:  # most are, and a call for each would double the time
                self._key += (type(item), item)
            else:
                self._visit(item)

    def _is_new(self, item: Any) -> bool:
        """Whether to visit ``item``. One that was seen before enters the key by its number, which ends cycles."""
        if id(item) in self._seen:
            self._key.append(("again", self._seen[id(item)][0]))
            return False
        self._seen[id(item)] = (len(self._seen), item)
        if len(self._seen) > _MOST_OBJECTS:
            self.hidden = "very large object"
        return len(self._seen) <= _MOST_OBJECTS

    def _object(self, item: Any) -> None:
        if isinstance(item, Tensor):
            self._tensor(item)
        elif isinstance(item, nn.Module):
            self._module(item)
        elif isinstance(item, types.FunctionType):
            self._function(item)
        elif isinstance(item, types.MethodType):
            self._visit((item.__func__, item.__self__))
        elif isinstance(item, functools.partial):
            self._visit((item.func, item.args, item.keywords))
        elif isinstance(item, property):
            self._visit(item.fget)
        elif isinstance(item, staticmethod | classmethod):
            self._visit(item.__func__)
        elif isinstance(item, slice):
            self._visit((slice, item.start, item.stop, item.step))
        elif isinstance(item, dict | list | set | frozenset):
            self.snapshot.container(item)
            self._class(type(item))
            self._visit(tuple(item.items() if isinstance(item, dict) else item))
        elif isinstance(item, np.ndarray) and item.dtype != object:
            self._array(item)
        elif isinstance(item, type):
            self._class(item)
        elif isinstance(item, types.BuiltinFunctionType) and not isinstance(item.__self__, types.ModuleType | None):
            self._visit((item.__name__, item.__self__))
        elif isinstance(item, types.ModuleType | types.BuiltinFunctionType | np.ufunc) and _is_trusted(item):
            self._key.append(item)
        elif _keeps_all_in_its_dict(item.__class__):
            self._class(type(item))
            self._visit(None if isinstance(item, Unread) else vars(item))
        else:
            self.hidden, self.has_user_code = type(item).__name__, True

    def _tensor(self, tensor: Tensor, constant: bool = False, per_track: bool = False) -> None:
        check_ordinary(tensor)
        self.snapshot.tensor(tensor)
        if not tensor.requires_grad and (constant or not tensor.is_floating_point()):
            self.constants.append(tensor)
            self._array(tensor.numpy())
            return
        self.inputs.append(tensor)
        self.per_track.append(per_track)
        self._key += ((1, *tensor.shape[1:]) if per_track else tensor.shape, tensor.dtype, tensor.requires_grad)

    def _array(self, array: np.ndarray) -> None:
        if array.nbytes > _MOST_BYTES:
            self.hidden = "large array"
        else:
            self._key += (array.shape, array.dtype, self.snapshot.array(array))

    def _module(self, module: nn.Module) -> None:
        if module._backward_hooks or module._backward_pre_hooks:
            raise Unsupported(f"its {type(module).__name__} has a backward hook")
        children, tensors = dict(module._modules), module._parameters | module._buffers
        is_wrapped = "parametrizations" in children
        self._class(parametrize.type_before_parametrizations(module) if is_wrapped else type(module))
        if is_wrapped and parametrize.is_parametrized(module):
            tensors |= {name: getattr(module, name) for name in children.pop("parametrizations")}  # type: ignore[union-attr]
            self.computed = True
        for name, tensor in sorted(tensors.items()):
            self._key.append(name)
            if tensor is not None and self._is_new(tensor):
                constant = isinstance(module, Part) and is_constant(module, name)
                self._tensor(tensor, constant, is_per_track(module, name))
        self._named(children)
        self._named({name: item for name, item in vars(module).items() if name not in _MODULE_BOOKKEEPING})
        self._visit((*module._forward_pre_hooks.values(), None, *module._forward_hooks.values()))
        for mapping in (vars(module), module._parameters, module._buffers, module._modules):
            self.snapshot.container(mapping)
        self.snapshot.container(module._forward_hooks)
        self.snapshot.container(module._forward_pre_hooks)

    def _named(self, items: Mapping[str, Any]) -> None:
        self._key.append(tuple(items))
        self._visit_each(items.values())

    def _function(self, function: types.FunctionType) -> None:
        code = function.__code__
        self._key.append(code)
        cells = [cell for cell in function.__closure__ or () if _is_filled(cell)]
        for cell in cells:
            self.snapshot.attribute(cell, "cell_contents")
        if _is_trusted(function):
            self._visit((function.__defaults__, *(cell.cell_contents for cell in cells)))
            return
        self.has_user_code = True
        names, imports = _names_in(code)
        if imports or _READS_ANYTHING.intersection(names):
            self.hidden = "function that imports or reads files"
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            self.snapshot.attribute(function, name)
        self._visit((function.__defaults__, function.__kwdefaults__, vars(function)))
        for cell in cells:
            self._reached(cell.cell_contents, names, ())
        self._namespace(function.__globals__, names, ())

    def _namespace(self, namespace: dict[str, Any], names: tuple[str, ...], within: tuple[Any, ...]) -> None:
        for name in names:
            if name in namespace:
                self._key.append(name)
                self.snapshot.entry(namespace, name)
                self._reached(namespace[name], names, within)

    def _reached(self, item: Any, names: tuple[str, ...], within: tuple[Any, ...]) -> None:
        """Visit what a function refers to. In a Python module, only the ``names`` in its code are followed.

        ``within`` holds the modules on the way here, so that circular imports end.
        """
        if not isinstance(item, types.ModuleType) or _is_trusted(item) or "getattr" in names:
            self._visit(item)
        elif item not in within:
            self._namespace(vars(item), names, (*within, item))

    def _class(self, kind: type) -> None:
        self._key.append(kind)
        for base in _users_bases(kind):
            if self._is_new(base.__mro__):
                self.has_user_code = True
                members = {name: item for name, item in vars(base).items() if _may_affect_a_step(name, item)}
                for name in members:
                    self.snapshot.entry(vars(base), name)
                self._named(members)


def captures_of(step: Any, carry: Any, inputs: Any) -> Captures:
    """What a step captures, with the structure of its arguments but without their tensors."""
    structure = tree_map(lambda _: ..., (carry, inputs))
    return Captures((step, structure))


@contextlib.contextmanager
def restoring(root: Any) -> Iterator[None]:
    """Afterwards, undo any change to the Python objects that ``root`` can read, as far as they can be seen."""
    try:
        snapshot = Captures(root).snapshot
    except Unsupported:
        snapshot = Snapshot()
    try:
        yield
    finally:
        if not snapshot.unchanged():
            snapshot.restore()


def check_ordinary(tensor: Tensor) -> None:
    """Refuse a tensor whose memory a kernel cannot simply read."""
    if not tensor.is_cpu:
        raise Unsupported(f"its tensors are on the {tensor.device.type} device")
    if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided or tensor.is_neg():
        raise Unsupported(f"it holds a {type(tensor).__name__} that is no plain dense tensor")
    if tensor.dtype not in DTYPES:
        raise Unsupported(f"it holds a tensor of {tensor.dtype}")


def _is_trusted(item: Any) -> bool:
    if isinstance(item, types.FunctionType):
        home = item.__globals__.get("__name__")  # a decorator's wrapper takes the __module__ of what it wraps
    else:
        home = item.__name__ if isinstance(item, types.ModuleType) else getattr(item, "__module__", None)
    return isinstance(item, np.ufunc) or str(home).partition(".")[0] in _TRUSTED


@functools.lru_cache(1024)
def _users_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if not _is_trusted(base)]


@functools.lru_cache(1024)
def _keeps_all_in_its_dict(kind: type) -> bool:
    """Whether an instance has no slots, and no base written in C that could hold more."""
    return kind is types.SimpleNamespace or (
        kind.__dictoffset__ != 0
        and kind.__basicsize__ <= Unread.__basicsize__
        and not any(vars(base).get("__slots__") for base in kind.__mro__)
    )


def _may_affect_a_step(name: str, member: Any) -> bool:
    """Whether a class's member is code or data of its author's, and not Python's own bookkeeping."""
    if name in ("__init__", "__new__", "__repr__", "__post_init__", "_abc_impl", "_backward_cls"):
        return False  # these do not run in a step
    if name.startswith("__") and name.endswith("__"):
        return isinstance(member, types.FunctionType)
    return type(member).__name__ not in ("_tuplegetter", "member_descriptor")


@functools.lru_cache(4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The global and attribute names in some code and in the functions that it defines, and whether it imports."""
    opcodes = code.co_code[::2]  # each instruction is an opcode and an argument, of one byte each
    names, imports = set(code.co_names), dis.opmap["IMPORT_NAME"] in opcodes
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_names, inner_imports = _names_in(inner)
            names, imports = names.union(inner_names), imports or inner_imports
    return tuple(sorted(names)), imports


def _is_filled(cell: types.CellType) -> bool:
    """Whether a closure's variable has been assigned yet."""
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True
