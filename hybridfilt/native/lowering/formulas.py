"""What each elementwise torch operator does to one number."""

import math
from collections.abc import Callable
from typing import Any

from hybridfilt.native.lowering.graph import FUNCTIONS, Graph

Formula = Callable[..., "Number"]


def _method(operation: str, swapped: bool = False) -> Callable[..., "Number"]:
    def method(self: "Number", *others: "Number | float") -> "Number":
        return apply(operation, *((*others, self) if swapped else (self, *others)))

    return method


class Number:
    """A node of a graph, with Python's operators."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    __add__, __sub__, __mul__, __truediv__ = _method("add"), _method("sub"), _method("mul"), _method("div")
    __radd__, __rsub__ = _method("add", True), _method("sub", True)
    __rmul__, __rtruediv__ = _method("mul", True), _method("div", True)
    __lt__, __le__, __gt__, __ge__ = _method("lt"), _method("le"), _method("lt", True), _method("le", True)
    __and__, __or__, __invert__ = _method("and"), _method("or"), _method("not")
    __neg__, __abs__, __pow__ = _method("neg"), _method("fabs"), _method("pow")


def apply(operation: str, *arguments: Number | float) -> Number:
    graph = next(argument.graph for argument in arguments if isinstance(argument, Number))
    nodes = (argument.node if isinstance(argument, Number) else graph.constant(argument) for argument in arguments)
    return Number(graph, graph.apply(operation, *nodes))


def operation(name: str) -> Formula:
    return lambda *arguments: apply(name, *arguments)


where, equal, unequal = operation("where"), operation("eq"), operation("ne")
exp, log, sqrt, floor = operation("exp"), operation("log"), operation("sqrt"), operation("floor")


def is_nan(x: Number) -> Number:
    return unequal(x, x)


def maximum(x: Number, y: Number) -> Number:
    """NaN wins, as in torch."""
    return where(is_nan(y), y, where(x < y, y, x))


def minimum(x: Number, y: Number) -> Number:
    return where(is_nan(y), y, where(y < x, y, x))


def _clamp(x: Number, min: Number | None = None, max: Number | None = None) -> Number:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _divide(x: Number, y: Number, rounding_mode: str | None = None) -> Number:
    if rounding_mode == "floor":
        return apply("rint", (x - _remainder(x, y)) / y)
    return x / y if rounding_mode is None else apply(rounding_mode, x / y)


def _remainder(x: Number, y: Number) -> Number:
    rest = apply("fmod", x, y)
    return where(unequal(rest, 0) & unequal(rest < 0, y < 0), rest + y, rest)


def _lerp(start: Number, end: Number, weight: Number) -> Number:
    return where(abs(weight) < 0.5, start + weight * (end - start), end - (end - start) * (1 - weight))


def _sigmoid(x: Number) -> Number:
    return 1 / (1 + exp(-x))


def _sign(x: Number) -> Number:
    return (x > 0) - (x < 0)


def nan_to_num(x: Number, nan: Number, high: Number, low: Number) -> Number:
    return where(is_nan(x), nan, where(equal(x, math.inf), high, where(equal(x, -math.inf), low, x)))


def _softplus(x: Number, beta: Any = 1, threshold: Any = 20) -> Number:
    return where(x * beta > threshold, x, apply("log1p", exp(x * beta)) / beta)


FORMULAS: dict[str, Formula] = {name: operation(name) for name in (*FUNCTIONS, "sqrt", "floor", "trunc", "neg")}
FORMULAS |= {name: operation(name) for name in ("mul", "lt", "le", "eq", "ne", "where")}
FORMULAS |= {f"{kind}_{name}": operation(name) for kind in ("logical", "bitwise") for name in ("and", "or", "not")}
FORMULAS |= {
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "abs": operation("fabs"),
    "sign": _sign,
    "sgn": _sign,
    "round": operation("rint"),
    "ceil": lambda x: -floor(-x),
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "logical_xor": lambda x, y: unequal(~x, ~y),
    "bitwise_xor": unequal,
    "isnan": is_nan,
    "isinf": lambda x: equal(abs(x), math.inf),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, low=-1, high=1: where(x < low, low, where(x > high, high, x)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "lerp": _lerp,
    "relu": lambda x: where(x < 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "silu_backward": lambda grad, x: grad * _sigmoid(x) * (1 + x * (1 - _sigmoid(x))),
}
