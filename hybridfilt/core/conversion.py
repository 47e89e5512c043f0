"""Whatever holds a caller's numbers, as a tensor. What is marked as missing becomes NaN."""

import datetime
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from hybridfilt.core.errors import InputError

Values: TypeAlias = Any  # a tensor, an array, a table, a number or nested lists of numbers

_TIMES = (datetime.timedelta, datetime.date, datetime.time, np.timedelta64, np.datetime64)


def as_tensor(value: Values, name: str, like: Tensor | None = None) -> Tensor:
    """Convert to the dtype and device of ``like``, or to float64. A tensor keeps its autograd history."""
    dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} must be real numbers; give the real and imaginary parts as two components")
        if isinstance(value, torch.masked.MaskedTensor):
            value = value.get_data().to(dtype).masked_fill(~value.get_mask(), torch.nan)
        return value.to(device=device, dtype=dtype)
    if value is None:
        raise InputError(f"{name} must be numbers, not None; a missing measurement is NaN")
    if isinstance(value, (int, float)):
        return torch.tensor(value, dtype=dtype, device=device)
    if isinstance(value, (list, tuple)) and not holds_only_numbers(value):
        items = [as_tensor(item, name, like) for item in value]
        if len({item.shape for item in items}) > 1:
            raise InputError(f"the entries of {name} differ in shape; pad shorter tracks with NaN")
        return torch.stack([item.to(device or items[0].device) for item in items])
    try:
        return torch.tensor(
            value if isinstance(value, (list, tuple)) else _array(value, name), dtype=dtype, device=device
        )
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be numbers in a regular shape, not this {type(value).__name__}: {error}"
        ) from None


def holds_only_numbers(items: list | tuple) -> bool:
    """Whether nested lists end in Python's own numbers, so that no mask, unit or gradient can hide in them."""
    for item in items:
        if not (isinstance(item, (int, float)) or (isinstance(item, (list, tuple)) and holds_only_numbers(item))):
            return False
    return True


def _array(value: Any, name: str) -> np.ndarray:
    """A new array of floats from an array, a masked array, or a table or column of pandas or Polars."""
    array = np.asanyarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    entries = array.ravel() if array.dtype == object else ()
    if array.dtype.kind in "mM" or any(isinstance(entry, _TIMES) for entry in entries):
        raise InputError(
            f"{name} holds dates or durations, but a model has no unit of time; give plain numbers, "
            'such as durations / np.timedelta64(1, "s")'
        )
    if array.dtype == object and hasattr(value, "isna"):  # pandas' own missing value is no float
        array = np.where(np.asarray(value.isna()), np.nan, array)
    if array.dtype.kind not in "biufO" or any(isinstance(entry, (str, bytes)) for entry in entries):
        raise TypeError("it holds something other than real numbers")
    return np.ma.filled(array.astype(np.float64, order="C"), np.nan)


def labels_of(value: Values) -> list[str] | None:
    """The names of a table's columns, or of the entries of one of its rows. None for anything else."""
    if not hasattr(value, "to_numpy"):
        return None
    labels = getattr(value, "columns", getattr(value, "index", ()))
    return list(labels) if len(labels) and all(isinstance(label, str) for label in labels) else None


def is_column(value: Values) -> bool:
    """Whether ``value`` is one column of a table, whose entries are those of successive rows."""
    return hasattr(value, "to_numpy") and len(getattr(value, "shape", ())) == 1 and labels_of(value) is None
