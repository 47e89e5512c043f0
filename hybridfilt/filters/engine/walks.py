"""The steps that the verbs put into a loop. Each takes the filter, the carry, the frame and its own inputs."""

from typing import Any

from torch import Tensor

from hybridfilt.core.gaussian import Gaussian
from hybridfilt.filters.engine.records import Record, failures, with_unit_quaternion
from hybridfilt.filters.engine.series import read
from hybridfilt.filters.hooks import Hooks


def take_step(estimator: Hooks, belief: Any, frame: Any, values: Tensor) -> tuple[Any, Record]:
    """One step of a stream, and the fields of its result."""
    belief, score = estimator._step(belief, frame, read(values))
    record = with_unit_quaternion(estimator._report(belief) | score.fields(), estimator._quaternion_start)
    return belief, record | {"failed": failures(record) | values.isinf().any(0)}


def predict_step(estimator: Hooks, belief: Any, frame: Any, _: None) -> tuple[Any, Record]:
    """`take_step` without the update."""
    belief = estimator._move_on(belief, frame)
    record = with_unit_quaternion(estimator._report(belief), estimator._quaternion_start)
    nothing = record["mean"].new_zeros(1)
    record |= {"log_likelihood": nothing, "nis": nothing}
    return belief, record | {"failed": failures(record)}


def forecast_state(estimator: Hooks, belief: Any, frame: Any, _: None) -> tuple[Any, Gaussian]:
    belief = estimator._move_on(belief, frame)
    report = with_unit_quaternion(estimator._report(belief), estimator._quaternion_start)
    return belief, Gaussian(report["mean"], report["covariance"])


def forecast_reading(estimator: Hooks, belief: Any, frame: Any, _: None) -> tuple[Any, Gaussian]:
    belief = estimator._move_on(belief, frame)
    return belief, estimator._measurement(belief, frame)
