"""What each torch operator that is not elementwise does to arrays of references."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering import indexing, matrices
from hybridfilt.native.lowering.arrays import Array, Arrays
from hybridfilt.native.lowering.formulas import Formula, equal, exp, is_nan, log, maximum, minimum, sqrt, where

Rule = Callable[..., Any]  # takes `Arrays` and then the operator's own arguments
Axes = int | Sequence[int] | None

# These only move data or fill in zeros, and the reference to zero is 0. So torch itself runs them on the references.
_MOVES = ["cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"]
_MOVES += ["slice_scatter", "select_scatter", "diagonal_scatter"]
_MOVES += ["slice_backward", "select_backward", "diagonal_backward", "block_diag"]


def _moved(name: str) -> Rule:
    def as_torch(item: Any) -> Any:
        if isinstance(item, tuple):
            return [as_torch(part) for part in item]
        return torch.from_numpy(item.copy()) if isinstance(item, np.ndarray) else item

    return lambda _, *arguments, **options: getattr(torch.ops.aten, name)(*as_torch(arguments), **options).numpy()


def _pad(arrays: Arrays, array: Array, widths: Sequence[int], value: float = 0) -> Array:
    return _moved("constant_pad_nd")(arrays, array, widths, arrays.graph.constant(value))


def _reduce(
    combine: Formula, empty: float, arrays: Arrays, array: Array, axes: Axes = None, keep: bool = False, **_: Any
) -> Array:
    """``combine`` along ``axes``, or ``empty`` if there is nothing to combine.

    The reduced axes always stay with length 1, since every result is reshaped to the shape that torch gave.
    """
    array = np.atleast_1d(array)
    for axis in _listed(axes, array.ndim):
        if array.shape[axis]:
            array = np.expand_dims(arrays.reduce(combine, lambda x: x, np.moveaxis(array, axis, -1)), axis)
        else:
            array = np.full((*array.shape[:axis], 1, *array.shape[axis + 1 :]), arrays.graph.constant(empty))
    return array


def _listed(axes: Axes, rank: int) -> list[int]:
    """The axes as sorted numbers from 0. None, or no axes, means all."""
    return sorted(axis % rank for axis in ([axes] if isinstance(axes, int) else axes or range(rank)))


_sum = functools.partial(_reduce, operator.add, 0)
_amax = functools.partial(_reduce, maximum, -math.inf)
_amin = functools.partial(_reduce, minimum, math.inf)


def _mean(arrays: Arrays, array: Array, axes: Axes = None, keep: bool = False, **_: Any) -> Array:
    total = _sum(arrays, array, axes)
    return arrays.map(operator.truediv, total, array.size // max(total.size, 1))


def _var_mean(
    arrays: Arrays, array: Array, axes: Axes = None, unbiased: bool = True, keepdim: bool = False, **options: Any
) -> tuple[Array, Array]:
    if isinstance(axes, bool):  # the form without axes
        return _var_mean(arrays, array, None, axes)
    correction = unbiased if options.get("correction") is None else options["correction"]
    mean = _mean(arrays, array, axes)
    squares = _sum(arrays, arrays.map(lambda x, mean: (x - mean) * (x - mean), array, mean), axes)
    degrees = array.size // max(mean.size, 1) - correction
    return arrays.map(operator.truediv, squares, max(degrees, 0)), mean


def _norm(arrays: Arrays, array: Array, order: float = 2, axes: Axes = None, keep: bool = False, **_: Any) -> Array:
    if order == 2:
        return arrays.map(sqrt, _sum(arrays, arrays.map(operator.mul, array, array), axes))
    if not 0 < order < math.inf:
        raise Unsupported(f"it takes a norm of order {order}")
    return arrays.map(pow, _sum(arrays, arrays.map(lambda x: abs(x) ** order, array), axes), 1 / order)


def _logsumexp(arrays: Arrays, array: Array, axes: Axes, keep: bool = False) -> Array:
    peak = arrays.map(lambda x: where(equal(abs(x), math.inf), 0, x), _amax(arrays, array, axes))
    total = _sum(arrays, arrays.map(lambda x, peak: exp(x - peak), array, peak), axes)
    return arrays.map(lambda total, peak: log(total) + peak, total, peak)


def _log_softmax(arrays: Arrays, array: Array, axis: int, _: bool) -> Array:
    shifted = arrays.map(operator.sub, array, _amax(arrays, array, axis))
    return arrays.map(operator.sub, shifted, arrays.map(log, _sum(arrays, arrays.map(exp, shifted), axis)))


def _softmax(arrays: Arrays, array: Array, axis: int, _: bool) -> Array:
    weights = arrays.map(lambda x, peak: exp(x - peak), array, _amax(arrays, array, axis))
    return arrays.map(operator.truediv, weights, _sum(arrays, weights, axis))


def _softmax_backward(arrays: Arrays, grad: Array, result: Array, axis: int, _: Any) -> Array:
    mean = _sum(arrays, arrays.map(operator.mul, grad, result), axis)
    return arrays.map(lambda grad, result, mean: result * (grad - mean), grad, result, mean)


def _log_softmax_backward(arrays: Arrays, grad: Array, result: Array, axis: int, _: Any) -> Array:
    return arrays.map(lambda grad, result, total: grad - exp(result) * total, grad, result, _sum(arrays, grad, axis))


def _extreme(beats: Formula, arrays: Arrays, array: Array, axis: int | None = None, _: bool = False) -> list[Array]:
    """The best value along ``axis``, and the first place that has it. NaN beats all, as in torch."""
    best, *others = np.moveaxis(array.ravel() if axis is None else np.atleast_1d(array), axis or 0, 0)
    place = np.zeros_like(best)
    for number, other in enumerate(others, 1):
        better = arrays.map(lambda new, old: beats(new, old) | (is_nan(new) & ~is_nan(old)), other, best)
        best, place = arrays.map(where, better, other, best), arrays.map(where, better, number, place)
    return [best, place]


def _cumsum(arrays: Arrays, array: Array, axis: int, **_: Any) -> Array:
    totals = np.moveaxis(np.atleast_1d(array), axis, 0).copy()
    for index in range(1, len(totals)):
        totals[index] = arrays.map(operator.add, totals[index - 1], totals[index])
    return np.moveaxis(totals, 0, axis)


def _add_product(arrays: Arrays, base: Array, left: Array, right: Array, beta: float = 1, alpha: float = 1) -> Array:
    product = matrices.product(arrays, left, right) if right.ndim > 1 else _matrix_vector(arrays, left, right)
    return arrays.map(lambda base, term: term * alpha + base * beta if beta else term * alpha, base, product)


def _matrix_vector(arrays: Arrays, matrix: Array, vector: Array) -> Array:
    return matrices.product(arrays, np.atleast_2d(matrix), vector[:, None])[:, 0]


def _by_axis(arrays: Arrays, array: Array, axis: int, index: Array) -> indexing.Places:
    """As in `torch.index_select`."""
    whole_axes = [None] * (axis % max(array.ndim, 1))
    return indexing.selected(arrays, array.shape or (1,), [*whole_axes, index.ravel()])


def _index_put(arrays: Arrays, array: Array, indices: Any, values: Array, accumulate: bool = False, *_: Any) -> Array:
    places = indexing.selected(arrays, array.shape, indices)
    return indexing.add(arrays, array, places, values) if accumulate else indexing.write(array, places, values)


def _index_add(arrays: Arrays, array: Array, axis: int, index: Array, values: Array, alpha: float = 1) -> Array:
    return indexing.add(arrays, array, _by_axis(arrays, array, axis, index), arrays.map(operator.mul, values, alpha))


def _scatter_add(arrays: Arrays, array: Array, axis: int, index: Array, values: Array) -> Array:
    used = values[tuple(slice(size) for size in index.shape)]
    return indexing.add(arrays, array, indexing.along(arrays, array.shape, axis, index), used)


def _scatter(arrays: Arrays, array: Array, axis: int, index: Array, values: Array | float) -> Array:
    """Where indices repeat, torch leaves it open which value stays. Here it is the last."""
    values = np.broadcast_to(arrays.map(lambda x: x, values), index.shape) if np.ndim(values) == 0 else values
    assert isinstance(values, np.ndarray)
    result, within = np.moveaxis(array, axis, -1).copy(), np.moveaxis(index, axis, -1)
    rows = tuple(slice(size) for size in within.shape[:-1])
    places, values = arrays.constant(np.arange(result.shape[-1])), np.moveaxis(values, axis, -1)[rows]
    for number in range(within.shape[-1]):
        chosen = arrays.map(equal, within[..., number, None], places)
        result[rows] = arrays.map(where, chosen, values[..., number, None], result[rows])
    return np.moveaxis(result, -1, axis)


def _unfold_backward(arrays: Arrays, grad: Array, shape: Sequence[int], axis: int, size: int, step: int) -> Array:
    places = torch.arange(math.prod(shape)).view(*shape).unfold(axis, size, step).numpy()
    return indexing.add(arrays, np.zeros(shape, np.int64), indexing.Places(places), grad)


RULES: dict[str, Rule] = {name: _moved(name) for name in _MOVES} | {
    "clone": lambda _, array, **__: array,
    "_to_copy": lambda _, array, **__: array,
    "copy": lambda _, target, source, *__: np.broadcast_to(source, target.shape),
    "fill": lambda arrays, target, value: arrays.map(lambda _, value: value, target, value),
    "zero": lambda _, target: np.zeros_like(target),
    "constant_pad_nd": _pad,
    "sum": _sum,
    "prod": functools.partial(_reduce, operator.mul, 1),
    "any": functools.partial(_reduce, operator.or_, 0),
    "all": functools.partial(_reduce, operator.and_, 1),
    "amax": _amax,
    "amin": _amin,
    "max": functools.partial(_extreme, operator.gt),
    "min": functools.partial(_extreme, operator.lt),
    "argmax": lambda *arguments: _extreme(operator.gt, *arguments)[1],
    "argmin": lambda *arguments: _extreme(operator.lt, *arguments)[1],
    "mean": _mean,
    "var": _var_mean,
    "var_mean": _var_mean,
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": _softmax_backward,
    "_log_softmax_backward_data": _log_softmax_backward,
    "cumsum": _cumsum,
    "mm": matrices.product,
    "bmm": matrices.product,
    "mv": _matrix_vector,
    "dot": _matrix_vector,
    "addmm": _add_product,
    "addmv": _add_product,
    "baddbmm": _add_product,
    "linalg_cholesky_ex": matrices.cholesky,
    "linalg_solve_triangular": matrices.solve_triangular,
    "_linalg_eigh": matrices.eigh,
    "index": lambda arrays, array, at: indexing.read(arrays, array, indexing.selected(arrays, array.shape, at)),
    "index_select": lambda arrays, array, *at: indexing.read(arrays, array, _by_axis(arrays, array, *at)),
    "gather": lambda arrays, array, *at, **_: indexing.read(arrays, array, indexing.along(arrays, array.shape, *at)),
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter": _scatter,
    "scatter_add": _scatter_add,
    "unfold_backward": _unfold_backward,
}
