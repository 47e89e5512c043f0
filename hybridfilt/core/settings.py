"""The numeric settings of models and filters: their shapes, their valid values, and the checks of both."""

import math
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError

Values: TypeAlias = Any  # a tensor, an array, a number or nested lists of numbers


class Constraint(Enum):
    REAL = "real"
    POSITIVE = "positive"  # zero is allowed
    COVARIANCE = "covariance"  # a variance, a vector of variances, or a positive semidefinite matrix
    PROBABILITIES = "probabilities"  # the last axis sums to 1


class Setting(NamedTuple):
    """What a setting may be. One more leading axis than ``rank`` gives each track its own value."""

    rank: int
    constraint: Constraint = Constraint.REAL


POSITIVE = Setting(0, Constraint.POSITIVE)
COVARIANCE = Setting(2, Constraint.COVARIANCE)
VECTOR = Setting(1)
MATRIX = Setting(2)


def as_tensor(value: Values, name: str, like: Tensor | None = None) -> Tensor:
    """Convert to the dtype and device of ``like``, or to float64. A tensor keeps its autograd history."""
    dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
    if isinstance(value, Tensor):
        return value.to(device=device, dtype=dtype)
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise InputError(f"the tensors in {name} differ in shape; pad shorter tracks with NaN")
        return torch.stack(list(value)).to(device=device, dtype=dtype)
    try:
        return torch.tensor(value.copy() if hasattr(value, "strides") else value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be numbers in a regular shape, not this {type(value).__name__}: {error}"
        ) from None


def checked(value: Values, name: str, setting: Setting, shape: tuple[int | None, ...] | None = None) -> Tensor:
    """Return ``value`` in float64, or raise an error that says what is wrong. None in ``shape`` is any length."""
    if isinstance(value, nn.Parameter):
        value.data = value.data.double()
    tensor = as_tensor(value, name)
    _check_shape(tensor, name, setting, shape or (None,) * setting.rank)
    if not tensor.is_meta:
        coarse = isinstance(value, Tensor) and value.dtype != torch.float64
        _check_values(tensor.detach(), name, setting.constraint, 1e-5 if coarse else 1e-6)
    return tensor


def _check_shape(tensor: Tensor, name: str, setting: Setting, shape: tuple[int | None, ...]) -> None:
    got = tuple(tensor.shape)
    wanted = ", ".join("any" if size is None else str(size) for size in shape)
    fits = tensor.ndim - setting.rank in (0, 1) and all(
        size in (None, actual) for size, actual in zip(shape[::-1], got[::-1], strict=False)
    )
    if setting.constraint is Constraint.COVARIANCE:
        if not (fits or got in ((), shape[:1]) or (tensor.ndim in (2, 3) and got[-2:] == (1, 1))):
            raise InputError(
                f"{name} must be one variance, {shape[0]} variances or a ({wanted}) matrix; got shape {got}"
            )
    elif not fits:
        kind = f"have shape ({wanted})" if shape else "be one number"
        raise InputError(f"{name} must {kind}, or have one more leading axis for tracks; got shape {got}")


def _check_values(tensor: Tensor, name: str, constraint: Constraint, tolerance: float) -> None:
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers")
    is_matrix = constraint is Constraint.COVARIANCE and tensor.ndim >= 2
    signed = tensor.diagonal(0, -2, -1) if is_matrix else tensor
    if constraint is not Constraint.REAL and (signed < 0).any():
        what = (
            "is not a covariance: it has a negative variance" if constraint is Constraint.COVARIANCE else "is negative"
        )
        raise InputError(f"{name} {what}: {float(signed.min()):g}")
    if constraint is Constraint.PROBABILITIES and ((tensor.sum(-1) - 1).abs() > tolerance).any():
        sums = tensor.sum(-1).flatten()
        raise InputError(f"each row of {name} must sum to 1; one sums to {float(sums[(sums - 1).abs().argmax()]):g}")
    if is_matrix:
        scales = torch.where(signed > 0, signed, 1.0).rsqrt()
        correlation = tensor * scales[..., None] * scales[..., None, :]
        if ((correlation - correlation.mT).abs() > tolerance).any():
            raise InputError(f"{name} is not a covariance: it is not symmetric")
        if (torch.linalg.eigvalsh(correlation) < -tolerance).any():
            raise InputError(f"{name} is not a covariance: it is not positive semidefinite")


def check_count(value: int, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def check_number(value: float, name: str, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high or value == math.inf:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name}={value} is not allowed; give a number {span}.")
    return value


def check_choice(value: str, name: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value
