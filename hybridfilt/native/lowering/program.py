"""Lowers a traced step to a graph, by interpreting its calls on references to nodes in place of numbers."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering import formulas
from hybridfilt.native.lowering.arrays import Array, Arrays, TooLarge
from hybridfilt.native.lowering.formulas import FORMULAS
from hybridfilt.native.lowering.graph import ZERO, Graph
from hybridfilt.native.lowering.operators import RULES
from hybridfilt.native.tracing.tape import Call, Constant, Step, Value, View, values_in

OPERATORS = frozenset({*FORMULAS, *RULES, "nan_to_num"})
PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv")

_LARGEST_AMONG_LOOPS = 32  # in a step that is not unrolled whole, an operation on more numbers is a loop
# Most of a step's operations are on zeros or are repeated, and drop out. So unrolling is tried on a step with this many
# times the allowed operations, and is given up once the graph, dead nodes included, has this many times as many.
_WORK_TO_TRY, _NODES_TO_GIVE_UP = 12, 4
_COPIES = ("_to_copy", "copy", "fill")


class Port(NamedTuple):
    """An input or a result of a step, flattened."""

    size: int
    dtype: torch.dtype


class Program(NamedTuple):
    """A lowered step.

    Attributes:
        values: for each result, a node for each of its numbers, or one buffer that holds them.
        guard: a node that is not finite if an assumption has failed, so that the results cannot be trusted.
        live: the nodes that the results and the guard need, in order.
    """

    graph: Graph
    inputs: list[Port]
    results: list[Port]
    carried: int
    values: list[list[int] | int]
    guard: int
    live: list[int]


def lower(step: Step, most_unrolled: int, exact: bool) -> Program:
    """Unroll the whole step if that takes at most ``most_unrolled`` operations; else loop over its larger arrays."""
    if sum(map(work_of, step.calls)) <= _WORK_TO_TRY * most_unrolled:
        try:
            program = unroll(step, _NODES_TO_GIVE_UP * most_unrolled, exact)
        except TooLarge:
            pass
        else:
            if len(program.live) <= most_unrolled:
                return program
    return _Interpreter(step, Arrays(Graph(real_of(step), exact), step.carried, _LARGEST_AMONG_LOOPS)).program()


def unroll(step: Step, most_nodes: int, exact: bool, constants: Mapping[int, np.ndarray] | None = None) -> Program:
    """The step with no loops, or `TooLarge` if that takes over ``most_nodes`` nodes.

    ``constants`` gives values for inputs, by their index, which are then compiled in.
    """
    arrays = Arrays(Graph(real_of(step), exact), step.carried, math.inf, most_nodes)
    return _Interpreter(step, arrays, constants).program()


def work_of(call: Call) -> int:
    """About how many operations on single numbers a call takes."""
    shapes = [item.shape for item in values_in(call.arguments)]
    results = math.prod(call.results[0].shape)
    if call.name in PRODUCTS:
        return results * shapes[-2][-1]
    if call.name in ("linalg_cholesky_ex", "linalg_solve_triangular", "_linalg_eigh"):
        return results * shapes[0][-1] // 2
    if call.name in FORMULAS:
        return results
    if call.name in ("sum", "amax", "amin", "mean"):
        return max(results, math.prod(shapes[0]))
    return results // 4  # the rest mostly move data, which is cheap


def _port(value: Value) -> Port:
    return Port(math.prod(value.shape), value.dtype)


def real_of(step: Step) -> type[np.floating]:
    """The type in which a kernel computes: float32 if the step has that and no float64, else float64.

    Integer inputs need float64 too, since float32 holds whole numbers only up to 2²⁴.
    """
    views = [*step.inputs, *(view for call in step.calls for view in call.results)]
    dtypes = {view.dtype for view in views}
    whole_inputs = any(view.dtype in (torch.int64, torch.int32) for view in step.inputs)
    return np.float32 if torch.float32 in dtypes and torch.float64 not in dtypes and not whole_inputs else np.float64


class _Interpreter:
    """Runs a step's calls, keeping an array of references for each of its storages."""

    def __init__(self, step: Step, arrays: Arrays, constants: Mapping[int, np.ndarray] | None = None) -> None:
        self._constants = constants or {}
        self._step, self._arrays, self._graph = step, arrays, arrays.graph
        self._storages: dict[int, Array] = {}

    @np.errstate(all="ignore")
    def program(self) -> Program:
        step, arrays, graph = self._step, self._arrays, self._graph
        inputs, results = list(map(_port, step.inputs)), list(map(_port, step.results))
        for index, (view, (size, _)) in enumerate(zip(step.inputs, inputs, strict=True)):
            if index in self._constants:
                references = arrays.constant(self._constants[index].ravel())
            elif size > arrays.largest:
                references = arrays.cells(graph.buffer(size, "read", (), (index, size)))
            else:
                references = np.array([graph.node("input", (), (index, place)) for place in range(size)], np.int64)
            self._references(view)[...] = references.reshape(view.shape)
        for call in step.calls:
            self._interpret(call)
        values: list[list[int] | int] = [
            arrays.buffer(array) if array.size > arrays.largest else arrays.numbers(array)
            for array in map(self._references, step.results)
        ]
        for index, value in enumerate(values[: step.carried]):
            # A carry that is just another input needs a copy, since storing the carries may overwrite that input.
            if isinstance(value, int) and graph.nodes[value].operation == "read":
                values[index] = graph.buffer(graph.sizes[value], "scatter", [value])
        needed = [node for value in values for node in (value if isinstance(value, list) else [value])]
        guard = _guard(graph, graph.live(needed))
        return Program(graph, inputs, results, step.carried, values, guard, graph.live([*needed, guard]))

    def _references(self, value: Value) -> Array:
        if isinstance(value, Constant):
            return self._arrays.constant(np.frombuffer(value.content)).reshape(value.shape)
        if not math.prod(value.shape):
            return np.zeros(value.shape, np.int64)
        if value.storage not in self._storages:
            self._storages[value.storage] = np.zeros(self._step.sizes[value.storage], np.int64)
        storage = self._storages[value.storage]
        strides = [storage.itemsize * stride for stride in value.strides]
        return np.ndarray(value.shape, np.int64, storage, storage.itemsize * value.offset, strides)

    def _given(self, item: Any) -> Any:
        if isinstance(item, View | Constant):
            return self._references(item)
        return tuple(map(self._given, item)) if isinstance(item, tuple) else item

    def _interpret(self, call: Call) -> None:
        if not any(math.prod(view.shape) for view in call.results):
            return
        if call.name.startswith("bitwise") and call.results[0].dtype != torch.bool:
            raise Unsupported("it computes with the bits of integers")
        arguments, options = self._given(call.arguments), {key: self._given(item) for key, item in call.options.items()}
        try:
            if call.name == "nan_to_num":
                found = self._nan_to_num(call.results[0].dtype, *arguments, **options)
            elif call.name in FORMULAS:
                found = self._elementwise(FORMULAS[call.name], arguments, options)
            else:
                found = RULES[call.name](self._arrays, *arguments, **options)
        except TypeError as error:
            raise Unsupported(f"this form of the operator aten.{call.name} has no native form") from error
        for view, array in zip(call.results, found if isinstance(found, tuple | list) else [found], strict=False):
            self._references(view)[...] = self._converted(np.asarray(array), call, view.dtype).reshape(view.shape)

    def _elementwise(self, formula: formulas.Formula, arguments: tuple[Any, ...], options: dict[str, Any]) -> Array:
        """Arrays and numbers are the formula's operands. Anything else, such as None, is passed as it is."""
        given = [*arguments, *options.values()]
        places = [place for place, item in enumerate(given) if isinstance(item, np.ndarray | int | float)]

        def of_operands(*operands: formulas.Number) -> formulas.Number:
            filled = [operands[places.index(place)] if place in places else item for place, item in enumerate(given)]
            return formula(*filled[: len(arguments)], **dict(zip(options, filled[len(arguments) :], strict=True)))

        return self._arrays.map(of_operands, *(given[place] for place in places))

    def _nan_to_num(
        self,
        dtype: torch.dtype,
        array: Array,
        nan: float | None = None,
        high: float | None = None,
        low: float | None = None,
    ) -> Array:
        """This one is not among `FORMULAS`, since its defaults depend on the dtype."""
        largest = torch.finfo(dtype).max if dtype.is_floating_point else 0
        high, low = largest if high is None else high, -largest if low is None else low
        return self._arrays.map(formulas.nan_to_num, array, nan or 0, high, low)

    def _converted(self, array: Array, call: Call, dtype: torch.dtype) -> Array:
        """Cast a result to its dtype; a kernel holds every value as a real. A sum of booleans is their "or"."""
        if dtype == torch.bool and call.name in (*_COPIES, "add", "any", "all"):
            if call.name == "add" or any(item.dtype != torch.bool for item in values_in(call.arguments)):
                return self._arrays.map(formulas.unequal, array, 0)
        elif dtype in (torch.int64, torch.int32) and call.name in _COPIES:
            if any(item.dtype.is_floating_point for item in values_in(call.arguments)):
                return self._arrays.map(formulas.operation("trunc"), array)
        elif dtype == torch.float32 and self._graph.real is np.float64:
            return self._arrays.map(formulas.operation("single"), array)
        return array


def _guard(graph: Graph, live: list[int]) -> int:
    """A sum that is not finite if any node that was assumed finite is not.

    If an argument of a sum or a product is not finite, neither is its result. So each assumed node is checked through
    the last node that it reaches by such operations, its *sink*. Many share one, so few terms remain.
    """
    sink: dict[int, int] = {}
    for number in reversed(graph.live([*live, *graph.assumed_finite])):
        operation, arguments, _ = graph.nodes[number]
        if operation in ("add", "sub", "mul", "neg", "sqrt", "fabs", "div"):
            for argument in arguments[:1] if operation == "div" else arguments:
                sink.setdefault(argument, sink.get(number, number))
    terms = sorted({sink.get(number, number) for number in graph.assumed_finite})
    terms = [number for number in terms if not graph.is_truth(number)]
    return functools.reduce(functools.partial(graph.apply, "add"), terms, ZERO)
