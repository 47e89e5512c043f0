"""One step for one track as C statements, with every tensor that the step holds as a constant."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils import parametrize

from hybridfilt.core.layout import tree_leaves
from hybridfilt.native import internals
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.lowering.program import OPERATORS, unroll
from hybridfilt.native.tracing.captures import captures_of
from hybridfilt.native.tracing.trace import StepFunction, Trace

_MOST_OPERATIONS = 400_000
_IN_MATH_H = (*FUNCTIONS, "fabs", "sqrt", "floor", "trunc", "rint")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {name: f"{{}} {sign} {{}}" for name, sign in _INFIX.items()}
_FORMS |= {"and": "{} != 0 && {} != 0", "or": "{} != 0 || {} != 0", "not": "{} == 0"}
_FORMS |= {"neg": "-{}", "where": "{} != 0 ? {} : {}", "single": "(float){}", "pick": "{}[(int){}]"}


class CStep:
    """``carry, output = step(carry, inputs)``, for trees of tensors ``(..., 1)`` shaped like the given ones.

    Attributes:
        real: the C type of every number.
        start: the given carry, as C literals.
        output: the step's output for the given arguments, which shows its shapes.
    """

    @torch.no_grad()
    @parametrize.cached()
    def __init__(self, step: StepFunction, carry: Any, inputs: Any) -> None:
        captures = captures_of(step, carry, inputs)
        internals.check_present()
        trace = Trace(step, carry, inputs, captures, OPERATORS, differentiable=False)
        if captures.has_user_code:
            trace.check_for_escapes(inputs)
        held = enumerate(captures.inputs, len(tree_leaves((carry, inputs))))
        constants = {index: tensor.detach().double().numpy() for index, tensor in held}
        self._program = unroll(trace.step, _MOST_OPERATIONS, exact=False, constants=constants)
        self.real, self._suffix = ("float", "f") if self._program.graph.real is np.float32 else ("double", "")
        widened = zip(tree_leaves(carry), tree_leaves(trace.carry), strict=True)
        self.start = [self._literal(value) for old, new in widened for value in old.expand_as(new).flatten().tolist()]
        self.output = trace.output

    def statements(self, state: str, sources: Sequence[str], targets: Sequence[str]) -> Iterator[str]:
        """The step, which updates the array ``state`` in place.

        ``sources`` and ``targets`` are format strings, such as ``"x[{}]"``, for an element of each leaf of the inputs
        and of the output.
        """
        program, graph = self._program, self._program.graph
        starts = np.cumsum([0, *(port.size for port in program.inputs[: program.carried])])

        def element(leaves: Sequence[str], index: int, place: int) -> str:
            carried = index < program.carried
            return f"{state}[{starts[index] + place}]" if carried else leaves[index - program.carried].format(place)

        results = [value for value in program.values if isinstance(value, list)]
        for number in graph.live(node for result in results for node in result):
            operation, _, detail = graph.nodes[number]
            if operation == "input":
                yield f"const {self.real} v{number} = {element(sources, *detail)};"
            elif operation != "constant":
                yield self._definition(number)
        for index, result in enumerate(results):
            for place, node in enumerate(result):
                yield f"{element(targets, index, place)} = {self._name(node)};"

    def _definition(self, number: int) -> str:
        operation, arguments, detail = self._program.graph.nodes[number]
        names = [self._name(argument) for argument in arguments]
        if operation == "table":
            values = map(self._literal, np.frombuffer(detail).tolist())
            return f"static const {self.real} v{number}[] = {{{', '.join(values)}}};"
        if operation == "pack":
            return f"const {self.real} v{number}[] = {{{', '.join(names)}}};"
        if operation in _IN_MATH_H:
            return f"const {self.real} v{number} = {operation}{self._suffix}({', '.join(names)});"
        if operation not in _FORMS:
            raise Unsupported("it needs LAPACK" if operation == "syev" else "it moves data by computed indices")
        return f"const {self.real} v{number} = {_FORMS[operation].format(*names)};"

    def _name(self, number: int) -> str:
        constants = self._program.graph.constants
        return self._literal(constants[number]) if number in constants else f"v{number}"

    def _literal(self, value: float) -> str:
        if math.isnan(value):
            return "NAN"
        size = "INFINITY" if math.isinf(value) else f"{abs(float(value))!r}{self._suffix}"
        return f"(-{size})" if value < 0 else size
