"""The numeric settings of models and filters: their shapes, their valid values, and the checks of both."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core.conversion import Values, as_tensor
from hybridfilt.core.errors import InputError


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


def checked(value: Values, name: str, setting: Setting, shape: tuple[int | None, ...] | None = None) -> Tensor:
    """Return ``value`` in float64, or raise an error that says what is wrong. None in ``shape`` is any length."""
    coarse = isinstance(value, Tensor) and value.dtype != torch.float64
    if isinstance(value, nn.Parameter) or is_optimised(value):
        retype(value, value.data.double())
    tensor = as_tensor(value, name)
    _check_shape(tensor, name, setting, shape or (None,) * setting.rank)
    if not tensor.is_meta:
        if not tensor.isfinite().all():
            cure = "; DiffuseKalmanFilter starts with no prior at all" if "prior" in name else ""
            raise InputError(f"{name} holds NaN or infinity; give finite numbers{cure}")
        check_signs(tensor.detach(), name, setting.constraint)
        check_structure(tensor.detach(), name, setting.constraint, 1e-5 if coarse else 1e-6)
    mark(tensor)
    return tensor


def is_optimised(value: Values) -> bool:
    """Whether an optimiser may hold ``value``, so that a part must keep this very tensor and no copy."""
    return isinstance(value, Tensor) and value.requires_grad and value.is_leaf


def retype(tensor: Tensor, data: Tensor) -> None:
    """Give ``tensor`` the dtype and device of ``data``, in place."""
    gradient, tensor.grad = tensor.grad, None
    tensor.data = data
    tensor.grad = None if gradient is None else gradient.to(data)


def mark(tensor: Tensor) -> None:
    """Note on a valid setting what `has_changed` and `is_stale` compare it with."""
    if not tensor.requires_grad:
        tensor.__dict__["checked_version"] = None if tensor.is_inference() else tensor._version
    elif not tensor.is_leaf and "source_versions" not in tensor.__dict__:
        tensor.__dict__["source_versions"] = [(leaf, leaf._version) for leaf in gradient_sources([tensor])]


def has_changed(tensor: Tensor) -> bool:
    """Whether a setting may differ from what was checked. One that is being learned always may."""
    version = tensor.__dict__.get("checked_version", -1)
    return tensor.requires_grad or (version is not None and (version < 0 or version != tensor._version))


def is_stale(tensor: Tensor) -> bool:
    """Whether a setting was computed from tensors that have been changed since."""
    return any(leaf._version != version for leaf, version in tensor.__dict__.get("source_versions", ()))


def gradient_sources(results: Sequence[Tensor]) -> Iterator[Tensor]:
    """The tensors at which the gradients of ``results`` would end."""
    waiting: list[Any] = [result.grad_fn for result in results]
    seen = {None}
    yield from (result for result in results if result.requires_grad and result.is_leaf)
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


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


def _signed(tensor: Tensor, constraint: Constraint) -> Tensor:
    """The entries that must not be negative."""
    return tensor.diagonal(0, -2, -1) if constraint is Constraint.COVARIANCE and tensor.ndim >= 2 else tensor


def check_signs(tensor: Tensor, name: str, constraint: Constraint) -> None:
    signed = _signed(tensor, constraint)
    if constraint is not Constraint.REAL and (signed < 0).any():
        what = (
            "is not a covariance: it has a negative variance" if constraint is Constraint.COVARIANCE else "is negative"
        )
        raise InputError(f"{name} {what}: {float(signed.min()):g}")


def check_structure(tensor: Tensor, name: str, constraint: Constraint, tolerance: float) -> None:
    """Probabilities sum to 1, and a covariance matrix is symmetric and positive semidefinite."""
    if constraint is Constraint.PROBABILITIES and ((tensor.sum(-1) - 1).abs() > tolerance).any():
        sums = tensor.sum(-1).flatten()
        raise InputError(f"each row of {name} must sum to 1; one sums to {float(sums[(sums - 1).abs().argmax()]):g}")
    if constraint is Constraint.COVARIANCE and tensor.ndim >= 2:
        signed = _signed(tensor, constraint)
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
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not low <= value <= high or value == math.inf:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name}={value} is not allowed; give a number {span}.")
    return value


def check_choice(value: str, name: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value
