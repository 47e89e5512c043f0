"""Checking settings again before a filter runs, since an optimiser or `load_state_dict` may have changed them."""

import warnings
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.part import settings_of
from hybridfilt.core.settings import Constraint, Setting, check_signs, check_structure, has_changed, is_stale, mark

_CURE = "make_learnable keeps a setting valid whatever an optimiser does"


def declared_settings(module: nn.Module, path: str = "") -> Iterator[tuple[str, Any, str, Setting]]:
    """Each setting below ``module``: the path and the part that own it, its name, and what it may be."""
    for name, setting in settings_of(module).items():
        yield path, module, name, setting
    for name, child in module._modules.items():
        if child is not None:
            yield from declared_settings(child, f"{path}{name}.")


def changeable_tensors(module: nn.Module) -> list[Tensor]:
    """The settings and parameters below ``module`` whose changes torch counts."""
    settings = [part._buffers.get(name) for _, part, name, _ in declared_settings(module)]
    return [tensor for tensor in (*settings, *module.parameters()) if tensor is not None and not tensor.is_inference()]


def check_settings(module: nn.Module, tracks: int, values: bool = True) -> bool:
    """Raise an error if a setting is for another number of tracks, or if its ``values`` are no longer valid.

    Returns whether a setting that is not being learned has changed since the last check.
    """
    changed = False
    for path, part, name, setting in declared_settings(module):
        stored = part._buffers.get(name, part._parameters.get(name))  # None under a constraint, which keeps it valid
        value = getattr(part, name) if stored is None else stored
        if not isinstance(value, Tensor):
            continue
        if value.ndim > setting.rank and value.shape[0] not in (1, tracks):
            by_row = (
                "; for one value a row, pass sensor_matrix or sensor_noise to the filter" if "sensor" in path else ""
            )
            raise InputError(f"{path}{name} has values for {len(value)} tracks, but the batch has {tracks}{by_row}")
        if values and stored is not None and (has_changed(stored) or _is_negative(stored, setting)):
            _check_again(stored, path + name, setting)
            changed = changed or not stored.requires_grad
    return changed


def _is_negative(value: Tensor, setting: Setting) -> bool:
    """Torch does not count a change by way of ``.data`` or of NumPy's view, so the signs are looked at each time."""
    if setting.constraint is Constraint.REAL or not value.is_cpu or value.element_size() < 4:
        return False
    if value.numel() == 1:
        return value.item() < 0
    signed = value.numpy()
    is_matrix = setting.constraint is Constraint.COVARIANCE and signed.ndim >= 2
    return bool((signed.diagonal(0, -2, -1) if is_matrix else signed).min() < 0)


def _check_again(value: Tensor, name: str, setting: Setting) -> None:
    if is_stale(value):
        warnings.warn(
            f"{name} was computed from a tensor that has changed since, and still has its old value; "
            "build the model anew after each step of the optimiser, or use make_learnable",
            FilterWarning,
            stacklevel=2,
        )
    if setting.constraint is not Constraint.REAL and not value.is_meta:
        try:
            check_signs(value.detach(), name, setting.constraint)
        except InputError as error:
            raise InputError(f"{error}. It has changed since the model was built; {_CURE}") from None
        try:
            if value.ndim and value.isfinite().all():
                check_structure(value.detach(), name, setting.constraint, 1e-4)
        except InputError as error:
            warnings.warn(f"{str(error).partition(';')[0]}; {_CURE}", FilterWarning, stacklevel=2)
    mark(value)
