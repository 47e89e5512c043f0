"""Writes the instructions of one LLVM function, as text."""

import contextlib
import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from hybridfilt.native.lowering.graph import COMPARISONS, FUNCTIONS
from hybridfilt.native.machine.processor import processor, vector_function

Integer = int | str  # a number, or the name of an i64

_STORED = {torch.float64: "double", torch.float32: "float", torch.int64: "i64", torch.int32: "i32", torch.bool: "i8"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class Value(NamedTuple):
    """A real number in each of ``width`` lanes, or a truth value in each."""

    name: str
    width: int
    truth: bool = False


class Writer:
    """The ``lines`` of a function that computes in ``real``, and the ``declarations`` that they need."""

    def __init__(self, real: type[np.floating]) -> None:
        self.itemsize = np.dtype(real).itemsize
        self.real = "double" if self.itemsize == 8 else "float"
        self.lanes = processor().vector_bytes // self.itemsize
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        self._numbers = itertools.count()
        self._block = "%entry"

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, width: int, element: str | None = None) -> str:
        """The LLVM type of ``width`` lanes, which hold reals unless stated."""
        element = element or self.real
        return element if width == 1 else f"<{width} x {element}>"

    def typed(self, value: Value) -> str:
        return f"{self.type(value.width, 'i1' if value.truth else None)} {value.name}"

    def constant(self, number: float, width: int = 1) -> Value:
        bits = "0x" + struct.pack(">d", number).hex()
        return Value(bits if width == 1 else f"splat ({self.real} {bits})", width)

    def as_real(self, value: Value) -> Value:
        if not value.truth:
            return value
        one, zero = (self.typed(self.constant(number, value.width)) for number in (1, 0))
        return Value(self.emit(f"select {self.typed(value)}, {one}, {zero}"), value.width)

    def as_truth(self, value: Value) -> Value:
        return value if value.truth else self.compute("ne", [value, self.constant(0, value.width)])

    def compute(self, operation: str, arguments: Sequence[Value]) -> Value:
        """One operation of a graph."""
        width = arguments[0].width
        if operation == "where":
            operands = (self.as_truth(arguments[0]), *map(self.as_real, arguments[1:]))
            return Value(self.emit(f"select {', '.join(map(self.typed, operands))}"), width)
        if operation in ("and", "or", "not"):
            first, *rest = map(self.as_truth, arguments)
            if operation == "not":
                instruction, second = "xor", "splat (i1 true)" if width > 1 else "true"
            else:
                instruction, second = operation, rest[0].name
            return Value(self.emit(f"{instruction} {self.typed(first)}, {second}"), width, truth=True)
        reals = [self.as_real(argument) for argument in arguments]
        kind, names = self.type(width), ", ".join(value.name for value in reals)
        if operation in ("add", "sub", "mul", "div", "neg"):
            return Value(self.emit(f"f{operation} contract {kind} {names}"), width)
        if operation in COMPARISONS:
            return Value(self.emit(f"fcmp {_PREDICATES[operation]} {kind} {names}"), width, True)
        if operation == "single":
            narrow = self.type(width, "float")
            rounded = self.emit(f"fptrunc {kind} {names} to {narrow}")
            return Value(self.emit(f"fpext {narrow} {rounded} to {kind}"), width)
        if operation in FUNCTIONS:
            return self._function(operation, reals)
        vector = f"v{width}" if width > 1 else ""
        return self._call(f"llvm.{operation}.{vector}f{8 * self.itemsize}", reals)  # an intrinsic, as llvm.sqrt.v4f64

    def _function(self, name: str, arguments: list[Value]) -> Value:
        """A function of the C library: by SLEEF's routine for whole vectors if there is one, else lane by lane."""
        width, vector = arguments[0].width, vector_function(name, self.itemsize)
        if width == 1:
            return self._call(name if self.itemsize == 8 else f"{name}f", arguments)
        if vector is None:
            lanes = zip(*map(self.split, arguments), strict=True)
            return self.join([self._function(name, list(lane)) for lane in lanes])
        if width > self.lanes:
            halves = (range(width // 2), range(width // 2, width))
            low, high = (self._function(name, [self._shuffle(item, half) for item in arguments]) for half in halves)
            return self._shuffle(low, range(width), high)
        filled = [self._shuffle(item, [lane % width for lane in range(self.lanes)]) for item in arguments]
        return self._shuffle(self._call(vector, filled), range(width))

    def _call(self, name: str, arguments: Sequence[Value]) -> Value:
        kind = self.type(arguments[0].width)
        self.declarations[name] = f"declare {kind} @{name}({', '.join([kind] * len(arguments))}) nounwind memory(none)"
        return Value(self.emit(f"call {kind} @{name}({', '.join(map(self.typed, arguments))})"), arguments[0].width)

    def _shuffle(self, value: Value, lanes: Sequence[int], second: Value | None = None) -> Value:
        if second is None and list(lanes) == list(range(value.width)):
            return value
        other = self.typed(second or Value("poison", value.width))
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return Value(self.emit(f"shufflevector {self.typed(value)}, {other}, {order}"), len(lanes))

    def splat(self, value: Value, width: int) -> Value:
        """One number in every lane."""
        if value.width == width:
            return value
        first = self.emit(f"insertelement {self.type(width)} poison, {self.typed(self.as_real(value))}, i32 0")
        return self._shuffle(Value(first, width), [0] * width)

    def split(self, value: Value) -> list[Value]:
        value = self.as_real(value)
        if value.width == 1:
            return [value]
        return [Value(self.emit(f"extractelement {self.typed(value)}, i32 {lane}"), 1) for lane in range(value.width)]

    def join(self, lanes: Sequence[Value]) -> Value:
        if len(lanes) == 1:
            return lanes[0]
        joined = Value("poison", len(lanes))
        for lane, value in enumerate(lanes):
            inserted = f"insertelement {self.typed(joined)}, {self.typed(self.as_real(value))}, i32 {lane}"
            joined = Value(self.emit(inserted), len(lanes))
        return joined

    def integer(self, operation: str, first: Integer, second: Integer) -> Integer:
        if operation == "smin":
            self.declarations["llvm.smin.i64"] = "declare i64 @llvm.smin.i64(i64, i64)"
            return self.emit(f"call i64 @llvm.smin.i64(i64 {first}, i64 {second})")
        return self.emit(f"{operation} i64 {first}, {second}")

    def offset(self, pointer: str, index: Integer, stride: Integer = 1, element: str | None = None) -> str:
        """``pointer`` moved by ``index * stride`` elements, which are reals unless stated."""
        if index == 0 or stride == 0:
            return pointer
        if stride != 1:
            constant = isinstance(index, int) and isinstance(stride, int)
            index = int(index) * int(stride) if constant else self.integer("mul", index, stride)
        return self.emit(f"getelementptr {element or self.real}, ptr {pointer}, i64 {index}")

    def load(self, pointer: str, width: int = 1, dtype: torch.dtype | None = None) -> Value:
        """``width`` neighbours in memory, as reals."""
        element = self.real if dtype is None else _STORED[dtype]
        stored = self.type(width, element)
        name = self.emit(f"load {stored}, ptr {pointer}, align 1")
        if element != self.real:
            name = self.emit(f"{'fpext' if element == 'float' else 'sitofp'} {stored} {name} to {self.type(width)}")
        return Value(name, width)

    def store(self, value: Value, pointer: str, dtype: torch.dtype | None = None) -> None:
        element = self.real if dtype is None else _STORED[dtype]
        stored = self.type(value.width, element)
        value = self.as_truth(value) if element == "i8" else self.as_real(value)
        name = value.name
        if element != self.real:
            cast = {"i8": "zext", "float": "fptrunc", "double": "fpext"}.get(element, "fptosi")
            name = self.emit(f"{cast} {self.typed(value)} to {stored}")
        self.lines.append(f"store {stored} {name}, ptr {pointer}, align 1")

    def prefetch(self, pointer: str) -> None:
        """Prefetch memory that the next step needs. Its rows are too short for the hardware's prefetcher."""
        self.declarations["llvm.prefetch.p0"] = "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"
        self.lines.append(f"call void @llvm.prefetch.p0(ptr {pointer}, i32 0, i32 2, i32 1)")

    def copy(self, target: str, source: str, count: int) -> None:
        name = "llvm.memcpy.p0.p0.i64"
        self.declarations[name] = f"declare void @{name}(ptr, ptr, i64, i1)"
        self.lines.append(f"call void @{name}(ptr {target}, ptr {source}, i64 {count * self.itemsize}, i1 false)")

    @contextlib.contextmanager
    def loop(self, stop: Integer, start: Integer = 0, step: int = 1, carried: list[Value] | None = None) -> Iterator:
        """Write a loop around the ``with`` block, which gets the index. The loop runs at least once.

        ``carried`` holds the initial values of accumulators. Within the block it holds their phi nodes, which the block
        replaces by the next values.
        """
        if isinstance(stop, int) and start == 0 and stop <= step:
            yield 0
            return
        carried, number = [] if carried is None else carried, next(self._numbers)
        before, first, index = self._block, list(carried), f"%i{number}"
        self._enter(f"loop{number}", f"br label %loop{number}")
        head = len(self.lines)
        carried[:] = [Value(f"%total{number}.{place}", value.width) for place, value in enumerate(first)]
        names = [value.name for value in carried]
        yield index
        following = self.integer("add", index, step)
        phis = [f"{index} = phi i64 [{start}, {before}], [{following}, {self._block}]"]
        for name, old, new in zip(names, first, carried, strict=True):
            phis.append(f"{name} = phi {self.type(old.width)} [{old.name}, {before}], [{new.name}, {self._block}]")
        self.lines[head:head] = phis
        more = self.emit(f"icmp slt i64 {following}, {stop}")
        self._enter(f"after{number}", f"br i1 {more}, label %loop{number}, label %after{number}")

    def return_if(self, condition: str) -> None:
        number = next(self._numbers)
        self.lines += [f"br i1 {condition}, label %leave{number}, label %stay{number}", f"leave{number}:"]
        self._enter(f"stay{number}", "ret void")

    def _enter(self, label: str, jump: str) -> None:
        self.lines += [jump, f"{label}:"]
        self._block = f"%{label}"


def stored_as(dtype: torch.dtype) -> str:
    return _STORED[dtype]
