"""Reading and adding by indices, which may be constants or may depend on the step's inputs."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering.arrays import Array, Arrays
from hybridfilt.native.lowering.formulas import equal, where

_FEW_CHOICES = 24  # up to this many are compared one by one, which keeps tracks in the vector lanes
_MOST_PICKS = 4096

Indices = Sequence[Array | None]


class Places(NamedTuple):
    """Where indices point in a flattened array: at ``fixed + step * choice``.

    ``fixed`` is known when compiling. ``choice``, if any, is computed by the step, and lies in ``range(choices)``.
    """

    fixed: Array
    choice: Array | None = None
    step: int = 0
    choices: int = 1


def along(arrays: Arrays, shape: tuple[int, ...], axis: int, index: Array) -> Places:
    """As in `torch.gather`: ``index`` replaces the place along ``axis``."""
    shape = shape or (1,)
    index, axis = np.atleast_1d(index), axis % len(shape)
    starts = np.arange(math.prod(shape)).reshape(shape).take([0], axis)
    starts = starts[tuple(slice(size) for size in index.shape)]
    return _places(arrays, np.broadcast_to(starts, index.shape), index, math.prod(shape[axis + 1 :]), shape[axis])


def selected(arrays: Arrays, shape: tuple[int, ...], indices: Indices) -> Places:
    """As in ``array[indices]``, where None keeps an axis."""
    given = [axis for axis, index in enumerate(indices) if index is not None]
    tensors = [index for index in indices if index is not None]
    values = [arrays.values(index) for index in tensors]
    places = np.arange(math.prod(shape)).reshape(shape)
    if all(value is not None for value in values):
        constant = iter(values)
        key = tuple(slice(None) if index is None else np.asarray(next(constant), np.int64) for index in indices)
        return Places(np.asarray(places[key]))
    if given[-1] - given[0] + 1 > len(given):
        raise Unsupported("it indexes axes that are not neighbours by computed indices")
    choice: Array | float = 0
    for axis, index in zip(given, tensors, strict=True):
        from_start = arrays.map(lambda i, size: where(i < 0, i + size, i), index, shape[axis])
        index = _checked(arrays, from_start, shape[axis])
        choice = arrays.map(lambda before, size, i: before * size + i, choice, shape[axis], index)
    assert isinstance(choice, np.ndarray)
    before, after = shape[: given[0]], shape[given[-1] + 1 :]
    starts = places.reshape(*before, -1, *after).take(0, len(before)).reshape(before + (1,) * choice.ndim + after)
    starts, choice = np.broadcast_arrays(starts, choice.reshape(choice.shape + (1,) * len(after)))
    return Places(starts, choice, math.prod(after), math.prod(shape[given[0] : given[-1] + 1]))


def _places(arrays: Arrays, starts: Array, index: Array, step: int, choices: int) -> Places:
    values = arrays.values(index)
    if values is not None:
        return Places(starts + values.astype(np.int64) * step)
    return Places(starts, _checked(arrays, index, choices), step, choices)


def _checked(arrays: Arrays, index: Array, size: int) -> Array:
    """``index``, or 0 where it is out of range. That fails the guard, and the eager run then reports the index."""
    inside = arrays.map(lambda i: (i >= 0) & (i < size), index)
    arrays.graph.assumed_finite.update(arrays.numbers(arrays.map(where, inside, 0, math.nan)))
    return arrays.map(where, inside, index, 0)


def read(arrays: Arrays, source: Array, places: Places) -> Array:
    """The elements of ``source`` at ``places``."""
    flat = source.ravel()
    if places.choice is None:
        return np.asarray(flat[places.fixed])
    if places.choices <= _FEW_CHOICES:
        found = np.asarray(flat[places.fixed])
        for choice in range(1, places.choices):
            other = np.asarray(flat[places.fixed + choice * places.step])
            found = arrays.map(lambda i, n, new, old: where(equal(i, n), new, old), places.choice, choice, other, found)
        return found
    table = arrays.buffer(flat)
    picks = [arrays.graph.node("pick", (table, place)) for place in _computed(arrays, places)]
    return np.array(picks, np.int64).reshape(places.fixed.shape)


def add(arrays: Arrays, target: Array, places: Places, values: Array) -> Array:
    """``target`` with each of ``values`` added at its place."""
    flat, values = target.ravel().copy(), np.broadcast_to(values, places.fixed.shape)
    if places.choices > _FEW_CHOICES:
        arguments = (arrays.buffer(flat), *_computed(arrays, places), *arrays.numbers(values))
        return arrays.cells(arrays.graph.buffer(len(flat), "scatter", arguments)).reshape(target.shape)
    for choice in range(places.choices):
        terms = values
        if places.choice is not None:
            terms = arrays.map(lambda i, n, value: where(equal(i, n), value, 0), places.choice, choice, values)
        waiting, terms = places.fixed.ravel() + choice * places.step, terms.ravel()
        while len(waiting):  # a place that occurs several times takes a round for each
            distinct, first = np.unique(waiting, return_index=True)
            flat[distinct] = arrays.map(operator.add, flat[distinct], terms[first])
            waiting, terms = np.delete(waiting, first), np.delete(terms, first)
    return flat.reshape(target.shape)


def write(target: Array, places: Places, values: Array) -> Array:
    """``target`` with ``values`` at ``places``, which must be constants."""
    if places.choice is not None:
        raise Unsupported("it writes at computed indices")
    flat = target.ravel().copy()
    flat[places.fixed] = values
    return flat.reshape(target.shape)


def _computed(arrays: Arrays, places: Places) -> list[int]:
    """A node for each of the flat indices."""
    assert places.choice is not None
    if places.fixed.size > _MOST_PICKS:
        raise Unsupported(f"it looks up more than {_MOST_PICKS} computed indices for each track")
    fixed = arrays.constant(places.fixed)
    return arrays.numbers(arrays.map(lambda start, i: start + i * places.step, fixed, places.choice))
