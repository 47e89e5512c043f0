"""The steps that the verbs put into a loop. Each takes the filter, the carry, the step model and its own inputs."""

from torch import Tensor

from hybridfilt.core.gaussian import Gaussian
from hybridfilt.filters.engine.records import Record, failures, with_unit_quaternion
from hybridfilt.filters.engine.series import observe
from hybridfilt.filters.hooks import Belief, Discretized, Hooks


def take_step(
    estimator: Hooks[Belief, Discretized], belief: Belief, step_model: Discretized, values: Tensor
) -> tuple[Belief, Record]:
    """One step of a stream, and the fields of its result."""
    belief, score = estimator.step_belief(belief, step_model, observe(values))
    record = with_unit_quaternion(estimator.summarize(belief) | score.fields(), estimator._quaternion_index)
    return belief, record | {"failed": failures(record) | values.isinf().any(0)}


def predict_step(
    estimator: Hooks[Belief, Discretized], belief: Belief, step_model: Discretized, _: None
) -> tuple[Belief, Record]:
    """`take_step` without the update."""
    belief = estimator._predict_if_moving(belief, step_model)
    record = with_unit_quaternion(estimator.summarize(belief), estimator._quaternion_index)
    nothing = record["mean"].new_zeros(1)
    record |= {"log_likelihood": nothing, "nis": nothing}
    return belief, record | {"failed": failures(record)}


def forecast_state(
    estimator: Hooks[Belief, Discretized], belief: Belief, step_model: Discretized, _: None
) -> tuple[Belief, Gaussian]:
    belief = estimator._predict_if_moving(belief, step_model)
    report = with_unit_quaternion(estimator.summarize(belief), estimator._quaternion_index)
    return belief, Gaussian(report["mean"], report["covariance"])


def forecast_measurement(
    estimator: Hooks[Belief, Discretized], belief: Belief, step_model: Discretized, _: None
) -> tuple[Belief, Gaussian]:
    belief = estimator._predict_if_moving(belief, step_model)
    return belief, estimator.expected_measurement(belief, step_model)
