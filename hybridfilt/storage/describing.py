"""Turning modules into a JSON document and a table of tensors."""

import inspect
import math
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import Part, plain_view, reference_tensor
from hybridfilt.storage import classes


def weights_of(module: nn.Module, skipped: Collection[int] = (), prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Each parameter and persistent buffer by its path, except the tensors and children whose ids are ``skipped``.

    A learnable setting appears as its value, so the format does not depend on how constraints are kept.
    """
    view = plain_view(module) if isinstance(module, Part) else module
    for name, tensor in (view._parameters | view._buffers).items():
        if tensor is not None and name not in view._non_persistent_buffers_set and id(tensor) not in skipped:
            yield prefix + name, tensor
    for name, child in view._modules.items():
        if child is not None and id(child) not in skipped:
            yield from weights_of(child, skipped, f"{prefix}{name}.")


class Describer:
    """Collects ``parts`` and ``tensors``. A part comes after those that it is made of, and appears once."""

    def __init__(self) -> None:
        self.parts: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self._known: dict[int, dict[str, Any]] = {}
        self._alive: list[Any] = []  # an id may be reused once its object is freed

    def describe(self, value: Any, path: str) -> Any:
        """``value`` as JSON. All but lists and plain values become tagged objects, such as ``{"tuple": [...]}``.

        ``path`` is the dotted path from the saved module. It names the value in errors, and in `load`'s ``parts``.
        """
        if id(value) in self._known:
            return self._known[id(value)]
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return float(value) if math.isfinite(value) else {"float": str(float(value))}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": [[key, self.describe(item, f"{path}.{key}")] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            items = [self.describe(item, f"{path}.{index}") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if inspect.ismethod(value) and isinstance(value.__self__, nn.Module) and value.__name__ in classes.METHODS:
            return {"method": value.__name__, "of": self.describe(value.__self__, path)}
        if isinstance(value, Tensor):
            return self._remember(value, self._tensor(value, path))
        if isinstance(value, torch.Generator):
            return self._remember(value, {"generator": self._tensor(value.get_state(), path)})
        if not callable(value):
            raise InputError(f"cannot save {path.lstrip('.')}, a {type(value).__name__}; use numbers, text or tensors")
        self.parts.append(self._part(value, path))
        return self._remember(value, {"part": len(self.parts) - 1})

    def _remember(self, value: Any, description: dict[str, Any]) -> dict[str, Any]:
        self._alive.append(value)
        self._known[id(value)] = description
        return description

    def _tensor(self, tensor: Tensor, path: str) -> dict[str, Any]:
        if tensor.is_meta:
            raise InputError(f"cannot save {path.lstrip('.')}: the meta device holds no values; save from another")
        description: dict[str, Any] = {"tensor": str(len(self.tensors))}
        self.tensors[description["tensor"]] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        if not tensor.is_contiguous():  # the order of a sum, and so its rounding, follows the layout
            description["strides"] = list(tensor.stride())
        if isinstance(tensor, nn.Parameter):
            description["learnable"] = tensor.requires_grad
        return description

    def _part(self, value: Any, path: str) -> dict[str, Any]:
        """A module or a function. One that cannot be rebuilt is marked ``supplied``: the user gives it to `load`."""
        if not isinstance(value, nn.Module):
            return {"supplied": getattr(value, "__name__", type(value).__name__), "path": path.lstrip(".")}
        view = plain_view(value)
        self._alive.append(view)
        name = classes.name_of(type(view))
        is_layer = name is not None and name.startswith("torch.")
        # A parametrization or a hook, such as weight_norm's, makes a layer more than its arguments say.
        if name is None or (is_layer and (type(view) is not type(value) or value._forward_pre_hooks)):
            part: dict[str, Any] = {"supplied": type(view).__name__, "path": path.lstrip(".")}
            weights = dict(weights_of(value))
        else:
            arguments = classes.arguments_of(view)
            part = {"class": name, "arguments": self._arguments(arguments, path, is_layer)}
            weights = dict(weights_of(view, set(_ids(list(arguments.values())))))
        return part | {
            "weights": {key: self.describe(weights[key], f"{path}.{key}") for key in sorted(weights)},
            "dtype": str(reference_tensor(view).dtype).removeprefix("torch."),
            "training": value.training,
        }

    def _arguments(self, arguments: dict[str, Any], path: str, layer: bool) -> dict[str, Any]:
        if layer and "modules" in arguments:
            return {"modules": [[key, self.describe(child, f"{path}.{key}")] for key, child in arguments["modules"]]}
        return {key: self.describe(argument, f"{path}.{key}") for key, argument in arguments.items()}


def _ids(value: Any) -> Iterator[int]:
    """The ids of the tensors and modules among some arguments."""
    if isinstance(value, Tensor | nn.Module):
        yield id(value)
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _ids(item)
