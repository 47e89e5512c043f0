"""Writes the code that fills a buffer: a loop with the elements in the vector lanes, a copy, or a LAPACK call."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybridfilt.native.lowering.arrays import Body, Loop
from hybridfilt.native.lowering.graph import Graph
from hybridfilt.native.machine.writer import Integer, Value, Writer

_SHORT_FOLD = 4  # a fold of up to this many terms is written out


class Buffers:
    """Fills the buffers of ``graph``, which start at ``places`` in the scratch memory.

    Attributes:
        indices: the tables of all copies, which the kernel gets as ``%indices``.
    """

    def __init__(self, writer: Writer, graph: Graph, places: Mapping[int, int]) -> None:
        self._writer, self._graph, self._places = writer, graph, places
        self.indices: list[int] = []

    def pointer(self, buffer: int, offset: int = 0) -> str:
        return self._writer.offset("%scratch", self._places[buffer] + offset)

    def fill(self, buffer: int, value_of: Callable[[int], Value]) -> None:
        """``value_of`` gives the value of a node that is a single number."""
        writer, (operation, arguments, detail) = self._writer, self._graph.nodes[buffer]
        if operation == "pack":
            for place, argument in enumerate(arguments):
                writer.store(value_of(argument), self.pointer(buffer, place))
        elif operation == "loop":
            self._loop(buffer, detail, value_of)
        elif operation == "gather":
            which, offsets = np.frombuffer(detail, np.int64).reshape(2, -1)
            self._gather(buffer, np.array([self._places[source] for source in arguments])[which] + offsets)
        elif operation == "scatter":
            self._scatter(buffer, arguments[0], [value_of(argument) for argument in arguments[1:]])
        elif operation != "table":  # which is in the scratch memory from the start
            self._lapack(buffer, operation, arguments, detail)

    def at(self, buffer: int, place: Value) -> str:
        """The pointer to the cell whose number was computed."""
        writer = self._writer
        return writer.offset(self.pointer(buffer), writer.emit(f"fptosi {writer.typed(writer.as_real(place))} to i64"))

    def _scatter(self, buffer: int, base: int, values: list[Value]) -> None:
        writer, count = self._writer, len(values) // 2
        writer.copy(self.pointer(buffer), self.pointer(base), self._graph.sizes[buffer])
        for place, term in zip(values[:count], values[count:], strict=True):
            cell = self.at(buffer, place)
            writer.store(writer.compute("add", [writer.load(cell), term]), cell)

    def _gather(self, buffer: int, sources: np.ndarray) -> None:
        """Copy runs of neighbours a vector at a time, and the rest one by one. Runs may end in overlapping vectors."""
        writer = self._writer
        starts = np.flatnonzero(np.diff(sources, prepend=sources[0]) != 1).tolist()
        moves: dict[int, list[int]] = {4 * writer.lanes: [], writer.lanes: [], 1: []}
        for start, stop in zip(starts, [*starts[1:], len(sources)], strict=True):
            width = next(width for width in moves if width <= stop - start)
            moves[width] += [*range(start, stop - width, width), stop - width]
        for width, cells in moves.items():
            if cells:
                table = writer.offset("%indices", len(self.indices), element="i32")
                self.indices += np.column_stack([np.add(cells, self._places[buffer]), sources[cells]]).ravel().tolist()
                with writer.loop(len(cells)) as move:
                    pair = writer.offset(table, move, 2, "i32")
                    target, source = (self._indexed(writer.offset(pair, side, element="i32")) for side in (0, 1))
                    writer.store(writer.load(source, width), target)

    def _indexed(self, entry: str) -> str:
        emit = self._writer.emit
        return self._writer.offset("%scratch", emit(f"zext i32 {emit(f'load i32, ptr {entry}')} to i64"))

    def _loop(self, buffer: int, loop: Loop, value_of: Callable[[int], Value]) -> None:
        writer, length = self._writer, loop.shape[-1] if loop.shape else 1
        width = 2 * writer.lanes if length >= 4 * writer.lanes else min(writer.lanes, 1 << length.bit_length() - 1)
        fixed = {
            number: writer.spread(value_of(operand.node), width)
            for number, operand in loop.operands
            if operand.offset is None
        }
        moving = {number: operand for number, operand in loop.operands if operand.offset is not None}
        pointers = {number: self.pointer(operand.node, operand.offset or 0) for number, operand in moving.items()}
        target, cells = self.pointer(buffer), self._graph.sizes[buffer]

        def term(place: Integer) -> Value:
            values = dict(fixed)
            for number, operand in moving.items():
                pointer = writer.offset(pointers[number], place, operand.strides[-1]) if place else pointers[number]
                values[number] = self._load(pointer, operand.strides[len(loop.shape) - 1] if loop.shape else 0, width)
            return self._evaluate(loop.body, values, width)

        with contextlib.ExitStack() as nest:
            for axis, size in enumerate(loop.shape):
                step, cells = width if axis == len(loop.shape) - 1 else 1, cells // size
                index = nest.enter_context(writer.loop(size, step=step))
                if size % step:  # the last vector overlaps the one before
                    index = writer.integer("smin", index, size - step)
                pointers = {key: writer.offset(pointers[key], index, moving[key].strides[axis]) for key in moving}
                target = writer.offset(target, index, cells)
            writer.store(term(0) if loop.combine is None else self._fold(loop.combine, loop.folded, term), target)

    def _fold(self, combine: Body, count: int, term: Callable[[Integer], Value]) -> Value:
        writer, total = self._writer, [self._writer.as_real(term(0))]

        def take_in(place: Integer) -> None:
            total[0] = writer.as_real(self._evaluate(combine, {0: total[0], 1: term(place)}, total[0].width))

        if count <= _SHORT_FOLD:
            for place in range(1, count):
                take_in(place)
        else:
            with writer.loop(count, start=1, carried=total) as index:
                take_in(index)
        return total[0]

    def _load(self, pointer: str, stride: int, width: int) -> Value:
        writer = self._writer
        if stride in (0, 1):
            return writer.load(pointer, width) if stride else writer.spread(writer.load(pointer), width)
        return writer.join([writer.load(writer.offset(pointer, lane, stride)) for lane in range(width)])

    def _evaluate(self, body: Body, operands: Mapping[int, Value], width: int) -> Value:
        writer, values = self._writer, dict[int, Value]()
        for number, (operation, arguments, detail) in body.nodes:
            if operation in ("operand", "constant"):
                values[number] = operands[detail] if operation == "operand" else writer.constant(detail, width)
            else:
                values[number] = writer.compute(operation, [values[argument] for argument in arguments])
        return values[number]

    def _lapack(self, buffer: int, routine: str, arguments: Sequence[int], detail: tuple) -> None:
        """All but the product work in place, on a copy of their last argument."""
        writer, own = self._writer, self.pointer(buffer)
        if routine == "gemm":
            rows, columns, inner, *forms = detail
            left, right = (
                (self.pointer(argument, form.offset), form.leading)
                for argument, form in zip(arguments, forms, strict=True)
            )
            flags = tuple(b"T" if form.transposed else b"N" for form in forms)
            self._call(routine, *flags, rows, columns, inner, 1.0, *left, *right, 0.0, own, rows)
            return
        writer.copy(own, self.pointer(arguments[-1]), detail[0] * detail[1 if routine == "trsm" else 0])
        if routine == "trsm":
            rows, columns, form, upper = detail
            flags = (b"R", b"U" if upper else b"L", b"T" if form.transposed else b"N", b"N")
            triangle = self.pointer(arguments[0], form.offset)
            self._call(routine, *flags, rows, columns, 1.0, triangle, form.leading, own, rows)
            return
        size = detail[0]
        after = self.pointer(buffer, size * size)
        if routine == "potrf":
            self._call(routine, b"L", size, own, size, "%info")
            info = writer.emit(f"sitofp i32 {writer.emit('load i32, ptr %info')} to {writer.real}")
            writer.store(Value(info, 1), after)
        else:
            work = self.pointer(buffer, size * size + size)
            self._call(routine, b"V" if detail[1] else b"N", b"L", size, own, size, after, work, 3 * size, "%info")

    def _call(self, routine: str, *arguments: str | bytes | int | float) -> None:
        """Fortran takes every argument by its address. A string is one already."""
        writer, pointers = self._writer, []
        for argument in arguments:
            if isinstance(argument, str):
                pointers.append(argument)
                continue
            if isinstance(argument, float):
                name, content = f"real{argument}", writer.typed(writer.constant(argument))
            else:
                number = argument if isinstance(argument, int) else ord(argument)  # a letter is its first byte
                name, content = f"whole{number}", f"i32 {number}"
            writer.declarations[f".{name}"] = f"@{name} = private constant {content}"
            pointers.append(f"@{name}")
        name = ("d" if writer.itemsize == 8 else "s") + routine
        writer.declarations[name] = f"declare void @{name}({', '.join(['ptr'] * len(pointers))})"
        writer.lines.append(f"call void @{name}({', '.join(f'ptr {pointer}' for pointer in pointers)})")
