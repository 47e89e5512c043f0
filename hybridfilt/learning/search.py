"""Tunes a few numbers of any model without gradients: each over many decades, and then all together."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from hybridfilt.core.constraints import freeze, learnable_paths, paths_of
from hybridfilt.core.part import named_settings
from hybridfilt.core.settings import Constraint
from hybridfilt.learning.parts import motion_axes, noise_names
from hybridfilt.models.model import Model

_MOST_NUMBERS = 24  # of a model's parameters
_DECADES = tuple(sign * size for size in (1, 2, 3, 4, 6, 8, 10) for sign in (-1, 1))  # changes of a noise level
_SIZES = (-0.3, 0.5, -0.6, 1, -0.9, 3, -2, 10)  # changes of a parameter, in units of its first size
_NEAREST = 6  # of those changes, which the second sweep tries
_TOLERANCE = 1e-3  # of the loss, in nats for each row
_LARGEST_CHANGE = 14.0  # in decades, or in first sizes
NOT_FINITE = 1e30  # stands for a loss that is not finite, which Nelder-Mead cannot take


class Knob(NamedTuple):
    """One number to tune. It multiplies ``tensor`` by ``10^(number × pattern)``, or else adds ``number × pattern``."""

    tensor: Tensor
    pattern: Tensor
    scales: bool


def knobs_of(model: Model, noises: bool = True) -> list[Knob]:
    """For the model's parameters, and for its ``noises``. The model is frozen, and the knobs change it in place."""
    learnable = learnable_paths(model)
    freeze(model)
    tensors = dict(model.named_parameters()) | {name: value for name, value, _ in named_settings(model)}
    positive = {name for name, _, setting in named_settings(model) if setting.constraint is not Constraint.REAL}
    levels = noise_names(model) if noises else []
    unknown = [name for name in paths_of(model) if name in learnable and name not in levels]
    if (count := sum(tensors[name].numel() for name in unknown)) > _MOST_NUMBERS:
        warnings.warn(
            f"The model's parameters hold {count} numbers, too many to search, so they stay as they are; "
            "learn them with train.",
            stacklevel=3,
        )
        unknown = []
    knobs = []
    for name in (*levels, *unknown):
        tensor = tensors[name].data
        patterns = list(torch.eye(tensor.numel(), dtype=tensor.dtype).view(-1, *tensor.shape))
        if name not in positive:
            sizes = [abs(value) or 1.0 for value in tensor.flatten().tolist()]
            knobs += [Knob(tensor, pattern * size, False) for pattern, size in zip(patterns, sizes, strict=True)]
            continue
        if tensor.ndim > 1:
            patterns = [torch.ones_like(tensor)]
        elif len(patterns) == motion_axes(model.dynamics) > 1 and name.startswith("dynamics"):
            patterns = [patterns[0] + patterns[1], *patterns[2:]]  # x and y are a plane
        if len(patterns) > 1:  # first all components together
            patterns.insert(0, torch.ones_like(tensor))
        knobs += [Knob(tensor, pattern, True) for pattern in patterns]
    return knobs


@torch.no_grad()
def search(knobs: Sequence[Knob], loss: Callable[[], float], wide: bool = True) -> float:
    """Leave the knobs where ``loss`` is least, and return that. Unless ``wide``, only refine their present values."""
    firsts = {knob.tensor.data_ptr(): (knob.tensor, knob.tensor.clone()) for knob in knobs}

    def at(numbers: np.ndarray) -> float:
        for tensor, first in firsts.values():
            tensor.copy_(first)
        for (tensor, pattern, scales), number in zip(knobs, numbers.tolist(), strict=True):
            change = pattern * min(max(number, -_LARGEST_CHANGE), _LARGEST_CHANGE)
            tensor.copy_(tensor * 10**change if scales else tensor + change)
        value = loss()
        return value if math.isfinite(value) else NOT_FINITE

    numbers, units = np.zeros(len(knobs)), np.eye(len(knobs))
    least = at(numbers)
    for tried in (None, _NEAREST) if wide else ():
        for knob, unit in zip(knobs, units, strict=True):
            start = numbers
            for change in (_DECADES if knob.scales else _SIZES)[:tried]:
                if (value := at(start + change * unit)) < least - _TOLERANCE:
                    least, numbers = value, start + change * unit
    if knobs:
        simplex = numbers + np.vstack([0 * numbers, units * [0.5 if knob.scales else 0.2 for knob in knobs]])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": _TOLERANCE, "maxfev": 20 * len(knobs) + 20}
        numbers = minimize(at, numbers, method="Nelder-Mead", options=options).x
    return at(numbers)
