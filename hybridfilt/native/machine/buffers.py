"""Writes the code that fills a buffer: a loop with the elements in the vector lanes, a copy, or a LAPACK call."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybridfilt.native.lowering.arrays import Body, LoopNest
from hybridfilt.native.lowering.graph import Graph
from hybridfilt.native.lowering.matrices import BlasLayout
from hybridfilt.native.machine.writer import Integer, Value, Writer

_SHORT_REDUCTION = 4  # a reduction of up to this many terms is unrolled


class Buffers:
    """Fills the buffers of ``graph``, which start at ``places`` in the scratch memory.

    Attributes:
        indices: the index tables of all gathers, end to end. The kernel gets them as ``%indices``.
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
        """The pointer to a buffer's cell at a computed index."""
        writer = self._writer
        return writer.offset(self.pointer(buffer), writer.emit(f"fptosi {writer.typed(writer.as_real(place))} to i64"))

    def _scatter(self, buffer: int, base: int, values: list[Value]) -> None:
        writer, count = self._writer, len(values) // 2
        writer.copy(self.pointer(buffer), self.pointer(base), self._graph.sizes[buffer])
        for place, term in zip(values[:count], values[count:], strict=True):
            cell = self.at(buffer, place)
            writer.store(writer.compute("add", [writer.load(cell), term]), cell)

    def _gather(self, buffer: int, sources: np.ndarray) -> None:
        """Copy each run of consecutive ``sources`` a vector at a time, and the rest one by one.

        A run's last vector may overlap the one before. The copies of each width are one loop over a table of pairs
        (target, source).
        """
        writer = self._writer
        starts = np.flatnonzero(np.diff(sources, prepend=sources[0]) != 1).tolist()
        moves: dict[int, list[int]] = {4 * writer.lanes: [], writer.lanes: [], 1: []}  # the first cells, by width
        for start, stop in zip(starts, [*starts[1:], len(sources)], strict=True):
            width = next(width for width in moves if width <= stop - start)
            moves[width] += [*range(start, stop - width, width), stop - width]
        for width, cells in moves.items():
            if cells:
                table = writer.offset("%indices", len(self.indices), element="i32")
                self.indices += np.column_stack([np.add(cells, self._places[buffer]), sources[cells]]).ravel().tolist()
                with writer.loop(len(cells)) as move:
                    pair = writer.offset(table, move, 2, "i32")
                    target = self._indexed(pair)
                    source = self._indexed(writer.offset(pair, 1, element="i32"))
                    writer.store(writer.load(source, width), target)

    def _indexed(self, entry: str) -> str:
        """The pointer into the scratch memory that an entry of the index table stands for."""
        writer = self._writer
        index = writer.emit(f"load i32, ptr {entry}")
        return writer.offset("%scratch", writer.emit(f"zext i32 {index} to i64"))

    def _loop(self, buffer: int, loop: LoopNest, value_of: Callable[[int], Value]) -> None:
        writer, length = self._writer, loop.shape[-1] if loop.shape else 1
        if length >= 4 * writer.lanes:
            width = 2 * writer.lanes  # two registers an iteration
        else:
            largest_power_of_two = 2 ** (length.bit_length() - 1)
            width = min(writer.lanes, largest_power_of_two)
        fixed = {
            number: writer.splat(value_of(operand.node), width)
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
                lane_stride = operand.strides[len(loop.shape) - 1] if loop.shape else 0
                values[number] = self._load(pointer, lane_stride, width)
            return self._evaluate(loop.body, values, width)

        with contextlib.ExitStack() as nest:
            for axis, size in enumerate(loop.shape):
                step = width if axis == len(loop.shape) - 1 else 1
                cells //= size  # now the target's stride along this axis
                index = nest.enter_context(writer.loop(size, step=step))
                if size % step:  # the last vector overlaps the one before
                    index = writer.integer("smin", index, size - step)
                pointers = {key: writer.offset(pointers[key], index, moving[key].strides[axis]) for key in moving}
                target = writer.offset(target, index, cells)
            writer.store(term(0) if loop.combine is None else self._reduce(loop.combine, loop.terms, term), target)

    def _reduce(self, combine: Body, count: int, term: Callable[[Integer], Value]) -> Value:
        writer = self._writer
        total = [writer.as_real(term(0))]  # a list, in which `Writer.loop` can put its phi node

        def accumulate(place: Integer) -> None:
            total[0] = writer.as_real(self._evaluate(combine, {0: total[0], 1: term(place)}, total[0].width))

        if count <= _SHORT_REDUCTION:
            for place in range(1, count):
                accumulate(place)
        else:
            with writer.loop(count, start=1, carried=total) as index:
                accumulate(index)
        return total[0]

    def _load(self, pointer: str, stride: int, width: int) -> Value:
        writer = self._writer
        if stride in (0, 1):
            return writer.load(pointer, width) if stride else writer.splat(writer.load(pointer), width)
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
        """Call BLAS or LAPACK. Every routine but ``gemm`` works in place, so its last argument is copied first."""
        writer, result = self._writer, self.pointer(buffer)
        if routine == "gemm":
            rows, columns, inner, first, second = detail
            left = (self.pointer(arguments[0], first.offset), first.leading)
            right = (self.pointer(arguments[1], second.offset), second.leading)
            flags: tuple[bytes, ...] = (_transposition(first), _transposition(second))
            self._call(routine, *flags, rows, columns, inner, 1.0, *left, *right, 0.0, result, rows)
            return
        if routine == "trsm":
            rows, columns, layout, upper = detail
            writer.copy(result, self.pointer(arguments[-1]), rows * columns)
            flags = (b"R", b"U" if upper else b"L", _transposition(layout), b"N")
            triangle = self.pointer(arguments[0], layout.offset)
            self._call(routine, *flags, rows, columns, 1.0, triangle, layout.leading, result, rows)
            return
        size = detail[0]
        writer.copy(result, self.pointer(arguments[-1]), size * size)
        after_matrix = self.pointer(buffer, size * size)
        if routine == "potrf":
            self._call(routine, b"L", size, result, size, "%info")
            info = writer.emit("load i32, ptr %info")
            writer.store(Value(writer.emit(f"sitofp i32 {info} to {writer.real}"), 1), after_matrix)
        else:
            job, workspace = b"V" if detail[1] else b"N", self.pointer(buffer, size * size + size)
            self._call(routine, job, b"L", size, result, size, after_matrix, workspace, 3 * size, "%info")

    def _call(self, routine: str, *arguments: str | bytes | int | float) -> None:
        """Fortran takes every argument by reference. A ``str`` names a pointer; the others become global constants."""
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


def _transposition(layout: BlasLayout) -> bytes:
    return b"T" if layout.transposed else b"N"
