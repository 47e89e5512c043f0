"""The compiled step of a stream. It takes the usual arguments at once, and leaves all others to the ordinary step."""

import functools
import math
import threading
from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.layout import tree_map
from hybridfilt.core.settings import Values
from hybridfilt.core.upkeep import changeable_tensors
from hybridfilt.filters.engine.records import public
from hybridfilt.filters.engine.runner import Recursion, with_step_model
from hybridfilt.filters.results import Estimate, State

_MARKS = attrgetter("_version", "requires_grad")


class PackedState(State):
    """A state whose belief stays in the memory that a compiled step wrote, until something else asks for it."""

    stream: native.Stream
    memory: np.ndarray

    @functools.cached_property
    def belief(self) -> Any:  # type: ignore[override]
        return self.stream.carry(self.memory.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.belief, self.tracks)


class _Field:
    """A field of a result, which becomes a tensor when it is first read. Making all would double a step's time."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, estimate: Any, _: type) -> Any:
        if estimate is None:
            return self
        state = estimate.state
        value = vars(estimate)[self._name] = state.stream.outputs[self._name].read(state.memory)
        return value


@functools.cache
def _packed_type(kind: type[Estimate], outputs: tuple[str, ...]) -> type[Estimate]:
    """``kind``, with its ``outputs`` read from its state's memory. A copy is a plain ``kind``."""

    def as_plain(estimate: Estimate) -> tuple[Any, ...]:
        return functools.partial(kind, **{field.name: getattr(estimate, field.name) for field in fields(kind)}), ()

    return type(kind.__name__, (kind,), {name: _Field(name) for name in outputs} | {"__reduce__": as_plain})


class CompiledStream:
    """``recursion``, which is one step whose inputs are the measurements, for further steps of the same shapes.

    Attributes:
        first: the result of that step, or None if it needs the ordinary one.
        own_sensor: whether the steps use the sensor's own matrix, and its own noise.
    """

    def __init__(self, estimator: Any, recursion: Recursion, tracks: int | None) -> None:
        assert recursion.steps is not None
        steps = recursion.steps.at(0)._replace(moves=None)  # a later dt may be 0
        step, inputs = functools.partial(with_step_model, recursion.step, estimator), (steps, recursion.inputs[:, 0])
        self._stream = stream = native.Stream(
            step,
            recursion.carry,
            inputs,
            tracks or 1,
            lambda record: tree_map(lambda leaf: public(leaf, tracks), record),
        )
        (dt, control, matrix, noise, *_), values = stream.inputs
        self._values = values[:, 0] if tracks is None else values.T
        self._dt, self._control = dt[0], None if control is None else control.T
        self._matrix, self._noise = (None if item is None else np.moveaxis(item, -1, 0) for item in (matrix, noise))
        self.own_sensor, self._eye = (matrix is None, noise is None), np.eye(len(values))
        self._estimator, self._tracks, self._lock = estimator, tracks, threading.Lock()
        self.estimate_type = _packed_type(estimator.estimate_type, tuple(stream.outputs))
        self._labels = estimator._labels()
        self._settings = changeable_tensors(estimator)
        self._marks = list(map(_MARKS, self._settings))
        self.first = self._advance(stream.start)

    def step(
        self,
        estimator: Any,
        measurement: Values,
        state: Any,
        dt: Values,
        control: Values,
        matrix: Values,
        noise: Values,
    ) -> Estimate | None:
        stream = self._stream
        if type(state) is not PackedState or estimator is not self._estimator or state.tracks != self._tracks:
            return None
        if not (state.stream is stream or state.stream.layout == stream.layout) or not stream.holds():
            return None
        if self._marks != list(map(_MARKS, self._settings)):  # the ordinary step checks them again
            return None
        with self._lock:
            if (matrix is None or self._take_matrix(matrix)) and (noise is None or self._take_noise(noise)):
                return self._advance(state.memory) if self._take(measurement, dt, control) else None
            return None

    def _take(self, measurement: Values, dt: Values, control: Values) -> bool:
        """Put the arguments where the kernel reads them, if they are plainly valid."""
        values = _as_array(measurement)
        if values is None or values.shape != self._values.shape or (control is None) != (self._control is None):
            return False
        self._values[...] = values
        if type(dt) is float and 0 <= dt < math.inf:
            self._dt.fill(dt)
        elif (lengths := _as_array(dt)) is not None and lengths.shape in ((), self._dt.shape) and (lengths >= 0).all():
            self._dt[...] = lengths
            if not np.isfinite(self._dt).all():
                return False
        else:
            return False
        if self._control is not None:
            given = _as_array(control)
            if given is None or given.shape not in (self._control.shape, self._control.shape[1:]):
                return False
            self._control[...] = given
        return True

    def _take_matrix(self, matrix: Values) -> bool:
        place: Any = self._matrix
        given = _as_array(matrix)
        if given is None or given.shape not in (place.shape, place.shape[1:]) or not math.isfinite(given.sum()):
            return False
        place[...] = given
        return True

    def _take_noise(self, noise: Values) -> bool:
        place: Any = self._noise
        if type(noise) is float and math.isfinite(noise):
            np.multiply(noise, self._eye, out=place)
            return noise >= 0
        given = _as_array(noise)
        if given is None or not math.isfinite(given.sum()):
            return False
        if given.shape in ((), place.shape[-1:], (len(place), 1, 1)):  # variances
            np.multiply(given, self._eye, out=place)
            return given.min() >= 0
        if given.shape not in (place.shape, place.shape[1:]) or not _is_definite(given):
            return False
        place[...] = given
        return True

    def _advance(self, memory: np.ndarray) -> Estimate | None:
        stream = self._stream
        if (after := stream.advance(memory)) is None:
            return None
        native.ran_natively("step")
        # The constructors of frozen dataclasses would take longer than the step.
        state, estimate = object.__new__(PackedState), object.__new__(self.estimate_type)
        vars(state).update(stream=stream, memory=after, tracks=self._tracks)
        vars(estimate).update(self._labels, state=state)
        return estimate


def _is_definite(matrices: np.ndarray) -> bool:
    """Whether all are symmetric but for rounding, and positive definite."""
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    scales = factors.diagonal(0, -2, -1)
    return bool((abs(matrices - matrices.swapaxes(-1, -2)) <= 1e-6 * scales[..., None] * scales[..., None, :]).all())


def _as_array(values: Values) -> np.ndarray | None:
    """Real numbers that need no gradient, or None."""
    try:
        if type(values) is Tensor:
            array = values.numpy()
        elif type(values) in (np.ndarray, np.float64, int, list, tuple):
            array = np.asarray(values)
            if array.ndim > 1 and array is not values and any(map(np.ma.isMaskedArray, values)):
                return None
        else:
            return None
    except (RuntimeError, TypeError, ValueError):
        return None
    return array if array.dtype.kind in "fi" else None
