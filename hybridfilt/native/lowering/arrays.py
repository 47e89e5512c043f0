"""Arithmetic on whole arrays: unrolled into single numbers where they are small, and as loops where they are large.

An array is a NumPy array of *references*. A reference is a node's number, or a cell of a buffer. Slicing, transposing
and joining only rearrange references, and so cost nothing when the step runs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering.formulas import Formula, Number
from hybridfilt.native.lowering.graph import FUNCTIONS, Graph, Node

Array = NDArray[np.int64]

_CELL = 2**32  # cell ``i`` of buffer ``b`` has the reference ``b * _CELL + i``
_MOST_OPERANDS = 6  # of a loop into which earlier ones are fused


class TooLarge(Unsupported):
    """Unrolling would make more nodes than were allowed."""


class Strided(NamedTuple):
    """An array that lies evenly spaced in the buffer ``node``.

    If ``offset`` is None, ``node`` is a single number that is broadcast to all elements.
    """

    node: int
    offset: int | None
    strides: tuple[int, ...]


class Body(NamedTuple):
    """A loop's body: a formula as a graph of its own. An ``operand`` node's detail is the index of its operand."""

    nodes: tuple[tuple[int, Node], ...]  # by number; the last is the result

    @classmethod
    def of(cls, formula: Formula, constants: Sequence[float | None], real: type[np.floating]) -> "Body":
        """``constants`` has the value of each operand that is the same constant everywhere."""
        graph = Graph(real, exact=True)
        leaves = [
            graph.node("operand", (), index) if value is None else graph.constant(value)
            for index, value in enumerate(constants)
        ]
        result = formula(*(Number(graph, leaf) for leaf in leaves))
        return cls(tuple((number, graph.nodes[number]) for number in graph.live([result.node])))

    def __call__(self, *operands: Number) -> Number:
        graph, values = operands[0].graph, dict[int, int]()
        for number, (operation, arguments, detail) in self.nodes:
            if operation in ("operand", "constant"):
                values[number] = operands[detail].node if operation == "operand" else graph.constant(detail)
            else:
                values[number] = graph.apply(operation, *(values[argument] for argument in arguments))
        return Number(graph, values[number])


class LoopNest(NamedTuple):
    """Nested loops that fill a buffer of ``shape`` with the values of ``body``.

    In a reduction, the operands have one more axis of length ``terms``, along which ``combine`` joins those values.
    """

    shape: tuple[int, ...]
    operands: tuple[tuple[int, Strided], ...]  # each with the index by which the body reads it
    body: Body
    combine: Body | None = None
    terms: int = 1


class Arrays:
    """Builds ``graph``. An operation on more than ``largest`` numbers becomes a loop.

    The first ``carried`` inputs are handed from step to step, and so cannot be read again from outside.
    """

    def __init__(self, graph: Graph, carried: int, largest: float, most_nodes: float = math.inf) -> None:
        self.graph, self.largest, self._carried, self._most_nodes = graph, largest, carried, most_nodes
        # The loops that are cheap enough to fuse into their users: each one's body, and its operands for each cell.
        self._fusible: dict[int, tuple[Body, list[Array]]] = {}

    def constant(self, values: NDArray | float) -> Array:
        """References to constants with these values."""
        distinct, places = np.unique(values, return_inverse=True)
        return np.array([self.graph.constant(value) for value in distinct.tolist()], np.int64)[places]

    def values(self, array: Array) -> NDArray[np.float64] | None:
        """The values of an array of constants, or None."""
        distinct, places = np.unique(array, return_inverse=True)
        found = [self.graph.constants.get(reference) for reference in distinct.tolist()]
        return None if None in found else np.array(found, np.float64)[places]

    def cells(self, buffer: int) -> Array:
        """References to all cells of a buffer."""
        return buffer * _CELL + np.arange(self.graph.sizes[buffer], dtype=np.int64)

    def numbers(self, array: Array) -> list[int]:
        """A node for each element."""
        node = self.graph.node
        return [
            reference if reference < _CELL else node("cell", (reference // _CELL,), reference % _CELL)
            for reference in array.ravel().tolist()
        ]

    def map(self, formula: Formula, *operands: Array | float) -> Array:
        """``formula`` of each element of the broadcast ``operands``."""
        arrays = self._broadcast(operands)
        shape, body = arrays[0].shape, self._body(formula, arrays)
        last = body.nodes[-1][1]
        if last.operation == "operand":
            return arrays[last.detail]
        if not arrays[0].size:
            return np.zeros(shape, np.int64)
        if last.operation == "constant":
            return np.full(shape, self.graph.constant(last.detail), np.int64)
        if arrays[0].size > self.largest:
            arrays = _without_repeats(arrays)  # what is the same along an axis is computed once
        small = arrays[0].size <= self.largest
        return np.broadcast_to(self._unrolled(body, arrays) if small else self._looped(formula, arrays), shape)

    def reduce(self, combine: Formula, formula: Formula, *operands: Array) -> Array:
        """`map`, and then ``combine`` along the last axis, which must not be empty."""
        arrays = self._broadcast(operands)
        if arrays[0].size > self.largest and arrays[0].shape[-1] > 1:
            return self._looped(formula, arrays, combine)
        total, *terms = np.moveaxis(self.map(formula, *arrays), -1, 0)
        for term in terms:
            total = self.map(combine, np.asarray(total), np.asarray(term))
        return np.asarray(total)

    def strided(self, array: Array) -> Strided:
        """Where ``array`` lies, after copying it to a buffer of its own if it is not evenly spaced in one."""
        found = _evenly_spaced(array)
        if found is None:
            (distinct,) = _without_repeats([array])
            order = _memory_order(distinct)
            copied = self.cells(self.buffer(distinct.transpose(order))).reshape([distinct.shape[i] for i in order])
            found = _evenly_spaced(np.broadcast_to(copied.transpose(np.argsort(order)), array.shape))
        assert found is not None
        return found

    def buffer(self, array: Array) -> int:
        """A buffer that starts with the elements of ``array``, in their order.

        Its constants go into a table and its single numbers are packed. One gather then joins these with its cells.
        """
        graph, flat = self.graph, array.ravel().copy()
        source = int(flat[0] // _CELL)
        if flat[0] >= _CELL and np.array_equal(flat, source * _CELL + np.arange(len(flat))):
            return source
        scalars = np.flatnonzero(flat < _CELL)
        distinct, places = np.unique(flat[scalars], return_inverse=True)
        is_constant = np.array([number in graph.constants for number in distinct.tolist()], bool)[places]
        constants, variables = scalars[is_constant], scalars[~is_constant]
        has_few_repeats = len(flat) <= 2 * len(distinct)
        if len(scalars) == len(flat) and has_few_repeats and len(variables):
            return self._packed(flat.tolist())
        if len(constants):
            values = np.zeros(len(flat))
            values[constants] = self.values(flat[constants])
            table = graph.buffer(len(flat), "table", (), values.tobytes())
            if len(constants) == len(flat):
                return table
            flat[constants] = self.cells(table)[constants]
        if len(variables):
            distinct, places = np.unique(flat[variables], return_inverse=True)
            flat[variables] = self.cells(self._packed(distinct.tolist()))[places]
        sources, which = np.unique(flat // _CELL, return_inverse=True)
        return graph.buffer(len(flat), "gather", sources.tolist(), np.stack([which, flat % _CELL]).tobytes())

    def _packed(self, numbers: list[int]) -> int:
        """A buffer of these nodes. If they are the elements of one input in order, a loop reads them directly."""
        first = self.graph.nodes[numbers[0]]
        if first.operation == "input" and first.detail[0] >= self._carried:
            index = first.detail[0]
            if all(self.graph.nodes[number] == ("input", (), (index, place)) for place, number in enumerate(numbers)):
                return self.graph.buffer(len(numbers), "read", (), (index, len(numbers)))
        return self.graph.buffer(len(numbers), "pack", numbers)

    def _broadcast(self, operands: Sequence[Array | float]) -> list[Array]:
        arrays = (item if isinstance(item, np.ndarray | np.int64) else self.graph.constant(item) for item in operands)
        return list(np.broadcast_arrays(*arrays))

    def _body(self, formula: Formula, arrays: Sequence[Array]) -> Body:
        def uniform(array: Array) -> float | None:
            value = self.graph.constants.get(int(array.flat[0])) if array.size else None
            return value if value is not None and (array == array.flat[0]).all() else None

        return Body.of(formula, [uniform(array) for array in arrays], self.graph.real)

    def _unrolled(self, body: Body, arrays: Sequence[Array]) -> Array:
        graph, size, values = self.graph, arrays[0].size, dict[int, list[int]]()
        for number, (operation, arguments, detail) in body.nodes:
            if operation == "operand":
                values[number] = self.numbers(arrays[detail])
            elif operation == "constant":
                values[number] = [graph.constant(detail)] * size
            else:
                values[number] = list(map(graph.apply, [operation] * size, *(values[index] for index in arguments)))
        if len(graph.nodes) > self._most_nodes:
            raise TooLarge("it is too large to unroll")
        return np.array(values[number], np.int64).reshape(arrays[0].shape)

    def _looped(self, formula: Formula, arrays: list[Array], combine: Formula | None = None) -> Array:
        formula, arrays = self._fused(formula, arrays)
        body, reduces = self._body(formula, arrays), combine is not None
        used = [node.detail for _, node in body.nodes if node.operation == "operand"]
        operands = [self.strided(arrays[index]) for index in used]
        shape = arrays[0].shape[:-1] if reduces else arrays[0].shape
        order = _loop_order(shape, operands)
        sizes, axes = _collapsed(shape, order, operands)
        if reduces:
            axes.append(len(shape))
        operands = [item._replace(strides=tuple(item.strides[axis] for axis in axes)) for item in operands]
        loop = LoopNest(sizes, tuple(zip(used, operands, strict=True)), body)
        if combine is not None:
            loop = loop._replace(combine=Body.of(combine, [None, None], self.graph.real), terms=arrays[0].shape[-1])
        buffer = self.graph.buffer(math.prod(shape), "loop", (item.node for item in operands), loop)
        is_costly = any(node.operation in (*FUNCTIONS, "div", "sqrt") for _, node in body.nodes)
        if not reduces and not is_costly:
            self._fusible[buffer] = (body, [array.transpose(order).flatten() for array in arrays])
        return self.cells(buffer).reshape([shape[axis] for axis in order]).transpose(np.argsort(order).astype(int))

    def _fused(self, formula: Formula, arrays: list[Array]) -> tuple[Formula, list[Array]]:
        """Loop fusion: recompute a cheap operand in place of reading it. Its own loop then often becomes dead code."""
        for index, array in enumerate(arrays):
            buffer = int(array.flat[0] // _CELL)
            if buffer in self._fusible and (array // _CELL == buffer).all():
                body, by_cell = self._fusible[buffer]
                inner = [operand[array % _CELL] for operand in by_cell]
                few = len(arrays) + len(inner) - 1 <= _MOST_OPERANDS
                repeated = _without_repeats([array])[0].size < array.size
                if few and not repeated and all(_evenly_spaced(operand) is not None for operand in inner):
                    composed = _composed(formula, index, body, len(inner))
                    return self._fused(composed, [*arrays[:index], *inner, *arrays[index + 1 :]])
        return formula, arrays


def _composed(outer: Formula, index: int, inner: Body, count: int) -> Formula:
    """``outer``, with its argument ``index`` computed by ``inner`` from ``count`` arguments."""
    return lambda *given: outer(*given[:index], inner(*given[index : index + count]), *given[index + count :])


def _evenly_spaced(array: Array) -> Strided | None:
    """``array`` as strides in one buffer, or None if it does not lie so."""
    first = int(array.flat[0])
    if first < _CELL:
        return Strided(first, None, (0,) * array.ndim) if (array == first).all() else None
    strides = tuple(
        int(array.take(1, axis).flat[0]) - first if size > 1 else 0 for axis, size in enumerate(array.shape)
    )
    grids: Sequence[Array] = np.indices(array.shape, sparse=True)
    expected = first + sum(places * stride for places, stride in zip(grids, strides, strict=True))
    spans_buffers = max(map(abs, strides), default=0) >= _CELL // 2
    if spans_buffers or not np.array_equal(array, expected):
        return None
    return Strided(first // _CELL, first % _CELL, strides)


def _without_repeats(arrays: Sequence[Array]) -> list[Array]:
    """Shorten to length 1 each axis along which none of the arrays changes."""
    for axis, size in enumerate(arrays[0].shape):
        first = (slice(None),) * axis + (slice(1),)
        if size > 1 and all(array.strides[axis] == 0 or (array == array[first]).all() for array in arrays):
            arrays = [array[first] for array in arrays]
    return list(arrays)


def _memory_order(array: Array) -> list[int]:
    """The axes in an order that keeps the most neighbours in memory together."""
    neighbours = [int((np.diff(array, axis=axis) == 1).sum()) for axis in range(array.ndim)]
    last = max(reversed(range(array.ndim)), key=neighbours.__getitem__)
    return [*(axis for axis in range(array.ndim) if axis != last), last]


def _loop_order(shape: tuple[int, ...], operands: Sequence[Strided]) -> list[int]:
    """The axes from the outermost loop in. The innermost runs in the vector lanes, so it should be long and dense."""

    def cost(axis: int) -> float:
        """About the loads for each element with this axis innermost, for vectors of 8 lanes."""
        scattered = sum(operand.strides[axis] not in (0, 1) for operand in operands)
        return (1 + scattered) / min(shape[axis], 8) if shape[axis] > 1 else math.inf

    if not shape:
        return []
    dense = [operand.strides for operand in operands if _is_dense(shape, operand.strides)]
    if dense:  # an operand that fills a block of memory may let all loops become one
        order = sorted(range(len(shape)), key=lambda axis: -dense[0][axis] if shape[axis] > 1 else -math.inf)
        if len(_collapsed(shape, order, operands)[0]) == 1:
            return order
    last = min(reversed(range(len(shape))), key=cost)
    return [*(axis for axis in range(len(shape)) if axis != last), last]


def _is_dense(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=False)) == math.prod(shape)


def _collapsed(
    shape: tuple[int, ...], order: list[int], operands: Sequence[Strided]
) -> tuple[tuple[int, ...], list[int]]:
    """Collapse neighbouring loops into one where every operand allows. Returns each loop's length, and its axis."""
    sizes: list[int] = []
    axes: list[int] = []
    for axis in (axis for axis in order if shape[axis] > 1):
        if axes and all(item.strides[axes[-1]] == item.strides[axis] * shape[axis] for item in operands):
            sizes[-1], axes[-1] = sizes[-1] * shape[axis], axis
        else:
            sizes.append(shape[axis])
            axes.append(axis)
    return tuple(sizes), axes
