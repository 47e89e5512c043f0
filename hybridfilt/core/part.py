"""The base of every model part and filter."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import Setting, Values, checked, is_optimised, retype

Module = TypeVar("Module", bound=nn.Module)


class Part(nn.Module):
    """A module whose numeric settings know their shape and their valid values.

    A setting given as an `nn.Parameter` is a parameter; any other is a buffer that keeps its autograd history.
    A part keeps each argument of its constructor as an attribute of the same name, in a form that the constructor
    accepts. Saving relies on that. Assigning to such an attribute takes effect, unless the constructor has computed
    something from it. Those attributes are listed in ``_fixed``, and assigning to them is refused.
    """

    _fixed: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self._settings: dict[str, Setting] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and name in self.__dict__ and self.__dict__[name] != value:
            kind = type(self).__name__
            raise InputError(f"{kind}'s {name} cannot be changed after it is built; make a new {kind} instead")
        super().__setattr__(name, value)

    def __copy__(self) -> "Part":
        clone = object.__new__(type(self))  # torch refuses to copy a module with parametrizations
        vars(clone).update(vars(self))
        return clone

    def _declare(self, name: str, value: Values, setting: Setting, shape: tuple[int | None, ...] | None = None) -> None:
        """Check and keep a setting. None stays None."""
        if value is not None:
            value = checked(value, f"{type(self).__name__}'s {name}", setting, shape)
            self._settings[name] = setting
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """`.float()` and `.to()`. A setting that an optimiser may hold is converted in place, as a parameter is."""
        held = {name: value for name, value in self._buffers.items() if value is not None and value.requires_grad}
        super()._apply(fn, recurse)
        for name, before in held.items():
            after: Any = self._buffers[name]
            if not is_optimised(before):
                after.__dict__.update(before.__dict__)
            elif after is not before and not after.is_meta:
                retype(before, after.detach())
                self._buffers[name] = before
        return self

    def _control_width(self) -> int:
        """See `control_width`."""
        return 0

    def _forget(self, name: str) -> None:
        """Drop an attribute, which may be a setting."""
        delattr(self, name)
        self._settings.pop(name, None)

    def _constant(self, name: str, value: Tensor | None) -> None:
        """Keep a tensor that follows from the arguments, and so is no part of ``state_dict``."""
        self.register_buffer(name, value, persistent=False)

    def _follow(self, other: nn.Module) -> None:
        """Move to the dtype and device of ``other``."""
        like = reference_tensor(other)
        self.to(dtype=like.dtype, device=like.device)


def reference_tensor(module: nn.Module) -> Tensor:
    """A tensor with the module's dtype and device."""
    for tensor in itertools.chain(module.buffers(), module.parameters()):
        if tensor.is_floating_point():
            return tensor
    return torch.zeros((), dtype=torch.float64)


def control_width(part: Part) -> int:
    """How many leading components of the control the settings of ``part`` itself read."""
    return part._control_width()


def settings_of(module: nn.Module) -> Mapping[str, Setting]:
    """The settings of ``module`` itself by name; none unless it is a `Part`."""
    return module._settings if isinstance(module, Part) else {}


def named_settings(module: nn.Module) -> Iterator[tuple[str, Tensor, Setting]]:
    """Each setting below ``module``: its dotted name, its value and what it may be."""
    for prefix, part in module.named_modules():
        for name, setting in settings_of(part).items():
            yield f"{prefix}.{name}".lstrip("."), getattr(part, name), setting


def is_constant(part: Part, name: str) -> bool:
    """Whether a tensor of ``part`` follows from its arguments."""
    return name in part._non_persistent_buffers_set


def is_per_track(module: nn.Module, name: str) -> bool:
    """Whether a tensor of ``module`` is a setting whose first axis has a value for each of several tracks."""
    setting = settings_of(module).get(name)
    return setting is not None and (value := getattr(module, name)).ndim > setting.rank and len(value) > 1


def own_copy(module: Any) -> Any:
    """A deep copy, also of a module whose settings carry an autograd history."""
    return copy.deepcopy(module, {id(buffer): buffer.detach().clone() for buffer in module.buffers()})


def plain_view(module: Module) -> Module:
    """A shallow copy in which each parametrized tensor is a buffer that keeps its autograd history."""
    clone: Any = object.__new__(parametrize.type_before_parametrizations(module))
    vars(clone).update(vars(module))
    clone._buffers, clone._parameters = dict(module._buffers), dict(module._parameters)
    clone._modules = dict(module._modules)
    if parametrize.is_parametrized(module):
        clone._buffers |= {name: getattr(module, name) for name in clone._modules.pop("parametrizations")}
    return clone


def select_tracks(module: Module, tracks: slice | Tensor) -> Module:
    """A view of ``module`` with each per-track setting cut to ``tracks``. It shares all other tensors."""
    copies: dict[int, nn.Module] = {}

    def view(original: nn.Module) -> nn.Module:
        if id(original) not in copies:
            clone = copies[id(original)] = plain_view(original)
            clone._modules = {name: None if child is None else view(child) for name, child in clone._modules.items()}
            for name in settings_of(original):
                if is_per_track(original, name):
                    clone._parameters.pop(name, None)
                    clone._buffers[name] = getattr(original, name)[tracks]
        return copies[id(original)]

    per_track = any(is_per_track(part, name) for part in module.modules() for name in settings_of(part))
    return view(module) if per_track else module  # type: ignore[return-value]
