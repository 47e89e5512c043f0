"""The physics, sensors and filters that `fit` and `train` know by name. Their noise levels are only a start."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.filters.gaussian.kalman import ExtendedKalmanFilter, KalmanFilter
from hybridfilt.filters.gaussian.sigma import CubatureFilter, SquareRootCubatureFilter, UnscentedFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.imm.presets import noise_bank
from hybridfilt.learning.identification.linear import FromData
from hybridfilt.models.dynamics.physics import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, DampedMotion
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor, RangeBearingSensor, RangeSensor


def constant_velocity(dimensions: int) -> ConstantVelocity:
    return ConstantVelocity(dimensions, [1.0] * dimensions)


def constant_acceleration(dimensions: int) -> ConstantAcceleration:
    return ConstantAcceleration(dimensions, [1.0] * dimensions)


def damped(dimensions: int) -> DampedMotion:
    return DampedMotion(dimensions, [1.0] * dimensions, nn.Parameter(torch.tensor(1e-3, dtype=torch.float64)))


def coordinated_turn(dimensions: int) -> CoordinatedTurn:
    if dimensions != 2:
        raise InputError(f"coordinated_turn is for a plane, not {dimensions} dimensions; choose two position columns")
    return CoordinatedTurn(1.0, 1e-6)


def state_space(
    order: int | None = None, *, feedthrough: bool | None = None, integrated: Sequence[str] | None = None
) -> FromData:
    """The ``physics`` for `train` when you have no equations: a linear `StateSpace` that is found in the data.

    Args:
        order: the number of states. By default it is chosen on the validation rows.
        feedthrough: whether a row's input acts on that row's outputs. By default the training rows decide.
        integrated: the outputs that add up their changes, as the position of a drive does. Nothing else depends on
            their level. By default the validation rows decide.

    Returns:
        A request for such a model, to pass as ``physics``.
    """
    if isinstance(integrated, str):
        raise InputError(f"integrated is a list of outputs, such as [{integrated!r}], not one string")
    return FromData(order, feedthrough, integrated)


def position(dimensions: int) -> PositionSensor:
    return PositionSensor(dimensions, [1.0] * dimensions)


def range_only(dimensions: int) -> RangeSensor:
    return RangeSensor(dimensions, 1.0)


def range_bearing() -> RangeBearingSensor:
    return RangeBearingSensor([1.0, 1e-3], relinearize=True)


def cubature_noise_bank(model: Model) -> IMM:
    return noise_bank(CubatureFilter(model), (1, 16, 256))


PHYSICS: dict[str, Any] = {
    each.__name__: each for each in (constant_velocity, constant_acceleration, damped, coordinated_turn)
}
PHYSICS["state_space"] = state_space
SENSORS: dict[str, Any] = {"position": position, "range": range_only, "range_bearing": range_bearing}
FILTERS: dict[str, Any] = {"kalman": KalmanFilter, "extended": ExtendedKalmanFilter, "cubature": CubatureFilter}
FILTERS |= {"unscented": UnscentedFilter, "square_root": SquareRootCubatureFilter, "noise_bank": cubature_noise_bank}


def looked_up(given: Any, kind: str, known: Mapping[str, Any]) -> Any:
    """What the name ``given`` stands for. Anything else is returned as it is."""
    if isinstance(given, str) and given not in known:
        raise InputError(unknown(kind, given, known))
    return known[given] if isinstance(given, str) else given


def missing_arguments(factory: Callable[..., Any]) -> list[str]:
    """The arguments that a class or a function cannot do without."""
    try:
        arguments = inspect.signature(factory).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (item for item in arguments if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD))
    return [item.name for item in named if item.default is item.empty]
