"""The intermediate representation: a graph of operations on single numbers.

Constants are folded and common subexpressions are shared as the graph is built. Every value is a real number: a truth
value is 0 or 1, and an index is a whole number. A node may also be a *buffer*, an array in the kernel's scratch memory.

Besides arithmetic, comparisons, logic and the C library's functions, these operations give a number:

    constant   its detail
    input      an element of an input; its detail is (input, element)
    where      its second argument if its first is true, else its third
    single     its argument, rounded to float32
    cell       the element of a buffer at the index in its detail
    pick       the element of a buffer at the index in its second argument

These give a buffer:

    table      constants; its detail is their bytes in float64
    read       a whole input; its detail is (input, size)
    pack       its arguments, which are single numbers
    gather     elements of other buffers; its detail lists the source and the index of each
    scatter    a copy of a buffer, with numbers added at computed indices
    loop       the values of a formula; its detail is an `arrays.LoopNest`
    gemm, trsm, potrf, syev    the result of that routine of BLAS or LAPACK
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

# The functions of the C library, with NumPy's form of each to fold constants.
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_IN_NUMPY = (*_TRIGONOMETRIC, "exp", "expm1", "log", "log1p", "pow", "fmod", "hypot")
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _IN_NUMPY} | {"erf": math.erf}
COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
LOGIC = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative}
_ARITHMETIC |= {name: getattr(np, name) for name in ("fabs", "sqrt", "floor", "trunc", "rint")}
_FOLDS: dict[str, Any] = {**FUNCTIONS, **COMPARISONS, **LOGIC, **_ARITHMETIC, "single": np.float32}
_COMMUTATIVE = {"add", "mul", "eq", "ne", "and", "or"}
_LONGEST_POWER = 16  # a power with a whole exponent up to this is computed by repeated squaring

ZERO, ONE = 0, 1  # the first two nodes of every graph


class Node(NamedTuple):
    operation: str
    arguments: tuple[int, ...]  # earlier nodes
    detail: Any = None


class Graph:
    """Nodes in the order in which they can be computed. A node is known by its number.

    Args:
        real: the NumPy type in which the step computes.
        exact: whether to keep ``0 · x``, which is NaN where ``x`` is not finite.

    Attributes:
        constants: the value of each node that has one.
        sizes: the length of each buffer.
        assumed_finite: the nodes that must be finite for the results to be right.
    """

    def __init__(self, real: type[np.floating], exact: bool) -> None:
        self.real, self.exact = real, exact
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self.sizes: dict[int, int] = {}
        self.assumed_finite: set[int] = set()
        self._numbers: dict[tuple, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def node(self, operation: str, arguments: tuple[int, ...] = (), detail: Any = None) -> int:
        """The number of this node, which is added unless an equal one exists."""
        key = (operation, arguments, detail)
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = len(self.nodes)
            self.nodes.append(Node(*key))
        return number

    def buffer(self, size: int, operation: str, arguments: Iterable[int], detail: Any = None) -> int:
        number = self.node(operation, tuple(arguments), detail)
        self.sizes[number] = size
        return number

    def constant(self, value: float) -> int:
        value = float(self.real(value)) + 0.0  # the sum turns -0 into 0
        number = self.node("constant", (), math.nan if math.isnan(value) else value)  # one NaN object, as a dict's key
        self.constants[number] = value
        return number

    def apply(self, operation: str, *arguments: int) -> int:
        """The node for ``operation``, after constant folding and algebraic simplification."""
        constants = self.constants
        if operation == "where":
            return self._where(*arguments)
        if arguments[0] in constants and arguments[-1] in constants:
            return self.constant(_FOLDS[operation](*(constants[argument] for argument in arguments)))
        if operation in _COMMUTATIVE and (arguments[1] in constants or _out_of_order(arguments, constants)):
            arguments = arguments[::-1]
        simpler = self._simplified(operation, *arguments)
        return self.node(operation, arguments) if simpler is None else simpler

    def live(self, results: Iterable[int]) -> list[int]:
        """The nodes that ``results`` need, in order."""
        needed = set(results)
        for number in range(max(needed, default=-1), -1, -1):
            if number in needed:
                needed.update(self.nodes[number].arguments)
        return sorted(needed)

    def is_truth(self, number: int) -> bool:
        operation = self.nodes[number].operation
        return operation in COMPARISONS or operation in LOGIC

    def _simplified(self, operation: str, first: int, second: int = ZERO) -> int | None:
        """A cheaper node with the same value, if there is one. A commutative operation has its constant first."""
        left, right = self.constants.get(first), self.constants.get(second)
        if operation == "mul" and left is not None:
            if first == ZERO and not self.exact:
                self.assumed_finite.add(second)
                return ZERO
            if first == ONE:
                return second
            if left == -1:
                return self.apply("neg", second)
        elif operation == "add":
            if first == ZERO:
                return second
            for kept, negated in ((first, second), (second, first)):
                if self.nodes[negated].operation == "neg":
                    return self.apply("sub", kept, *self.nodes[negated].arguments)
        elif operation == "sub":
            if second == ZERO:
                return first
            if first == ZERO:
                return self.apply("neg", second)
        elif operation == "neg" and self.nodes[first].operation == "neg":
            return self.nodes[first].arguments[0]
        elif operation == "div" and right is not None:
            is_power_of_two = abs(math.frexp(right)[0]) == 0.5  # so its reciprocal is exact
            if is_power_of_two or (math.isinf(right) and not self.exact):
                return self.apply("mul", self.constant(1 / right), first)
        elif operation == "pow" and right is not None:
            return self._power(first, right)
        elif operation == "ne" and first == ZERO and self.is_truth(second):
            return second
        elif operation in ("and", "or") and left is not None:
            short_circuits = bool(left) == (operation == "or")
            return self.constant(bool(left)) if short_circuits else self.apply("ne", ZERO, second)
        return None

    def _where(self, condition: int, chosen: int, otherwise: int) -> int:
        if condition in self.constants:
            return chosen if self.constants[condition] else otherwise
        return chosen if chosen == otherwise else self.node("where", (condition, chosen, otherwise))

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent < 0 and (positive := self._power(base, -exponent)) is not None:
            return self.apply("div", ONE, positive)
        if exponent == 0:
            return ONE
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent == 1:
            return base
        if exponent not in range(_LONGEST_POWER + 1):
            return None
        half = self.apply("pow", base, self.constant(exponent // 2))
        square = self.apply("mul", half, half)
        return self.apply("mul", square, base) if exponent % 2 else square


def _out_of_order(arguments: tuple[int, ...], constants: dict[int, float]) -> bool:
    """Commutative operations sort their arguments, so that ``a + b`` and ``b + a`` are one node."""
    return arguments[0] not in constants and arguments[0] > arguments[1]
